"""The rules that look at the iterate from time to time, and say when to stop.

Each returns one iterate that it was shown, whole. With `average`, it is shown running
means in their place.
"""

import math

import numpy as np

from ..._common import Array, energy
from .._report import LIMITS, NO_BETTER, Goal, noise_residual, shortfall, solved_squares
from .._settings import Settings
from ..data import RowSystem
from ..spectral import Shift
from ..systems import Counted, squares_by_target
from ._damping import LEAST_GAIN, given_damping
from ._reference import FAR, SpectralReference

# Above this size a full pass is worth avoiding. It changes only the time.
_LARGE_SIZE = 2**22
# A run has stalled once its least error has not fallen by LEAST_GAIN over the last
# PATIENCE-fold growth of its steps. A running mean improves for ever, so some gain must
# count as too small. Fitted (benchmark: damped_row_steps).
PATIENCE = 6
# Past the length for which an automatic damping was chosen, little is left to gain, so
# one doubling is enough. Six would make fits up to three times as long, and no better.
_PLANNED_PATIENCE = 2


class Rule:
    """Never stops a run early."""

    reason = "max_iter"

    def is_met(self, x: Array, step: int, estimate: Array | None) -> bool:
        """Tell whether to stop, given the squared residuals that the last steps saw."""
        return False

    def answer(self, x: Array) -> Array:
        """Return the best iterate seen, given the last."""
        return x

    def warnings(self, step: int) -> list[str]:
        """Return warnings about the answer."""
        return []


def residuals_by_target(system: RowSystem, x: Array) -> Array:
    """Return each target's squared residual over all rows."""
    return system.evaluate(x, with_gradient=False)[0] @ system.planes.transform.parseval


def _is_worth_a_pass(system: RowSystem, estimate: Array | None, solved: Array) -> bool:
    is_small = system.n_rows * system.span * system.planes.count <= _LARGE_SIZE
    return is_small or (estimate is not None and bool(np.all(estimate <= 1e4 * solved)))


class Tolerance(Rule):
    """Stops when the system, or with a shift its normal equations, is solved to tol."""

    def __init__(
        self,
        system: RowSystem,
        settings: Settings,
        shift: Shift,
        reference: SpectralReference,
    ) -> None:
        self._system, self._settings, self._shift = system, settings, shift
        self._solved = solved_squares(system.target_sizes, system, settings.tol)
        self._reference, self._is_shifted = reference, bool(shift.values.any())
        self._best: Array | None = None
        self._least_miss, self._shortfall = np.inf, ""
        if self._is_shifted:
            zeros = system.planes.zeros(system.n4, system.n2)
            self._at_zero = self._lengths(system.evaluate(zeros)[1])

    def _lengths(self, columns: Array) -> Array:
        return np.sqrt(self._system.planes.inner(columns, columns).sum(axis=0))

    def is_met(self, x: Array, step: int, estimate: Array | None) -> bool:
        system, planes, tol = self._system, self._system.planes, self._settings.tol
        if not (self._is_shifted or _is_worth_a_pass(system, estimate, self._solved)):
            self._best = None
            return False
        squares, gradient = system.evaluate(x)
        squares = squares @ planes.transform.parseval
        total_energy = system.total_weight * system.survey().mean_energy
        descent = self._lengths(gradient - planes.spread(self._shift.values) * x)
        descent[total_energy == 0] = 0
        round_off = 1e-14 * np.sqrt(total_energy * system.target_sizes.sum())
        if self._is_shifted:
            # A small gradient alone can hide a large error along a weak direction.
            certain = 1e-3 * self._shift.curvature * self._lengths(x)
            wanted = np.minimum(tol * self._at_zero, certain)
            is_solved = np.all(descent <= np.maximum(wanted, round_off))
            miss = math.hypot(*descent) / max(math.hypot(*self._at_zero), 1e-300)
            words = f"the relative residual is {miss:.2g}"
        else:
            is_solved, miss = np.all(squares <= self._solved), squares.sum()
            words = shortfall(squares, self._solved)
        if is_solved or self._best is None or miss <= self._least_miss:
            self._best, self._least_miss, self._shortfall = x.copy(), miss, words
        if is_solved:
            self.reason = "tol"
        elif np.all(descent <= 100 * round_off) and not self._is_shifted:
            self.reason = "least_squares"
        return self.reason != "max_iter"

    def answer(self, x: Array) -> Array:
        return x if self._best is None else self._best

    def warnings(self, step: int) -> list[str]:
        if self.reason == "tol":
            return []
        missed = f"tol={self._settings.tol:g} was not reached in {step} steps"
        if self._best is not None:
            missed += f": {self._shortfall}"
        if self.reason == "least_squares":
            return [f"{missed}. {NO_BETTER}"]
        if self._settings.max_iter is not None:
            return [
                f"{missed}. Raise max_iter or tol. If the system is noisy, use "
                "solver='spectral', because row steps do not converge on such a system."
            ]
        return [f"{missed}. {self._reference.advice()}"]


