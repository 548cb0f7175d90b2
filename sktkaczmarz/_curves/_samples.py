"""The training samples: their units, their constant positions, and which are alike."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded
from sklearn.metrics.pairwise import euclidean_distances

from .._common import Array, divide, warn

# Each fold costs one more fit. With four, each still sees most of the samples.
_FOLDS = 4
# Near-copies of a sample are this many times closer to it than all other samples. In d
# dimensions chance gives that to about one sample in 4^d.
_CLOSER = 4
# If this share of the samples has such copies, the band is a quarter too narrow.
# Derived: the root of 1 - 0.4 is 0.77.
_LEAKED = 0.4
_PROBES = 64  # They give that share to within 0.06.


class Curves(NamedTuple):
    """The training inputs, standardised and with their gaps filled."""

    X: Array
    weights: Array  # All are positive, and at most 1.
    copies: Array  # Equal samples share a number.
    groups: Array  # So do the samples that are left out together.
    sample_weight: Array | None = None  # In the caller's unit, for the first stage.
    noise: Array | None = None  # Each sample's relative noise, in a robust fit.

    def take(self, rows: Array) -> "Curves":
        """Return some of the samples."""
        copies, groups = (np.unique(p[rows], return_inverse=True)[1] for p in self[2:4])
        optional = (None if part is None else part[rows] for part in self[4:])
        return Curves(self.X[rows], self.weights[rows], copies, groups, *optional)

    def reweighted(self, trust: Array) -> "Curves":
        """Return the same samples, with their variances divided by these numbers."""
        if np.all(trust == 1):
            return self
        given = trust * (1 if self.sample_weight is None else self.sample_weight)
        noise = None if self.noise is None else self.noise / np.sqrt(trust)
        return Curves(self.X, trust * self.weights, *self[2:4], given, noise)

    def mean(self, values: Array) -> Array:
        """Return the weighted mean over the samples."""
        return np.tensordot(self.weights / self.weights.sum(), values, 1)

    def folds(self) -> Array:
        """Number runs of groups, equal in weight. Neighbours in time are alike."""
        shares = np.bincount(self.groups, self.weights) / self.weights.sum()
        middles = np.cumsum(shares) - shares / 2
        return (_FOLDS * (1 - 1e-9) * middles).astype(int)[self.groups]


def first_copies(copies: Array) -> Array:
    """Return the first row of each set of equal samples."""
    return np.unique(copies, return_index=True)[1]


def constants(curves: Array) -> Array:
    """Return the value of each position that never varies, and NaN for the others."""
    low, high = np.fmin.reduce(curves), np.fmax.reduce(curves)
    counts = np.sum(~np.isnan(curves), axis=0)
    # A position that is seldom known may only have had no chance to vary.
    is_constant = (low == high) & (2 * counts > counts.max(axis=1, keepdims=True))
    return np.where(is_constant, low, np.nan)


def _scatter(residuals: Array, say: Array, weights: Array) -> Array:
    """Return the variance of each curve, as that of independent entries would count.

    A heatwave strays further than other days, and for hours at a time. Entries with a
    correlation r between neighbours count as one in every (1 + r) / (1 - r).
    """
    own = np.average(residuals**2, 2, say, keepdims=True)
    say = say * weights[:, None, None]
    pooled = np.average(residuals**2, (0, 2), say)[:, None]
    pairs = np.minimum(say[..., 1:], say[..., :-1])
    changes = np.average(np.diff(residuals) ** 2, (0, 2), pairs)[:, None]
    length = divide(4 * pooled, changes, changes > 0) - 1
    return np.maximum(own, pooled) * length.clip(1, residuals.shape[2])


def _mean_curves(values: Array, is_known: Array, weights: Array) -> Array:
    """Return the mean that all samples would have, from values that are 0 in the gaps.

    The few days on which a position is known may all be cold. So each sample's own
    level is taken off first, and an uncertain mean is drawn towards its neighbours.
    """
    counts = np.tensordot(weights, is_known, 1)
    mean = divide(np.tensordot(weights, values, 1), counts, counts > 0)
    if is_known.all() or values.shape[2] == 1:
        return mean
    # The levels are judged mainly where the mean is well known, so one pass is enough.
    say = is_known * counts + np.finfo(float).tiny
    values = values - np.average(values - mean, 2, say, keepdims=True)
    mean = divide(np.tensordot(weights, values * is_known, 1), counts, counts > 0)
    scatter = _scatter(values - mean, say, weights) * is_known
    scatter = divide(np.tensordot(weights, scatter, 1), counts, counts > 0)
    # The mean curve is taken for a random walk, whose steps its best-known pairs show.
    pairs = np.minimum(counts[:, 1:], counts[:, :-1]) + np.finfo(float).tiny
    steps = np.average(np.diff(mean) ** 2, 1, pairs, keepdims=True)
    ratio = divide(scatter, steps, steps > 0) * weights.mean()
    doubt = ratio * (divide(1.0, counts, counts > 0) - 1 / weights.sum())
    # Limits of round-off: the second stands for infinity, and must dwarf the first.
    doubt = np.where(counts > 0, doubt.clip(0, 1e6), 1e12)
    before, after = doubt.copy(), doubt.copy()
    before[:, 0] = after[:, -1] = 0
    bands = [-np.roll(after, 1), (1 + before + after), -np.roll(before, -1)]
    flat = solve_banded((1, 1), np.reshape(bands, (3, -1)), mean.ravel())
    return flat.reshape(mean.shape)


def standardised(curves: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return standardised curves, the mean curves, and the scale of each channel.

    A channel that does not vary between the samples has a scale of zero.
    """
    is_known, constant = ~np.isnan(curves), constants(curves)
    # Dividing by the peak first keeps the squares of any units in range.
    peak = np.nanmax(abs(curves), axis=(0, 2))[:, None]
    values = divide(curves, peak, is_known & (peak > 0))
    mean = peak * _mean_curves(values, is_known, weights)
    mean = np.where(np.isnan(constant), mean, constant)
    values -= divide(mean, peak, peak > 0)
    squares = np.tensordot(weights, (values * is_known) ** 2, 1).sum(axis=1)
    scale = np.sqrt(squares / (weights @ is_known.sum(axis=2)))[:, None]
    scale = peak * scale * (scale > 64 * np.finfo(float).eps)
    return in_units(curves, mean, scale), mean, scale


