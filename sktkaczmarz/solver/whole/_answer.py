"""The answer without bounds that the settings ask for, from a factor or products."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._common import Array, Threads, Transform, divide
from .._goals import cap_complaint, solved_squares, tolerance_complaint
from .._settings import Settings, check_coef
from ..sources import Products
from ._ambiguity import weights_notes
from ._conjugate import MOST_PASSES, solve_normal
from ._default import best_plan, default_plan
from ._factor import Factor
from ._log import Log
from ._modes import Modes
from ._path import Path
from ._plan import Plan
from ._projection import Projection
from ._rules import Outcome, to_discrepancy, to_tolerance, to_validation
from ._settle import settled_outcome, settled_range
from ._shift import diagonal_shift

System = Factor | Products


class Answer(NamedTuple):
    """x as slices, why the steps ended, and the plan if they followed the path."""

    x: Array
    reason: str
    complaints: list[str]
    plan: Plan | None = None
    notes: tuple[str, ...] = ()
    resembles: Plan | None = None  # For a fit within bounds, the plan without them.


def _present(*texts: str | None) -> list[str]:
    return [text for text in texts if text]


def strength_range(
    system: System, transform: Transform, settings: Settings
) -> tuple[System, Array, Array]:
    """Return the system, with the extreme eigenvalues of A* A at each frequency."""
    if isinstance(system, Products):
        return system, *settled_range(system, settings)
    return system, *Modes(system, transform, is_exact=True).strength_range()


def least_squares_of(system: System, transform: Transform) -> Array:
    """Return the least-squares solution of least norm, as slices."""
    if isinstance(system, Factor):
        return Modes(system, transform, is_exact=True).solution()
    x, end = solve_normal(system, np.zeros((1, 1)), 1e-11, Log(transform))
    if end == "max_iter":
        warnings.warn(
            f"Least squares was not reached in {MOST_PASSES:,} products, since the "
            "system is very ill-conditioned. Errors measured from it are inexact.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return x


def _start(system: System, transform: Transform, settings: Settings, n4: int) -> Any:
    if settings.init is None:
        return 0.0
    coef = check_coef(settings.init, "init", (system.n2, n4), transform)
    # A penalty pulls towards zero, wherever the steps begin.
    is_free = (settings.penalties(transform) == 0) & (not settings.debias)
    return transform.to_slices(coef) * is_free[:, None]


def _limit_shift(
    settings: Settings, transform: Transform, survey: Callable[[], Any]
) -> tuple[Array, str | None]:
    """Return the shift by frequency and target, and any warning about it."""
    if not settings.debias:
        return settings.penalties(transform), None
    shift = diagonal_shift(settings, transform, survey)
    return shift.values[:, None], shift.warning


def _limit_by_factor(modes: Modes, settings: Settings, start: Any, log: Log) -> Answer:
    """Solve the shifted normal equations, which counts as one step."""
    factor, transform = modes.system, modes.transform
    shift, warning = _limit_shift(
        settings, transform, lambda: (factor, *modes.strength_range())
    )
    strength = modes.spectrum.strength[..., None]
    x = modes.solution(divide(strength, strength + shift[:, None], strength > 0))
    for point in (0 * x, x):
        squares = transform.parseval @ factor.squared_residual(point)
        log.step(float(np.sqrt(squares.sum())), start + point)
    return Answer(start + x, "tol", _present(warning))


def _limit_by_products(
    system: Products, settings: Settings, start: Any, goal: Array, log: Log
) -> Answer:
    survey = partial(strength_range, system, system.transform, settings)
    shift, warning = _limit_shift(settings, system.transform, survey)
    solve = partial(solve_normal, system, shift, max_iter=settings.max_iter)
    if settings.is_penalised:
        x, end = solve(settings.tol, log, start)
        reason, complaint = end.replace("least_squares", "tol"), None
    else:
        # The equations must hold well beyond tol before tol is called out of reach.
        x, reason = solve(1e-12, log, start, goal)
        missed = system.transform.parseval @ system.squared_residual(x - start)
        complaint = tolerance_complaint(missed, goal, settings.tol)
    if reason == "max_iter" and settings.max_iter is not None:
        complaint = cap_complaint(settings.max_iter)
    elif reason == "max_iter":
        complaint = (
            f"tol={settings.tol:g} was not reached in {MOST_PASSES:,} products with X, "
            "because the system is very ill-conditioned. Raise alpha or tol, or use "
            "stopping='auto' without alpha."
        )
    return Answer(x, reason, _present(warning, complaint))


def _under_rule(
    settings: Settings, start: Any, goal: Array, modes: Modes | Projection
) -> Outcome:
    if settings.is_penalised:
        shift = diagonal_shift(
            settings, modes.transform, lambda: (modes.system, *modes.strength_range())
        )
        path = Path(modes.spectrum.strength, shift.values)
        plan = Plan(modes, path, np.full(modes.spectrum.rest.shape, path.last), start)
    elif isinstance(modes, Modes):
        plan = default_plan(modes, start)
    else:
        plan = best_plan(modes, start)
    if settings.stopping == "tol":
        return to_tolerance(plan, goal, settings.tol)
    if settings.stopping == "discrepancy":
        return to_discrepancy(plan, settings.noise_level)
    return Outcome(plan, "tol" if plan.reaches(goal) else "gcv")


def free_answer(
    system: System,
    transform: Transform,
    settings: Settings,
    log: Log,
    held_out: System | None = None,
    threads: Threads | None = None,
) -> Answer:
    """Take whole-system steps until each frequency of each target is at its best."""
    sizes = transform.parseval @ system.target_squares()
    goal = solved_squares(sizes, system, settings.tol)
    start = _start(system, transform, settings, len(sizes))
    rest = system if settings.init is None else system.less(start)
    rule = partial(_under_rule, settings, start, goal)
    if isinstance(rest, Factor):
        modes = Modes(rest, transform, settings.seeks_limit, threads=threads)
        if settings.seeks_limit and settings.is_penalised:
            return _limit_by_factor(modes, settings, start, log)
        outcome = rule(modes)
    elif settings.seeks_limit:
        return _limit_by_products(rest, settings, start, goal, log)
    else:
        outcome = settled_outcome(rest, settings, rule, goal, log)
    plan, reason, complaint = outcome
    if held_out is not None:
        plan = to_validation(plan, held_out)
        reason = reason if reason == "max_iter" else "validation"
    if settings.max_iter is not None and plan.stops.max() > settings.max_iter:
        plan = plan._replace(stops=np.minimum(plan.stops, settings.max_iter))
        reason, complaint = "max_iter", cap_complaint(settings.max_iter)
    notes = (
        weights_notes(plan) if reason == "gcv" and settings.weighting == "auto" else []
    )
    return Answer(plan.answer(), reason, _present(complaint), plan, tuple(notes))
