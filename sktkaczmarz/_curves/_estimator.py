"""CurveRegressor: reading the data, and putting the fit into the caller's units."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import TensorRegressor
from .._common import (
    Array,
    Data,
    are_counts,
    check_allocation,
    check_flag,
    divide,
    float_dtype,
    is_lazy,
    resolve_seed,
)
from .._estimator import TensorKaczmarzRegressor
from .._inputs import (
    Layout,
    align,
    channel_labels,
    flat_pair,
    read_weights,
    read_X,
    read_X_like,
    read_y,
    track_features,
    without_unused,
    write,
    write_values,
)
from .._state import VersionedPickle, all_or_nothing
from ..solver import FlatTensor, Tensor
from ._gaps import completed, equal_rows, filled, gap_errors, in_units, standardised
from ._stages import Curves, Stages, fit_curves

# The second stage decomposes five square matrices of this side, at most.
_LARGEST = 5000
_INSTEAD = "Use TensorKaczmarzRegressor, which is made for large data."


class CurveRegressor(VersionedPickle, RegressorMixin, BaseEstimator):
    """Predict curves from curves, even if they have gaps or spikes.

    The first stage fits a t-product, in which an input has the same effect at every
    position along the curve. The second stage fits a ridge regression on all columns to
    what the first leaves, with a penalty that is chosen by leave-one-out errors. So the
    model needs few samples where the t-product holds, and predicts about as well as a
    ridge regression where it does not. The t-product is Kilmer and Martin's [1]_.
    Read more in the :ref:`guide <real-curves>`.

    Parameters
    ----------
    estimator : TensorKaczmarzRegressor or SparseKaczmarzRegressor, optional
        The first stage, by default ``TensorKaczmarzRegressor()``. A copy of it is
        fitted to X and y after each channel and target has been centred and scaled to a
        variance of one, so its parameters are in those units.
    robust : bool, default=False
        Whether to limit the influence of entries of y that are more than three robust
        standard deviations from the fit. Spikes in X are always taken for signal.
    n_slices : int, optional
        The number n3 of positions in a flat (2-D) X.

    Attributes
    ----------
    coef_ : ndarray of shape (n2, n4, n3)
        The filters. ``coef_[c, j]`` is the filter from channel c to target j.
    position_coef_ : ndarray of shape (n2, n3, n4, n3)
        The effects that depend on the position. ``position_coef_[c, s, j, t]`` is that
        of channel c at position s on target j at position t. It is formed when read.
    intercept_ : ndarray of shape (n4, n3)
        The constant term. For X without gaps, the prediction is ``t_product(X, coef_)
        + numpy.tensordot(X, position_coef_, 2) + intercept_``.
    estimator_ : estimator
        The fitted first stage, in standardised units.
    position_share_ : ndarray of shape (n4,)
        The share of each target's explained variance that the second stage adds, on
        held-out samples. It is near zero if the t-product suits the data.
    outlier_mask_ : ndarray of bool, with the shape of y
        The entries whose influence was limited. There are none unless `robust` is set.
    n_features_in_ : int
        The length of the second axis of X in `fit`.
    feature_names_in_ : ndarray of str
        The column names of X in `fit`, if it had one level of them.

    See Also
    --------
    TensorKaczmarzRegressor : The t-product alone, also for large or sparse data.
    ConvolutionRegressor : Convolution over a long recording, without wrapping around.

    References
    ----------
    .. [1] M. Kilmer and C. Martin, "Factorization strategies for third-order tensors",
       Linear Algebra and its Applications, 2011.

    Examples
    --------
    >>> import numpy as np
    >>> from sktkaczmarz import CurveRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 2, 24))
    >>> y = rng.normal(X[:, :1] * np.linspace(0, 2, 24), 0.1)
    >>> X[0, 1, 5:9] = y[3, 0, 7] = np.nan
    >>> model = CurveRegressor().fit(X[:150], y[:150])
    >>> mean, std = model.predict(X[150:], return_std=True)
    >>> mean.shape, model.position_share_.round(1), round(float(std.mean()), 1)
    ((50, 1, 24), array([0.3]), 0.1)
    """

    _X_layout: Layout
    _y_layout: Layout

    def __init__(
        self,
        estimator: TensorRegressor | None = None,
        *,
        robust: bool = False,
        n_slices: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.robust = robust
        self.n_slices = n_slices

    @property
    def position_coef_(self) -> Array:
        """The effects that depend on the position, with shape (n2, n3, n4, n3)."""
        check_is_fitted(self, "coef_")
        (axes, coef, _), (_, scale) = self._second, self._X_units
        effects = np.tensordot(axes, coef * self._y_units[1], 1)
        effects = effects.reshape(len(scale), -1, *coef.shape[1:])
        scale = scale[..., None, None]
        return divide(effects, scale, scale > 0).astype(self.coef_.dtype, copy=False)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the first stage can be set even if it is None.

        Parameters
        ----------
        **params : dict
            The parameters, such as ``robust=True`` or ``estimator__alpha=1``.

        Returns
        -------
        self
            The estimator.
        """
        is_nested = any(name.startswith("estimator__") for name in params)
        if is_nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = TensorKaczmarzRegressor(random_state=0)
        return super().set_params(**params)

    @all_or_nothing
    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The inputs, whose axes are the samples, the channels and the positions. X
            may also be a DataFrame with (channel, position) columns or a DataArray, and
            may hold NaN. Either n1 or n2 * n3 must be at most 5,000.
        y : array-like of shape (n1, n4, n3), (n1, n4 * n3) or (n1,)
            The outputs, which may hold NaN.
        sample_weight : array-like of shape (n1,), optional
            The weights that multiply each sample's squared errors. They mean what they
            mean to the first stage.

        Returns
        -------
        self
            The fitted estimator.
        """
        is_robust, estimator = check_flag(self.robust, "robust"), self._first_stage()
        n_slices = estimator.n_slices if self.n_slices is None else self.n_slices
        A, self._X_layout = read_X(X, n_slices)
        _refuse_large(A)
        track_features(self, X, self._X_layout, reset=True)
        B, self._y_layout = read_y(y, X, A, self._X_layout)
        dtype, given = float_dtype(A), read_weights(sample_weight, X, len(A))
        A, B = _as_curves(A, "X"), _as_curves(without_unused(B, given), "y")
        is_used: Any = ~np.isnan(B).all(axis=(1, 2))
        if given is not None:
            is_used &= given > 0
            given = given[is_used]
        A, B = A[is_used], B[is_used]
        groups = equal_rows(np.concatenate([A, B], axis=1))
        self._check_known(A, B, groups)

        weights = np.ones(len(A)) if given is None else given / given.max()
        A, X_mean, X_scale = standardised(A, weights)
        B, y_mean, y_scale = standardised(B, weights)
        A, self._precision = completed(A, weights, groups.max() + 1)
        curves = Curves(A, weights, groups, given)
        if is_robust:
            curves = curves._replace(noise=_relative_noise(curves, estimator.weighting))
        fit = fit_curves(estimator, curves, B)

        self._X_units, self._y_units = (X_mean, X_scale), (y_mean, y_scale)
        self.estimator_, *self._second = fit.stages
        self._std, self.position_share_ = fit.std, fit.position_share
        unit = X_scale[..., None]
        self.coef_ = divide(self.estimator_.coef_ * y_scale, unit, unit > 0).astype(
            dtype
        )
        at_zero = fit.stages.predict(in_units(0 * A[:1], X_mean, X_scale))[0]
        self.intercept_ = (y_mean + y_scale * at_zero).astype(dtype)
        mask = np.zeros((len(is_used), *B.shape[1:]), bool)
        mask[is_used] = fit.is_outlier
        self.outlier_mask_ = write_values(mask, self._y_layout)
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False
    ) -> Data | tuple[Data, Data]:
        """Predict the curves of y.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The inputs, in any form that `fit` takes. A gap gets its expected value,
            given the other entries of its sample.
        return_std : bool, default=False
            Whether to return the standard deviations of the errors too.

        Returns
        -------
        mean : ndarray or DataFrame
            The predictions, in the layout that y had in `fit`.
        std : ndarray or DataFrame
            Their standard deviations, if `return_std` is set. They come from a 4-fold
            cross-validation in `fit`, and are larger for a sample with gaps in X.
        """
        check_is_fitted(self, "coef_")
        track_features(self, X, self._X_layout, reset=False)
        A = read_X_like(X, self._X_layout, type(self).__name__)
        _refuse_other_storage(A)
        curves = in_units(_as_curves(A, "X"), *self._X_units)
        stages, (mean, scale) = Stages(self.estimator_, *self._second), self._y_units

        def as_y(values: Array) -> Data:
            like = align(X, self._X_layout, "X")
            return write(values.astype(float_dtype(A)), self._y_layout, like)

        mean = mean + scale * stages.predict(filled(curves, self._precision))
        if not check_flag(return_std, "return_std"):
            return as_y(mean)
        variance = np.zeros_like(mean) + self._std**2
        at_mean = stages.predict(np.zeros_like(curves[:1]))
        for alike, errors in gap_errors(curves, self._precision):
            variance[alike] += ((stages.predict(errors) - at_mean) ** 2).sum(axis=0)
        return as_y(mean), as_y(scale * np.sqrt(variance))

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R², averaged over all pairs of a target and a position.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The inputs, in any form that `fit` takes.
        y : array-like of shape (n1, n4, n3), (n1, n4 * n3) or (n1,)
            The true outputs. NaN is left out, and so is a pair that then has fewer than
            two values.
        sample_weight : array-like of shape (n1,), optional
            The weights of the samples.

        Returns
        -------
        float
            The coefficient of determination.
        """
        layouts = self._X_layout, self._y_layout
        observed, predicted = flat_pair(y, self.predict(X), X, layouts)
        weights = read_weights(sample_weight, X, len(observed))
        observed = _as_curves(without_unused(observed, weights), "y")
        shares = np.ones(len(observed)) if weights is None else weights / weights.max()
        is_known = ~np.isnan(observed) & (shares[:, None] > 0)
        kinds, scores = equal_rows(is_known.T), []
        for kind in range(kinds.max() + 1):
            columns = np.flatnonzero(kinds == kind)
            if len(rows := np.flatnonzero(is_known[:, columns[0]])) > 1:
                pair = (side[np.ix_(rows, columns)] for side in (observed, predicted))
                options = {"sample_weight": shares[rows], "multioutput": "raw_values"}
                scores.extend(r2_score(*pair, **options))
        if not scores:
            raise ValueError(
                "y has no position with two values, so R² is not defined. Score more "
                "samples."
            )
        return float(np.mean(scores))

    def _first_stage(self) -> Any:
        if self.estimator is None:
            return TensorKaczmarzRegressor(random_state=0)
        if not isinstance(self.estimator, TensorRegressor):
            raise ValueError(
                "estimator must be None, a TensorKaczmarzRegressor or a "
                f"SparseKaczmarzRegressor, got {self.estimator!r}. Put a search or a "
                "pipeline around the CurveRegressor instead."
            )
        # All rounds must draw the same rows, or the fit would never stop changing.
        seed = resolve_seed(self.estimator.random_state)
        return clone(self.estimator).set_params(random_state=seed)

    def _check_known(self, A: Array, B: Array, groups: Array) -> None:
        if (count := len(set(groups))) < 3:
            raise ValueError(
                f"X and y have {count} sample(s) that are distinct and have a weight "
                "and a value of y, but at least 3 are needed. For one long recording, "
                "use ConvolutionRegressor or fold_series."
            )
        firsts = np.unique(groups, return_index=True)[1]
        for kind, name, curves, layout, least in (
            ("Channel", "X", A, self._X_layout, 1),
            ("Target", "y", B, self._y_layout, 3),
        ):
            counts = np.sum(~np.isnan(curves[firsts]).all(axis=2), axis=0)
            if counts.min() < least:
                labels, at = channel_labels(layout, A.shape[2]), int(counts.argmin())
                label = at if labels is None else labels.tolist()[at]
                others = f" but {counts[at]}" if counts[at] else ""
                raise ValueError(
                    f"{kind} {label!r} of {name} is NaN in every sample{others}, so it "
                    "cannot be fitted. Drop it."
                )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        tags.target_tags.multi_output = True
        return tags


