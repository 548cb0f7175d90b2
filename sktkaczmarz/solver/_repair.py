"""Gross errors in single entries of B, or in single frequencies of its curves.

Each round moves a ridge fit by its residuals, once the far ones have been limited. The
first stage clips them, which is Huber's regression. That problem is convex, so the
second stage starts near the truth. It drops the far residuals and keeps the others
whole. A is decomposed once, and a round costs one product with it and with its adjoint.
"""

from typing import Any, NamedTuple

import numpy as np

from .._common import (
    Array,
    adjoint,
    as_double,
    check_finite,
    divide,
    energy,
    round_off_of,
    spread_rows,
    squared,
)
from ._left_out import read_weights
from ._settings import Settings
from .data import (
    GROSS,
    MEDIAN_SIZE,
    Samples,
    adjoint_product,
    count_rows,
    far_multiple,
    pooled_scale,
    robust_scale,
    t_products,
    tied_values,
)
from .spectral import Modes
from .systems import factor_of, free_rows, require_factor

# The share of the rows that the ridge leaves to its residuals, at least. A fit that
# passes through the data shows no outliers. At 0.5, a clean video can lose 3 dB.
_LEAST_FREE = 0.1
# With fewer than 1.5 rows for each channel, least squares can hide large errors.
_FEW_SPARE = 1 / 3
# Each stage has settled once a round moves the fit by this share of the noise. The
# first only has to come near.
_NEAR, _SETTLED, _MOST_ROUNDS = 0.05, 0.01, 500
# The clip starts at `GROSS`, and falls by this factor in each round: 2 takes a fifth
# longer, and gives the same accuracy.
_FALL = 3
# Residuals below this share of the largest prediction are those of a solved system.
_SOLVED = 1e-7
# A target with this share of equal values, such as dry days, has no Gaussian noise.
_MANY_TIES = 0.25
# Nor has one with this share of its values within 1.5 times the limit, but beyond it.
# It was set so that a river's floods, where screening does harm, get the warning.
_MANY_CLOSE = 0.015


class Repair(NamedTuple):
    """B with its gross errors replaced by predictions, and where they were."""

    B: Array
    mask: Array
    warnings: list[str]


class _Ridge:
    """A ridge fit that moves by corrections, with a penalty for each target."""

    def __init__(
        self, rows: Samples, centre: bool, weighting: str, start: Array
    ) -> None:
        # Gross errors may be too large to square, so zeros stand in for B. But rows
        # count as distinct if their true targets differ.
        zeros = np.broadcast_to(0.0, (rows.n1, 1, rows.A.shape[2]))
        held = rows.planes, rows.threads, rows.weights
        blank = Samples(rows.A, zeros, *held, centre, rows.names)
        tally = count_rows(rows.reweighted(rows.weights, blank.means), False)[0]
        factor = factor_of(blank)._replace(tally=tally.read_as(weighting))
        self._rows, self._transform = blank, factor.transform
        self._weights = rows.weights_of(np.arange(rows.n1))
        modes = Modes(factor, threads=rows.threads)
        values = modes.spectrum.eigenvalues
        inverse = divide(1.0, modes.values, values > 0)[..., None]
        # A times this matrix has orthonormal columns.
        self._basis = modes.from_coordinates(inverse * np.eye(values.shape[1]))
        present = values[values > 0] if values.any() else np.ones(1)
        penalties = np.append(np.geomspace(10 * present.max(), present.min() / 1e3), 0)
        kept = divide(values, values + penalties[:, None, None], values > 0)
        used = kept.sum(axis=2) @ self._transform.multiplicity / self._transform.n3
        free = 1 - used / max(free_rows(factor), 1)
        # The share of the rows that least squares leaves to its residuals.
        self.spare = float(free[-1]) if free_rows(factor) else 0.0
        self._kept, self._free = kept[free >= _LEAST_FREE], free[free >= _LEAST_FREE]
        self._choice = np.zeros(rows.n4, int)
        self._along, self._level = np.zeros((*values.shape, rows.n4)), start

    @property
    def free(self) -> Array:
        """Return the share of the rows that each target leaves to its residuals."""
        return self._free[self._choice, None]

    def move(self, correction: Array) -> Array:
        """Refit the predictions plus the correction, and return the new predictions."""
        rows, transform, weights = self._rows, self._transform, self._weights
        if rows.means is not None:
            mean = np.tensordot(weights / rows.total_weight, correction, 1)
            self._level, correction = self._level + mean, correction - mean
        weighted = correction
        if rows.weights is not None:
            weighted = correction * weights[:, None, None]
        added = adjoint(self._basis) @ adjoint_product(rows.A, weighted, transform)
        squares = np.einsum("ijk,ijk->j", weighted.conj(), correction).real
        rest = np.maximum(squares - transform.parseval @ energy(added, axis=1), 0)
        along = self._along + added
        self._choose(transform.parseval[:, None, None] * squared(along), rest)
        self._along = self._kept[self._choice].transpose(1, 2, 0) * along
        x, level = self._basis @ self._along, self._level
        if rows.means is not None:
            level = level - rows.means.predicted(x, transform)
        predicted = np.empty_like(correction)
        for part, fitted in t_products(rows.A, transform.from_matrices(x), transform):
            np.add(fitted, level, out=predicted[part])
        return predicted

    def _choose(self, inside: Array, rest: Array) -> None:
        """Choose the penalties by generalised cross-validation."""
        left = np.tensordot((1 - self._kept) ** 2, inside, 2) + rest
        scores = left / self._free[:, None] ** 2
        self._choice = scores.argmin(axis=0)


