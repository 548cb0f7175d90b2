"""Filters under the smooth prior, in the shape of it that makes the data likeliest.

Lags i and j of channel c have the covariance size[c] · w[i] w[j] · rho^|i - j|, where w
falls exponentially away from lag zero. That is the DC kernel of Chen, Ohlsson and Ljung
(2012). Its inverse is tridiagonal in the lags.

Where the model holds, the best fit is the one that whitens the noise first. But
coloured residuals are also the sign of a model that does not hold, and then whitening
and the learnt prior can both mislead. So that fit is averaged with the unwhitened one
and with ridge, as far as held-out blocks cannot tell them apart.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.cluster.hierarchy import fcluster, linkage

from ..._common import Array, divide
from .._trials import Window
from ._equations import Equations, Normal, filtered, whitening_filter
from ._ridge import Estimate, HeldOut, Ridge, colour_factor, hold_out

# The limits of a channel's log size, in units of noise over the Gram diagonal: from
# switched off to what round-off allows. Then those of the decay over the window in
# e-folds, and of artanh(rho).
_SIZE, _DECAY, _SMOOTHNESS = (-20, 28), (0, 40), (-1, 4)
# The decay is searched in this unit, so that all parameters move on one scale.
_DECAY_UNIT = 4.0
# artanh(rho) has a standard normal prior around this value. Without it, a shape that is
# fitted to little signal turns rough to pick out the noise, and held-out blocks cannot
# tell, since it has seen them. Fitted (benchmark: filters).
_USUAL_SMOOTHNESS = 1.0

# Each group of targets costs a search of its own.
_MOST_GROUPS = 3
# A channel that the prior has switched off would get an error band of zero. For the
# band alone, each gets this share of the channels' mean size.
_DOUBT = 0.3


class PriorShape(NamedTuple):
    """The log size of each channel, the decay, and artanh(rho)."""

    log_sizes: Array
    decay: float = 2.0
    smoothness: float = _USUAL_SMOOTHNESS

    def deviations(self, window: Window) -> Array:
        """Return the prior standard deviation (lags, channels)."""
        return np.exp((self.log_sizes - self.decay * _distances(window)[:, None]) / 2)

    def root(self, window: Window) -> Array:
        """Return S, where S S' is the covariance scaled to a mean variance of one."""
        rho, lags = np.tanh(self.smoothness), np.arange(window.length)
        steps = np.tril(scipy.linalg.toeplitz(rho**lags))
        steps[:, 1:] *= np.sqrt(1 - rho**2)
        deviations = self.deviations(window).reshape(-1, 1)
        deviations /= np.sqrt(np.mean(deviations**2))
        return deviations * np.kron(steps, np.eye(len(self.log_sizes)))

    def widened(self, share: float) -> "PriorShape":
        """Return the shape with this share of the channels' mean size added to each."""
        sizes = np.exp(self.log_sizes)
        return self._replace(log_sizes=np.log(sizes + share * sizes.mean()))


def _distances(window: Window) -> Array:
    away = np.abs(np.arange(window.first, window.last + 1))
    return (away - away.min()) / max(np.ptp(away), 1)


def _as_shape(theta: Array) -> PriorShape:
    return PriorShape(theta[:-2], _DECAY_UNIT * theta[-2], theta[-1])


def _cost(
    theta: Array, normal: Normal, window: Window, n: float
) -> tuple[float, Array]:
    """Return minus twice the targets' mean log likelihood, and its gradient."""
    shape, n2 = _as_shape(theta), len(theta) - 2
    rho, deviations = np.tanh(shape.smoothness), shape.deviations(window).ravel()
    # For x / deviations, the prior's inverse is (1 + rho² inner - rho beside) / gap.
    gap, n_pairs = 1 - rho**2, len(deviations) - n2
    inner = np.full(len(deviations), -1.0)
    inner[n2:] += 1
    inner[:n_pairs] += 1
    matrix = deviations[:, None] * normal.gram * deviations
    diagonal = np.einsum("ii->i", matrix)
    diagonal *= 1 + 1e-13  # Round-off may have left the Gram matrix indefinite.
    diagonal += (1 + rho**2 * inner) / gap
    np.einsum("ii->i", matrix[:n_pairs, n2:])[...] -= rho / gap
    lower, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        return np.inf, 0 * theta
    cross = deviations[:, None] * normal.cross
    x = scipy.linalg.lapack.dpotrs(lower, cross, lower=True)[0]
    rest = np.maximum(normal.total - (cross * x).sum(axis=0), 0) + 1e-12 * normal.total
    cost = n * np.log(rest).mean() + 2 * np.log(lower.diagonal()).sum()
    # The gradient needs only two diagonals of the posterior second moment.
    root = scipy.linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T
    x *= np.sqrt(n / rest / len(rest))
    own = np.einsum("ij,ij->i", root, root) + np.einsum("ij,ij->i", x, x)
    pairs = np.add(*(np.einsum("ij,ij->i", a[:n_pairs], a[n2:]) for a in (root, x)))
    by_tap = (1 + rho**2 * inner) * own
    by_tap[n2:] -= rho * pairs
    by_tap[:n_pairs] -= rho * pairs
    by_tap /= gap
    by_rho = 2 * (rho * (by_tap.sum() + inner @ own - n_pairs) - pairs.sum())
    by_size = (1 - by_tap).reshape(-1, n2)
    by_decay = -_DECAY_UNIT * _distances(window) @ by_size.sum(axis=1)
    return cost + n_pairs * np.log(gap), np.append(
        by_size.sum(axis=0), [by_decay, by_rho]
    )


def _cost_with_prior(
    theta: Array, normal: Normal, window: Window, n: float
) -> tuple[float, Array]:
    cost, gradient = _cost(theta, normal, window, n)
    unusual = theta[-1] - _USUAL_SMOOTHNESS
    gradient[-1] += 2 * unusual
    return cost + unusual**2, gradient


def likeliest_shape(
    normal: Normal, window: Window, n: float, start: PriorShape
) -> PriorShape:
    """Return the most probable shape, for n independent rows."""
    unit = -np.log(normal.gram.diagonal().mean())
    limits = np.array(
        [np.add(unit, _SIZE)] * len(start.log_sizes)
        + [np.divide(_DECAY, _DECAY_UNIT), _SMOOTHNESS]
    )
    theta = np.append(start.log_sizes, [start.decay / _DECAY_UNIT, start.smoothness])
    # Leave one limit open. If all are finite, L-BFGS-B's first step jumps to a limit.
    bounds = [(None, limits[0, 1]), *map(tuple, limits[1:])]
    normal = Normal(normal.gram, normal.cross / np.sqrt(normal.total), normal.total**0)
    theta = scipy.optimize.minimize(
        _cost_with_prior,
        theta.clip(*limits.T),
        (normal, window, n),
        method="L-BFGS-B",
        jac=True,
        bounds=bounds,
        options={"maxfun": 60, "ftol": 1e-12, "gtol": 0.3},
    ).x
    return _as_shape(theta.clip(*limits.T))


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
