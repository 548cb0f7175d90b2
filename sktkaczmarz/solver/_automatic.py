"""Automatic mode: how a fit proceeds when max_iter is left out."""

from typing import NamedTuple

import numpy as np

from ..algebra._checks import Array
from ._anchored import LocalAnchoredStepper, Pace
from ._criteria import CrossValidation, Discrepancy, Validation
from ._damping import Damping
from ._dispatch import step_cost
from ._history import History
from ._loop import Run
from ._probes import ChannelProbes, Probes, choose_probes
from ._selection import RowSequence
from ._settings import Settings, generator
from ._shift import Shift, diagonal_shift
from ._steppers import PlainStepper, Stepper
from ._stopping import Opening, Rule, Tolerance
from ._system import LocalSystem, System

# A small system that will not converge is given a few seconds' worth of multiply-adds.
_WORK_BUDGET = 10_000_000_000
_MANY_ROWS = 2000


class Problem(NamedTuple):
    """What one run needs besides its rows."""

    settings: Settings
    start: Array
    damping: Damping
    shift: Shift
    held_out: System | None = None

    @property
    def searches(self) -> bool:
        """Tell whether the stopping rule looks for the best point along the way."""
        settings = self.settings
        if settings.stopping == "auto":
            return settings.max_iter is None and not settings.is_penalised
        return settings.stopping != "tol"

    def rule(self, probes: Probes) -> Rule:
        """Return the stopping rule."""
        settings = self.settings
        is_capped = settings.max_iter is not None
        if is_capped and settings.stopping == "auto":
            return Rule()
        if not self.searches:
            return Tolerance(probes.system, settings.tol, self.shift, is_capped)
        if self.held_out is not None:
            return Validation(probes, settings, self.held_out)
        if settings.stopping == "discrepancy":
            return Discrepancy(probes, settings)
        return CrossValidation(probes, settings)

    def probes(self, system: System) -> Probes:
        """Return the probes that the stopping rule needs."""
        if not self.searches:
            return Probes(system)
        return choose_probes(system, generator(self.settings.random_state, "probes"))

    def pace(self, system: System) -> Pace:
        """Return short first stages for a search, and useful ones otherwise."""
        if not self.searches:
            return Pace(max(4 * system.n2, system.n_rows // 4, 32), 0.3, 1)
        growth = 1.0 if system.n_rows > max(_MANY_ROWS, 4 * system.n2) else 0.3
        return Pace(0.2, growth, 16 if self.damping.is_free else 4)


def step_budget(system: System) -> int:
    """Return the most steps that automatic mode takes, so that it always ends."""
    n_columns = system.n4 + min(system.n2, 8)
    affordable = _WORK_BUDGET // (1000 + step_cost(system.planes, system.n2, n_columns))
    return max(affordable, 30 * system.n_rows, 1000 * min(system.n2, system.n_rows))


def run_automatic(
    system: LocalSystem, problem: Problem, run: Run
) -> tuple[Stepper, Rule]:
    """Solve with anchored steps, after plain ones if the system is tall."""
    settings, start = problem.settings, problem.start
    rng = generator(settings.random_state, "rows")
    rows = RowSequence(system, settings.selection, rng)
    probes, pace, horizon = None, problem.pace(system), 0.0
    if (
        system.n_rows >= max(16 * system.n2, _MANY_ROWS)
        and settings.stopping in ("auto", "gcv", "tol")
        and not settings.is_penalised
    ):
        witness = ChannelProbes(system, generator(settings.random_state, "witness"), 1)
        stage = max(2 * system.n2, 64)
        opener = PlainStepper(
            system,
            witness.attach(start),
            rows,
            problem.damping,
            least_stage=stage,
            growth=0.1,
        )
        opening = Opening(witness, settings.tol)
        run.drive(opener, opening)
        if opening.reason == "tol" or run.was_stopped:
            return opener, opening
        # Otherwise start again: plain steps leave noise in the weak directions.
        if opening.has_converged:
            start, probes, horizon = (
                opening.answer(opener),
                Probes(system),
                opener.horizon,
            )
            # A stage of T steps cuts the excess loss by about n2 / T. Two of these
            # bring it from the noise floor to well below that of least squares.
            pace = Pace(2.2 * np.sqrt(system.n_rows * system.n2), 0.3, 1)
    probes = probes or problem.probes(system)
    stepper = LocalAnchoredStepper(
        probes.system,
        probes.attach(start),
        problem.damping,
        problem.shift.values,
        pace,
        settings.average,
        step_budget(system),
    )
    stepper.use(rows)
    stepper.horizon = horizon
    rule = problem.rule(probes)
    run.drive(stepper, rule)
    return stepper, rule


def pilot(
    system: LocalSystem, seed: int, at_most: float = np.inf
) -> tuple[Array, float]:
    """Make a quiet default fit. Return its iterate and the undamped steps it needed."""
    settings = Settings(random_state=seed, average=True)
    problem = Problem(
        settings,
        system.zeros(system.n4),
        Damping(system, settings),
        diagonal_shift(system, settings),
    )
    run = Run(History(system), int(min(at_most, step_budget(system))))
    stepper, rule = run_automatic(system, problem, run)
    horizon = rule.useful_horizon() if isinstance(rule, CrossValidation) else np.inf
    return rule.answer(stepper), horizon
