"""The automatic damping: at each frequency, the one with the least expected error.

Row steps at omega = 1 are modelled along each singular vector of A, whose eigenvalue
per row is s = σ² / n1. On average, a step on b rows closes the share p = s / (s + μ) of
the gap to least squares, where μ and the damping λ are tied by

    λ = μ (b - Σ p)

This is the Marchenko-Pastur equation for random rows. It tends to μ = λ / b under
heavy damping. So T steps leave (1 - p)^T of the gap. The rows' residuals also scatter
the iterate around its mean, with a variance that tends to

    r² / ((s + μ) (2 b - Σ p - Σ p²))

where r² is the mean squared residual of a row. The error is measured from the spectral
solver's answer, since the truth is not known.
"""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._common import Array, divide, energy, squared
from .._settings import Settings
from ..data import RowSystem
from ..spectral import Modes, Plan
from .algorithm import damping

# A squared error that is smaller by less than this share is not worth more steps. That
# is 1% in the error, and it saves two thirds of the time (benchmark: row_steps).
LEAST_GAIN = 0.02
# The sizes of a grid of log μ, and of a second one around its best point. They set only
# the resolution, which is about 10% of μ.
_GRIDS = 24, 11
# Squared errors below this share of the answer's count as round-off, and not as noise.
_ROUND_OFF = 1e-12


class Steps(NamedTuple):
    """The kind of row steps that are to be damped."""

    block_size: int = 1
    average: bool = False
    pace: float = 1.0  # The mean length of a step, if something else shortens it.
    # For steps of one length for all rows, the energy that stands in for each row's.
    peak: Array | None = None
    scatters: bool = True  # Steps that are corrected by the full gradient do not.
    least: Array | float = 0.0  # A damping that steps of one length never go below.


class Aim(NamedTuple):
    """The answer that the steps should reach, by frequency and singular value."""

    eigenvalues: Array  # Per row.
    counts: Array
    sizes: Array  # The squared gap from the start to least squares,
    wanted: Array  # and the share of that gap which comes nearest to the answer.
    residual: Array  # The mean square of a row at the answer, by frequency.
    least_error: Array  # The squared error that no damping avoids, by frequency.
    parseval: Array
    frozen: float  # The μ at which one step fits as little as the plan ever does.


class Choice(NamedTuple):
    """A damping for each frequency, and the number of steps that it suits."""

    damping: Array
    n_steps: int = 0
    error: float = 0.0  # The expected squared error, in the units of `target_weights`.
    scale: float = 0.0  # The median lambda_scale of the damping.


def given_damping(
    system: RowSystem, settings: Settings, mean_energy: Array | None = None
) -> Array:
    """Return the damping that the caller's numbers give, to which a choice is added.

    A stream passes its own mean energy.
    """
    floor = system.planes.transform.per_frequency(settings.lambda_floor, "lambda_floor")
    if settings.lambda_scale == "auto" or not settings.lambda_scale:
        return floor  # Plain TRK is spared the pass that the mean takes.
    if mean_energy is None:
        mean_energy = system.survey().mean_energy
    return damping(floor, settings.lambda_scale, settings.noise_factor, mean_energy)


def target_weights(plan: Plan) -> Array:
    """Return factors for the targets' squared errors, which remove their units."""
    spectrum = (plan.plain or plan).modes.spectrum
    sizes = plan.modes.transform.parseval @ (
        spectrum.energy.sum(axis=1) + spectrum.rest
    )
    return divide(1.0, sizes, sizes > _ROUND_OFF**2 * sizes.max())


def aim_of(
    plan: Plan,
    shift: Array | float = 0.0,
    is_limit: bool = False,
    start: Array | None = None,
) -> Aim:
    """Return the way to the plan's answer, or to the limit of the steps.

    `shift` is what a penalty or debiasing adds to the eigenvalues at each frequency.
    Products do not place a `start` among their modes, so they take it for zero.
    """
    plan = plan.plain or plan
    modes, weights = plan.modes, target_weights(plan)
    spectrum, n_rows = modes.spectrum, modes.system.total_weight
    values = spectrum.eigenvalues + np.reshape(shift, (-1, 1))
    is_present = (spectrum.eigenvalues > 0) & (values > 0)
    inverse = divide(np.sqrt(spectrum.eigenvalues), values, is_present)[..., None]
    inside, origin = np.sqrt(spectrum.energy), np.zeros(())
    if start is not None and isinstance(modes, Modes):
        inside, origin = modes.inside, modes.coordinates_of(start) * (inverse > 0)
    fitted = 1.0 if is_limit else plan.path.share(plan.stops)
    gaps, moves = inverse * inside - origin, fitted * inverse * inside - origin
    sizes = squared(gaps) @ weights
    wanted = divide((gaps.conj() * moves).real @ weights, sizes, sizes > 0)
    beyond_reach = energy(moves - wanted[..., None] * gaps, axis=1)
    return Aim(
        is_present * values / n_rows,
        is_present * spectrum.counts,
        sizes,
        wanted,
        plan.noise_squares() @ weights / n_rows,
        (plan.variance() + beyond_reach) @ weights,
        modes.transform.parseval,
        plan.path.penalties[0] / n_rows,
    )


