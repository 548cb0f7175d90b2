"""The two noise levels of the paper's model, and a correction for the noise in A.

At each frequency, the clean [A | B] has the rank of A. So once its columns are divided
by their noise levels, the n4 smallest eigenvalues of its Gram matrix hold only noise,
and are all equal. The likeliest ratio of the levels makes them most nearly equal over
all frequencies, and the inequality that remains is the test of the model.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtrc

from .._common import Array, adjoint, divide, energy, svd
from .data import AnySamples, has_heavy_tails
from .spectral import Modes
from .systems import Factor, factor_of, free_rows, free_weight, require_factor

# Below this p-value, the noise is taken not to follow the model.
_REJECTED = 1e-3
# The log likelihood falls by this much at the ends of a 95% interval.
_DROP = 1.92
# Noise in A must explain the residuals better than a clean A does, by this much in log
# likelihood. At 6, about one clean A in twenty with coloured noise in B is corrected.
# Fitted (benchmark: debiased).
_EVIDENCE = 6.0
# With no cosines, second-order colours of the noise passed for noise in A in most runs.
# Fitted (benchmark: debiased).
_MOST_COSINES = 4
# The search ends where the noise in A causes this many times as much of the residual as
# the noise in B could.
_LARGEST_RATIO = 1e3
# A column whose own part is below this share of its norm repeats the earlier ones.
_DEPENDENT = 1e-6
# Guesses of the noise in A, as shares of its least eigenvalue. See `_Pencil`.
_GUESSES = np.array([0, 0.6, 0.9, 0.99])

Pair = tuple[float, float]


@dataclass(frozen=True)
class NoiseEstimate:
    """What :func:`sktkaczmarz.estimate_noise` returns."""

    noise_level: Pair
    intervals: tuple[Pair, Pair]
    p_value: float


class Doubt(NamedTuple):
    """Why estimated levels cannot be trusted, and what to do about it."""

    cause: str
    remedy: str

    def note(self, debias: bool) -> str:
        """Return the warning."""
        outcome = (
            "debias therefore makes no correction"
            if debias
            else "The estimated levels are therefore only rough"
        )
        remedy = f"{self.remedy}, or give noise_level as a pair if you know it"
        return f"{self.cause}. {outcome}. {remedy}."


class _Pencil(NamedTuple):
    """The inverse Gram matrix of [A | B] at each frequency, with A's part first.

    An eigenvector that holds noise of energy μ has the part y / (σ² - μ) along A's
    singular vectors, where y is B along them. So A is reduced to the span of those for
    a few guesses of μ, and a search costs the same for any number of channels.
    """

    inverse: Array
    n4: int
    df: Array  # The rows to spare at each frequency.
    width: Array  # Half the real numbers in an entry, at each frequency.
    gain: float  # The mean squared norm of a target's coefficients.
    span: float  # The ratio of the mean to the least eigenvalue of the residuals.
    residuals: Array  # Their covariance between the targets, at each frequency.
    angles: Array  # The frequencies, in radians for each slice.

    def ratio(self, place: Array | float) -> Array:
        """Return delta_A / delta_B at a place of the search.

        The place is the logarithm of the residual's variance over the part that is due
        to the noise in B. The likelihood is close to a parabola in it.
        """
        return np.sqrt(np.expm1(place) / self.gain)

    def fit(self, place: float) -> Pair:
        """Return the cost (minus the log likelihood ratio) and log delta_B²."""
        scale = np.ones(self.inverse.shape[1])
        scale[: -self.n4] = self.ratio(place)
        largest = np.linalg.eigvalsh(self.inverse * (scale * scale[:, None]))
        variances = 1 / (self.df[:, None] * largest[:, -self.n4 :])
        shares = self.width * self.df
        level = math.log(shares @ variances.sum(axis=1) / (self.n4 * shares.sum()))
        return float(self.shares @ (level - np.log(variances)).sum(axis=1)), level

    @property
    def shares(self) -> Array:
        """Return each frequency's weight in a cost, with Bartlett's correction."""
        return self.width * (self.df - (2 * self.n4**2 + self.n4 + 2) / (6 * self.n4))

    def rival_cost(self) -> float:
        """Return the cost of a clean A, if the noise in B is unequal and coloured.

        Each target has its own level. The colour is that of a first-order recursive
        filter, or else its logarithm is a short cosine series.
        """
        powers = np.einsum("kii->ki", self.residuals).real
        volumes, shares = np.linalg.slogdet(self.residuals)[1], self.shares

        def expected(colour: Array) -> Array:
            return np.outer(colour, (shares / colour) @ powers / shares.sum())

        def cost(colour: Array) -> float:
            return float(shares @ (np.log(expected(colour)).sum(axis=1) - volumes))

        turns = np.exp(1j * self.angles)
        recursive = minimize_scalar(
            lambda pole: cost(np.abs(1 - pole * turns) ** -2.0), bounds=(-0.99, 0.99)
        )
        # Leave two thirds of the frequencies to tell the two hypotheses apart.
        orders = np.arange(min(round(self.width.sum()) // 3, _MOST_COSINES) + 1)
        cosines = np.cos(np.outer(self.angles, orders))
        terms = np.linalg.pinv(cosines.T * shares @ cosines) @ (cosines.T * shares)
        colour = np.exp(cosines @ (terms @ np.log(powers).mean(axis=1)))
        for _ in range(3):  # Fisher scoring, from the fit to the logarithms.
            excess = np.mean(powers / expected(colour) - 1, axis=1)
            colour *= np.exp(cosines @ (terms @ excess.clip(max=1)))
        return min(recursive.fun, cost(colour))

    @property
    def n_variances(self) -> float:
        """Return how many real numbers describe the residuals' covariances."""
        n4 = self.n4
        return float(np.where(self.width < 1, n4 * (n4 + 1) / 2, n4**2).sum())


