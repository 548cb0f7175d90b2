"""The default stop: the step that the posterior expects to predict best.

The posterior gives the expected share of signal in each mode, averaged over models by
their likelihood. Along a mode with the eigenvalue σ², a target has the variance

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
from ._path import SPACING, Path, Spectrum, log_penalties

# The likelihood is sharply peaked in the slope, so the grid must be this fine. Steeper
# slopes than these stop too early on measured blurs. Fitted (benchmark: ill_posed).
SLOPES = 1.0, 1.3, 1.6, 1.85, 2.1
# How many e-folds the frequencies' penalties may scatter around their common value. A
# blur needs a narrow one, or a frequency that it all but removes is fitted to noise. A
# smooth filter needs a wide one. Fitted (benchmark: smooth_filter).
_SCATTERS = np.array([0.1, 0.3, 1, 3])
# The prior weight of "no noise at all", in e-folds of the penalty. A wide or square
# system can fit any targets, so it is solved exactly unless noise is evident. Fitted
# (benchmark: tiny_or_clean).
_NO_NOISE = 100.0
# The cost at which targets are no longer alike, plus the logarithm of their number.
# Small systems need to pool, and a clean target among many noisy ones needs not to.
# Fitted (benchmark: unlike_targets).
_UNLIKE = 8.0
# Numbers below exp(-this) only make products slow.
_UNDERFLOW = 200
# A gain in log likelihood that chance does not give: that of five standard deviations.
# Derived, as 5² / 2.
DECISIVE = 12.5
# The posterior judges predictions, which barely see the weakest modes, so an ill-posed
# system would buy a chance gain with huge coefficients. Each e-fold of growth in their
# squared norm must therefore gain decisively, once the data has pinned some of them
# down to this signal-to-noise ratio. A noisy regression never gets there, and the price
# would shrink it to nothing. Fitted (benchmark: regression, tensors).
PINNED = 3000.0
# The signal-to-noise ratio above which least-squares coefficients are trusted. Tall
# systems of a low numerical rank need it: their least squares predicts well, and is
# huge. Fitted (benchmark: ill_posed).
_SIGNIFICANT = 10.0
# With this few rows a frequency cannot tell its signal from its noise. They are solved
# exactly if their eigenvalues span less than _HARMLESS_SPREAD, which cannot blow noise
# up. Otherwise, as when one blurred signal is the whole system, all share one noise.
# Fitted (benchmark: tiny_or_clean).
_TOO_FEW_ROWS, _HARMLESS_SPREAD = 4, 1e3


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
    eigenvalues = spectrum.eigenvalues
    rank = spectrum.rank[:, None]
    sizes = (divide(1.0, eigenvalues, eigenvalues > 0)[:, None] @ spectrum.energy)[:, 0]
    is_known = (rank < spectrum.n) & (sizes > 0)
    likeliest = divide(rank * spectrum.rest, (spectrum.n - rank) * sizes, is_known)
    return float(np.log(likeliest[is_known].min(initial=1.0))) - 1


def _normalised(spectrum: Spectrum) -> Spectrum:
    """Return the spectrum scaled to one, with a noise of at least round-off."""
    totals = (spectrum.energy.sum(axis=1) + spectrum.rest).max(axis=0)
    totals[totals == 0] = 1
    return spectrum._replace(
        eigenvalues=spectrum.eigenvalues / (spectrum.eigenvalues.max() or 1),
        energy=spectrum.energy / totals,
        rest=spectrum.rest / totals + 1e-30,
    )


def _noise_shares(spectrum: Spectrum, grid: Array, slope: float) -> Array:
    """Return the share of noise in the variance (frequencies, penalties, modes)."""
    ratio = spectrum.eigenvalues[:, None] ** slope * np.exp(-slope * grid)[:, None]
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
    # Subtract the least cost first, or huge repeat counts would cost all the digits.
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


def _posteriors(spectrum: Spectrum, slopes: Sequence[float]) -> Iterator[Posterior]:
    """Yield the posterior of each group of targets, for a normalised spectrum."""
    grid = log_penalties(spectrum.eigenvalues, _lowest_penalty(spectrum))
    # A last, far smaller penalty stands for no noise. Any noisy residual rules it out.
    grid = np.append(grid, grid[-1] - 2 * np.log(_NO_NOISE / SPACING))
    shares = np.array([_noise_shares(spectrum, grid, slope) for slope in slopes])
    costs = _costs(spectrum, shares)
    for group in _like_targets(costs[0].sum(axis=0)):
        posterior, clean, cost = _weigh(costs[..., group].sum(axis=3))
        signal = 1 - (posterior[:, :, None] @ shares).sum(axis=0)[:, 0]
        yield Posterior(group, signal, clean, cost)


def likeliest_penalties(
    eigenvalues: Array, energy: Array, rest: Array, n: float
) -> Array:
    """Return each target's ridge penalty, for a real matrix of n independent rows."""
    count = np.sign(eigenvalues)
    n = max(n, count.sum(), 1)
    spectrum = Spectrum(
        eigenvalues[None], count[None], energy[None], rest[None], n, np.ones(1)
    )
    plain = _normalised(spectrum)
    grid = log_penalties(plain.eigenvalues, _lowest_penalty(plain))
    best = _costs(plain, _noise_shares(plain, grid, 1)).sum(axis=0).argmin(axis=0)
    return np.exp(grid[best]) * (spectrum.eigenvalues.max() or 1)