def as_matrices(system: RowSystem, x: Array) -> Array:
    """Return an iterate of row steps as (frequencies, n2, n4)."""
    return system.planes.to_matrices(x).swapaxes(1, 2)


def _gain(errors: list[tuple[int, float]], growth: float) -> float:
    """Return the fall in the least log error over the last `growth`-fold of steps.

    `errors` holds each step that was checked, and its log error.
    """
    earlier = [error for step, error in errors if step <= errors[-1][0] / growth]
    return min(earlier, default=np.inf) - min(error for _, error in errors)


class Discrepancy(Rule):
    """Stops once the residual is no larger than noise alone would make it (Morozov).

    If that never happens the result is the last iterate. A run that has stalled is
    given up after `least` steps.
    """

    def __init__(self, system: RowSystem, settings: Settings, least: float) -> None:
        self._system, self._settings, self._least = system, settings, least
        tally = system.count().read_as("precision")  # The intercept takes one row.
        self._counted = Counted(tally, system.n2, system.means, system.transform)
        self._errors: list[tuple[int, float]] = []
        self._residual = self._level = np.inf

    def is_met(self, x: Array, step: int, estimate: Array | None) -> bool:
        system, settings = self._system, self._settings
        if settings.bounds and not step:  # The start may lie outside them.
            return False
        self._residual = float(np.sqrt(residuals_by_target(system, x).sum()))
        self._level = noise_residual(
            self._counted, settings.deltas, as_matrices(system, x)
        )
        if self._residual <= self._level:
            self.reason = "discrepancy"
            return True
        self._errors.append((step, math.log(self._residual - self._level)))
        return step > self._least and _gain(self._errors, PATIENCE) < LEAST_GAIN

    def warnings(self, step: int) -> list[str]:
        if self.reason == "discrepancy":
            return []
        return [
            f"stopping='discrepancy' was not met in {step:,} steps: noise_level "
            f"implies a residual of {self._level:.3g}, and the last iterate has "
            f"{self._residual:.3g}. Raise noise_level or max_iter. If the residual "
            "fluctuates from step to step, add damping or set average=True."
        ]