def factor_for_noise(rows: AnySamples) -> Factor:
    """Return the factor from which `noise_in` works, after one pass over the rows."""
    require_factor(rows.A, len(rows.A), rows.planes, "Estimating the noise")
    return factor_of(rows, with_covariance=True)


def _independent(matrices: Array) -> Array:
    """Tell which columns are neither zero nor a combination of the earlier ones."""
    stacked = np.concatenate([*matrices.real, *matrices.imag])
    own, triangle = np.zeros(stacked.shape[1]), np.linalg.qr(stacked, "r")
    own[: len(triangle)] = np.abs(np.diagonal(triangle))
    return own > _DEPENDENT * np.linalg.norm(stacked, axis=0)


def _modes_of_own_channels(factor: Factor) -> Modes:
    """Leave out constant or copied channels, which have no noise of their own."""
    modes = Modes(factor)
    if modes.spectrum.rank.max() == factor.n2:
        return modes
    R = factor.R * (modes.sizes > modes.rounding)
    return Modes(factor._replace(R=R * _independent(R)))


def _pencil(factor: Factor, n_rows: float) -> _Pencil | None:
    """Return the matrices of the search, or None if the residual is round-off."""
    modes, transform = _modes_of_own_channels(factor), factor.transform
    df, n4 = n_rows - modes.spectrum.rank, factor.n4
    if df.min() < n4 + 2:
        raise ValueError(
            f"The noise cannot be estimated from too few rows. There are {n_rows:.0f} "
            f"independent ones, and {factor.n2} channels with {n4} target(s) need "
            f"{factor.n2 + n4 + 2}. Pass more rows, or in a stream a larger first "
            "batch, or give noise_level as a pair."
        )
    missed = modes.system.R @ modes.solution() - factor.Z
    covariance = factor.covariance + adjoint(missed) @ missed
    squares = factor.target_squares().max(axis=0)
    if factor.means is not None:
        squares = squares + factor.total_weight * transform.n3 * energy(
            factor.means.B, 1
        )
    has_noise = np.einsum("kii->ki", covariance).real > factor.round_off**2 * squares
    if not has_noise.any():
        return None
    # A frequency that was filtered out of both sides says nothing about the noise.
    used, targets = has_noise.any(axis=1), np.ones(n4, bool)
    values, vectors = np.linalg.eigh(covariance[used])
    if np.any(values[:, 0] < _DEPENDENT**2 * values[:, -1]):
        roots = np.sqrt(values.clip(0))[..., None] * adjoint(vectors)
        targets = _independent(np.concatenate([modes.inside[used], roots], axis=1))
        targets &= squares * factor.round_off**2 < factor.target_squares().max(axis=0)
        values, vectors = np.linalg.eigh(covariance[np.ix_(used, targets, targets)])
    values = np.maximum(values, _DEPENDENT**2 * values.max())
    weak = divide(1.0, modes.values**2, modes.values > 0)[used]
    coef = np.sqrt(weak)[..., None] * modes.inside[used][..., targets] @ vectors
    gain, inside = energy(coef, 1).mean(), weak[..., None] * np.eye(weak.shape[1])
    if weak.shape[1] > len(_GUESSES) * coef.shape[2]:
        near = divide(weak, weak.max(axis=1, keepdims=True), weak > 0)[..., None]
        basis = np.linalg.qr(
            np.concatenate([coef / (1 - g * near) for g in _GUESSES], 2)
        ).Q
        inside, coef = adjoint(basis) @ (weak[..., None] * basis), adjoint(basis) @ coef
    both = np.concatenate([-coef, 0 * vectors + np.eye(coef.shape[2])], axis=1)
    inverse = both / values[:, None] @ adjoint(both)
    inverse[:, : coef.shape[1], : coef.shape[1]] += inside
    width, span = modes.spectrum.width[used] / 2, values.mean() / values.min()
    residuals = vectors * (values / df[used, None])[:, None] @ adjoint(vectors)
    angles = (1 + transform.is_fft) * np.pi * np.flatnonzero(used) / transform.n3
    return _Pencil(
        inverse, coef.shape[2], df[used], width, gain or 1.0, span, residuals, angles
    )


