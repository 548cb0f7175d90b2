"""Any container as an array, lazy or not, with errors in the caller's own shapes.

Dask is imported only once one of its arrays has been seen.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from .._common import (
    Array,
    DaskArray,
    Data,
    NotFiniteError,
    as_numbers,
    is_lazy,
    refuse_lazy_frame,
    warn,
)
from ..solver import Tensor
from ._dates import warn_of_lost_rows
from ._matrices import is_flat_matrix, read_matrix, sparse_frame_values


def whole_rows(array: Tensor, name: str) -> DaskArray:
    """Return a Dask array that is chunked by rows alone."""
    refuse_lazy_frame(array, name)
    if not hasattr(array, "rechunk"):
        return as_numbers(array, name)
    if np.isnan(array.shape).any():
        raise ValueError(
            f"{name} has chunks of unknown size, shape {array.shape}. Call "
            f"{name}.compute_chunk_sizes() first."
        )
    return array.rechunk(dict.fromkeys(range(1, array.ndim), -1))


def chunk_like(leader: DaskArray, array: Tensor) -> DaskArray:
    """Return an array, lazy or not, as a Dask array with the leader's row chunks."""
    import dask
    import dask.array

    if is_lazy(array):
        return array.rechunk((leader.chunks[0], *array.shape[1:]))
    # Views, because from_array would copy the whole of a memory-mapped file.
    views = np.split(array, np.cumsum(leader.chunks[0][:-1], dtype=int))
    return dask.array.concatenate(
        [
            dask.array.from_delayed(dask.delayed(view), view.shape, view.dtype)
            for view in views
        ]
    ).rechunk((leader.chunks[0], *array.shape[1:]))


def _apply(function: Callable[[Array], Array], meta: Array, block: Array) -> Array:
    return function(as_numbers(block, "X")) if len(block) else meta


def map_rows(
    function: Callable[[Array], Array],
    tensor: Tensor,
    row_shape: tuple[int, ...],
    dtype: DTypeLike | None,
) -> Tensor:
    """Apply a function of rows now, or to each chunk when it is computed."""
    if not is_lazy(tensor):
        return function(tensor)
    meta = np.empty((0, *row_shape), dtype)
    chunks = (tensor.chunks[0], *row_shape)
    return tensor.map_blocks(partial(_apply, function, meta), chunks=chunks, meta=meta)


class Labels(TypedDict):
    """The channels and positions of a two-level frame, in the order of the tensor."""

    channels: Array
    positions: Array


class StoredColumns(TypedDict):
    """Two-level columns as given, with the order of any categories."""

    levels: list[Array]
    names: list[Hashable]
    categories: list[tuple[Array, bool] | None]


class Layout(TypedDict, total=False):
    """How data arrived. It is plain data, because it is pickled with the estimator."""

    shape: tuple[int, ...]  # Of one row, as given.
    tensor_shape: tuple[int, ...]  # Of one row of X, as a tensor.
    order: Array  # Each flat column's place in the (channel, position) grid, if moved.
    labels: Labels
    columns: StoredColumns
    names: Array  # The columns of a y with one level.
    dims: tuple[Hashable, ...]  # Those of a DataArray,
    coords: dict[Hashable, Array]  # and their labels.
    clock: dict[str, Any]  # When the curves of X start, if their rows have dates.


def is_xarray(data: Data) -> bool:
    """Tell whether the data is an xarray DataArray, without importing xarray."""
    return hasattr(data, "dims") and hasattr(data, "variable")


def some(labels: Iterable[object]) -> str:
    """Return the first few labels, for a message."""
    labels = list(labels)
    shown = ", ".join(map(repr, labels[:6]))
    return f"[{shown}{f' and {len(labels) - 6} more' if len(labels) > 6 else ''}]"


def is_labelled(data: Data) -> bool:
    """Tell whether the data is a DataFrame with more than one level of columns."""
    return isinstance(data, pd.DataFrame) and data.columns.nlevels > 1


