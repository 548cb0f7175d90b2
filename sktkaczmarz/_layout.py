"""The layouts in which X and y arrive, and the 3-D tensors they stand for.

A layout is a plain dict, because it is pickled with the estimator.
"""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import validate_data

from ._labels import (
    Labels,
    frame_values,
    is_labelled,
    read_labels,
    require_same,
    store_columns,
    to_frame,
    to_tensor,
)
from ._lazy import is_lazy, whole_rows
from .algebra._checks import Array, as_numbers, check_count, check_system

Layout = dict[str, Any]


def _as_real(data: Any, name: str) -> Any:
    if is_lazy(data):
        array = whole_rows(data, name)
    elif isinstance(data, pd.Series):
        array = frame_values(data.to_frame(), name)[:, 0]
    elif isinstance(data, pd.DataFrame):
        array = frame_values(data, name)
    else:
        array = as_numbers(data, name)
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


def _read_frame(frame: pd.DataFrame, labels: Labels, name: str) -> tuple[Any, Layout]:
    tensor = _as_real(to_tensor(frame, labels, name), name)
    layout = {
        "shape": frame.shape[1:],
        "labels": labels,
        "columns": store_columns(frame.columns),
    }
    return tensor, layout


def _check_rank(array: Any) -> None:
    if array.ndim not in (2, 3):
        raise ValueError(
            "X must have shape (samples, channels, slices) or (samples, channels * "
            f"slices), got shape {array.shape}. Reshape your data, for example with "
            "X.reshape(-1, 1) for a single feature."
        )


def read_X(
    X: Any, n_slices: int | None = None, labels: Labels | None = None
) -> tuple[Any, Layout]:
    """Return X as a tensor (n1, n2, n3), and its layout."""
    if n_slices is not None:
        n_slices = check_count(n_slices, "n_slices, unless None,")
    if is_labelled(X):
        tensor, layout = _read_frame(X, labels or read_labels(X, "X"), "X")
    else:
        tensor = _as_real(X, "X")
        _check_rank(tensor)
        layout = {"shape": tensor.shape[1:]}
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
    return tensor, {**layout, "tensor_shape": tensor.shape[1:]}


def read_X_like(X: Any, layout: Layout, owner: str) -> Any:
    """Return X, in any layout, as a tensor with the rows' shape seen in fit."""
    n2, n3 = layout["tensor_shape"]
    if is_labelled(X):
        array = _read_frame(X, layout.get("labels") or read_labels(X, "X"), "X")[0]
    else:
        array = _as_real(X, "X")
        _check_rank(array)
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
    return array.reshape(array.shape[0], n2, n3)


def track_features(estimator: Any, X: Any, layout: Layout, reset: bool) -> None:
    """Set or check scikit-learn's `n_features_in_` and `feature_names_in_`."""
    has_names = hasattr(X, "columns") and not is_labelled(X)
    if reset:
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = layout["shape"][0]
    elif has_names and "labels" in layout:
        raise ValueError(
            f"X has one level of columns, but {type(estimator).__name__} was fitted on "
            "(channel, position) columns. Pass a frame with the same two levels."
        )
    elif len(layout["shape"]) == 2:
        return
    if has_names or (hasattr(estimator, "feature_names_in_") and np.ndim(X) == 2):
        validate_data(estimator, X, reset=reset, skip_check_array=True)


def read_y(
    y: Any, X: Any, tensor: Any, X_layout: Layout, fitted: Layout | None = None
) -> tuple[Any, Layout]:
    """Return y as a tensor (n1, n4, n3), and its layout. Labels follow `fitted`."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )
    _check_row_order(X, y)
    n3, positions = tensor.shape[2], X_layout.get("labels", {}).get("positions")
    if is_labelled(y):
        labels = (fitted or {}).get("labels") or read_labels(y, "y")
        if positions is not None and len(positions) == len(labels["positions"]):
            require_same(labels["positions"], positions, "positions of y", "of X")
            labels = {**labels, "positions": positions}
        targets, layout = _read_frame(y, labels, "y")
    else:
        targets = _as_real(y, "y")
        layout = {"shape": targets.shape[1:]}
        if (
            isinstance(y, pd.DataFrame)
            and positions is not None
            and targets.shape[1] == n3
        ):
            # One target cut from a labelled frame: its columns are the positions.
            order = _order_among(y.columns, positions)
            if order is not None:
                targets = targets[:, np.argsort(order)]
                layout |= {"order": order, "positions": positions}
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


def _order_among(columns: pd.Index, positions: Array) -> Array | None:
    """Return the place of each column among the positions, if they are the same set."""
    order = pd.Index(positions).get_indexer(np.asarray(columns))
    return order if sorted(order) == list(range(len(positions))) else None


def flat_pair(
    y: Any, predicted: Any, X: Any, fitted: Layout | None = None
) -> tuple[Array, Array]:
    """Return targets and predictions as matrices whose columns correspond."""
    _check_row_order(X, y)
    fitted = fitted or {}
    if is_labelled(y) or is_labelled(predicted):
        labels = read_labels(predicted if is_labelled(predicted) else y, "y")
        labels = fitted.get("labels", labels)
        y, predicted = (
            to_tensor(data, labels, "y") if is_labelled(data) else data
            for data in (y, predicted)
        )
    if "order" in fitted:
        predicted = np.asarray(predicted)[:, np.argsort(fitted["order"])]
        if (
            isinstance(y, pd.DataFrame)
            and (order := _order_among(y.columns, fitted["positions"])) is not None
        ):
            y = y.iloc[:, np.argsort(order)]
        elif np.ndim(y) == 2:
            y = np.asarray(y)[:, np.argsort(fitted["order"])]
    y, predicted = (np.asarray(_as_real(data, "y")) for data in (y, predicted))
    is_comparable = y.shape == predicted.shape or min(y.ndim, predicted.ndim) < 3
    if not is_comparable or y.size != predicted.size or len(y) != len(predicted):
        raise ValueError(
            f"y has shape {y.shape}, but the predictions have shape {predicted.shape}. "
            "Pass the same targets as in fit, for the same samples as X."
        )
    return y.reshape(len(y), -1), predicted.reshape(len(y), -1)


def _check_row_order(X: Any, y: Any) -> None:
    if not (is_labelled(X) and isinstance(y, pd.DataFrame)) or X.index.equals(y.index):
        return
    if len(X) == len(y) and X.index.isin(y.index).all() and y.index.isin(X.index).all():
        raise ValueError(
            "X and y have the same row labels in different orders, and rows are paired "
            "by position. Pass y.loc[X.index]."
        )


def write(tensor: Any, layout: Layout, like: Any) -> Any:
    """Return a tensor in the given layout. A frame takes the index of `like`."""
    if "labels" in layout and not is_lazy(tensor):
        return to_frame(tensor, layout["labels"], layout["columns"], like)
    flat = tensor.reshape(tensor.shape[0], *layout["shape"])
    return flat[:, layout["order"]] if "order" in layout else flat