class Stops(NamedTuple):
    """Where each frequency of each target ends."""

    steps: Array
    cost: float = 0.0  # Minus the log likelihood, to compare models of one system.
    price: float = 0.0  # The likelihood that larger coefficients must gain.


def _is_well_determined(spectrum: Spectrum, fitted: Array) -> bool:
    """Tell whether least squares is significant, and predicts as well as `fitted`.

    The measure is Mallows' Cp. It needs a noise level that rests on no model, which
    only plenty of spare rows give.
    """
    spare, width = spectrum.n - spectrum.rank, spectrum.width
    if np.any(spare < np.maximum(spectrum.rank, 3)):
        return False
    noise = spectrum.rest / (spare[:, None] - 2)
    inverse = divide(1.0, spectrum.eigenvalues, spectrum.eigenvalues > 0)
    size = width @ (inverse[:, None] @ spectrum.energy)[:, 0]
    doubt = (width * (inverse * spectrum.counts).sum(axis=1)) @ noise
    missed = (spectrum.energy / noise[:, None]).sum(axis=2) * (1 - fitted) ** 2
    saved = 2 * noise.shape[1] * spectrum.counts * (1 - fitted)
    is_as_good = width @ (missed - saved).sum(axis=1) >= 0
    return bool(is_as_good and np.all(size > _SIGNIFICANT * doubt))


def _best_steps(spectrum: Spectrum, path: Path, signal: Array) -> tuple[Array, float]:
    """Return each frequency's step whose filter is nearest to `signal`, and the price.

    The distance is the expected loss in predictions, in units of log likelihood.
    """
    fitted, width = path.fitted[:, 1:], spectrum.width[:, None]
    left = spectrum.rest + ((1 - signal)[:, None] @ spectrum.energy)[:, 0]
    noise = left / spectrum.n
    weight = width * (spectrum.energy / noise[:, None]).sum(axis=2)
    loss = np.einsum("ksm,km->ks", (fitted - signal[:, None]) ** 2, weight / 2)
    gain = (
        fitted**2
        * divide(width, spectrum.eigenvalues, spectrum.eigenvalues > 0)[:, None]
    )
    # The squared norm of the coefficients, and the part of it that noise causes.
    size = np.einsum("ksm,km->ks", gain, spectrum.energy.sum(axis=2)) + 1e-300
    doubt = noise.sum(axis=1) @ np.einsum("ksm,km->ks", gain, spectrum.counts)
    clarity = float(np.max(size.sum(axis=0) / (doubt + 1e-200)))
    price = DECISIVE * clarity / (clarity + PINNED)
    nearest = np.take_along_axis(size, loss.argmin(axis=1)[:, None], axis=1)
    growth = price * np.log(size + np.maximum(nearest.sum() - nearest, 0))
    steps = 1 + (loss + growth).argmin(axis=1)
    # A tall system ends at least squares, as its users expect, and not just short of
    # it, unless that would lose decisively.
    lost = np.sum(loss[:, -1] - loss.min(axis=1))
    at_stops = path.fitted[np.arange(len(steps)), steps]
    if lost < DECISIVE and _is_well_determined(spectrum, at_stops):
        steps[:] = path.last
    return steps, price


def pooled_stops(spectrum: Spectrum, slopes: Sequence[float]) -> Stops:
    """Return the stops of the block-circulant system, which has only one noise."""
    copies = spectrum.width.astype(int)
    flat = Spectrum(
        spectrum.eigenvalues.repeat(copies, axis=0).reshape(1, -1),
        spectrum.counts.repeat(copies, axis=0).reshape(1, -1),
        spectrum.energy.repeat(copies, axis=0).reshape(1, -1, spectrum.rest.shape[1]),
        spectrum.width[None] @ spectrum.rest,
        spectrum.n * copies.sum(),
        np.ones(1),
    )
    stops = best_stops(flat, Path(flat.eigenvalues), slopes)
    return stops._replace(steps=stops.steps.repeat(len(copies), axis=0))


def best_stops(spectrum: Spectrum, path: Path, slopes: Sequence[float]) -> Stops:
    """Return the step at which each frequency of each target is best."""
    steps, cost, total_price = np.full(spectrum.rest.shape, path.last), 0.0, 0.0
    present = spectrum.eigenvalues[spectrum.eigenvalues > 0]
    if not len(present) or spectrum.n <= 0:  # The intercept may have taken all rows.
        return Stops(np.ones_like(steps))
    has_few_rows = spectrum.n <= _TOO_FEW_ROWS
    if has_few_rows and present.max() <= _HARMLESS_SPREAD * present.min():
        return Stops(steps, -np.inf)  # This cost wins any comparison of units.
    if has_few_rows and spectrum.width.sum() > 1:
        return pooled_stops(spectrum, slopes)
    for block in path.target_blocks(spectrum):
        some = _normalised(spectrum.of_targets(block))
        for posterior in _posteriors(some, slopes):
            own = some.of_targets(posterior.targets)
            best, price = _best_steps(own, path, posterior.signal)
            if posterior.clean <= 0.5:
                steps[:, block.start + posterior.targets] = best[:, None]
            cost += posterior.cost
            total_price += price
    return Stops(steps, cost, total_price)
