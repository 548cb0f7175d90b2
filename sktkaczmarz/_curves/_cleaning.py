"""The rounds of fitting that fill the gaps in y and limit its outliers."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._common import Array, spread_rows, warn
from ..solver import (
    GROSS,
    far_multiple,
    pooled_scale,
    robust_scale,
    sorted_median,
    tied_values,
)
from ._gaps import interpolated
from ._samples import Curves
from ._stages import Design, trial_fit

# The rounds end once the predictions move by less than this share of the errors. It is
# a tolerance, and the fit warns at the limit.
_SETTLED, _MOST_ROUNDS = 0.01, 100
# The limits of the first robust rounds, in standard deviations. Without them, a spike
# in one of few samples can hide behind the errors that it causes in the others. Fitted
# (benchmark: spike_among_few).
_FIRST_LIMITS = [1.0, 2.0]
# A fit is ruined if its errors are this many times those of the median of y. Without
# any signal the ratio is near one, so two is clear of chance (benchmark: bad_days).
_RUINED = 2.0
# Errors below this share of a target's spread are within the first stage's tolerance.
EXACT = 1e-5
_TINY = np.finfo(float).tiny


def gross_entries(y: Array, weights: Array) -> tuple[Array, Array]:
    """Mark the values too large for any fit, such as codes, and then the tied ones.

    A value is tied if it is zero or the median of its position, as on dry days.
    """
    by_position = y[rows := spread_rows(weights)].transpose(1, 2, 0).copy()
    sizes = abs(y - (median := sorted_median(by_position)))
    is_gross = sizes > GROSS * robust_scale(sizes[rows], tied_values(sizes[rows], 0))
    # A code that fills most of a position is its median. A true peak would vary.
    usual = sorted_median(by_position.reshape(y.shape[1], 1, -1))
    offsets = abs(y - usual)
    scale = pooled_scale(offsets[rows], tied_values(y[rows], usual))
    is_gross |= (sizes == 0) & (offsets > GROSS * scale)
    is_far = offsets > far_multiple(0, offsets[rows, 0].size) * scale
    _warn_of_codes(np.where(is_gross, np.nan, y)[rows], median, is_far[rows])
    return is_gross, tied_values(y, median)


def _warn_of_codes(y: Array, median: Array, is_far: Array) -> None:
    """Warn of a position whose ordinary values are outnumbered by one far value."""
    is_known = ~np.isnan(y)
    counts = np.sum(is_far & (y == median) & (y != 0), axis=0)
    is_doubtful = (2 * counts > is_known.sum(axis=0)) & np.any(is_known & ~is_far, 0)
    if is_doubtful.any():
        target, position = np.argwhere(is_doubtful)[0]
        warn(
            f"Position {position} of target {target} in y is "
            f"{median[target, position]:g} in most samples, so robust=True may take "
            "its other values for outliers. If that is a code for a missing value, "
            "replace it with NaN."
        )


def cleaned(
    estimator: Any, design: Design, y: Array, is_tied: Array
) -> tuple[Array, Array]:
    """Return y with its gaps filled and its outliers moved in, and the outliers' mask.

    Each round compares y with leave-one-out predictions, so that no spike confirms
    itself. A gap gets the prediction plus the errors on both sides of it.
    """
    curves, is_known, is_outlier = design.curves, ~np.isnan(y), np.zeros(y.shape, bool)
    is_robust = curves.noise is not None
    if not is_robust and is_known.all():
        return y, is_outlier
    start = _robust_start(estimator, design, y, is_tied) if is_robust else y
    targets, before = interpolated(start), np.full_like(y, np.inf)
    step, last = np.ones(y.shape[1]), np.zeros_like(y)
    for most in [*(_FIRST_LIMITS if is_robust else []), *[np.inf] * _MOST_ROUNDS]:
        expected, spare = _left_out(estimator, design, targets, is_known)
        errors = y - expected
        exact = EXACT * _size(curves, targets - curves.mean(targets))
        if is_robust:
            errors, is_outlier = _limited(
                curves, errors, is_tied, is_outlier, exact, most
            )
        errors = interpolated(errors)
        # A full step in all the gaps at once can overshoot.
        change = np.where(is_known, 1, spare) * (expected + errors - targets)
        # Medians and the first stage's stop can jump. Shorter steps end such a cycle.
        has_turned = curves.mean(change * last).sum(axis=1) < 0
        step = np.where(has_turned, step / 2, np.minimum(1.1 * step, 1))
        targets += step[:, None] * change
        moved = step * _size(curves, (expected - before)[..., is_known.any((0, 1))])
        if most == np.inf and np.all(
            moved <= _SETTLED * (_size(curves, errors) + exact)
        ):
            return targets, is_outlier
        before, last = expected, change
    warn(
        f"The fit was still changing after {_MOST_ROUNDS} rounds of estimating the "
        "gaps and outliers in y. Drop the samples that are mostly gaps or outliers.",
        ConvergenceWarning,
    )
    return targets, is_outlier


def _left_out(
    estimator: Any, design: Design, y: Array, is_known: Array
) -> tuple[Array, Array]:
    """Return leave-one-out predictions, and one minus each sample's leverage."""
    residuals, mixture = trial_fit(estimator, design, y, is_known)[1:]
    spare = design.spare(design.gains(mixture))[..., None]
    return y - residuals / spare, spare


