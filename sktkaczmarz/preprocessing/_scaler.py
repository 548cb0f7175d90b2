"""Standardisation that keeps the t-product structure."""

from functools import partial, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._common import (
    Array,
    Data,
    as_double,
    as_numbers,
    check_finite,
    check_flag,
    divide,
    float_dtype,
    is_lazy,
    row_blocks,
)
from .._inputs import (
    align,
    chunk_like,
    is_flat_matrix,
    is_labelled,
    is_xarray,
    map_rows,
    positions_as_given,
    read_weights,
    read_X,
    read_X_like,
    restore_columns,
    sliced_names,
    track_features,
    write,
    write_table,
    write_values,
)
from .._state import VersionedPickle, all_or_nothing
from ..solver import Tensor

# Each channel's total weight of samples, without its gaps, then its mean and variance.
Moments = tuple[Array, Array, Array]


def merge_moments(left: Moments, right: Moments) -> Moments:
    """Return the moments of two sets of samples together."""
    weight = left[0] + right[0]
    share, gap = divide(right[0], weight, weight > 0), right[1] - left[1]
    variance = (1 - share) * left[2] + share * right[2] + share * (1 - share) * gap**2
    return weight, left[1] + share * gap, variance


def _without_gaps(values: Array) -> Array:
    return np.where(np.isnan(values), 0, values)


def _of_rows(tensor: Array, weights: Array | None) -> Moments:
    zeros = np.zeros(tensor.shape[1])
    total: Moments = zeros, zeros, zeros
    for part in row_blocks(len(tensor), int(np.prod(tensor.shape[1:]))):
        block = as_double(as_numbers(tensor[part], "X"))
        check_finite(values := _without_gaps(block), "X", part.start)
        w = np.ones(len(block)) if weights is None else weights[part]
        if not w.any():
            continue
        block, values, w = block[w > 0], values[w > 0], w[w > 0]
        largest = np.abs(values).max(axis=(0, 2))
        if np.any((largest > 1e150) | ((largest < 1e-140) & (largest > 0))):
            raise ValueError(
                "X has a channel with magnitudes outside 1e-140 to 1e150, whose "
                "variance would overflow or underflow. Rescale X."
            )
        shares = w / w.max()  # Huge and tiny weights must not meet the data.
        known = np.mean(~np.isnan(block), axis=2).T
        count = (shares * known).sum(axis=1)
        mean = divide(shares @ values.mean(axis=2), count, count > 0)
        squares = shares @ (_without_gaps(block - mean[:, None]) ** 2).mean(axis=2)
        moments = (w * known).sum(axis=1), mean, divide(squares, count, count > 0)
        total = merge_moments(total, moments)
    return total


def measure(tensor: Tensor, weights: Array | None) -> Moments:
    """Return the moments of an array or a Dask array, over samples and slices."""
    if not is_lazy(tensor):
        return _of_rows(tensor, weights)
    import dask

    blocks = tensor.to_delayed().ravel()
    shares = (
        [None] * len(blocks)
        if weights is None
        else chunk_like(tensor, weights).to_delayed()
    )
    parts = (dask.delayed(_of_rows)(*pair) for pair in zip(blocks, shares, strict=True))
    return reduce(merge_moments, dask.compute(*parts))


def _rescale(tensor: Array, mean: Array, scale: Array, is_inverse: bool) -> Array:
    if np.isinf(tensor).any():  # Only then is the copy needed, to name the place.
        check_finite(_without_gaps(tensor), "X")
    mean, scale = mean[:, None], scale[:, None]
    result = tensor * scale + mean if is_inverse else (tensor - mean) / scale
    return result.astype(float_dtype(tensor), copy=False)


def _refuse_flat(X: Data) -> None:
    if is_flat_matrix(X):
        raise ValueError(
            "X is sparse or an operator, but TensorStandardScaler needs dense data. "
            "Pass X.toarray(), or use scikit-learn's MaxAbsScaler."
        )


