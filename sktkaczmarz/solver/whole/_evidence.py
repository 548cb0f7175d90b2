"""The expected share of signal in each mode, averaged over models by their likelihood.

Along a mode of strength σ², a target has the variance

    noise · (1 + (σ² / penalty)^slope)

The slope is 1 if all coefficients are of one size, and more if they lie mostly in the
strong directions. Each frequency has its own noise, and a log penalty that scatters
around a common one. Beforehand, all slopes, scatters and common log penalties are
equally likely. Costs are minus log likelihoods.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._common import Array, divide
from ._path import SPACING, log_penalties
from ._spectrum import Spectrum

# The likelihood is sharply peaked in the slope, so the grid must be this fine. Steeper
# slopes than these stop too early on measured blurs.
SLOPES = 1.0, 1.3, 1.6, 1.85, 2.1
# How many e-folds the frequencies' penalties may scatter around their common value. A
# blur needs a narrow one, or a frequency that it all but removes is fitted to noise.
# Noise that is much louder at some frequencies needs a wide one.
_SCATTERS = np.array([0.1, 0.3, 1, 3])
# The prior weight of "no noise at all", in e-folds of the penalty. A wide or square
# system can fit any targets, so it is solved exactly unless noise is evident.
_NO_NOISE = 100.0
# The cost at which targets are no longer alike, plus the logarithm of their number.
# Small systems need to pool, and a clean target among many noisy ones needs not to.
_UNLIKE = 8.0
# Numbers below exp(-this) only make products slow.
_UNDERFLOW = 200


class Posterior(NamedTuple):
    """What a group of like targets says together."""

    targets: Array
    signal: Array  # The expected share of signal, by frequency and mode.
    clean: float  # The probability that noise is negligible in every mode.
    cost: float


def _lowest_penalty(spectrum: Spectrum) -> float:
    """Return a log penalty below the likeliest, also where there is little noise.

    Without it the noise of a very clean target is overrated.
    """
    strength = spectrum.strength
    rank = spectrum.rank[:, None]
    sizes = (divide(1.0, strength, strength > 0)[:, None] @ spectrum.energy)[:, 0]
    is_known = (rank < spectrum.n) & (sizes > 0)
    likeliest = divide(rank * spectrum.rest, (spectrum.n - rank) * sizes, is_known)
    return float(np.log(likeliest[is_known].min(initial=1.0))) - 1


def normalised(spectrum: Spectrum) -> Spectrum:
    """Return the spectrum with no units, and with round-off as its least noise."""
    totals = (spectrum.energy.sum(axis=1) + spectrum.rest).max(axis=0)
    totals[totals == 0] = 1
    return spectrum._replace(
        strength=spectrum.strength / (spectrum.strength.max() or 1),
        energy=spectrum.energy / totals,
        rest=spectrum.rest / totals + 1e-30,
    )


def _noise_shares(spectrum: Spectrum, grid: Array, slope: float) -> Array:
    """Return the share of noise in the variance (frequencies, penalties, modes)."""
    ratio = spectrum.strength[:, None] ** slope * np.exp(-slope * grid)[:, None]
    ratio += 1
    return np.reciprocal(ratio, out=ratio)


def _costs(spectrum: Spectrum, shares: Array) -> Array:
    """Return the cost (frequencies, penalties, targets) at the likeliest noise."""
    noise = (spectrum.rest[:, None] + shares @ spectrum.energy) / spectrum.n
    cost = spectrum.n * np.log(noise) - np.log(shares) @ spectrum.counts[..., None]
    return spectrum.width[:, None, None] / 2 * cost


def _like_targets(cost: Array) -> Iterator[Array]:
    """Yield groups of targets that can share a penalty, the largest first."""
    limit = _UNLIKE + np.log(cost.shape[1])
    regret = np.minimum(cost - cost.min(axis=0), limit)
    left = np.arange(cost.shape[1])
    while len(left):
        is_near = regret[regret[:, left].sum(axis=1).argmin(), left] < limit
        yield left[is_near]
        left = left[~is_near]


@lru_cache(32)
def _chances(n_penalties: int, n_freq: int) -> Array:
    """Return the chance of each penalty (scatters, common penalties, penalties)."""
    if n_freq == 1:
        return np.eye(n_penalties)[None]
    places = SPACING * np.arange(n_penalties)
    distance = np.abs(places[:, None] - places) / _SCATTERS[:, None, None]
    chance = np.exp(-np.minimum(distance, _UNDERFLOW))
    return chance / chance.sum(axis=2, keepdims=True)


def _weigh(cost: Array) -> tuple[Array, float, float]:
    """Return the posterior of each slope and penalty, by frequency as `cost` is.

    Return too that of no noise, which is the last penalty, and the model's cost.
    """
    n_slopes, n_freq, n_penalties = cost.shape
    chance, floor = _chances(n_penalties, n_freq), cost.min(axis=2, keepdims=True)
    likelihood = np.exp(np.maximum(floor - cost, -_UNDERFLOW))
    mixed = likelihood @ chance.reshape(-1, n_penalties).T
    # Under huge counts the least cost is so large that it would round the rest away.
    least = floor.sum(axis=1).min()
    support = np.log(mixed).sum(axis=1) - (floor.sum(axis=1) - least)
    support = support.reshape(n_slopes, len(chance), n_penalties)
    support[..., -1] += np.log(_NO_NOISE / SPACING)
    weight = np.exp(np.maximum(support - support.max(), -_UNDERFLOW))
    total = least - support.max() - np.log(weight.sum() / (n_slopes * len(chance)))
    weight /= weight.sum()
    spread = weight.reshape(n_slopes, 1, -1) / mixed
    posterior = spread @ chance.reshape(-1, n_penalties) * likelihood
    return posterior, float(weight[..., -1].sum()), float(total)


def posteriors(spectrum: Spectrum, slopes: Sequence[float]) -> Iterator[Posterior]:
    """Yield the posterior of each group of targets, for a normalised spectrum."""
    grid = log_penalties(spectrum.strength, _lowest_penalty(spectrum))
    # So far down, any row to spare rules the penalty out.
    grid = np.append(grid, grid[-1] - 2 * np.log(_NO_NOISE / SPACING))
    shares = np.array([_noise_shares(spectrum, grid, slope) for slope in slopes])
    costs = _costs(spectrum, shares)
    for group in _like_targets(costs[0].sum(axis=0)):
        posterior, clean, cost = _weigh(costs[..., group].sum(axis=3))
        signal = 1 - (posterior[:, :, None] @ shares).sum(axis=0)[:, 0]
        yield Posterior(group, signal, clean, cost)


def likeliest_penalties(strength: Array, energy: Array, rest: Array, n: float) -> Array:
    """Return each target's ridge penalty, for a real matrix of n independent rows."""
    count = 1.0 * (strength > 0)
    n = max(n, count.sum(), 1)
    spectrum = Spectrum(
        strength[None], count[None], energy[None], rest[None], n, np.ones(1)
    )
    plain = normalised(spectrum)
    grid = log_penalties(plain.strength, _lowest_penalty(plain))
    best = _costs(plain, _noise_shares(plain, grid, 1)).sum(axis=0).argmin(axis=0)
    return np.exp(grid[best]) * (spectrum.strength.max() or 1)