def in_units(curves: Array, mean: Array, scale: Array) -> Array:
    """Subtract the mean curves and divide by the scales. Gaps stay."""
    return (curves - mean) / np.where(scale > 0, scale, np.inf)


def warn_of_near_copies(curves: Curves, y: Array) -> None:
    """Warn if near-copies lie in different folds, and the fit can learn them by heart.

    They are not grouped unasked, since new samples may be such copies too.
    """
    # A cluster that matters holds a share of 1 / columns, so this many show it.
    firsts = np.random.default_rng(0).permutation(first_copies(curves.copies))
    firsts = np.sort(firsts[: _PROBES * curves.X[0].size])
    if (most := len(firsts) // 4) < 2:  # A larger cluster is a kind of sample.
        return
    probes, folds = np.s_[:: -(-len(firsts) // _PROBES)], curves.folds()[firsts]
    flat = np.concatenate([curves.X[firsts], y[firsts]], 1).reshape(len(firsts), -1)
    squares = euclidean_distances(flat[probes], flat, squared=True)
    nearest = np.sort(squares, axis=1)[:, 1 : most + 1]
    nearest += 1e-12 * nearest[:, -1:]  # Smaller ones are round-off.
    is_last = _CLOSER**2 * nearest[:, :-1] < nearest[:, 1:]
    is_copy = squares <= np.where(is_last, nearest[:, :-1], -1).max(1, keepdims=True)
    is_split = np.any(is_copy & (folds != folds[probes, None]), axis=1)
    leverage = np.minimum(curves.X[0].size * is_copy.sum(axis=1) / len(firsts), 1)
    if np.mean(is_split * leverage) > _LEAKED:
        warn(
            "Many samples have near-copies elsewhere in X and y, so the fit may learn "
            "them by heart, and its error bars hold only for more such copies. Pass "
            "groups to fit, with one label for each specimen or subject. If new "
            "samples will be copies too, give each sample a label of its own."
        )
