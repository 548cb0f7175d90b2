"""The coefficient tensor that a fitted estimator or pipeline amounts to."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from .._estimator import TensorKaczmarzRegressor
from .._labels import is_labelled, to_tensor
from .._layout import Layout, read_X, read_X_like, write
from ..algebra import t_identity, t_product
from ..algebra._checks import Array, float_dtype


def final_regressor(estimator: Any) -> TensorKaczmarzRegressor | None:
    """Return the fitted regressor inside pipelines, searches and target transforms."""
    while not isinstance(estimator, TensorKaczmarzRegressor):
        if isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        elif inner := {"best_estimator_", "regressor_"} & set(dir(estimator)):
            estimator = getattr(estimator, inner.pop())
        else:
            return None
    return estimator


def _in_order(values: Array, axis: int, found: Layout, wanted: Layout) -> Array:
    """Put channels in the order of the scorer's frame, if both sides have labels."""
    if "labels" not in found or "labels" not in wanted:
        return values
    order = pd.Index(found["labels"]["channels"]).get_indexer(
        wanted["labels"]["channels"]
    )
    if order.min() < 0:
        raise ValueError(
            f"The scorers were made for channels {list(wanted['labels']['channels'])}, "
            f"but the estimator has {list(found['labels']['channels'])}."
        )
    return values.take(order, axis)


def equivalent_coef(
    estimator: Any,
    regressor: TensorKaczmarzRegressor,
    X: Any,
    X_layout: Layout,
    y_layout: Layout,
) -> Array:
    """Return coefficients in the units and the order of the given layouts."""
    if estimator is regressor:
        coef = _in_order(regressor.coef_, 0, regressor._X_layout, X_layout)
        return _in_order(coef, 1, regressor._y_layout, y_layout)
    n2, n3 = X_layout["tensor_shape"]
    rows = np.asarray(read_X_like(X, X_layout, "the scorer"))
    layout = read_X(X, n3, X_layout.get("labels"))[1]
    precision = np.sqrt(np.finfo(float_dtype(rows)).eps)

    def predict(tensor: Array) -> Array:
        data = write(tensor, layout, None)
        if isinstance(X, pd.DataFrame) and not is_labelled(X):
            data = pd.DataFrame(data, columns=X.columns)
        predicted = estimator.predict(data)
        if is_labelled(predicted):
            predicted = to_tensor(
                predicted, y_layout.get("labels") or regressor._y_layout["labels"], "y"
            )
        elif "order" in regressor._y_layout:
            predicted = predicted[:, np.argsort(regressor._y_layout["order"])]
        return np.reshape(predicted, (len(tensor), -1, n3))

    # A t-product is known from its response to one impulse in each channel.
    rows = rows[:64].astype(np.float64)
    centre, size = rows.mean(axis=0), np.abs(rows).max(axis=(0, 2))
    size = np.where(size > 0, size, 1)[:, None, None]
    basis = regressor._basis
    impulses = size * t_identity(n2, n3, basis=basis)
    # Shifted rows also expose steps that treat the positions differently.
    trial = np.concatenate(
        [
            rows - centre,
            np.roll(rows, 1, axis=2) - centre,
            -np.roll(impulses, 1, axis=2),
        ]
    )
    response = predict(centre + np.concatenate([0 * centre[None], impulses, trial]))
    coef, actual = (
        (response[1 : n2 + 1] - response[0]) / size,
        response[n2 + 1 :] - response[0],
    )
    mismatch = np.linalg.norm(t_product(trial, coef, basis=basis) - actual)
    if mismatch > precision * (
        np.linalg.norm(actual) + 1e-3 * np.linalg.norm(response)
    ):
        raise ValueError(
            "This pipeline has no coefficient tensor in the original units of X: its "
            "predictions are not a t-product of X, because a step is nonlinear or "
            "treats the slices differently, as StandardScaler on flat columns does. "
            "Use TensorStandardScaler, or score with neg_residual or tensor_scorer."
        )
    return coef