class TensorStandardScaler(  # type: ignore[call-arg]
    VersionedPickle,
    OneToOneFeatureMixin,
    TransformerMixin,
    BaseEstimator,
    auto_wrap_output_keys=None,  # The wrapper would flatten two levels of columns.
):
    """Standardise each channel with one mean and one scale for all its slices.

    Row steps fit channels with small values last, even if they are small only because
    of their units, so it helps to scale the channels alike. ``StandardScaler`` would
    give each slice of a channel its own scale, after which the data would no longer
    follow a t-product. NaN is left out in `fit`, and passed on by `transform`.

    Parameters
    ----------
    with_mean : bool, default=True
        Whether to subtract each channel's mean.
    with_std : bool, default=True
        Whether to divide each channel by its standard deviation. A constant channel is
        not scaled.
    n_slices : int, optional
        The number n3 of slices in a flat (2-D) X. If it is not given, a flat X has one
        slice.

    Attributes
    ----------
    mean_ : ndarray of shape (n2,)
        The mean of each channel over samples and slices.
    var_ : ndarray of shape (n2,)
        The variance of each channel over samples and slices.
    scale_ : ndarray of shape (n2,)
        The number by which each channel is divided.
    n_samples_seen_ : float or ndarray of shape (n2,)
        The number of samples seen, or their total weight if they have weights. Gaps do
        not count, so it is an array if they differ between the channels.
    n_features_in_ : int
        The length of the second axis of X in `fit`.
    feature_names_in_ : ndarray of str
        The column names of X in `fit`, if it had one level of them.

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
        self,
        X: ArrayLike,
        y: Data | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Compute the mean and the variance of each channel.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The inputs, in any dense form that the regressors take.
        y : object
            This is ignored, and exists for compatibility with pipelines.
        sample_weight : array-like of shape (n1,), optional
            The weights of the samples in the means and the variances.

        Returns
        -------
        self
            The fitted scaler.
        """
        _refuse_flat(X)
        tensor, self._layout = read_X(X, self.n_slices, keep_sparse=False)
        track_features(self, X, self._layout, reset=True)
        with positions_as_given(X=X):
            return self._adopt(
                measure(tensor, read_weights(sample_weight, X, len(tensor)))
            )

    @all_or_nothing
    def partial_fit(
        self,
        X: ArrayLike,
        y: Data | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Add one batch to the running means and variances.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The inputs of the batch.
        y : object
            This is ignored, and exists for compatibility with pipelines.
        sample_weight : array-like of shape (n1,), optional
            The weights of the samples in the means and the variances.

        Returns
        -------
        self
            The updated scaler.
        """
        if not hasattr(self, "mean_"):
            return self.fit(X, sample_weight=sample_weight)
        tensor = self._read(X)
        with positions_as_given(X=X):
            batch = measure(tensor, read_weights(sample_weight, X, len(tensor), True))
        return self._adopt(
            merge_moments((self.n_samples_seen_, self.mean_, self.var_), batch)
        )

    def transform(self, X: ArrayLike) -> Data:
        """Standardise X.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The inputs, in any dense form that the regressors take.

        Returns
        -------
        ndarray, DataFrame or Dask array
            The standardised inputs, in the layout of X. A frame with (channel,
            position) columns is returned as such a frame, because its labels tell the
            regressor the number of slices.
        """
        check_is_fitted(self, "mean_")
        return self._apply(self._read(X), X, is_inverse=False)

    def inverse_transform(self, X: ArrayLike) -> Data:
        """Undo `transform`.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The standardised inputs.

        Returns
        -------
        ndarray, DataFrame or Dask array
            The inputs in their original units.
        """
        check_is_fitted(self, "mean_")
        _refuse_flat(X)
        tensor = read_X_like(X, self._layout, type(self).__name__, keep_sparse=False)
        return self._apply(tensor, X, is_inverse=True)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the output columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of a flat X, or of the channels of a 3-D one.

        Returns
        -------
        ndarray of str
            Names such as ``"rain[slice 3]"``, from which the regressors can recover the
            slices of a flat frame. If X was a flat frame, its columns keep their names.
        """
        check_is_fitted(self, "mean_")
        if "labels" in self._layout:
            channels = self._layout["labels"]["channels"]
        else:
            channels = super().get_feature_names_out(input_features)
            if len(self._layout["shape"]) == 1:
                return channels
        names = sliced_names(channels, self._layout["tensor_shape"][1])
        return names[self._layout.get("order", slice(None))]

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the container that `transform` returns.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            The kind of container. A pandas frame has (channel, position) columns,
            unless the scaler was fitted on flat ones. The columns of a Polars frame are
            named as in `get_feature_names_out`.

        Returns
        -------
        self
            The scaler.
        """
        if transform is not None:
            # Under this name it survives `clone`.
            self._sklearn_output_config = {"transform": transform}
        return self

    def _read(self, X: Data) -> Tensor:
        _refuse_flat(X)
        track_features(self, X, self._layout, reset=False)
        return read_X_like(X, self._layout, type(self).__name__, keep_sparse=False)

    def _adopt(self, moments: Moments) -> Self:
        check_flag(self.with_mean, "with_mean")
        seen, self.mean_, self.var_ = moments
        self.n_samples_seen_: Any = seen if np.ptp(seen) else float(seen[0])
        deviation = np.sqrt(self.var_)
        varies = deviation > 1e-14 * np.abs(self.mean_)
        self.scale_ = np.where(
            varies & check_flag(self.with_std, "with_std"), deviation, 1.0
        )
        return self

    def _apply(self, tensor: Tensor, X: Data, is_inverse: bool) -> Data:
        mean = self.mean_ * self.with_mean
        function = partial(
            _rescale, mean=mean, scale=self.scale_, is_inverse=is_inverse
        )
        with positions_as_given(X=X):
            result = map_rows(function, tensor, tensor.shape[1:], float_dtype(tensor))
        chosen = getattr(self, "_sklearn_output_config", {})
        library = chosen.get("transform", get_config()["transform_output"])
        if library != "default" and not (is_inverse or is_lazy(result)):
            values = write_values(result, self._layout).reshape(len(result), -1)
            return write_table(values, self._columns(library), library, X)
        if is_labelled(X):
            return write(
                result, self._layout if "labels" in self._layout else read_X(X)[1], X
            )
        if is_xarray(X) and X.ndim == 3:
            return align(X, self._layout, "X").copy(data=result)
        if len(getattr(X, "shape", None) or np.asarray(X).shape) == 3:
            return result
        return write_values(result, self._layout).reshape(result.shape[0], -1)

    def _columns(self, library: str) -> Array | pd.Index:
        if library == "pandas" and "columns" in self._layout:
            return restore_columns(self._layout["columns"])
        if library == "pandas" and len(self._layout["shape"]) == 2:
            channels = super().get_feature_names_out()
            return pd.MultiIndex.from_product(
                [channels, range(self._layout["shape"][1])]
            )
        return self.get_feature_names_out()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
