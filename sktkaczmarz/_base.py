"""What the regressors under the t-product share: reading data, and predicting."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._common import Array, DaskArray, Data, Transform, float_dtype, warn
from ._inputs import (
    Layout,
    align,
    flat_pair,
    for_each_feature,
    map_rows,
    positions_as_given,
    read_weights,
    read_X,
    read_X_like,
    read_y,
    track_features,
    without_unused,
    write,
)
from ._state import VersionedPickle
from .solver import Tensor, predict


class TensorRegressor(VersionedPickle, RegressorMixin, BaseEstimator):
    """The model ``y ≈ X * coef_ + intercept_``. A subclass fits it."""

    _X_layout: Layout
    _y_layout: Layout
    _basis: str | Array = "fft"

    @property
    def feature_importances_(self) -> Array:
        """The norm of each channel's coefficients, for each of its input features.

        It depends on the channels' units, so standardise them first.
        """
        check_is_fitted(self, "coef_")
        norms = np.linalg.norm(self.coef_, axis=(1, 2))
        return for_each_feature(norms, self._X_layout)

    def predict(self, X: ArrayLike) -> Data:
        """Return ``X * coef_ + intercept_``.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The inputs, in any form that `fit` takes.

        Returns
        -------
        ndarray, DataFrame or Dask array
            The predictions, in the layout that y had in `fit`. They are a Dask array if
            X is one.
        """
        check_is_fitted(self, "coef_")
        track_features(self, X, self._X_layout, reset=False)
        A = read_X_like(X, self._X_layout, type(self).__name__)
        transform = Transform(A.shape[2], self._basis)
        coef, intercept = self._model()
        function = partial(predict, coef=coef, intercept=intercept, transform=transform)
        with positions_as_given(X=X):
            predicted = map_rows(function, A, intercept.shape, float_dtype(A))
        return write(predicted, self._y_layout, align(X, self._X_layout, "X"))

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R², averaged over all pairs of a target and a slice.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The inputs, in any form that `fit` takes.
        y : array-like of shape (n1, n4, n3), (n1, n4 * n3) or (n1,)
            The true outputs.
        sample_weight : array-like of shape (n1,), optional
            The weights of the samples.

        Returns
        -------
        float
            The coefficient of determination.
        """
        observed, predicted = flat_pair(
            y, self.predict(X), X, (self._X_layout, self._y_layout)
        )
        weights = read_weights(sample_weight, X, len(observed))
        observed = without_unused(observed, weights)
        shares = None if weights is None else weights / weights.max()
        return float(r2_score(observed, predicted, sample_weight=shares))

    def _model(self) -> tuple[Array, Array]:
        return self.coef_, self.intercept_

    def _read(
        self, X: Data, y: Data, reset: bool, keep_labels: bool, keep_sparse: bool
    ) -> tuple[Tensor, Array | DaskArray]:
        """Return X and y as tensors. Continued fits keep the order of their labels.

        Without `keep_sparse`, a frame of sparse columns is made dense.
        """
        if reset:
            known = self._X_layout if keep_labels else None
            A, self._X_layout = read_X(X, self.n_slices, known, keep_sparse)
        track_features(self, X, self._X_layout, reset)
        if not reset:
            A = read_X_like(X, self._X_layout, type(self).__name__, keep_sparse)
        B, layout = read_y(
            y, X, A, self._X_layout, self._y_layout if keep_labels else None
        )
        if reset:
            self._y_layout = layout
        return A, B

    def _warn_of_samples(self, n1: int, sample_weight: ArrayLike | None) -> None:
        """Warn of parameters that do not suit the samples of a fit."""
        if sample_weight is None and self.weighting != "auto":
            warn(
                "weighting has no effect: fit was given no sample_weight. Pass "
                "weights, or leave weighting at 'auto'."
            )
        if self.fit_intercept and n1 == 1:
            warn(
                "X has a single sample, so the intercept fits y exactly and coef_ is "
                "zero. If X is one continuous recording, use ConvolutionRegressor. "
                "Otherwise set fit_intercept=False."
            )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        return tags


def fitted_layouts(regressor: BaseEstimator) -> tuple[Layout, Layout]:
    """Return how X and y came to one of our regressors under the t-product."""
    return regressor._X_layout, regressor._y_layout


def fitted_basis(regressor: TensorRegressor) -> str | Array:
    """Return the basis of the last fit, whatever the parameter is now."""
    return regressor._basis
