"""Gross errors among residuals: whether there are any, and from which size on."""

import numpy as np
from scipy.special import fdtri

from ..._common import Array, squared
from ._samples import Samples
from ._scan import t_products

# The median size of a real and of a complex Gaussian value, in standard deviations.
MEDIAN_SIZE = np.array([0.6745, 0.8326])
# Tails are heavy if the variance is this many times what the median implies. Laplace
# noise has 1.9 and Student's t with 5 degrees of freedom 1.4, and neither misleads.
_HEAVY = 2.5
# Among n Gaussian values, the log of that ratio has the deviation 1.86 / √n. Allow two.
_CHANCE = 2 * 1.86
# This many values give a median to a few percent, and more would only cost time.
_ENOUGH = 2000
# The chance that Gaussian noise is taken for an error: that of 4.5 standard deviations,
# plus this share of the errors found. Clean data then loses next to nothing, and where
# errors are common the smaller ones are found too (a false discovery rate). The share
# is fitted (benchmark: screened).
_FALSE_ALARM, _FALSE_SHARE = 6.8e-6, 0.02
# No noise is this many times the typical value of its target. The margin lets the
# signal of a rare category through.
GROSS = 1e4
# A median of fewer values than this may itself be an error.
_FEW_VALUES = 8


def sorted_median(sizes: Array) -> Array:
    """Sort the last axis, and return its upper median without NaN, or else zero."""
    sizes.sort(axis=-1)  # NaN comes last.
    middle = np.count_nonzero(~np.isnan(sizes), axis=-1, keepdims=True) // 2
    median = np.take_along_axis(sizes, middle, axis=-1)[..., 0]
    return np.where(np.isnan(median), 0, median)


def tied_values(values: Array, usual: Array | float) -> Array:
    """Mark the zeros and the copies of the median, unless that leaves too few values.

    If they are common they would give a scale of zero, so scales come from the others.
    Gaps are marked too.
    """
    is_tied = (values == 0) | (values == usual) | (is_gap := np.isnan(values))
    others = np.count_nonzero(~is_tied, (0, 2), keepdims=True)
    return np.where(others >= _FEW_VALUES, is_tied, is_gap)


def pooled_scale(sizes: Array, is_tied: Array) -> Array:
    """Return a robust standard deviation of each target, with shape (targets, 1)."""
    some = np.where(is_tied, np.nan, sizes).swapaxes(0, 1)
    return sorted_median(some.reshape(len(some), 1, -1)) / MEDIAN_SIZE[0]


def robust_scale(sizes: Array, is_tied: Array, most: Array | float = np.inf) -> Array:
    """Return a robust standard deviation for each target and position.

    A loud position has its own, if that is below `most`. A quiet one has that of its
    whole target, which is better known.
    """
    some = np.ascontiguousarray(np.where(is_tied, np.nan, sizes).transpose(1, 2, 0))
    own = sorted_median(some) / MEDIAN_SIZE[0]
    is_trusted = (np.count_nonzero(~is_tied, axis=0) >= _FEW_VALUES) & (own < most)
    return np.maximum(own * is_trusted, pooled_scale(sizes, is_tied))


def far_multiple(
    found: Array | float, count: int, is_complex: Array | int = 0
) -> Array:
    """Return the multiple of that scale from which a residual is a gross error.

    `found` is the share of errors so far among a target's `count` values.
    """
    chance = _FALSE_ALARM + _FALSE_SHARE * found
    # A median of n sizes is as uncertain as a variance of 0.37 n values.
    return np.sqrt(fdtri(1 + is_complex, max(0.37 * count, 1), 1 - chance))


def _sums(squares: Array, is_used: Array, is_complex: bool) -> Array:
    count, stride = np.count_nonzero(is_used, (0, 2)), squares[:, 0].size // _ENOUGH + 1
    some = np.where(is_used[::stride], squares[::stride], np.nan).swapaxes(0, 1)
    median = sorted_median(some.reshape(len(some), -1))
    total = np.einsum("ijk,ijk->j", squares, is_used)
    return np.stack([total, count * median / MEDIAN_SIZE[int(is_complex)] ** 2, count])


def tail_sums(samples: Samples, coef: Array, intercept: Array) -> Array:
    """Return each target's squared residual, what its median implies, and their count.

    These add up over batches. Weights may be counts or precisions, so the reading with
    the lighter tails is taken.
    """
    transform, sums = samples.planes.transform, np.zeros((3, samples.n4))
    every_weight = samples.weights_of(np.arange(samples.n1))[:, None, None]
    for part, fitted in t_products(samples.A, coef, transform):
        B, weights = samples.B[part], every_weight[part]
        is_used = (B != 0) & (weights > 0)  # An empty row shows no noise.
        # The residuals of a solved system are round-off, whatever their tails.
        floor = 1e-12 * np.einsum("ijk,ijk->j", fitted, fitted.conj()).real / len(B)
        squares = squared(fitted + intercept - B) + floor[:, None] / B.shape[2]
        found = _sums(squares, is_used, transform.is_complex)
        if samples.weights is not None:
            squares *= weights * (samples.n_rows / samples.total_weight)
            other = _sums(squares, is_used, transform.is_complex)
            found = np.where(other[0] * found[1] < found[0] * other[1], other, found)
        sums += found
    return sums


def has_heavy_tails(sums: Array) -> bool:
    """Tell from `tail_sums` whether a few residuals hold most of a target's squares."""
    total, implied, count = sums
    margin = np.exp(_CHANCE / np.sqrt(np.maximum(count, 1)))
    return bool(np.any(total > _HEAVY * margin * implied))
