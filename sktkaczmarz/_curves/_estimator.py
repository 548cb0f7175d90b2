"""CurveRegressor: reading the data, and putting the fit into the caller's units."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import TensorRegressor
from .._common import (
    Array,
    Data,
    are_repeats,
    check_allocation,
    check_flag,
    divide,
    energy,
    equal_rows,
    float_dtype,
    is_lazy,
    mean_score,
    resolve_seed,
    row_blocks,
    warn,
)
from .._estimator import TensorKaczmarzRegressor
from .._inputs import (
    Layout,
    align,
    channel_labels,
    check_row_order,
    flat_pair,
    for_each_feature,
    labelled_bounds,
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
from ..solver import FlatTensor, Tensor, check_sides
from ._cleaning import gross_entries
from ._fit import fit_curves
from ._gaps import filled
from ._samples import (
    Curves,
    constants,
    first_copies,
    in_units,
    standardised,
    warn_of_near_copies,
)
from ._stages import Stages

# The second stage decomposes five square matrices of this side, at most.
_LARGEST = 5000
_INSTEAD = "Use TensorKaczmarzRegressor, which is made for large data."


class CurveRegressor(VersionedPickle, RegressorMixin, BaseEstimator):
    """Predict curves from curves, even if they have gaps or spikes.

    The first stage fits a t-product, in which an input has the same effect at every
    position along the curve. The second stage fits a ridge regression on all columns to
    what the first leaves. Its penalty is chosen on held-out samples, and it is scaled
    back if it harms held-out runs of them. So the model needs few samples where the
    t-product holds, and predicts about as well as a ridge regression where it does not.
    The t-product is Kilmer and Martin's [1]_.
    Read more in the :ref:`guide <real-curves>`.

    Parameters
    ----------
    estimator : TensorKaczmarzRegressor or SparseKaczmarzRegressor, optional
        The first stage, by default ``TensorKaczmarzRegressor()``. A copy of it is
        fitted to X and y after each channel and target has been centred and scaled to a
        variance of one, so its parameters are in those units.
    robust : bool, default=False
        Whether to limit the influence of entries of y that lie far from the fit. The
        limit is that of ``screening="entries"`` in the main estimator. Spikes in X are
        always taken for signal.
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
        held-out samples. If R² is high, even a small share can be most of the error.
    feature_importances_ : ndarray
        The norm of each channel's effects in both stages, repeated for each input
        feature that belongs to that channel.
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
        n2, n4, n3 = self.coef_.shape
        first, second = self._effects(np.arange(n2 * n3))
        effects = np.where(np.isnan(self._constants), second, -first)
        return effects.reshape(n2, n3, n4, n3).astype(self.coef_.dtype, copy=False)

    @property
    def feature_importances_(self) -> Array:
        """The norm of each channel's effects in both stages, for each input feature.

        It depends on the channels' units, so standardise them first.
        """
        check_is_fitted(self, "coef_")
        columns, varies = np.arange(self._is_seen.size), np.isnan(self._constants)
        parts = row_blocks(len(columns), varies.size)
        squares = [energy(np.add(*self._effects(columns[p])) * varies) for p in parts]
        by_channel = np.concatenate(squares).reshape(len(self.coef_), -1)
        return for_each_feature(np.sqrt(by_channel.mean(axis=1)), self._X_layout)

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
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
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
        groups : array-like of shape (n1,), optional
            A label for each sample, such as its patient. Samples with one label are
            held out together, so that the penalty and the error bars suit new groups.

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
        A, B, mask = A[is_used], B[is_used], np.zeros(B.shape, bool)
        copies = equal_rows(np.concatenate([A, B], axis=1))
        self._check_known(A, B, copies)
        if check_sides(bounds := getattr(estimator, "bounds", None)) and bounds:
            layouts = self._X_layout, self._y_layout
            estimator.bounds = labelled_bounds(bounds, X, *layouts)

        weights = np.ones(len(A)) if given is None else given / given.max()
        noise, is_tied = None, np.isnan(B)
        if is_robust:
            counts, noise = weights if given is None else given, np.ones(len(A))
            if not are_repeats(counts, estimator.weighting):
                counts, noise = noise, np.sqrt(weights.mean() / weights)
            mask[is_used], is_tied = gross_entries(B, counts)
            B = np.where(mask[is_used], np.nan, B)
            # Two samples are the least with which one can be held out.
            self._check_known(A, B, copies, 2, "NaN or a gross error")
        labels = copies
        if groups is not None:
            labels = _group_numbers(groups, X, is_used, B)
            # Copies in different groups may have their gaps filled differently.
            copies = equal_rows(np.c_[copies, labels])
        A, X_mean, X_scale = standardised(A, weights)
        targets, y_mean, y_scale = standardised(B, weights)
        curves = Curves(A, weights, copies, labels, given, noise)
        fit, curves, self._precision, variance = fit_curves(
            estimator, curves, targets, is_tied
        )
        mask[is_used] |= fit.is_outlier
        self._X_units, self._y_units = (X_mean, X_scale), (y_mean, y_scale)
        self._is_seen = ~np.isnan(A).all(axis=0).ravel()
        self._constants = constants(np.where(fit.is_outlier, np.nan, B))
        self.estimator_, *self._second = fit.stages
        self._std = _band(variance, B[first_copies(copies)], y_mean, y_scale)
        self.position_share_ = fit.position_share
        unit = X_scale[..., None]
        coef = divide(self.estimator_.coef_ * y_scale, unit, unit > 0)
        at_zero = self._predicted(in_units(0 * curves.X[:1], X_mean, X_scale))[0]
        self.coef_, self.intercept_ = coef.astype(dtype), at_zero.astype(dtype)
        self.outlier_mask_ = write_values(mask, self._y_layout)
        if groups is None:
            warn_of_near_copies(curves, fit.y)
        if n_slices is None and len(self._X_layout["shape"]) == 1:
            _warn_of_one_slice(A, B)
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

        def as_y(values: Array) -> Data:
            like = align(X, self._X_layout, "X")
            return write(values.astype(float_dtype(A)), self._y_layout, like)

        mean = self._predicted(filled(curves, self._precision))
        self._warn_of_unseen(curves, mean)
        if not check_flag(return_std, "return_std"):
            return as_y(mean)
        stages, gaps = Stages(self.estimator_, *self._second), np.isnan(curves)
        added = stages.gap_variance(gaps, self._is_seen, self._precision)
        variance = self._std**2 + added * np.isnan(self._constants)
        return as_y(mean), as_y(self._y_units[1] * np.sqrt(variance))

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
        predicted = self.predict(X)
        layouts = self._X_layout, self._y_layout
        observed, predicted = flat_pair(y, predicted, X, layouts)
        weights = read_weights(sample_weight, X, len(observed))
        observed = _as_curves(without_unused(observed, weights), "y")
        return mean_score(r2_score, observed, predicted, weights)

    def _predicted(self, curves: Array) -> Array:
        """Return y in the caller's units, for standardised curves without gaps."""
        stages, (mean, scale) = Stages(self.estimator_, *self._second), self._y_units
        predicted = mean + scale * stages.predict(curves)
        return np.where(np.isnan(self._constants), predicted, self._constants)

    def _warn_of_unseen(self, curves: Array, predicted: Array) -> None:
        """Warn if positions that `fit` never had move predictions by three deviations.

        Whatever those truly explain is part of the errors of the fit.
        """
        is_unseen = ~self._is_seen.reshape(curves.shape[1:])
        if np.isnan(curves[:, is_unseen]).all():
            return
        padded = filled(np.where(is_unseen, np.nan, curves), self._precision)
        scale = self._y_units[1]
        moves = divide(predicted - self._predicted(padded), scale, scale > 0)
        if np.any(np.mean(moves**2, axis=(0, 2)) > 3**2 * np.mean(self._std**2, 1)):
            warn(
                "X has values at positions that were NaN in every sample in fit, and "
                "they move the predictions far beyond the error bars. The fit cannot "
                "tell their effect, so set them to NaN here too."
            )

    def _effects(self, columns: Array) -> list[Array]:
        """Return each stage's response to these flat columns, in the caller's units."""
        unit = self._X_units[1][columns // self.coef_.shape[2], None]
        parts = Stages(self.estimator_, *self._second).effects(columns)
        return [divide(part * self._y_units[1], unit, unit > 0) for part in parts]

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

    def _check_known(
        self, A: Array, B: Array, copies: Array, fewest: int = 3, lost: str = "NaN"
    ) -> None:
        if (count := len(set(copies))) < 3:
            raise ValueError(
                f"X and y have {count} sample(s) that are distinct and have a weight "
                "and a value of y, but at least 3 are needed. For one long recording, "
                "use ConvolutionRegressor or fold_series."
            )
        firsts = first_copies(copies)
        for kind, name, curves, layout, least in (
            ("Channel", "X", A, self._X_layout, 1),
            ("Target", "y", B, self._y_layout, fewest),
        ):
            counts = np.sum(~np.isnan(curves[firsts]).all(axis=2), axis=0)
            if counts.min() < least:
                labels, at = channel_labels(layout, A.shape[2]), int(counts.argmin())
                label = at if labels is None else labels.tolist()[at]
                others = f" but {counts[at]}" if counts[at] else ""
                raise ValueError(
                    f"{kind} {label!r} of {name} is {lost} in every sample{others}, so "
                    "it cannot be fitted. Drop it."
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


def _group_numbers(groups: ArrayLike, X: Data, is_used: Array, B: Array) -> Array:
    """Number the groups of the samples in use, in the order in which they appear."""
    check_row_order(X, groups, "groups")
    labels = np.asarray(groups, object)
    if labels.shape != is_used.shape or pd.isna(labels).any():
        raise ValueError(
            f"groups must hold one label for each sample, shape {is_used.shape}, and "
            f"none may be missing. Got shape {labels.shape}."
        )
    numbers = pd.factorize(labels[is_used])[0]
    has_curve: Any = ~np.isnan(B).all(axis=2).T
    if min(len(set(numbers[has])) for has in has_curve) < 2:
        raise ValueError(
            "groups has fewer than two labels among the samples of a target, so no "
            "group can be held out. Pass more groups, or leave groups out."
        )
    return numbers


def _band(variance: Array, y: Array, mean: Array, scale: Array) -> Array:
    """Return standard deviations that also allow for the doubt in the mean of y."""
    counts = np.sum(~np.isnan(y), axis=0)
    # Held-out errors include that doubt only for the best-known positions.
    doubt = 1 / np.maximum(counts, 1) - 1 / counts.max(axis=1, keepdims=True)
    # Where y was never known, it may be anywhere in the range of its target.
    spread = 1 + divide(mean, scale, scale > 0).var(axis=1, keepdims=True)
    return np.sqrt(variance * (1 + doubt) + spread * (counts == 0))


def _warn_of_one_slice(A: Array, B: Array) -> None:
    if A.shape[2] == 1 < (width := A.shape[1]) == B.shape[1]:
        warn(
            f"X and y are plain matrices of {width} columns, so they are read as "
            f"unrelated features. If each row is a curve, set n_slices={width}, or "
            "select a channel with double brackets, as in days[['temp']]. Otherwise "
            "set n_slices=1."
        )