def frame_values(frame: pd.DataFrame, name: str) -> Array:
    """Return a frame of any numeric dtypes as one array, with NaN where missing."""
    dtypes = set(frame.dtypes)
    if any(dtype.kind == "c" for dtype in dtypes):
        return frame.to_numpy(complex)
    is_single = all(
        str(dtype).lower() in ("float32", "float[pyarrow]") for dtype in dtypes
    )
    try:
        if any(dtype.kind in "mM" for dtype in dtypes):
            raise ValueError("times are not numbers")
        return frame.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        others = [c for c, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
        raise ValueError(
            f"{name} has columns that are not numeric, {some(others)}: {error}. Drop "
            "them, or convert them with pandas.to_numeric."
        ) from error


def unwrap(data: Data, name: str) -> Any:
    """Return a NumPy array, or a Dask array that is chunked by rows alone."""
    if is_xarray(data):
        data = data.data
    if isinstance(data, pd.Series):
        return frame_values(data.to_frame(), name)[:, 0]
    if isinstance(data, pd.DataFrame):
        return frame_values(data, name)
    return whole_rows(data, name) if is_lazy(data) else as_numbers(data, name)


def unwrap_system(data: Data, name: str, keep_sparse: bool = True) -> Any:
    """Do the same for the left side of a system, which may be sparse or an operator.

    Without `keep_sparse`, a frame of sparse columns is made dense.
    """
    if keep_sparse and (matrix := sparse_frame_values(data)) is not None:
        data = matrix
    return read_matrix(data, name) if is_flat_matrix(data) else unwrap(data, name)


def as_real(
    data: Data, name: str, may_be_flat: bool = False, keep_sparse: bool = True
) -> Any:
    """Unwrap data that must be real and not empty."""
    array = (
        unwrap_system(data, name, keep_sparse) if may_be_flat else unwrap(data, name)
    )
    if array.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {name} is complex, and scikit-learn "
            "estimators are real. Use sktkaczmarz.solve, which takes complex tensors."
        )
    if 0 in array.shape:
        what = "sample(s)" if not array.shape[0] else "feature(s)"
        raise ValueError(
            f"{name} has 0 {what} (shape={array.shape}) while a minimum of 1 is "
            "required."
        )
    return array


def column_names(data: Data) -> pd.Index | None:
    """Return the columns of a frame that has one level of them, pandas' or another."""
    if isinstance(data, pd.DataFrame):
        return data.columns if data.columns.nlevels == 1 else None
    refuse_lazy_frame(data, "X")
    # Arrow's `columns` are the values.
    found = [name for name in ("column_names", "columns") if hasattr(type(data), name)]
    return pd.Index(getattr(data, found[0])) if found else None


def row_labels(data: Data) -> pd.Index | None:
    """Return the labels along the first axis, if there are any."""
    if is_xarray(data):
        return data.indexes.get(data.dims[0]) if data.ndim else None
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else None


def places(found: Array | pd.Index, known: Array | pd.Index) -> Array | None:
    """Return where each label is among the known ones, if both are one set."""
    known = pd.Index(np.asarray(known))
    if len(found) != len(known) or not known.is_unique:
        return None
    order = known.get_indexer(np.asarray(found))
    return order if np.array_equal(np.sort(order), np.arange(len(known))) else None


def check_row_order(X: Data, other: Data, name: str) -> None:
    """Point out rows that have the labels of X in another order, or other dates."""
    ours, theirs = row_labels(X), row_labels(other)
    if ours is None or theirs is None or len(ours) != len(theirs):
        return
    if all(getattr(labels, "tz", None) for labels in (ours, theirs)):
        ours = ours.tz_convert(theirs.tz)
    if ours.equals(theirs):
        return
    if ours.nlevels != theirs.nlevels or not (
        ours.isin(theirs).all() and theirs.isin(ours).all()
    ):
        warn_of_lost_rows(ours, theirs, name)
        return
    message = (
        f"X and {name} have the same row labels in different orders, and rows are "
        f"paired by position. Pass {name}.loc[X.index] to pair them by label, or pass "
        "arrays to pair them by position."
    )
    if is_labelled(X) and isinstance(other, pd.DataFrame):
        raise ValueError(message)
    warn(message)


@contextmanager
def positions_as_given(**given: Any) -> Iterator[None]:
    """Report NaN at its index in the named arguments, and not in their tensors."""
    try:
        yield
    except NotFiniteError as error:
        name, index, shape = error.args
        data = given.get(name.split()[0])  # The name may go on to say which chunk.
        if data is not None and len(index) == 3 and np.ndim(data) < 3:
            column = index[1] * shape[2] + index[2]
            if isinstance(data, pd.DataFrame):  # Its columns may have been reordered.
                row = frame_values(data.iloc[[index[0]]], name)
                column = int(np.isfinite(row).argmin())
            error.args = name, (index[0], column)[: np.ndim(data)], np.shape(data)
        raise


def check_rows(
    left: tuple[int, ...], right: tuple[int, ...], names: tuple[str, str]
) -> None:
    """Require as many rows on the right as on the left, given both shapes."""
    if left[:1] == right[:1] or not (left and right):
        return
    remedy = "The first axis counts the samples."
    if len(left) == 2 and len(right) > 1 and math.prod(right) % (left[0] or 1) == 0:
        flat = "ravel()" if math.prod(right) == left[0] else f"reshape({left[0]}, -1)"
        remedy = (
            f"If {names[1]} is a picture or a sinogram, flatten it to one row for each "
            f"row of {names[0]}: pass {names[1]}.{flat}."
        )
    raise ValueError(
        f"{names[0]} and {names[1]} must have the same number of samples (n1), got "
        f"shapes {left} and {right}. {remedy}"
    )
