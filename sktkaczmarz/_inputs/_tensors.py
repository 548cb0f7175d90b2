"""X, y and the weights as the solver takes them, and the way back to their layouts."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common import (
    Array,
    Data,
    as_numbers,
    check_3d,
    check_count,
    check_system,
    check_weights,
    is_lazy,
)
from ..solver import FlatTensor, Tensor
from ._containers import (
    Labels,
    Layout,
    as_real,
    check_row_order,
    check_rows,
    chunk_like,
    column_names,
    is_labelled,
    is_xarray,
    places,
    row_labels,
    unwrap,
    unwrap_system,
)
from ._dates import clock_of, warn_of_other_clock
from ._labels import (
    align,
    align_targets,
    by_labels,
    check_labels,
    column_order,
    labelled_axes,
    levels,
    parse_sliced,
    read_labels,
    require_same,
    restore_columns,
    store_columns,
    store_dimensions,
)
from ._matrices import with_checked_adjoint, with_real_unknowns


def order_entry(order: Array | None) -> Layout:
    """Return the part of a layout that says where columns belong, if any has moved."""
    return {} if order is None or np.all(np.diff(order) == 1) else {"order": order}


def in_grid_order(array: Tensor, layout: Layout) -> Tensor:
    """Read the columns of a flat array as lying in the layout's order."""
    if "order" in layout and array.shape[1:] == layout["order"].shape:
        if isinstance(array, FlatTensor):
            return array.with_columns(np.argsort(layout["order"]))
        return array[:, np.argsort(layout["order"])]
    return array


def channel_labels(layout: Layout, n3: int) -> Array | None:
    """Return the label of each channel or target, if the layout has them."""
    if "labels" in layout:
        return layout["labels"]["channels"]
    if "names" in layout and n3 == 1:
        return in_grid_order(layout["names"][None], layout)[0]
    return (
        layout["coords"].get(layout["dims"][1])
        if len(layout.get("dims", ())) == 3
        else None
    )


def coef_axes(names: Any, X_layout: Layout, y_layout: Layout) -> list[pd.Index | None]:
    """Return the labels along each axis of the coefficients, or None.

    `names` are the columns of X, if it has one level of them.
    """
    n3, dims = X_layout["tensor_shape"][1], X_layout.get("dims", ())
    channels, targets = (channel_labels(layout, n3) for layout in (X_layout, y_layout))
    positions = X_layout.get("labels", {}).get("positions")
    if len(dims) == 3:
        positions = X_layout["coords"].get(dims[2])
    elif n3 == 1 and channels is None:
        channels = X_layout["coords"].get(dims[1]) if dims else names
    return [None if a is None else pd.Index(a) for a in (channels, targets, positions)]


def labelled_bounds(
    bounds: Any, X: Data, X_layout: Layout, y_layout: Layout
) -> tuple[Any, ...]:
    """Match both sides of the bounds to the data's channels, targets and slices."""
    axes = coef_axes(column_names(X), X_layout, y_layout)
    return tuple(by_labels(side, axes, "bounds") for side in bounds)


def system_axes(A: Data, B: Data, n3: int) -> list[pd.Index | None]:
    """Return `coef_axes` for `solve`, which takes each axis in its given order."""
    inputs, outputs = ([*labelled_axes(side)[1:], None, None] for side in (A, B))
    return [inputs[0], outputs[0], None] if n3 == 1 else [inputs[0], None, inputs[1]]


def read_frame(
    frame: pd.DataFrame, labels: Labels, name: str, keep_sparse: bool = False
) -> tuple[Tensor, Layout]:
    """Return a two-level frame as a tensor in the labels' order, and its layout."""
    check_labels(frame, labels, name)
    layout = order_entry(column_order(frame.columns, labels))
    layout["shape"], layout["labels"] = frame.shape[1:], labels
    layout["columns"] = store_columns(frame.columns)
    values = in_grid_order(as_real(frame, name, may_be_flat=keep_sparse), layout)
    shape = len(frame), len(labels["channels"]), len(labels["positions"])
    return values.reshape(*shape), layout


def _check_rank(array: Tensor) -> None:
    if array.ndim not in (2, 3):
        raise ValueError(
            "X must have shape (samples, channels, slices) or (samples, channels * "
            f"slices), got shape {array.shape}. Reshape your data, for example with "
            "X.reshape(-1, 1) for a single feature."
        )