def _refuse_other_storage(A: Tensor) -> None:
    if is_lazy(A) or isinstance(A, FlatTensor):
        raise ValueError(
            "X is sparse, a linear operator or a Dask array, but CurveRegressor needs "
            f"dense data in memory. {_INSTEAD}"
        )


def _refuse_large(A: Tensor) -> None:
    _refuse_other_storage(A)
    n1, n2, n3 = A.shape
    if min(n1, n2 * n3) > _LARGEST:
        raise ValueError(
            f"X has {n1:,} samples and {n2 * n3:,} columns, but CurveRegressor needs "
            f"one of the two to be at most {_LARGEST:,}. {_INSTEAD}"
        )
    check_allocation(8.0 * A.size, "Each of CurveRegressor's copies of X", _INSTEAD)


def _as_curves(values: Tensor, name: str) -> Array:
    """Return data in double precision, with NaN but no infinity."""
    curves = np.asarray(values, float)
    if (is_infinite := np.isinf(curves)).any():
        first = np.argwhere(is_infinite)[0, 0]
        raise ValueError(
            f"{name} contains infinity, first in sample {first}. Replace it with NaN "
            "to leave it out."
        )
    return curves


def _relative_noise(curves: Curves, weighting: str) -> Array:
    """Return the noise that each sample's weight implies to the first stage."""
    given, weights = curves.sample_weight, curves.weights[:, None, None]
    are_repeats = given is None or (weighting == "auto" and are_counts(given))
    if are_repeats or weighting == "frequency":
        return np.ones_like(weights)
    return np.sqrt(weights.mean() / weights)
