"""The coefficient tensor that a fitted estimator or pipeline amounts to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from .._base import TensorRegressor, fitted_basis, fitted_layouts
from .._common import Array, Basis, Data, as_numbers, float_dtype, row_blocks, warn
from .._curves import CurveRegressor
from .._inputs import (
    Layout,
    channel_labels,
    is_flat_matrix,
    places,
    read_predictions,
    read_X,
    write_like,
)
from ..algebra import t_identity, t_product
from ..solver import OperatorTensor


def innermost(
    estimator: BaseEstimator, through: Sequence[str] = ("best_estimator_", "regressor_")
) -> BaseEstimator:
    """Return the last estimator in fitted pipelines, searches and target transforms."""
    if isinstance(estimator, Pipeline):
        return innermost(estimator[-1], through)
    for name in through:
        if hasattr(estimator, name):
            return innermost(getattr(estimator, name), through)
    return estimator


def final_regressor(
    estimator: BaseEstimator, kinds: type | tuple[type, ...] = TensorRegressor
) -> BaseEstimator:
    """Return that estimator if it is of one of these kinds, and else None."""
    return last if isinstance(last := innermost(estimator), kinds) else None


def unwrapped(estimator: BaseEstimator) -> BaseEstimator:
    """Return the last step of a pipeline that has no other, or else the estimator."""
    while isinstance(estimator, Pipeline) and all(
        step in (None, "passthrough") for _, step in estimator.steps[:-1]
    ):
        estimator = estimator[-1]
    return estimator


def coef_tensor(regressor: BaseEstimator) -> Array:
    """Return any estimator's coef_ as (n2, n4, n3).

    With fewer axes it is read as scikit-learn's (targets, features), of one slice.
    """
    if not hasattr(regressor, "coef_"):
        raise ValueError(
            f"{type(regressor).__name__} has no coefficient tensor, since it has no "
            "coef_. Score it with neg_residual or tensor_scorer."
        )
    coef = as_numbers(regressor.coef_, "coef_")
    return coef if coef.ndim > 2 else np.atleast_2d(coef).T[..., None]


def has_diverged(estimator: BaseEstimator) -> bool:
    """Tell whether the coefficients are NaN, infinite, or too large to square."""
    coef = np.asarray(getattr(innermost(estimator), "coef_", 0.0))
    return coef.dtype.kind in "fc" and not float(np.abs(coef).max(initial=0)) < 1e150


def basis_of(regressor: BaseEstimator) -> Basis:
    """Return the basis of any estimator's t-product."""
    if isinstance(regressor, CurveRegressor):
        regressor = regressor.estimator_
    if isinstance(regressor, TensorRegressor):
        return fitted_basis(regressor)
    return getattr(regressor, "basis", "fft")


def warn_of_transformed_truth(estimator: BaseEstimator) -> None:
    """Warn if a history compares coef_true with coefficients for transformed data."""
    model = getattr(estimator, "best_estimator_", estimator)
    regressor = final_regressor(model)
    if (
        regressor is None
        or regressor.coef_true is None
        or regressor is unwrapped(model)
    ):
        return
    warn(
        "true_error in history_ may be misleading. The regressor in this pipeline sees "
        "only transformed data, so it compares coef_true with coefficients in the "
        "transformed units. Unless coef_true is in those units, give it to "
        "make_scorers instead of the regressor, and use the scorer neg_true_error."
    )


def prediction_layouts(estimator: BaseEstimator) -> tuple[Layout, Layout] | None:
    """Return the layouts in fit, if our regressor makes the predictions itself."""
    regressor = innermost(estimator, ["best_estimator_"])
    if not isinstance(regressor, TensorRegressor | CurveRegressor):
        return None
    return fitted_layouts(regressor)