def _search(pencil: _Pencil, error: float) -> tuple[dict[float, Pair], Pair | None]:
    """Return the fits at all the places that were tried, and the 95% interval.

    There is no interval if the data does not determine the ratio of the levels.
    `error` is the sampling error of a log variance, which limits the useful resolution.
    """
    seen: dict[float, Pair] = {}

    def cost(place: float) -> float:
        if place not in seen:
            seen[place] = pencil.fit(place)
        return seen[place][0]

    def excess(place: float) -> float:  # Its root is nearly linear, and so found fast.
        return math.sqrt(max(cost(place) - least, 0)) - math.sqrt(_DROP)

    # The cost is flat where delta_A exceeds the weakest channel, which would mislead
    # the optimiser. So bracket the minimum from below.
    place, end = 0.0, math.log(_LARGEST_RATIO * pencil.span)
    # If all ratios fit alike, as for a plain gain, the costs still differ by chance.
    # Their differences then have a deviation of up to the root of their count.
    chance = _DROP + math.sqrt(pencil.n_variances - 2)
    while cost(place) <= min(seen.values())[0] + chance and place < end:
        place = min(1.5 * place + 0.4, end)
    if max(seen.values())[0] <= min(seen.values())[0] + chance:
        return seen, None
    places = sorted(seen)
    at = places.index(min(seen, key=cost))
    bounds = places[max(at - 1, 0)], places[min(at + 1, len(places) - 1)]
    minimize_scalar(cost, bounds=bounds, options={"xatol": 2 * error})
    least, places = min(seen.values())[0], sorted(seen)
    inside = [i for i, place in enumerate(places) if excess(place) < 0]
    low, high = (
        brentq(excess, places[i], places[i + step], xtol=2 * error)
        if 0 <= i + step < len(places)
        else places[i]
        for i, step in ((inside[0], -1), (inside[-1], 1))
    )
    return seen, (low, high)


