"""Filters under the smooth prior.

Where the model holds, the best fit is the one that whitens the noise first. But
coloured residuals are also the sign of a model that does not hold, and then whitening
and the learnt prior can both mislead. So that fit is averaged with the unwhitened one
and with ridge, as far as held-out blocks cannot tell them apart.
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from ..._common import Array, divide
from .._window import Window
from ._normal import Equations, filtered, whitening_filter
from ._penalty import HeldOut, colour_factor, hold_out
from ._prior import PriorShape, likeliest_shape
from ._ridge import Estimate, Ridge

# Each group of targets costs a search of its own.
_MOST_GROUPS = 3
# A channel that the prior has switched off would get an error band of zero. For the
# band alone, each gets this share of the channels' mean size.
_DOUBT = 0.3


def _groups(log_sizes: Array) -> list[Array]:
    """Group the targets, given the log size of their filters (targets, channels)."""
    labels = np.arange(len(log_sizes))
    if len(labels) > _MOST_GROUPS:
        labels = fcluster(linkage(log_sizes, "ward"), _MOST_GROUPS, "maxclust")
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _averaged(fits: list[HeldOut], trust: Array) -> Array:
    """Average filters, weighing each down by how surely another predicts better.

    A weight is `trust` times two factors. One is exp(-t² / 2), for the paired t
    statistic of the blocks' errors against those of the best fit. But t stays near one
    where a single block holds all the difference, however large. So the other is the
    likelihood ratio of the two errors, with each block counted as one sample.
    """
    errors = np.array([fit.errors for fit in fits])
    totals, n_blocks = errors.sum(axis=1).clip(1e-300), errors.shape[1]
    worse = errors - np.take_along_axis(errors, totals.argmin(axis=0)[None, None], 0)
    variance = worse.var(axis=1, ddof=1) / n_blocks
    weights = np.exp(-divide(worse.mean(axis=1) ** 2, 2 * variance, variance > 0))
    weights *= (totals.min(axis=0) / totals) ** (n_blocks / 2)
    weights *= np.maximum(trust, 1e-9)  # Or no weight at all might be left.
    filters = np.array([fit.x for fit in fits])
    return (weights[:, None] * filters).sum(axis=0) / weights.sum(axis=0)


def _fit_group(
    equations: Equations,
    window: Window,
    targets: Array,
    rough: HeldOut,
    log_sizes: Array,
    alpha: float | None,
) -> Estimate:
    """Fit targets that share a prior, given their `rough` fit by ridge."""
    sums, n, n2 = equations.sums, equations.n, len(log_sizes)
    plain = white = equations.plain.of_targets(targets)
    if whitens := sums.total.shape[1] > 1:
        taps = whitening_filter(sums, n2, rough.x, targets)
        white = filtered(sums, n2, taps).of_targets(targets)
    whole = plain.summed()
    white_whole = white.summed() if whitens else whole
    # The share of the residual that its own past does not predict.
    before, after = whole.squares(rough.x), white_whole.squares(rough.x)
    novel = divide(after, before, before > 0).clip(1e-9, 1)
    start = PriorShape(log_sizes - np.log(novel).mean() + 1)
    shape = likeliest_shape(white_whole, window, n, start)
    ridge = band = Ridge.of(white_whole, n, root := shape.root(window))
    fit = hold_out(ridge, white, plain)

    noise, band_penalty = ridge.noise(fit.penalty), fit.penalty
    if not whitens:
        noise *= colour_factor(ridge, plain, fit)
    if n2 > 1:
        band = Ridge.of(white_whole, n, shape.widened(_DOUBT).root(window))
        band_penalty = fit.penalty / (1 + _DOUBT)
    variance = noise * band.variance(band_penalty)

    unwhitened = Ridge.of(whole, n, root) if whitens else ridge
    if alpha is not None:
        penalty = np.full(len(targets), alpha)
        x = unwhitened.solution(penalty)
    else:
        penalty = fit.penalty / novel
        second = hold_out(unwhitened, plain, plain) if whitens else fit
        # White residuals give no cause to fall back on ridge.
        trust = np.array(np.broadcast_arrays(1, 1, 1 - novel))
        x = _averaged([fit, second, rough], trust)
    # The mean square distance of the whitened posterior from the filters returned.
    return Estimate(x, variance + (x - fit.x) ** 2, penalty)


def smooth_estimate(
    ridge: Ridge, equations: Equations, window: Window, alpha: float | None
) -> Estimate:
    """Return filters under the smooth prior, with the penalty `alpha` if given."""
    rough = hold_out(ridge, equations.plain, equations.plain)
    x, noise = rough.x, ridge.noise(rough.penalty)
    penalty = rough.penalty if alpha is None else np.full(len(noise), alpha)
    out = Estimate(0 * x, 0 * x, penalty.copy())
    # A constant target, or constant channels, leave nothing to learn.
    (live,) = np.nonzero((noise > 0) & ridge.values.any())
    squares = (x**2).reshape(window.length, -1, len(noise)).mean(axis=0)[:, live]
    log_sizes = np.log(squares / noise[live] + 1 / (ridge.values.mean() or 1)).T
    for group in _groups(log_sizes):
        targets, sizes = live[group], log_sizes[group].mean(axis=0)
        own = HeldOut(*(table[..., targets] for table in rough))
        estimate = _fit_group(equations, window, targets, own, sizes, alpha)
        for table, values in zip(out, estimate, strict=True):
            table[..., targets] = values
    return out
