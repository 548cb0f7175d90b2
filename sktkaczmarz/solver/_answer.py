"""The answer that every engine returns, and the residuals by which it is judged."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from .._common import Array, energy
from ._settings import Progress
from .data import RowSystem, Samples
from .systems import Counted, System, free_weight

# A residual this far above the noise's is put down to chance.
DISCREPANCY_SLACK = 1.2
NO_BETTER = (
    "No solution fits better, because the system is noisy, so the result is the "
    "least-squares solution. Raise tol, or use stopping='auto'."
)


# What a fit aims at: exactly max_iter row steps, the minimiser that alpha or debias
# defines, or the point at which the stopping rule of that name is met.
Goal = Literal["steps", "minimiser", "tol", "gcv", "discrepancy", "validation"]
# The goals that are the solution of equations, and not the best of many steps.
LIMITS = "minimiser", "tol"


class Answer(NamedTuple):
    """What an engine found, for the channels and in the unit of weight that it saw."""

    x: Array  # The coefficients, as (frequencies, n2, n4).
    reason: str  # Why the steps ended.
    warnings: Sequence[str] = ()  # What makes the answer doubtful.
    notes: Sequence[str] = ()  # What the call may not have meant.
    n_iter: int = 0
    damping: Array | float = 0.0  # That of the last step, by frequency.
    lambda_scale: float = 0.0
    resembles: Array | None = None  # Each target's ridge penalty, if it is not alpha.
    progress: Progress | None = None  # What a warm start needs besides x.


def solved_squares(
    sizes: Array, system: System | Samples | RowSystem, tol: float
) -> Array:
    """Return the squared residual at which each target counts as solved.

    `sizes` holds the targets' squared norms. Each is judged in its own units, except
    for one that is zero, or round-off beside the mean that was removed from it.
    """
    if system.means is not None:
        floor = 1e-28 * system.total_weight * energy(system.means.B, axis=1)
        sizes = sizes * (sizes > floor)
    else:
        floor = np.zeros(())
    sizes = np.where(sizes > 0, sizes, sizes.max())
    return np.maximum(max(tol, system.round_off / 20) ** 2 * sizes, floor)


def tolerance_warning(squares: Array, goal: Array, tol: float) -> str | None:
    """Return a warning if least squares leaves some target short of its goal."""
    if np.all(squares <= goal):
        return None
    return f"tol={tol:g} was not reached: {shortfall(squares, goal)}. {NO_BETTER}"


def cap_warning(max_iter: int) -> str:
    """Return the warning for a spectral fit that the caller's cap has ended."""
    return (
        f"The fit had not converged when max_iter={max_iter} ended it. Raise max_iter, "
        "or leave it out."
    )


def shortfall(squares: Array, goal: Array) -> str:
    """Say how far the worst target is from its goal."""
    ratio = np.sqrt(np.max(squares / np.maximum(goal, 1e-300)))
    return f"the residual is {ratio:.3g} times too large"


def noise_residual(
    system: System | Counted, level: tuple[float, float], x: Array
) -> float:
    """Return the residual that noise alone causes at x.

    An empty row is not a measurement, so it adds its own residual and no noise.
    """
    transform = system.transform
    per_row = level[0] ** 2 * energy(x) + level[1] ** 2 * x.shape[2]
    noise = free_weight(system) * transform.energy_gain * per_row @ transform.parseval
    empty = np.sum(transform.parseval[:, None] * system.tally.empty_squares)
    return math.sqrt(noise + empty)


def discrepancy_warning(reached: float, expected: float) -> str | None:
    """Return a warning if the residual stayed well above that of the noise."""
    if reached <= DISCREPANCY_SLACK * expected:
        return None
    return (
        f"stopping='discrepancy' never reached the residual of {expected:.3g} that "
        f"noise_level implies, but only {reached:.3g}. The result is therefore that of "
        "stopping='auto'. Raise noise_level, or use stopping='auto'."
    )


def repeats_note(system: System) -> str:
    """Return the warning for whole weights whose other reading gives another fit."""
    return (
        "sample_weight holds whole numbers, which are read as repeat counts. The "
        f"{system.tally.rows:,} rows therefore stand for many more samples, and the "
        "coefficients are shrunk clearly less than they would be otherwise. If the "
        "rows really occurred that often, set weighting='frequency'. If each row is "
        "one measurement, such as an average or a photon count, set "
        "weighting='precision' or pass sample_weight / sample_weight.max()."
    )