def _largest(sizes: Array) -> Array:
    return sizes.max(axis=0).max(axis=1, keepdims=True)


class _Fit:
    """The values of B, which are its entries or its frequencies, and their predictions.

    A quantity for each target has the shape (targets, 1), so that it broadcasts.
    """

    def __init__(self, rows: Samples, centre: bool, settings: Settings) -> None:
        transform = self._transform = rows.planes.transform
        self._is_spectral = settings.screening == "frequencies"
        self._n_rows = rows.n_rows
        self._round_off = 10 * max(rows.round_off, round_off_of(rows.B.dtype))
        counts, precision = read_weights(rows, settings.weighting)
        self._root = np.sqrt(precision * np.sign(counts))[:, None, None]
        self._sample = spread_rows(counts)
        is_complex = ~transform.is_real if self._is_spectral else transform.is_complex
        self._is_complex = np.asarray(is_complex, int)
        # A code for a missing value may be too large even to transform.
        B = as_double(rows.B)
        B = B + 0j if transform.is_complex else B.clip(-1e150, 1e150)
        some = B[self._sample]
        usual = np.median(some.real, axis=(0, 2))[:, None]
        level = np.zeros(B.shape[1:], B.dtype) + usual * centre
        gain = transform.energy_gain if self._is_spectral else 1
        entries = self.sizes(B - level)[self._sample]
        self.spread = pooled_scale(entries, tied_values(some, usual)) * gain**0.5
        self.observed, self._centre = self._values(B), self._values(level)
        self._is_tied = tied_values(self.observed[self._sample], usual)
        self.tied_share = self._is_tied.mean(axis=(0, 2))[:, None]
        self.ridge = _Ridge(rows, centre, settings.weighting, level)
        self.predicted = np.broadcast_to(self._centre, self.observed.shape)
        self.solved = 0 * self.spread  # The size of a residual that is as good as zero.

    def _values(self, tensor: Array) -> Array:
        return self._transform.forward(tensor) if self._is_spectral else tensor

    def tensor(self, values: Array) -> Array:
        """Return the curves that have these values."""
        return self._transform.inverse(values) if self._is_spectral else values

    def sizes(self, residuals: Array) -> Array:
        """Return magnitudes, in the units of a row of the mean weight."""
        sizes = np.abs(residuals)
        return np.multiply(sizes, self._root, out=sizes)

    def share(self, sizes: Array, limit: Array | float) -> Array:
        """Return the share of each target's sizes that are within a limit."""
        return np.mean(sizes[self._sample] <= limit, axis=(0, 2))[:, None]

    def scale(self, sizes: Array) -> Array:
        """Return a robust standard deviation for each target and position."""
        some = sizes[self._sample] * (MEDIAN_SIZE[0] / MEDIAN_SIZE[self._is_complex])
        return robust_scale(some, self._is_tied, GROSS * self.spread)

    def multiple(self, whole: Array) -> Array:
        """Return the multiple of that scale from which a residual is an error."""
        count = self._n_rows * self.observed.shape[2]
        return far_multiple(1 - whole, count, self._is_complex)

    def move(self, residuals: Array, whole: Array, noise: Array) -> float:
        """Refit on limited residuals. Return the largest move, as a share of the noise.

        Newton's step would be longer by one over the share that was left `whole`. More
        than 1.5 times could overshoot a row that the fit passes through.
        """
        residuals /= np.maximum(whole, 2 / 3)
        before = self.predicted
        self.predicted = self._values(self.ridge.move(self.tensor(residuals)))
        some = self.predicted[self._sample]
        reach, size = (
            _largest(np.abs(values) * self._root[self._sample])
            for values in (some - self._centre, some)
        )
        self.solved = _SOLVED * reach + self._round_off * size
        moved = self.sizes(np.subtract(self.predicted, before, out=residuals))
        count = self._n_rows * moved.shape[2]
        squares = np.einsum("ijk,ijk->j", moved, moved) / count
        unit = np.maximum(noise, self.solved).mean(axis=1) + 1e-300
        return float(np.max(np.sqrt(squares) / unit))


