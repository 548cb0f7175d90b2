"""Passes over raw rows, block by block, so that no array is ever copied whole."""

import mmap
from typing import Any

import numpy as np

from ..algebra._checks import Array, as_numbers, check_finite
from ._threads import Threads, row_blocks

NO_WEIGHT = "sample_weight is all zero. Give at least one sample a positive weight."


def is_file_backed(array: Any) -> bool:
    """Tell whether an array is a view of a memory-mapped file."""
    while array is not None and not isinstance(array, mmap.mmap):
        array = getattr(array, "base", None)
    return array is not None


def as_double(block: Array) -> Array:
    """Return a block in double precision."""
    return block.astype(complex if block.dtype.kind == "c" else float, copy=False)


def check_weight_values(weights: Array, first_row: int = 0) -> None:
    """Require finite weights >= 0."""
    check_finite(weights, "sample_weight", first_row)
    if (weights < 0).any():
        raise ValueError(f"sample_weight must be >= 0, got {weights.min()}.")


def check_weights(sample_weight: Any, n1: int) -> Array | None:
    """Return one weight >= 0 for each row, or None for equal weights of one."""
    if sample_weight is None:
        return None
    weights = as_numbers(sample_weight, "sample_weight")
    if weights.shape not in ((), (n1,)) or np.iscomplexobj(weights):
        raise ValueError(
            f"sample_weight must hold one real number per sample, shape ({n1},), "
            f"got shape {weights.shape} and dtype {weights.dtype}."
        )
    weights = np.broadcast_to(weights, n1).astype(np.float64)
    check_weight_values(weights)
    if not weights.any():
        raise ValueError(NO_WEIGHT)
    return None if np.all(weights == 1) else weights


def weighted_mean(tensor: Array, weights: Array | None, name: str) -> Array:
    """Return the mean row in double precision."""
    mean = np.zeros(tensor.shape[1:])
    with np.errstate(invalid="ignore", over="ignore"):
        for part in row_blocks(len(tensor), mean.size):
            if weights is None:
                mean += tensor[part].sum(axis=0, dtype=np.float64)
            else:
                mean += np.einsum("i,ijk->jk", weights[part], tensor[part])
    mean /= len(tensor) if weights is None else weights.sum()
    if not np.isfinite(mean).all():
        check_values(tensor, name)
    return mean


def squared_row_norms(
    tensor: Array, mean: Array | None, name: str, threads: Threads
) -> Array:
    """Return the squared norm of each centred row, checking the values on the way."""
    norms = np.empty(len(tensor))

    def measure(part: slice) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            block = as_double(tensor[part]) if mean is None else tensor[part] - mean
            block = block.reshape(len(block), -1)
            if 32 <= block.shape[1] <= 10_000:  # Longer rows wake the BLAS threads.
                norms[part] = np.vecdot(block, block).real
            else:
                norms[part] = np.einsum("ij,ij->i", block.conj(), block).real

    is_read_in_place = (
        mean is None and tensor.dtype == float and tensor.flags.c_contiguous
    )
    size = 2**20 if is_read_in_place and tensor[0].size > 8 else 2**17
    if tensor.size < 2**23:
        threads = Threads()  # Over before another thread would wake.
    threads.each(measure, row_blocks(len(tensor), tensor[0].size, size))
    limit = _magnitude_limit(tensor)
    if not limit**-2 * tensor[0].size < norms.max() < limit**2:
        check_values(tensor, name)
    return norms


def _magnitude_limit(tensor: Array) -> float:
    # The solver squares products of two inputs, and must neither overflow nor vanish.
    return 1e30 if tensor.dtype.type in (np.float32, np.complex64) else 1e60


def check_values(tensor: Array, name: str) -> None:
    """Refuse NaN, infinity and magnitudes that the solver cannot square."""
    largest = 0.0
    for part in row_blocks(len(tensor), tensor[0].size):
        check_finite(tensor[part], name, part.start)
        largest = max(largest, float(np.abs(as_double(tensor[part])).max()))
    limit = _magnitude_limit(tensor)
    if largest and not 1 / limit <= largest <= limit:
        raise ValueError(
            f"The largest magnitude in {name} is {largest:.3g}, outside the range "
            f"{1 / limit:.0e} to {limit:.0e} that is safe from overflow and underflow. "
            f"Rescale {name}, for example divide it by that magnitude."
        )
