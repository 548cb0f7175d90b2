"""What a fit leaves out: empty channels, and samples whose residual is an outlier.

Hashing leaves channels of a sparse matrix empty by the million. Their coefficients are
zero, so a fit puts the zeros back afterwards.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._common import (
    Array,
    Transform,
    are_repeats,
    as_double,
    spread_rows,
    weighted_quantile,
)
from ._settings import Settings, check_bounds, check_coef
from .data import (
    Samples,
    SparseTensor,
    Tensor,
    has_heavy_tails,
    squared_row_norms,
    t_products,
    tail_sums,
)

# A limit on the time.
_MOST_ROUNDS = 8


class UsedChannels(NamedTuple):
    """The channels that a fit keeps, out of n2."""

    kept: Array
    n2: int
    unseen: float  # The norm of coef_true in the others.

    def widened(self, values: Array) -> Array:
        """Return values for all channels, given those of the kept ones."""
        wide = np.zeros((self.n2, *values.shape[1:]), values.dtype)
        wide[self.kept] = values
        return wide


def without_empty_channels(
    A: SparseTensor, n4: int, settings: Settings, transform: Transform, needed: Array
) -> tuple[SparseTensor, Settings, UsedChannels | None]:
    """Return A and the settings for the channels in use, and which those are.

    A channel is in use if a row has it, if the start or the bounds keep it from zero,
    or if it is `needed`. If over half are, all are kept, since a narrower copy of A
    would save little.
    """
    shape, is_used = (A.shape[1], n4), A.used_channels()
    coefs = {
        name: check_coef(value, name, shape, transform)
        for name in ("init", "coef_true")
        if (value := getattr(settings, name)) is not None
    }
    is_used[needed] = True
    if "init" in coefs:
        is_used |= np.any(coefs["init"], axis=(1, 2))
    if bounds := check_bounds(settings, shape, transform):
        is_used |= np.any((bounds[0] > 0) | (bounds[1] < 0), axis=(1, 2))
    is_used[0] |= not is_used.any()
    if 2 * is_used.sum() > len(is_used):
        return A, settings, None
    kept = np.flatnonzero(is_used)
    changes: dict[str, Any] = {name: coef[kept] for name, coef in coefs.items()}
    if bounds:
        changes["bounds"] = tuple(side[kept] for side in bounds)
    unseen = np.linalg.norm(coefs["coef_true"][~is_used]) if "coef_true" in coefs else 0
    channels = UsedChannels(kept, len(is_used), float(unseen))
    return A.with_channels(kept), replace(settings, **changes), channels


def _fence(values: Array, weights: Array, screening: str | float) -> float:
    if screening == "iqr":
        low, high = weighted_quantile(values, weights, [0.25, 0.75])
        return high + 1.5 * (high - low)
    order = np.argsort(values)
    ends = np.cumsum(weights[order])
    # The least value that keeps the share, even if its product is rounded up.
    return float(
        values[order[np.argmax(ends >= (1 - 1e-12) * float(screening) * ends[-1])]]
    )


def _median_row(tensor: Tensor, rows: Array) -> Array:
    if not isinstance(tensor, SparseTensor):
        return np.median(as_double(tensor[rows]), axis=0)
    some, median = tensor.matrix[rows], np.zeros(tensor.matrix.shape[1])
    # The median of a column that is mostly zero is zero.
    filled = np.flatnonzero(2 * np.bincount(some.indices) >= len(rows))
    median[filled] = np.median(as_double(some[:, filled].toarray()), axis=0)
    return median.reshape(tensor.shape[1:])


def _distances(samples: Samples, side: int, weights: Array) -> Array:
    """Return each row's distance from the median row, or with no intercept zero."""
    tensor, centre = (samples.A, samples.B)[side], None
    if samples.means is not None:
        centre = _median_row(tensor, spread_rows(weights))
        if isinstance(tensor, SparseTensor):
            tensor, centre = tensor.without_offsets(centre)
    return np.sqrt(squared_row_norms(tensor, centre, samples.threads))


def _residuals(samples: Samples, coef: Array, intercept: Array) -> Array:
    norms, transform = np.empty(samples.n1), samples.planes.transform
    for part, fitted in t_products(samples.A, coef, transform):
        missed = fitted + intercept - samples.B[part]
        norms[part] = np.linalg.norm(missed, axis=(1, 2))
    return norms


def read_weights(samples: Samples, weighting: str) -> tuple[Array, Array | float]:
    """Return how much each row counts towards a fence, and its relative precision."""
    weights = samples.weights_of(np.arange(samples.n1))
    if are_repeats(weights, weighting):
        return weights, 1.0
    return np.sign(weights), weights * samples.n_rows / samples.total_weight


def find_inliers(
    samples: Samples, settings: Settings, fit: Callable[[Samples], tuple[Array, Array]]
) -> tuple[Array, list[str]]:
    """Alternate default fits with fences on their residuals until the mask is stable.

    The first fit leaves out rows that are extreme in X or y, since those would drag it
    towards themselves. They come back if the fit explains them. The mask does not
    depend on omega or the damping, so a sweep over those stays paired. Return the
    mask and any warnings.
    """
    samples.check_values()
    weights, precision = read_weights(samples, settings.weighting)
    screening = settings.screening
    assert screening is not None
    leverage, size = (_distances(samples, side, weights) for side in (0, 1))
    mask = size <= _fence(size, weights, screening)
    if weights @ (both := mask & (leverage <= _fence(leverage, weights, "iqr"))):
        mask = both
    # Once a system is solved, its residuals are round-off and none is an outlier.
    solved = 1e-4 * float(weighted_quantile(size, weights, 0.5))
    for _ in range(_MOST_ROUNDS):
        model = fit(samples.within(mask))
        residuals = np.sqrt(precision) * _residuals(samples, *model)
        previous = mask
        # Repeats of a row may differ in their last bits, and must not be split.
        fence = (1 + 1e-12) * _fence(residuals, weights, screening)
        mask = residuals <= max(fence, solved)
        if weights @ (mask != previous) <= weights.sum() / 200:
            break
    if not has_heavy_tails(tail_sums(samples.within(mask), *model)):
        return mask, []
    return mask, [
        f"screening={screening!r} has left gross errors in the rows that it kept. If "
        "they are single entries or frequencies of many rows, use screening='entries' "
        "or 'frequencies'. If they are whole rows, give a lower share of rows to keep."
    ]
