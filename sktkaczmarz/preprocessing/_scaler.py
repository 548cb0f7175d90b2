"""Standardisation that keeps the t-product structure."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._labels import is_labelled, restore_columns
from .._layout import read_X, read_X_like, track_features, write
from .._lazy import is_lazy, map_rows
from .._state import VersionedPickle, all_or_nothing
from ..algebra._checks import Array, check_finite, float_dtype
from ..solver._settings import check_flag
from ._moments import Moments, measure, merge


def _rescale(tensor: Array, mean: Array, scale: Array, is_inverse: bool) -> Array:
    check_finite(tensor, "X")
    mean, scale = mean[:, None], scale[:, None]
    result = tensor * scale + mean if is_inverse else (tensor - mean) / scale
    return result.astype(float_dtype(tensor), copy=False)


class TensorStandardScaler(
    VersionedPickle, OneToOneFeatureMixin, TransformerMixin, BaseEstimator
):
    """Standardise each channel with one mean and one scale for all its slices.

    Row methods converge slowly when channels differ in scale. Scaling each flat column
    on its own, as ``StandardScaler`` does, would break the t-product model.

    Parameters
    ----------
    with_mean : bool, default=True
        Subtract each channel's mean.
    with_std : bool, default=True
        Divide by each channel's standard deviation. A constant channel keeps its scale.
    n_slices : int, optional
        The number n3 of slices in a flat X. A flat X without it has one slice.

    Attributes
    ----------
    mean_ : ndarray of shape (n2,)
        The mean of each channel over samples and slices.
    var_ : ndarray of shape (n2,)
        Its variance.
    scale_ : ndarray of shape (n2,)
        What each channel is divided by.
    n_samples_seen_ : float
        The total weight of the samples seen.
    n_features_in_ : int
        The length of the second axis of X in `fit`.
    feature_names_in_ : ndarray of str
        The column names, if X had one level of them.

    Examples
    --------
    >>> from sktkaczmarz.preprocessing import TensorStandardScaler
    >>> TensorStandardScaler().fit_transform([[[1, 3], [100, 300]]])
    array([[[-1.,  1.],
            [-1.,  1.]]])
    """

    def __init__(
        self,
        *,
        with_mean: bool = True,
        with_std: bool = True,
        n_slices: int | None = None,
    ) -> None:
        self.with_mean = with_mean
        self.with_std = with_std
        self.n_slices = n_slices

    @all_or_nothing
    def fit(
        self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Measure each channel.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            Samples, in any form that the estimator takes.
        y : object
            Ignored.
        sample_weight : array-like of shape (n1,), optional
            A weight of w counts a sample w times.

        Returns
        -------
        self
            The fitted scaler.
        """
        tensor, self._layout = read_X(X, self.n_slices)
        track_features(self, X, self._layout, reset=True)
        return self._adopt(measure(tensor, sample_weight))

    @all_or_nothing
    def partial_fit(
        self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add one batch to the running means and variances.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The batch.
        y : object
            Ignored.
        sample_weight : array-like of shape (n1,), optional
            A weight of w counts a sample w times.

        Returns
        -------
        self
            The updated scaler.
        """
        if not hasattr(self, "mean_"):
            return self.fit(X, sample_weight=sample_weight)
        batch = measure(self._read(X), sample_weight)
        return self._adopt(merge((self.n_samples_seen_, self.mean_, self.var_), batch))

    def transform(self, X: ArrayLike) -> Any:
        """Standardise X.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            Samples, in any form that the estimator takes.

        Returns
        -------
        ndarray, DataFrame or Dask array
            The result in the layout of X. A frame with (channel, position) columns
            stays one, because its labels carry the number of slices.
        """
        check_is_fitted(self, "mean_")
        return self._apply(self._read(X), X, is_inverse=False)

    def inverse_transform(self, X: ArrayLike) -> Any:
        """Undo `transform`.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            Standardised samples.

        Returns
        -------
        ndarray, DataFrame or Dask array
            The samples in their original units.
        """
        check_is_fitted(self, "mean_")
        return self._apply(
            read_X_like(X, self._layout, type(self).__name__), X, is_inverse=True
        )

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Any:
        """Return the labels of the output columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            Names of the columns of a flat X, or of the channels of a 3-D one.

        Returns
        -------
        ndarray of str or MultiIndex
            (channel, position) pairs, unless the scaler was fitted on flat columns.
        """
        check_is_fitted(self, "mean_")
        if "columns" in self._layout:
            return restore_columns(self._layout["columns"])
        names = super().get_feature_names_out(input_features)
        if len(self._layout["shape"]) == 1:
            return names
        return pd.MultiIndex.from_product([names, range(self._layout["shape"][1])])

    def _read(self, X: Any) -> Any:
        track_features(self, X, self._layout, reset=False)
        return read_X_like(X, self._layout, type(self).__name__)

    def _adopt(self, moments: Moments) -> Self:
        check_flag(self.with_mean, "with_mean")
        self.n_samples_seen_, self.mean_, self.var_ = moments
        deviation = np.sqrt(self.var_)
        varies = deviation > 1e-14 * np.abs(self.mean_)
        self.scale_ = np.where(
            varies & check_flag(self.with_std, "with_std"), deviation, 1.0
        )
        return self

    def _apply(self, tensor: Any, X: Any, is_inverse: bool) -> Any:
        mean = self.mean_ * self.with_mean
        function = partial(
            _rescale, mean=mean, scale=self.scale_, is_inverse=is_inverse
        )
        result = map_rows(function, tensor, tensor.shape[1:], float_dtype(tensor))
        wants_table = (
            not (is_inverse or is_lazy(X)) and self._output_container() != "default"
        )
        if "labels" in self._layout and (wants_table or is_labelled(X)):
            return write(result, self._layout, X)
        if is_labelled(X) and not wants_table:
            return write(result, read_X(X)[1], X)
        if (
            not wants_table
            and len(getattr(X, "shape", None) or np.asarray(X).shape) == 3
        ):
            return result
        return result.reshape(result.shape[0], -1)

    def _output_container(self) -> str:
        chosen = getattr(self, "_sklearn_output_config", {})
        return chosen.get("transform", get_config()["transform_output"])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