def _in_order(values: Array, axis: int, found: Layout, wanted: Layout) -> Array:
    """Put channels in the order of the scorer's data, if both sides have labels."""
    have, want = (channel_labels(layout, values.shape[2]) for layout in (found, wanted))
    if have is None or want is None:
        return values
    if (order := places(want, have)) is not None:
        return values.take(order, axis)
    if "labels" not in found:
        return values
    raise ValueError(
        f"The scorers were made for channels {list(want)}, but the estimator has "
        f"{list(have)}."
    )


def equivalent_coef(
    estimator: BaseEstimator,
    regressor: BaseEstimator,
    X: Data,
    X_layout: Layout,
    y_layout: Layout,
) -> Array:
    """Return coefficients in the units and the order of the given layouts."""
    if estimator is regressor and not isinstance(regressor, TensorRegressor):
        return coef_tensor(regressor)
    if estimator is regressor:
        inputs, outputs = fitted_layouts(regressor)
        coef = _in_order(regressor.coef_, 0, inputs, X_layout)
        return _in_order(coef, 1, outputs, y_layout)
    n2, n3 = X_layout["tensor_shape"]
    given, layout = read_X(X, n3, X_layout)
    is_sparse, layouts = is_flat_matrix(X), prediction_layouts(estimator)

    def predict(rows: Any) -> Array:
        if is_sparse:
            data = scipy.sparse.csr_matrix(rows.reshape(rows.shape[0], -1))
        else:
            data = write_like(rows, layout, X)
        predicted = estimator.predict(data)
        if layouts is None:  # Its columns are those of y, as given.
            return read_predictions(predicted, y_layout, n3)
        targets = read_predictions(predicted, layouts[1], n3)
        return _in_order(targets, 1, layouts[1], y_layout)

    rows = np.ones((1, n2, n3))
    if not isinstance(given, OperatorTensor):
        rows = as_numbers(given[: min(64, max(2**20 // (n2 * n3), 2))], "X")
    precision, basis = np.sqrt(np.finfo(float_dtype(rows)).eps), basis_of(regressor)
    rows = rows.astype(np.float64)
    centre = np.zeros((n2, n3)) if is_sparse else rows.mean(axis=0)
    size = np.abs(rows).max(axis=(0, 2))
    size, level = np.where(size > 0, size, 1), predict(centre[None])

    def respond(tube: Array) -> Array:
        """Return the response to this tube in each channel alone, a block at a time."""
        impulses = scipy.sparse.kron(scipy.sparse.diags_array(size), tube[None], "csr")
        if is_sparse:
            return (predict(impulses) - level) / size[:, None, None]
        parts = row_blocks(n2, n2 * n3, max(2**16, rows.size))
        blocks = (impulses[part].toarray().reshape(-1, n2, n3) for part in parts)
        responses = np.concatenate([predict(centre + block) for block in blocks])
        return (responses - level) / size[:, None, None]

    # A t-product is known from its response to one impulse in each channel. Shifted
    # impulses and rows also expose steps that treat the positions differently.
    impulse = t_identity(1, n3, basis=basis)[0, 0]
    coef, shifted = respond(impulse), -np.roll(impulse, 1)
    trial = np.concatenate([rows, np.roll(rows, 1, axis=2)]) - centre
    by_channel = t_product(coef.reshape(-1, 1, n3), shifted[None, None], basis=basis)
    scale = size[:, None, None]
    expected = [
        t_product(trial, coef, basis=basis),
        scale * by_channel.reshape(coef.shape),
    ]
    actual = np.concatenate([predict(centre + trial) - level, scale * respond(shifted)])
    mismatch = np.linalg.norm(np.concatenate(expected) - actual)
    if mismatch > precision * (
        np.linalg.norm(actual) + 1e-3 * np.linalg.norm(actual + level)
    ):
        raise ValueError(
            "This pipeline has no coefficient tensor in the original units of X: its "
            "predictions are not a t-product of X, because a step is nonlinear or "
            "treats the slices differently, as StandardScaler on flat columns does. "
            "Use TensorStandardScaler, or score with neg_residual or tensor_scorer."
        )
    return coef
