"""Dask arrays as input. Dask is imported only once one has been seen."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .algebra._checks import Array, as_numbers


def is_lazy(data: Any) -> bool:
    """Tell whether the data is a Dask collection."""
    return hasattr(data, "__dask_graph__")


def whole_rows(array: Any, name: str) -> Any:
    """Return a Dask array that is chunked by rows alone."""
    if not hasattr(array, "rechunk"):
        raise ValueError(
            f"{name} is a Dask {type(array).__name__}, but only Dask arrays are "
            f"supported. Pass {name}.to_dask_array(lengths=True)."
        )
    if np.isnan(array.shape).any():
        raise ValueError(
            f"{name} has chunks of unknown size, shape {array.shape}. Call "
            f"{name}.compute_chunk_sizes() first."
        )
    return array.rechunk(dict.fromkeys(range(1, array.ndim), -1))


def chunk_like(leader: Any, array: Any) -> Any:
    """Return an array, lazy or not, as a Dask array with the leader's row chunks."""
    import dask.array

    chunks = (leader.chunks[0], *array.shape[1:])
    return (
        array.rechunk(chunks)
        if is_lazy(array)
        else dask.array.from_array(array, chunks)
    )


def chunk_weights(leader: Any, sample_weight: Any) -> Any:
    """Return sample weights with the leader's row chunks, or None."""
    if sample_weight is None:
        return None
    n1 = leader.shape[0]
    weights = (
        sample_weight
        if is_lazy(sample_weight)
        else as_numbers(sample_weight, "sample_weight")
    )
    if weights.shape == ():
        weights = np.full(n1, weights)
    if weights.shape != (n1,):
        raise ValueError(
            f"sample_weight must hold one number per sample, shape ({n1},), got shape "
            f"{weights.shape}."
        )
    return chunk_like(leader, weights).astype(np.float64)


def _apply(function: Callable[[Array], Array], meta: Array, block: Array) -> Array:
    return function(np.asarray(block)) if len(block) else meta


def map_rows(
    function: Callable[[Array], Array],
    tensor: Any,
    row_shape: tuple[int, ...],
    dtype: Any,
) -> Any:
    """Apply a function of rows now, or to each chunk when it is computed."""
    if not is_lazy(tensor):
        return function(tensor)
    meta = np.empty((0, *row_shape), dtype)
    chunks = (tensor.chunks[0], *row_shape)
    return tensor.map_blocks(partial(_apply, function, meta), chunks=chunks, meta=meta)