def _robust_start(estimator: Any, design: Design, y: Array, is_tied: Array) -> Array:
    """Return y with the median in place of its far values, if those ruin the fit.

    Bad days in a row confirm each other, and spoil the predictions of the good days. A
    rare category is far from the median too, but the fit explains it.
    """
    rows = _counted_rows(design.curves)
    median, sizes = _deviations(design.curves, y, rows)
    spread = robust_scale(sizes[rows], tied_values(sizes[rows], 0))
    is_far = sizes > far_multiple(0, sizes[rows, 0].size) * spread
    if not is_far.any():
        return y
    errors = y - _left_out(estimator, design, interpolated(y), ~np.isnan(y))[0]
    misses = _deviations(design.curves, errors, rows)[1]
    scale = robust_scale(misses[rows], is_tied[rows])
    is_ruined = np.any(scale > _RUINED * spread, axis=1, keepdims=True)
    return np.where(is_ruined & is_far, median, y)


def _counted_rows(curves: Curves) -> Array:
    """Return the samples for a median, each about as often as its weight counts it."""
    weights = curves.weights if curves.sample_weight is None else curves.sample_weight
    return spread_rows(weights * np.asarray(curves.noise) ** 2)


def _deviations(curves: Curves, values: Array, rows: Array) -> tuple[Array, Array]:
    """Return each position's median over these rows, and the distances from it."""
    median = sorted_median(values[rows].transpose(1, 2, 0))
    return median, abs(values - median) / np.asarray(curves.noise)[:, None, None]


def _limited(
    curves: Curves,
    errors: Array,
    is_tied: Array,
    was_outlier: Array,
    least: Array,
    most: float,
) -> tuple[Array, Array]:
    """Return errors with the outliers moved in, and their mask, by `screening`'s limit.

    This is Hampel's rule. Errors are clipped up to twice the limit, as suits the heavy
    tails of real curves, and fall to zero at four times the limit. Any pull beyond that
    would add up over the rounds, until the fit had reached a run of bad days.
    """
    rows = _counted_rows(curves)
    median, sizes = _deviations(curves, errors, rows)
    found = was_outlier[rows].mean(axis=(0, 2))[:, None]
    limit = np.minimum(far_multiple(found, sizes[rows, 0].size), most)
    limit = limit * robust_scale(sizes[rows], is_tied[rows])
    limit = np.fmax(limit, least[:, None] + _TINY)
    near = limit / np.clip(sizes, limit, 4 * limit)
    return median + (errors - median) * np.minimum(near, 2 * near - 0.5), near < 1


def _size(curves: Curves, values: Array) -> Array:
    """Return the root mean square of each target."""
    return np.sqrt(curves.mean(values**2).mean(axis=1))