def _undamped(aim: Aim, block_size: int) -> Array:
    """Return the μ of λ = 0, by Newton's method from above on the convex λ(μ)."""
    values, counts = aim.eigenvalues, aim.counts
    # A block that spans the rows has μ = 0. This much is as good, and keeps its log.
    least = 0.01 * np.where(values > 0, values, aim.frozen).min(axis=1) / block_size
    mu = np.maximum((counts * values).sum(axis=1) / block_size, least)
    while True:
        p = values / (values + mu[:, None])
        slope = block_size - (counts * p**2).sum(axis=1)
        kept = divide((counts * p * (1 - p)).sum(axis=1), slope, slope > 0)
        before, mu = mu, np.clip(mu * kept, least, mu)
        if not np.any(mu < 0.99 * before):
            return mu


def _errors(aim: Aim, steps: Steps, mu: Array, n_steps: float) -> Array:
    """Return the expected squared distances from the aim, for μ (frequencies, grid)."""
    ratio = aim.eigenvalues[:, None] / mu[..., None]
    decay = n_steps * np.log1p(ratio)
    # What the mean closes of the gap, and the share of the scatter that the result has.
    if steps.average:
        half = decay / 2
        # Series avoid differences of nearly equal numbers.
        is_long, safe = half > 1e-4, np.maximum(half, 1e-4)
        mean = -np.expm1(-safe) / safe
        gone = np.where(is_long, 1 - np.exp(-half) * mean, 1.5 * half)
        kept = np.where(is_long, 2 * (1 - mean) / safe - (1 - gone) ** 2, 8 / 3 * half)
    else:
        gone = -np.expm1(-decay)
        kept = gone * (2 - gone)
    errors = np.einsum("kgm,km->kg", (gone - aim.wanted[:, None]) ** 2, aim.sizes)
    if not steps.scatters:
        return errors
    p = ratio / (1 + ratio)
    room = 2 * steps.block_size - np.einsum("kgm,km->kg", p + p**2, aim.counts)
    scatter = np.einsum("kgm,km->kg", kept / (1 + ratio), aim.counts)
    return errors + aim.residual[:, None] * scatter / (mu * np.maximum(room, 1e-3))


def _best_after(aim: Aim, steps: Steps, undamped: Array, n_steps: int) -> Choice:
    """Search each frequency's μ, from no damping to a standstill."""
    frequencies, worth = np.arange(len(undamped)), n_steps * steps.pace
    low = np.zeros(len(undamped))
    high = top = np.log(np.maximum(worth * aim.frozen / undamped, 1))
    round_off = _ROUND_OFF * (aim.sizes * aim.wanted**2).sum(axis=1)
    for size in _GRIDS:
        spacing = (high - low) / (size - 1)
        logs = low[:, None] + spacing[:, None] * np.arange(size)
        errors = _errors(aim, steps, undamped[:, None] * np.exp(logs), worth)
        is_best = errors <= (errors.min(axis=1) + round_off)[:, None]
        lightest = frequencies, is_best.argmax(axis=1)
        best = logs[lightest]
        low, high = np.maximum(best - spacing, 0), np.minimum(best + spacing, top)
    # Where the plan sees only round-off, the steps must not fit it either.
    best = np.where(aim.counts.any(axis=1), best, top)
    mu = undamped * np.exp(best)
    if steps.peak is None:
        p = aim.eigenvalues / (aim.eigenvalues + mu[:, None])
        lam = mu * (steps.block_size - (aim.counts * p).sum(axis=1))
    else:
        lam = mu - steps.peak
    error = aim.parseval @ (errors[lightest] + aim.least_error + round_off)
    return Choice(np.maximum(lam * (best > 0), steps.least), n_steps, float(error))


def choose_damping(aim: Aim, steps: Steps, lengths: Sequence[int]) -> Choice:
    """Return the damping for the shortest run that is about as good as the longest.

    omega is left out, or the damping would offset it and a sweep would show nothing.
    """
    undamped = _undamped(aim, steps.block_size)
    if steps.peak is not None:
        undamped = np.maximum(undamped, steps.peak + steps.least)
    best = cache(lambda n_steps: _best_after(aim, steps, undamped, n_steps))
    enough = (1 + LEAST_GAIN) * best(lengths[-1]).error
    return best(
        lengths[bisect_left(lengths, True, key=lambda n: best(n).error <= enough)]
    )