def read_X(
    X: Data,
    n_slices: int | None = None,
    known: Layout | None = None,
    keep_sparse: bool = True,
) -> tuple[Tensor, Layout]:
    """Return X as a tensor (n1, n2, n3), and its layout. Labels follow `known`.

    Without `keep_sparse`, a frame of sparse columns is made dense.
    """
    if n_slices is not None:
        n_slices = check_count(n_slices, "n_slices, unless None,")
    known = known or {}
    if is_labelled(X):
        labels = known.get("labels") or read_labels(X, "X")
        tensor, layout = read_frame(X, labels, "X", keep_sparse)
    else:
        X = align(X, known, "X")
        tensor = as_real(X, "X", True, keep_sparse)
        _check_rank(tensor)
        layout = store_dimensions(X) | {"shape": tensor.shape[1:]}
        if (sliced := parse_sliced(column_names(X))) and n_slices in (None, sliced[0]):
            n_slices, layout = sliced[0], layout | order_entry(sliced[1])
        elif tensor.ndim == 2 and layout["shape"] == known.get("shape"):
            n_slices = n_slices or known["tensor_shape"][1]
            layout |= order_entry(known.get("order"))
        tensor = in_grid_order(tensor, layout)
    if tensor.ndim == 2:
        n3 = n_slices or 1
        if tensor.shape[1] % n3:
            raise ValueError(
                f"X has {tensor.shape[1]} columns, which n_slices={n3} does not "
                "divide. A flat X must be X.reshape(n_samples, n_channels * n_slices)."
            )
        tensor = tensor.reshape(tensor.shape[0], tensor.shape[1] // n3, n3)
    elif n_slices not in (None, tensor.shape[2]):
        raise ValueError(
            f"n_slices={n_slices}, but X has shape {tensor.shape}, with "
            f"{tensor.shape[2]} slices. Leave n_slices out unless X is flat."
        )
    if clock := clock_of(row_labels(X), tensor.shape[2]):
        layout["clock"] = clock
    return tensor, layout | {"tensor_shape": tensor.shape[1:]}


def read_X_like(
    X: Data, layout: Layout, owner: str, keep_sparse: bool = True
) -> Tensor:
    """Return X, in any layout, as a tensor with the rows' shape seen in fit."""
    n2, n3 = layout["tensor_shape"]
    aligned = align(X, layout, "X")
    if is_labelled(X):
        labels = layout.get("labels") or read_labels(X, "X")
        array = read_frame(X, labels, "X", keep_sparse)[0]
    else:
        array = as_real(aligned, "X", True, keep_sparse)
        _check_rank(array)
        array = in_grid_order(array, layout)
    if array.shape[1:] not in ((n2, n3), (n2 * n3,)):
        problem = f"X does not have the shape that {owner} was fitted on"
        if array.ndim == 2:
            problem = (
                f"X has {array.shape[1]} features, but {owner} is expecting "
                f"{n2 * n3} features as input"
            )
        hint = "Pass the same channels and slices as in fit."
        if array.shape[1:] == (n3, n2):
            hint = "The last two axes look swapped: pass X.transpose(0, 2, 1)."
        n1 = array.shape[0]
        raise ValueError(
            f"{problem}: expected shape {(n1, n2, n3)} or flat {(n1, n2 * n3)}, got "
            f"shape {array.shape}. {hint}"
        )
    warn_of_other_clock(row_labels(aligned), layout.get("clock"))
    return array.reshape(array.shape[0], n2, n3)


def _column_places(
    names: pd.Index | None, fitted: Layout, positions: Array | None
) -> Array | None:
    """Return the places of named columns: by the names in fit, or among positions."""
    if names is None:
        return None
    if "names" in fitted:
        if (found := places(names, fitted["names"])) is not None:
            return fitted["order"][found] if "order" in fitted else found
        if names.isin(fitted["names"]).any() and names.is_unique:
            require_same(
                np.asarray(names), fitted["names"], "columns of y", "seen in fit"
            )
    # One target cut from a labelled frame has the positions as its columns.
    return None if positions is None else places(names, positions)


def _labels_of(y: pd.DataFrame, fitted: Layout, positions: Array | None) -> Labels:
    if "labels" in fitted:
        return fitted["labels"]
    channels, own = levels(y, "y")
    if positions is None or len(positions) != len(own):
        return read_labels(y, "y")
    require_same(np.asarray(own), positions, "positions of y", "of X")
    return {"channels": np.array(channels), "positions": positions}


def _read(y: Data, fitted: Layout, positions: Array | None) -> tuple[Tensor, Layout]:
    """Return y with its columns in the order of the coefficients, and its layout."""
    if is_labelled(y):
        targets, layout = read_frame(y, _labels_of(y, fitted, positions), "y")
        if targets.shape[1] == 1:
            layout["names"] = layout["columns"]["levels"][1]
        return targets, layout
    y = align(y, fitted, "y")
    targets, names = as_real(y, "y"), column_names(y)
    layout = store_dimensions(y) | {"shape": targets.shape[1:]}
    if names is not None:
        layout["names"] = np.array(names)
    order = _column_places(names, fitted, positions)
    if order is None and layout["shape"] == fitted.get("shape"):
        order = fitted.get("order")
    layout |= order_entry(order)
    return in_grid_order(targets, layout), layout


def read_y(
    y: Data, X: Data, tensor: Tensor, X_layout: Layout, fitted: Layout | None = None
) -> tuple[Tensor, Layout]:
    """Return y as a tensor (n1, n4, n3), and its layout. Labels follow `fitted`."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )
    y = align_targets(y, X_layout)
    check_row_order(align(X, X_layout, "X"), y, "y")
    n3, positions = tensor.shape[2], X_layout.get("labels", {}).get("positions")
    targets, layout = _read(y, fitted or {}, positions)
    check_rows((len(tensor), *X_layout["shape"]), targets.shape, ("X", "y"))
    if targets.ndim in (1, 2):
        width = targets.shape[1] if targets.ndim == 2 else 1
        if width % n3:
            why = (
                "one number per sample" if width == 1 else f"{width} numbers per sample"
            )
            raise ValueError(
                f"y has shape {targets.shape}, {why}, but X has {n3} slices and each "
                f"target needs a value at every slice: shape (n1, n4, {n3}) or (n1, n4 "
                f"* {n3}). For targets without slices, pass X flat and leave n_slices "
                "out."
            )
        targets = targets.reshape(targets.shape[0], width // n3, n3)
    elif targets.ndim != 3:
        raise ValueError(f"y must have one to three axes, got shape {targets.shape}.")
    if n3 == 1 < targets.shape[2] and len(X_layout["shape"]) == 1:
        raise ValueError(
            f"y has shape {targets.shape}, with {targets.shape[2]} slices, but X is "
            f"flat with shape {tensor.shape[:2]}. Set n_slices={targets.shape[2]}."
        )
    check_system(tensor, targets, ("X", "y"))
    return targets, layout


def read_predictions(predicted: Data, layout: Layout, n3: int) -> Array:
    """Return predictions in a known layout as a tensor."""
    return _read(predicted, layout, None)[0].reshape(len(predicted), -1, n3)


def _as_foreign(y: Data, predicted: Data) -> tuple[Data, Data]:
    """Match predictions of an unknown estimator, whose flat columns are those of y."""
    if isinstance(y, pd.DataFrame) and isinstance(predicted, pd.DataFrame):
        order = places(y.columns, predicted.columns)
        if order is not None:
            return y, predicted.iloc[:, order]
    if is_labelled(y) and (is_labelled(predicted) or np.ndim(predicted) == 3):
        y, layout = _read(y, {}, None)
        return y, _read(predicted, layout, None)[0]
    if is_labelled(predicted) and np.ndim(y) == 3:
        return y, _read(predicted, {}, None)[0]
    return y, predicted


def flat_pair(
    y: Data, predicted: Data, X: Data, layouts: tuple[Layout, Layout] | None
) -> tuple[Array, Array]:
    """Return targets and predictions as matrices whose columns correspond.

    `layouts` are those of X and y in fit, if the predictions are our own.
    """
    if layouts is None:
        check_row_order(X, y, "y")
        pair = _as_foreign(y, predicted)
    else:
        X_layout, fitted = layouts
        y = align(align_targets(y, X_layout), fitted, "y")
        check_row_order(align(X, X_layout, "X"), y, "y")
        positions = X_layout.get("labels", {}).get("positions")
        pair = _read(y, fitted, positions)[0], _read(predicted, fitted, None)[0]
    y, predicted = (as_numbers(as_real(data, "y"), "y") for data in pair)
    is_comparable = y.shape == predicted.shape or min(y.ndim, predicted.ndim) < 3
    if not is_comparable or y.size != predicted.size or len(y) != len(predicted):
        raise ValueError(
            f"y has shape {y.shape}, but the predictions have shape {predicted.shape}. "
            "Pass the same targets as in fit, for the same samples as X."
        )
    return y.reshape(len(y), -1), predicted.reshape(len(y), -1)


def read_weights(
    sample_weight: ArrayLike | None, X: Data, n1: int, may_be_zero: bool = False
) -> Array | None:
    """Return one weight for each row of X in memory, or None for weights of one."""
    if sample_weight is None:
        return None
    check_row_order(X, sample_weight, "sample_weight")
    return check_weights(unwrap(sample_weight, "sample_weight"), n1, may_be_zero)


def without_unused(B: Array, weights: Array | None) -> Array:
    """Return B with zeros for NaN and infinity in its rows of weight zero."""
    if weights is None:
        return B
    is_unused = weights == 0
    if not is_lazy(B) and np.isfinite(B[is_unused]).all():
        return B
    return np.where(is_unused.reshape(-1, *[1] * (B.ndim - 1)), 0, B)


def hold_alike(
    A: Tensor, B: Array, sample_weight: ArrayLike | None, X: Data
) -> tuple[Any, Any, Any]:
    """Return A, B and the weights in the chunks of a lazy A, or else in memory."""
    weights: Any
    if not is_lazy(A):
        weights = read_weights(sample_weight, X, len(A))
        B = without_unused(as_numbers(B, "y"), weights)
        return with_checked_adjoint(A, "X"), B, weights
    weights = None if sample_weight is None else unwrap(sample_weight, "sample_weight")
    if (
        not is_lazy(weights)
        or np.shape(weights) != (len(A),)
        or np.iscomplexobj(weights)
    ):
        weights = read_weights(sample_weight, X, len(A))
    weights = None if weights is None else chunk_like(A, weights)
    return A, without_unused(chunk_like(A, B), weights), weights


def read_tensors(
    A: Any, B: Any, sample_weight: Any, keep_sparse: bool
) -> tuple[Tensor, Array, Array | None]:
    """Return both sides of a system as tensors, real or complex, and the weights.

    A matrix, with a vector or a matrix on the right, is a system of one slice.
    """
    B = align_targets(B, store_dimensions(A))
    check_row_order(A, B, "B")
    given = A
    A, B = unwrap_system(A, "A", keep_sparse), unwrap(B, "B")
    for name, side in (("A", A), ("B", B)):
        if is_lazy(side):
            raise ValueError(
                f"{name} is a Dask array, which solve would load whole. Use "
                "TensorKaczmarzRegressor(fit_intercept=False)."
            )
    check_rows(A.shape, B.shape, ("A", "B"))
    if A.ndim == 2 and B.ndim in (1, 2):
        A, B = A.reshape(*A.shape, 1), B.reshape(len(B), math.prod(B.shape[1:]), 1)
    elif A.ndim == 2 and B.shape[2:] == (1,):
        A = A.reshape(*A.shape, 1)
    check_system(check_3d(A, "A"), check_3d(B, "B"))
    weights = read_weights(sample_weight, given, len(A))
    A, B = with_real_unknowns(A, without_unused(B, weights))
    if weights is not None:  # Real and imaginary parts share a weight.
        weights = np.resize(weights, len(A))
    return with_checked_adjoint(A, "A"), B, weights


def write(tensor: Tensor, layout: Layout, like: Data) -> Data:
    """Return a tensor in the given layout. A frame takes the index of `like`."""
    values = write_values(tensor, layout)
    if "columns" not in layout or is_lazy(tensor):
        return values
    return pd.DataFrame(values, row_labels(like), restore_columns(layout["columns"]))


def write_values(tensor: Tensor, layout: Layout) -> Tensor:
    """Do the same, but with no labels."""
    values = tensor.reshape(tensor.shape[0], *layout["shape"])
    return values[:, layout["order"]] if "order" in layout else values


def for_each_feature(values: Array, layout: Layout) -> Array:
    """Repeat one value for each channel over its columns, if X was flat."""
    if len(layout["shape"]) == 2:
        return values
    return write_values(values.repeat(layout["tensor_shape"][1])[None], layout)[0]


def write_like(tensor: Array, layout: Layout, like: Data) -> Data:
    """Return new rows with the layout and the column labels that `like` has."""
    if is_xarray(like):
        return type(like)(
            write_values(tensor, layout), layout["coords"], layout["dims"]
        )
    data, names = write(tensor, layout, None), column_names(like)
    return data if names is None else pd.DataFrame(data, columns=names)


def write_table(
    values: Array, columns: Array | pd.Index, library: str, like: Data
) -> Data:
    """Return flat values as a frame of pandas or Polars."""
    if library == "pandas":
        return pd.DataFrame(values, row_labels(like), columns)
    if library == "polars":
        import polars

        return polars.DataFrame(values, list(columns), orient="row")
    raise ValueError(
        f"The output must be 'default', 'pandas' or 'polars', got {library!r}."
    )
