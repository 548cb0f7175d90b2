"""The spectral solver, from a system to its answer."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._common import Array, Threads
from .._goals import cap_warning, solved_squares
from .._progress import Log
from .._settings import Settings, check_coef
from ..systems import Factor, Products, System, squares_by_target
from ._bidiagonal import Projection
from ._convergence import converged_outcome
from ._equations import diagonal_shift, solve_equations
from ._modes import Modes
from ._path import Path
from ._plan import (
    Outcome,
    Plan,
    best_plan,
    default_plan,
    to_discrepancy,
    to_tolerance,
    to_validation,
    weights_notes,
)


class Answer(NamedTuple):
    """The coefficients, as (frequencies, n2, n4), and how the steps came to them."""

    x: Array
    reason: str
    convergence_warnings: list[str]
    plan: Plan | None = None  # If the steps followed the path.
    notes: tuple[str, ...] = ()
    resembles: Plan | None = None  # For a fit within bounds, the plan without them.


def spectral_answer(
    system: System,
    settings: Settings,
    log: Log,
    held_out: System | None = None,
    threads: Threads | None = None,
) -> Answer:
    """Take damped steps on all rows, and stop each frequency and target at its best.

    Every step is known in closed form from the spectrum of A, so none is carried out.
    """
    goal = solved_squares(squares_by_target(system), system, settings.tol)
    start = _start(system, settings)
    if isinstance(start, np.ndarray):
        system = system.less(start)
    if settings.seeks_limit and (settings.is_penalised or isinstance(system, Products)):
        return Answer(*solve_equations(system, settings, start, goal, log, threads))

    # The spectrum, the path and the stop. From products the spectrum is an estimate,
    # which is refined until the stop no longer moves.
    stop = partial(_stop_on_path, settings, start, goal)
    if isinstance(system, Factor):
        outcome = stop(Modes(system, is_exact=settings.seeks_limit, threads=threads))
    else:
        outcome = converged_outcome(system, settings, stop, goal, log)
    return _result(outcome, settings, held_out)


def _start(system: System, settings: Settings) -> Array | float:
    if settings.init is None:
        return 0.0
    transform, shape = system.transform, (system.n2, system.targets.shape[2])
    coef = check_coef(settings.init, "init", shape, transform)
    # A penalty pulls towards zero, wherever the steps begin.
    is_free = (settings.penalties(transform) == 0) & (not settings.debias)
    return np.where(is_free[:, None], transform.to_matrices(coef), 0)


def _stop_on_path(
    settings: Settings, start: Array | float, goal: Array, modes: Modes | Projection
) -> Outcome:
    """Lay the path out along these modes, and stop on it by the rule."""
    if settings.is_penalised:
        shift = diagonal_shift(
            settings, modes.transform, lambda: (modes.system, *modes.eigenvalue_range())
        )
        path = Path(modes.spectrum.eigenvalues, shift.values)
        plan = Plan(modes, path, np.full(modes.spectrum.rest.shape, path.last), start)
    elif isinstance(modes, Modes):
        plan = default_plan(modes, start)
    else:
        plan = best_plan(modes, start)
    if settings.stopping == "tol":
        return to_tolerance(plan, goal, settings.tol)
    if settings.stopping == "discrepancy":
        return to_discrepancy(plan, settings.deltas)
    return Outcome(plan, "tol" if plan.reaches(goal) else "gcv")


def _result(outcome: Outcome, settings: Settings, held_out: System | None) -> Answer:
    plan, reason, warning = outcome
    if held_out is not None:
        plan = to_validation(plan, held_out)
        reason = reason if reason == "max_iter" else "validation"
    if settings.max_iter is not None and plan.stops.max() > settings.max_iter:
        plan = plan._replace(stops=np.minimum(plan.stops, settings.max_iter))
        reason, warning = "max_iter", cap_warning(settings.max_iter)
    notes, tally = [], plan.modes.system.tally
    if reason == "gcv" and settings.weighting == "auto" and tally.weight != tally.rows:
        notes = weights_notes(plan)
    warnings = [warning] if warning else []
    return Answer(plan.answer(), reason, warnings, plan, tuple(notes))