def _clip_residuals(fit: _Fit) -> None:
    """Bring the fit near the truth, under a clip that falls.

    It ends at the residuals' median size, which is close to least absolute deviations.
    A fit with many degrees of freedom would then pass through half the values, so its
    clip ends higher.
    """
    clip = _FALL * GROSS * fit.spread
    for _ in range(_MOST_ROUNDS):
        residuals = fit.observed - fit.predicted
        sizes = fit.sizes(residuals)
        noise = fit.scale(sizes)
        lowest = np.maximum(MEDIAN_SIZE[0] * noise / fit.ridge.free, fit.solved)
        lowest += 1e-300  # A target of zeros has no scale.
        clip = np.maximum(np.minimum(clip / _FALL, _largest(sizes)), lowest)
        whole = fit.share(sizes, clip)
        residuals *= np.divide(clip, np.maximum(sizes, clip, out=sizes), out=sizes)
        del sizes
        is_lowest = np.all(clip / _FALL <= lowest)
        if fit.move(residuals, whole, noise) <= _NEAR and is_lowest:
            return


def _drop_residuals(fit: _Fit) -> tuple[Array, Array, bool]:
    """Return which values are far, the size from which one is, and if that settled."""
    whole = np.ones_like(fit.spread)
    for _ in range(_MOST_ROUNDS):
        residuals = fit.observed - fit.predicted
        sizes = fit.sizes(residuals)
        noise = fit.scale(sizes)
        far = fit.multiple(whole) * noise
        limit = np.maximum(far, fit.solved)
        is_far, whole = sizes > limit, fit.share(sizes, limit)
        residuals[is_far] = 0
        del sizes
        if has_settled := fit.move(residuals, whole, noise) <= _SETTLED:
            break
    return is_far, far, has_settled


def _doubts(fit: _Fit, is_far: Array, far: Array, name: str) -> list[str]:
    """Return warnings about what was found. Residuals beyond `far` were errors."""
    doubts, found, free = [], 1 - fit.share(is_far, 0), fit.ridge.free
    typical = np.median(far, axis=1, keepdims=True)
    # What fits the other values exactly has found every error.
    is_open = typical > fit.solved
    # A blur is square too, but its ridge predicts well and leaves rows to spare.
    is_poor = (fit.ridge.spare < _FEW_SPARE) & (typical / free > fit.spread)
    is_blind = is_open & (is_poor | (free < _FEW_SPARE))
    if np.any(is_blind | (found > free / 2)):
        doubts.append(
            f"has too few rows to find the gross errors in {name}, because the fit can "
            "pass through them. Some may remain. Pass more rows, or fewer channels."
        )
    close = fit.share(fit.sizes(fit.observed - fit.predicted), 1.5 * far) - 1 + found
    has_tail = (close > _MANY_CLOSE) | (fit.tied_share >= _MANY_TIES)
    if (is_unclear := is_open & has_tail & (found * fit.observed[:, 0].size > 2)).any():
        doubts.append(
            f"may have replaced signal in target {is_unclear.argmax()}, whose large "
            "values do not stand clear of the others. That is so for rain, counts and "
            "floods. Check the outlier mask, or fit that target without screening."
        )
    return doubts


def repaired(rows: Samples, centre: bool, settings: Settings) -> Repair:
    """Return B with its gross errors replaced, for rows that are not yet centred."""
    option, transform = f"screening={settings.screening!r}", rows.planes.transform
    require_factor(rows.A, rows.n_rows, rows.planes, option, "screening='iqr'")
    B = rows.B
    check_finite(B, rows.names[1])
    fit = _Fit(rows, centre, settings)
    _clip_residuals(fit)
    mask, far, has_settled = _drop_residuals(fit)
    doubts = _doubts(fit, mask, far, rows.names[1])
    if not has_settled:
        doubts.append(
            f"was still changing after {_MOST_ROUNDS} rounds, so some gross errors may "
            "remain. Pass more rows, or drop those that are mostly errors."
        )
    mended = fit.tensor(np.where(mask, fit.predicted, fit.observed))
    is_changed: Any = mask
    if settings.screening == "frequencies":
        mask, is_changed = transform.mirror(mask.T).T, mask.any(axis=2, keepdims=True)
    # The precision of B tells the solvers what is round-off.
    dtype = np.result_type(B, np.complex64 if transform.is_complex else np.float32)
    mended = np.where(is_changed, mended, B).astype(dtype, copy=False)
    return Repair(mended, mask, [f"{option} {doubt}" for doubt in doubts])
