"""The fit around the two stages: weights for gaps in X, and held-out errors."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._common import Array, are_repeats, divide, equal_rows, silenced, warn
from ..solver import check_sides, spread_bound
from ._cleaning import EXACT, cleaned
from ._gaps import Precision, completed
from ._samples import Curves, constants
from ._stages import PENALTIES, Design, Stages, fit_stages, trial_fit

# A second stage that changes held-out predictions by less than this share of their
# squared error is not judged by them. They may hold only unseen categories. It is also
# the most harm that the rule lets pass.
_HARMLESS = 0.01
# The weights of samples with gaps are revised until they change by less than this
# share, or this often. An error of 20% in the weights costs about 4% in variance.
_ALIKE, _MOST_REVISIONS = 0.2, 4
_TINY = np.finfo(float).tiny


class CurveFit(NamedTuple):
    """A fit, and what it found out about the targets."""

    stages: Stages
    y: Array  # With its gaps filled and its outliers moved in.
    is_outlier: Array
    errors: Array  # On held-out samples. They are NaN for gaps and outliers.
    mixture: Array  # For each target, rows of a penalty and its share.
    position_share: Array


def fit_curves(
    estimator: Any, curves: Curves, y: Array, is_tied: Array
) -> tuple[CurveFit, Curves, Precision, Array]:
    """Fit data with gaps. Return the fit, the filled inputs, their model and the band.

    A sample counts for less the more its gaps in X add to the variance of its errors.
    """
    gaps, counts = np.isnan(curves.X), curves.sample_weight
    is_seen = ~gaps.all(axis=0)
    n_gaps = np.sum(gaps & is_seen, axis=(1, 2))
    if n_gaps.any() and counts is not None:
        estimator = _still_counting(estimator, counts)

    def fit_with(trust: Array) -> tuple[CurveFit, Curves, Precision, Array, Array]:
        whole, precision = completed(curves.reweighted(trust / trust.max()))
        fit = _fit_targets(estimator, whole, y, is_tied)
        added = fit.stages.gap_variance(gaps, is_seen.ravel(), precision)
        return fit, whole, precision, *_variances(curves, fit.errors, added, trust)

    # Start as if gaps were fatal: a fit that they have spoilt misses all samples alike.
    # The factor only has to let the complete samples decide the first fit.
    trust = 1 / (1 + 1000 * n_gaps)
    for _ in range(_MOST_REVISIONS * n_gaps.any()):
        with silenced():
            variance, added = fit_with(trust)[3:]
        ratios = added.sum(axis=2) / (variance.sum(axis=1) + EXACT**2)
        # Ideally 1 / (1 + ratio), but small ratios are too uncertain to act on.
        before, trust = trust, 1 / np.hypot(1, ratios.mean(axis=1))
        if np.mean(abs(np.log(trust / before))[n_gaps > 0]) < _ALIKE:
            break
    return fit_with(trust)[:4]


def _still_counting(estimator: Any, weights: Array) -> Any:
    """Return a first stage that reads counts as counts, once they are not whole."""
    given = estimator.get_params()
    # These estimate no noise, and so would warn that `weighting` has no effect.
    is_fixed = np.any(given.get("alpha")) or given["max_iter"]
    if is_fixed or given.get("stopping") == "tol":
        return estimator
    is_counted = are_repeats(weights, estimator.weighting)
    return (
        copy(estimator).set_params(weighting="frequency") if is_counted else estimator
    )


def _variances(
    curves: Curves, errors: Array, added: Array, trust: Array
) -> tuple[Array, Array]:
    """Split squared errors into a complete sample's, and a multiple of `added`.

    The multiple is large if the samples with gaps are unlike the others.
    """
    is_known, n_distinct = ~np.isnan(errors), curves.copies.max() + 1
    squares, added = np.where(is_known, errors**2, 0), added * is_known
    own = np.square(trust / trust.max())[:, None, None] * is_known
    total, count, extra = curves.mean(own * squares), curves.mean(own), added
    for _ in range(_MOST_REVISIONS if added.any() else 1):
        # Each position also gets its target's mean, as if from one more sample.
        pooled = divide(total.sum(axis=1), count.sum(axis=1), count.sum(axis=1) > 0)
        variance = (n_distinct * total + pooled[:, None]) / (n_distinct * count + 1)
        if added.any():  # A step towards the likeliest values of both.
            excess = _inner(curves, added, squares - variance).clip(0)
            extra = added * excess / (_inner(curves, added, added) + _TINY)
            own = is_known / (1 + extra / (variance + EXACT**2))
            total, count = curves.mean(own**2 * squares), curves.mean(own)
    return variance, extra


def _inner(curves: Curves, left: Array, right: Array) -> Array:
    """Return the mean inner product of two curves, with shape (targets, 1)."""
    return curves.mean(left * right).sum(axis=1, keepdims=True)


def _fit_targets(estimator: Any, curves: Curves, y: Array, is_tied: Array) -> CurveFit:
    """Fit targets that may have gaps. The estimator must be unfitted."""
    design, is_known = Design.of(curves), ~np.isnan(y)
    if not is_known.any(axis=2).all():
        return _fit_by_own_samples(estimator, design, y, is_tied)
    known = curves.mean(is_known)
    if (share := 1 - np.average(known, 1, known > 0).min()) > 0.5:
        warn(
            f"The curves of a target in y are {share:.0%} gaps, so its fit and its "
            "error bars are unreliable. Drop the samples that are mostly gaps, or use "
            "fewer and wider positions.",
            ConvergenceWarning,
        )
    targets, is_outlier = cleaned(estimator, design, y, is_tied)
    counts = is_known & np.isnan(constants(np.where(is_outlier, np.nan, y)))
    stages, _, mixture = fit_stages(estimator, design, targets, counts)
    errors, kept, share = _held_out_errors(estimator, curves, targets, counts, mixture)
    # What is not kept goes to the penalty that switches the second stage off.
    mixture[..., 1] *= kept
    mixture[:, -1:, 1] += 1 - kept
    dropped = (1 - kept) * stages.coef
    offset = stages.offset + np.tensordot(design.centre @ design.axes, dropped, 1)
    stages = stages._replace(coef=stages.coef - dropped, offset=offset)
    errors[is_outlier | ~is_known] = np.nan
    return CurveFit(stages, targets, is_outlier, errors, mixture, share)


def _for_targets(estimator: Any, targets: Array, shape: tuple[int, ...]) -> Any:
    """Return the first stage for some targets, given the shape of all coefficients."""
    given = estimator.get_params()
    own: dict[str, Any] = {
        name: np.asarray(given[name])[:, targets]
        for name in ("init", "coef_true")
        if np.shape(given.get(name)) == shape
    }
    if np.shape(given.get("alpha")) == shape[1:2] and shape[2] == 1:
        own["alpha"] = np.asarray(given["alpha"])[targets]
    if sides := check_sides(given.get("bounds")):
        own["bounds"] = [spread_bound(side, shape)[:, targets] for side in sides]
    return copy(estimator).set_params(**own)


def _fit_by_own_samples(
    estimator: Any, design: Design, y: Array, is_tied: Array
) -> CurveFit:
    """Fit targets that lack whole samples: each on its own samples, and then together.

    Filling whole curves in rounds would be slow, and would overrate the fit.
    """
    curves, (_, n4, n3) = design.curves, y.shape
    has_curve: Any = ~np.isnan(y).all(axis=2).T
    y, is_outlier, errors = y.copy(), np.zeros(y.shape, bool), np.full_like(y, np.nan)
    mixture, share = np.empty((n4, len(PENALTIES), 2)), np.empty(n4)
    kinds = equal_rows(has_curve)
    for targets in np.unique(kinds)[:, None] == kinds:
        own = np.ix_(rows := has_curve[targets.argmax()], targets)
        first = _for_targets(estimator, targets, (curves.X.shape[1], n4, n3))
        part = _fit_targets(first, curves.take(rows), y[own], is_tied[own])
        y[:, targets] = part.stages.predict(curves.X)
        y[own], is_outlier[own], errors[own] = part[1:4]
        mixture[targets], share[targets] = part[4:]
    stages = fit_stages(estimator, design, y, None, mixture)[0]
    return CurveFit(stages, y, is_outlier, errors, mixture, share)


def _held_out_errors(
    estimator: Any, curves: Curves, y: Array, counts: Array, mixture: Array
) -> tuple[Array, Array, Array]:
    """Return held-out errors, how much of the second stage to keep, and its share."""
    folds, parts = curves.folds(), np.empty((3, *y.shape))
    for is_new in np.unique(folds)[:, None] == folds:
        seen, X, targets = curves.take(~is_new), curves.X[is_new], y[~is_new]
        stages = trial_fit(estimator, Design.of(seen), targets, None, mixture)[0]
        parts[0, is_new] = y[is_new] - seen.mean(targets)
        parts[1, is_new] = y[is_new] - stages.first.predict(X)
        parts[2, is_new] = stages.second(X)
    spread, left, second = parts * counts

    total, first = _inner(curves, spread, spread), _inner(curves, left, left)
    slack, size = _HARMLESS * first + _TINY, _inner(curves, second, second)
    best = (_inner(curves, left, second) + slack) / (size + slack)
    # The second stage does harm if its best multiple is below a half. From there the
    # square falls without a jump, to about that best multiple.
    errors = left - (kept := np.clip(2 * best, 0, 1) ** 2) * second
    both = _inner(curves, errors, errors)
    share = divide(first - both, total - both, total > both).clip(0, 1)
    return errors, kept, share[:, 0]