class LeastError(Rule):
    """Keeps the iterate with the least error, and stops once that has stalled.

    Under "validation" the error is the residual on the held-out rows. Under "gcv" it
    is estimated from the spectrum: the distance from the spectral solver's answer adds
    to the error that noise leaves in that answer. Targets count by the logarithms of
    their errors, so their units do not matter. A lack of progress means nothing before
    `least` steps, and is judged over a `patience`-fold growth of the steps.
    """

    def __init__(
        self,
        system: RowSystem,
        settings: Settings,
        goal: Goal,
        reference: SpectralReference,
        least: float,
        patience: float,
    ) -> None:
        self._system, self._settings, self._reference = system, settings, reference
        self._solved = solved_squares(system.target_sizes, system, settings.tol)
        self._is_solvable = reference.answer.reason == "tol"
        self._name, self._patience = goal, patience
        self._least, self._errors = least, [(0, np.inf)]
        self._best = system.planes.zeros(system.n4, system.n2)

    def _errors_of(self, x: Array) -> tuple[Array, bool]:
        """Return each target's squared error, and whether it is as low as it can be."""
        reference, parseval = self._reference, self._system.planes.transform.parseval
        matrices = as_matrices(self._system, x)
        if reference.held_out is not None:
            return squares_by_target(reference.held_out, matrices), False
        missed, variance = (
            parseval @ energy(matrices - reference.answer.x, 1),
            reference.variance,
        )
        excess = np.mean(missed / (variance + 1e-9 * missed + 1e-300))
        return missed + variance, bool(excess <= LEAST_GAIN)

    def is_met(self, x: Array, step: int, estimate: Array | None) -> bool:
        system = self._system
        if self._settings.bounds and not step:  # The start may lie outside them.
            return False
        if (
            self._is_solvable
            and _is_worth_a_pass(system, estimate, self._solved)
            and np.all(residuals_by_target(system, x) <= self._solved)
        ):
            self._best, self.reason = x, "tol"
            return True
        squares, has_arrived = self._errors_of(x)
        error = float(np.log(squares + 1e-300).mean())
        if error <= min(error for _, error in self._errors):
            self._best = x.copy()
        self._errors.append((step, error))
        gain = _gain(self._errors, self._patience)
        has_stalled = step > self._least and gain < LEAST_GAIN
        # On a consistent system, go on after a stall: a row that is rarely drawn can
        # cause one, and tol will still be reached.
        if (has_arrived or has_stalled) and not self._is_solvable:
            self.reason = self._name
        return self.reason != "max_iter"

    def answer(self, x: Array) -> Array:
        return self._best

    def warnings(self, step: int) -> list[str]:
        if self.reason == "tol":
            return []
        if not self._reference.is_far(as_matrices(self._system, self._best)):
            return []
        is_capped = self._settings.max_iter is not None and self.reason == "max_iter"
        if is_capped and _gain(self._errors, 2) > 5 * LEAST_GAIN:
            return [
                f"Under stopping={self._name!r}, the fit was still improving when it "
                f"reached the limit of {step} steps. Raise max_iter, or lower the "
                "damping."
            ]
        return [f"{FAR} {self._reference.advice()}"]


def _steps_worth(n_plain: float, omega: Array | float) -> float:
    """Return how many relaxed steps go as far as this many with an omega of one."""
    schedule = np.atleast_1d(omega)
    gone = np.append(0, np.cumsum(schedule))
    step = min(int(np.searchsorted(gone, n_plain, "right")), len(schedule)) - 1
    return step + (n_plain - gone[step]) / schedule[step]


def stopping_rule(
    system: RowSystem,
    settings: Settings,
    goal: Goal,
    shift: Shift,
    reference: SpectralReference,
    planned: int,
    budget: int,
) -> Rule:
    """Return the rule that ends at the goal.

    An automatic damping suits `planned` steps. `budget` is the cap without max_iter.
    """
    if goal == "steps":
        return Rule()
    if goal in LIMITS:
        return Tolerance(system, settings, shift, reference)
    damping = given_damping(system, settings)
    mean_energy = system.survey().mean_energy.sum()
    slowdown = 1 + damping.sum() / mean_energy if mean_energy else 1
    sweep = min(system.n2, system.n_rows) * slowdown / settings.block_size
    least = _steps_worth(max(2 * PATIENCE * sweep, planned), settings.omega)
    if goal != "discrepancy":
        patience = _PLANNED_PATIENCE if planned else PATIENCE
        return LeastError(system, settings, goal, reference, least, patience)
    # A cap is used up before the rule is called out of reach, unless it is huge.
    return Discrepancy(
        system, settings, max(least, budget) if settings.max_iter else least
    )