def noise_in(factor: Factor) -> tuple[NoiseEstimate, Doubt | None]:
    """Return both levels, from a factor that has a covariance, and any doubt."""
    n_rows, tally = free_rows(factor), factor.tally
    if np.any(tally.empty_squares):  # Rows of zeros in A still show the noise in B.
        n_rows += tally.empty_rows
    if (pencil := _pencil(factor, n_rows)) is None:
        return NoiseEstimate((0.0, 0.0), ((0.0, 0.0), (0.0, 0.0)), 1.0), None
    n4, width, n_variances = pencil.n4, pencil.width, pencil.n_variances
    if n_variances < 2:
        raise ValueError(
            "The noise cannot be estimated from one slice with one target, because its "
            "residual cannot tell the noise in X from that in y. Pass several slices "
            "or independent targets, or give noise_level as a pair."
        )
    error = 1 / math.sqrt(n4 * width @ pencil.df)
    seen, interval = _search(pencil, error)
    known = sorted(seen)
    low, high = interval or (0.0, known[-1])
    costs, logs = np.transpose([seen[place] for place in known])
    best = 0 if costs[0] < costs.min() + _DROP else costs.argmin()
    # Report noise in A only if a clean A cannot explain the data, so that no fit
    # corrects for chance. The rival pays for the levels of its targets.
    is_shown = interval and best and pencil.rival_cost() + n4 - costs[best] > _EVIDENCE
    chosen = best if is_shown else 0

    # At each ratio, the level of the noise may use up the rest of the drop.
    places = np.append(known[chosen], np.linspace(low, high, 33))
    rises = np.interp(places, known, np.sqrt(costs - costs.min())) ** 2
    margin = error * np.sqrt((_DROP - bool(interval) * rises).clip(0) / 2)
    unit = factor.transform.energy_gain * free_weight(factor) / (free_rows(factor) or 1)
    in_B = np.exp(np.interp(places, known, logs) / 2 + [[0], [-1], [1]] * margin)
    in_B /= math.sqrt(unit or factor.transform.energy_gain)
    in_A = pencil.ratio(places) * in_B
    if not interval or (high == known[-1] and costs[-1] < costs.min() + _DROP):
        in_B[1] = 0  # The noise in A may explain the whole residual.
    intervals = [(float(each.min()), float(each.max())) for each in (in_A, in_B)]
    p_value, p_chosen = chdtrc(
        max(n_variances - 2, 1), 2 * costs[[best, chosen]].clip(0)
    )
    estimate = NoiseEstimate(
        (float(in_A[0, 0]), float(in_B[0, 0])),
        (intervals[0], intervals[1]),
        float(p_value),
    )
    return estimate, _doubt(estimate, p_chosen, factor)


def _doubt(estimate: NoiseEstimate, p_chosen: float, factor: Factor) -> Doubt | None:
    """Return what is wrong with an estimate, given the p-value of the levels chosen."""
    if np.ndim(factor.tails) and has_heavy_tails(np.asarray(factor.tails)):
        return Doubt(
            "The residuals have heavy tails, as outliers in y give them, and these can "
            "pass for noise in X",
            "Set screening='entries' or 'iqr' in the estimator or in solve",
        )
    if estimate.p_value < _REJECTED:
        return Doubt(
            f"The noise is unequal or coloured (p = {estimate.p_value:.2g}): it "
            "differs between the channels, the targets or the frequencies, or the data "
            "does not follow a t-product",
            "Scale the channels and the targets so that each array has one noise level",
        )
    if p_chosen < _REJECTED:
        return Doubt(
            "The data cannot tell noise in X from unequal or coloured noise in y. "
            "delta_A is reported as zero, but may be as large as "
            f"{estimate.intervals[0][1]:.2g}",
            "Add rows or targets",
        )
    return None


def erasure_warnings(noisy: Factor, clean: Factor, delta_A: float) -> list[str]:
    """Return a warning if `denoised` has left less than a tenth of the size of A."""
    if energy(clean.R).sum() >= 0.01 * energy(noisy.R).sum():
        return []
    return [
        f"noise_level gives X a noise of {delta_A:g}, which is about as large as X "
        "itself or larger. debias therefore finds next to nothing of a clean X, and "
        "the coefficients mean little. Check noise_level, or leave debias off."
    ]


def denoised(factor: Factor, delta_A: float) -> Factor:
    """Return the factor of the expected clean A, given the noisy one.

    Only the singular values change. Noise raises each of them, and also pushes close
    ones apart, so both effects are undone. Unlike subtracting the noise from the Gram
    matrix, a fit to this A divides by nothing small.
    """
    n_rows = free_rows(factor)
    if not (delta_A and n_rows and factor.R.size):
        return factor
    noise = delta_A**2 * factor.transform.energy_gain * free_weight(factor) / n_rows
    R = np.empty_like(factor.R)
    for k, matrix in enumerate(factor.R):
        U, s, Vh = svd(matrix.real if factor.transform.is_real[k] else matrix)
        values = s[s > factor.round_off * s.max()] ** 2
        rank, gaps = len(values), values[:, None] - values
        # Values closer than chance would put them have no further effect on each other.
        repulsion = np.sum(
            gaps / (gaps**2 + values[:, None] ** 2 / max(rank, 1)), axis=1
        )
        lift = (
            max(n_rows, factor.n2 * (rank >= n_rows)) - rank + 1
        ) / values + 2 * repulsion
        kept = (1 - noise * lift).clip(0, 1)
        R[k] = U[:, :rank] * (kept * s[:rank]) @ Vh[:rank]
    return factor._replace(R=R)
