"""Filters fitted to whole recordings, and the samples that such a fit uses.

Near an end of a trial the window reaches outside it, and a wrong guess of X out there
biases the filters. Such samples are left out. Where that would lose much, as with short
trials or a step test, they are kept under a guess that the data bears out.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from ..._common import Array, WeightUnit, divide, one_blas_thread
from ...solver import LARGEST_FACTOR
from .._trials import FILLS, Trial, TrialMoments, Window, check_trials, moments_of
from ._equations import Equations, Lagging, Span, ends, equations_of, in_blocks, insides
from ._ridge import Ridge, given_ridge, ridge_estimate
from ._smooth import smooth_estimate

# The share of the samples, or of the input's energy, that may be left out with no
# second thought. Whitening gains enough to be worth twice that. Fitted (benchmark:
# filters).
_SPARE = 0.05
# The lags of the autoregression that whitens the noise. Fitted (benchmark: filters).
_ORDER = 4
# A loss below this share of a target's squares is round-off.
_NO_LOSS = 1e-11

# The normal equations are held and decomposed as a factor is.
MOST_FITTED_TAPS = math.isqrt(LARGEST_FACTOR)
# The smooth prior factors them some twenty times, which takes seconds at this size.
MOST_SMOOTH_TAPS = 1024


Decomposed = tuple[Equations, Ridge]


def _shares(spans: Sequence[Span], moments: TrialMoments) -> tuple[float, float]:
    """Return the spans' share of the samples, and of the input's energy."""
    squares, count = np.zeros(len(moments.X_mean)), 0
    for span in spans:
        X = span.trial.X[span.start : span.stop][span.is_used()]
        squares += np.square(X - moments.X_mean).sum(axis=0)
        count += len(X)
    energy = divide(squares, moments.X_variance, moments.X_variance > 0).mean()
    return count / moments.n_samples, energy / moments.n_samples


def _order(
    trials: Sequence[Trial], moments: TrialMoments, head: int, share: float
) -> int:
    """Return the order of whitening, which costs the first samples of each stretch.

    `head` samples of each trial, and a `share` of all, are left out anyway.
    """
    lost = _ORDER * moments.n_stretches / moments.n_samples
    is_cheap = lost <= 2 * _SPARE * (1 - share) and (
        head > 0 or max(_shares(ends(trials, _ORDER, 0), moments)) <= 2 * _SPARE
    )
    return _ORDER if is_cheap else 0


def _starts_at_rest(trial: Trial) -> bool:
    return len(trial.X) > 1 and np.array_equal(trial.X[0], trial.X[1])


def _misfit(inside: Equations, whole: Equations, ridge: Ridge) -> float:
    """Return the loss that the ends add, over that of as many samples inside.

    It is about one where X outside the trials was guessed right.
    """
    # A wrong guess raises the likeliest penalty, whose loss would then hide the misfit.
    # The floor keeps the matrix invertible.
    penalty = max(np.median(ridge.likeliest) / 10, 1e-13 * ridge.values.max())
    alone = inside.plain.summed()
    x = np.linalg.solve(alone.gram + penalty * np.eye(len(alone.gram)), alone.cross)
    loss = np.maximum(alone.total - (alone.cross * x).sum(axis=0), 0)
    added = (ridge.loss(penalty) - loss) / (loss + _NO_LOSS * ridge.total + 1e-300)
    more = whole.sums.weight.sum() / inside.sums.weight.sum() - 1
    return float(added.mean() / more) if more > 0 else 0.0


def choose_equations(
    trials: Sequence[Trial],
    lagging: Lagging,
    moments: TrialMoments,
    centre: bool,
    whitens: bool,
) -> Decomposed:
    """Return the equations of the samples to fit, by block, and their decomposition."""
    head, tail = max(lagging.window.last, 0), max(-lagging.window.first, 0)
    reaching = ends(trials, head, tail)
    share, energy = _shares(reaching, moments)

    def decomposed(fill: str | None) -> Decomposed:
        """Keep the ends under this guess, or leave them out."""
        first, last, lost = (0, 0, 0.0) if fill else (head, tail, share)
        order = _order(trials, moments, first, lost) if whitens else 0
        blocks = in_blocks(insides(trials, first + order, last))
        rows = lagging._replace(fill=fill or lagging.fill, order=order)
        equations = equations_of(blocks, rows, centre)
        return equations, Ridge.of(equations.plain.summed(), equations.n)

    if max(share, energy) <= _SPARE:
        return decomposed(None)
    n_ends = round(share * moments.n_samples)
    n_inside = moments.n_samples - n_ends
    n_free = n_inside - lagging.window.length * len(lagging.X_mean)
    is_at_rest = all(_starts_at_rest(span.trial) for span in reaching)
    usual = "edge" if is_at_rest else "mean"

    def likeliest(first: Decomposed) -> Decomposed:
        fits = [first] + [decomposed(fill) for fill in FILLS if fill != usual]
        costs = np.array([ridge.cost() for _, ridge in fits])
        # Several guesses can explain an early step. An input at rest says which is
        # meant, unless another fits each sample at an end clearly better.
        costs[0] -= n_ends if is_at_rest else 0
        return fits[costs.argmin()]

    fit = decomposed(usual)
    if n_free <= 0:  # There are too few samples to do without the ends.
        return likeliest(fit)
    inside = equations_of([insides(trials, head, tail)], lagging, centre)
    # Allow for chance, and for ends that say more of the filters than other samples.
    expected = (1 + 2 * np.sqrt(2 / n_ends + 2 / n_free)) * max(energy / share, 1)
    # A rarer guess would often be likelier only by explaining slow noise. But where the
    # ends hold most of the input, the rest cannot vouch for the usual one.
    if energy < 0.5 and _misfit(inside, *fit) <= expected:
        return fit
    fit = likeliest(fit)
    # The taps absorb coloured noise, and do so more easily inside alone.
    is_borne_out = _misfit(inside, *fit) <= expected * n_inside / n_free
    return fit if is_borne_out else decomposed(None)


class Filters(NamedTuple):
    """The model, with the mean that stands in for X outside a recording."""

    coef: Array
    intercept: Array
    mean: Array


def fit_filters(
    trials: Sequence[Trial],
    window: Window,
    alpha: float | None,
    is_smooth: bool,
    centre: bool,
) -> tuple[Filters, Array, Array, Array]:
    """Return the filters, their standard errors, the penalties and the units of X.

    With `alpha` and no smooth prior, it is plain ridge on all samples as they are.
    """
    check_trials(trials)
    unit = WeightUnit.of(*(trial.weights for trial in trials))
    trials = [t._replace(weights=unit.weights(t.weights, len(t.X))) for t in trials]
    moments, is_plain = moments_of(trials), alpha is not None and not is_smooth
    X_mean, y_mean = moments.X_mean, moments.y_mean
    if not centre:
        X_mean, y_mean = np.zeros_like(X_mean), np.zeros_like(y_mean)
    spread = np.sqrt(moments.X_variance + (moments.X_mean - X_mean) ** 2)
    varies, n2 = spread > 1e-12 * np.abs(X_mean), len(spread)
    units = np.where(varies & (not is_plain), spread, 1.0)
    lagging = Lagging(window, X_mean, y_mean, varies / units)
    penalty = None if alpha is None else unit.penalty(alpha)
    is_small = is_smooth and window.length * n2 <= MOST_SMOOTH_TAPS
    with one_blas_thread() if is_small else nullcontext():
        if penalty is not None and is_plain:
            equations = equations_of([insides(trials, 0, 0)], lagging, centre)
            estimate = given_ridge(equations.plain.summed(), penalty, equations.n)
        else:
            equations, ridge = choose_equations(
                trials, lagging, moments, centre, is_smooth
            )
            estimate = (
                smooth_estimate(ridge, equations, window, penalty)
                if is_smooth
                else ridge_estimate(ridge, equations.plain)
            )
    x, deviation = (
        table.reshape(window.length, n2, -1) * lagging.scale[:, None]
        for table in (estimate.x, np.sqrt(estimate.variance))
    )
    level = y_mean + equations.y_offsets - equations.X_offsets @ estimate.x
    intercept = level - X_mean @ x.sum(axis=0)
    coef, coef_std = (
        np.ascontiguousarray(a.transpose(1, 2, 0)) for a in (x, deviation)
    )
    filters = Filters(coef, intercept, X_mean)
    return filters, coef_std, unit.restored(estimate.penalty), units
