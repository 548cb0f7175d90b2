"""Fits within bounds: projected gradient steps that stop by themselves."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._common import Array, Threads, divide
from .._goals import cap_warning, discrepancy_warning, noise_residual, solved_squares
from .._progress import Log
from .._settings import Bounds, Settings, check_bounds, check_coef
from ..spectral import MOST_PASSES, Answer, Plan, spectral_answer
from ..systems import (
    Factor,
    Products,
    System,
    free_rows,
    free_weight,
    has_unequal_units,
    squares_by_target,
    with_weighting,
)
from ._loop import descend
from ._minimiser import bounded_minimiser
from ._twins import Minima, Twins

_MOST_STEPS = 2000
# The steps end once they have grown by _PATIENCE, and by _GRACE more, since the score
# last fell by _GAIN.
_PATIENCE, _GRACE, _GAIN = 1.2, 5, 1e-3
# They go on while such a stretch leaves less than this share of the residual, because
# far above the noise the score may rise for a time. A residual that the noise level
# names is worth a much slower fall.
_FALL, _FALL_TO_GOAL = 0.8, 0.99
# A fit is unfinished if the second half of all steps gained this much in log score.
_UNFINISHED = 0.1
_STILL_IMPROVING = (
    f"The fit within bounds was still improving after {_MOST_STEPS:,} steps, because "
    "the system is ill-conditioned and has little noise. Use stopping='tol', or set "
    "alpha."
)


# Rows are held out if there are this many, since with fewer the choice would be mostly
# chance. With _MOST_HEIGHT rows for each channel, even least squares hardly overfits.
_LEAST_ROWS, _MOST_HEIGHT = 1000, 20


def _has_stalled(residuals: list[float], last_gain: int, name: str) -> bool:
    """Tell whether neither the score nor the residual has fallen for a while."""
    k, fall = len(residuals) - 1, _FALL_TO_GOAL if name == "discrepancy" else _FALL
    is_falling = residuals[k] < fall * residuals[int(k / _PATIENCE)]
    return k > _PATIENCE * last_gain + _GRACE and not is_falling


def _search(
    system: System,
    settings: Settings,
    twins: Twins,
    steps: Iterator[tuple[Array, Array]],
    least: float,
    log: Log,
    held_out: System | None,
) -> Answer:
    """Keep each target's best step, by cross-validation or by the named rule."""
    transform, n4 = system.transform, system.targets.shape[2]
    goal = solved_squares(squares_by_target(system), system, settings.tol)
    n = free_rows(system) * transform.n3
    name = "gcv" if settings.stopping == "auto" else settings.stopping
    minima = Minima(np.zeros((system.n2, n4, transform.n3)))
    record = np.full(n4, np.inf)
    last_gain, warning, lows, residuals = 0, None, [], []
    for k, (coef, missed) in enumerate(steps):
        squares = transform.parseval @ system.squares_of(missed[..., :n4])
        x, residual = transform.to_matrices(coef[:, :n4]), float(np.sqrt(squares.sum()))
        if log.step(residual, x) or np.all(squares <= goal):
            return Answer(x, "tol", [])
        if name == "discrepancy":
            level = noise_residual(free_weight(system), transform, settings.deltas, x)
            if residual <= level:
                return Answer(x, name, [])
            warning = discrepancy_warning(residual, level)
        freedom = twins.freedom(missed)
        scores = twins.scores(coef, missed, freedom)
        if held_out is not None:
            scores[0] = squares_by_target(held_out, x)
        minima.add(k, scores, coef[:, :n4])
        lows.append(np.log(minima.lowest[0] + 1e-300).mean())
        is_record = scores[0] < (1 - _GAIN * freedom.clip(0, n) / (n or 1)) * record
        if is_record.any():
            record, last_gain = np.where(is_record, scores[0], record), k
        residuals.append(residual)
        # Gains by the formula do not count once the held-out minimum is long past.
        last = min(last_gain, 2 * minima.steps.max())
        if k > least and _has_stalled(residuals, last, name):
            break
        if k == settings.max_iter:
            name, warning = "max_iter", cap_warning(k)
            break
        if k == _MOST_STEPS and settings.max_iter is None:
            if lows[k // 2] - lows[k] > _UNFINISHED and 2 * minima.steps.max() > k:
                name, warning = "max_iter", _STILL_IMPROVING
            break
    best = transform.to_matrices(minima.coef())
    return Answer(best, name, [warning] if warning else [])


def _minimise(
    system: System,
    penalty: Array,
    bounds: Bounds,
    start: Array,
    settings: Settings,
    log: Log,
    reason: str,
) -> Answer:
    limit = settings.max_iter or MOST_PASSES
    x, is_reached = bounded_minimiser(
        system, penalty, bounds, start, settings.tol, limit, log
    )
    if is_reached:
        return Answer(x, reason, [])
    if settings.max_iter is not None:
        return Answer(x, "max_iter", [cap_warning(limit)])
    warning = (
        f"The minimiser within bounds was not reached in {MOST_PASSES:,} steps, "
        "because the system is very ill-conditioned. Raise alpha or tol."
    )
    return Answer(x, "max_iter", [warning])


def _steps_to_match(plan: Plan) -> float:
    """Return how many gradient steps go as far as the plan does, without bounds."""
    eigenvalues = plan.modes.spectrum.eigenvalues
    if not eigenvalues.any():
        return np.inf
    weakest = max(plan.penalties().min(), eigenvalues[eigenvalues > 0].min())
    return 2 * np.sqrt(eigenvalues.max() / weakest)


def bounded_answer(
    system: System,
    settings: Settings,
    log: Log,
    held_out: System | None,
    threads: Threads | None,
    rows: Callable[[], Products] | None,
) -> Answer:
    """Return the answer within the bounds of the settings.

    `rows` gives the rows behind a factor, if they can be read again.
    """
    transform, shape = system.transform, (system.n2, system.targets.shape[2])
    bounds = check_bounds(settings, shape, transform)
    assert bounds is not None
    start = np.zeros(bounds[0].shape)
    if settings.init is not None:
        start = check_coef(settings.init, "init", shape, transform)
    if settings.seeks_limit:
        alpha = settings.penalties(transform)[:, None]
        return _minimise(system, alpha, bounds, start, settings, log, "tol")
    unbounded = replace(settings, bounds=None)
    free = spectral_answer(system, unbounded, Log(transform), held_out, threads)
    coef, plan = transform.from_matrices(free.x), free.plan
    assert plan is not None
    if np.all((bounds[0] <= coef) & (coef <= bounds[1])):
        return free
    if plan.modes.units is not None and not has_unequal_units(plan.modes.units):
        plan = plan.plain or plan
    units = np.ones(system.n2) if plan.modes.units is None else plan.modes.units
    least = _steps_to_match(plan)
    holds_out = (
        settings.stopping in ("auto", "gcv")
        and _LEAST_ROWS <= system.tally.rows <= _MOST_HEIGHT * system.n2
        and (isinstance(system, Products) or rows is not None)
    )
    if least <= _MOST_STEPS / 2 or (holds_out and least < np.inf):
        stepped = system
        if holds_out and rows is not None and isinstance(system, Factor):
            stepped = with_weighting(rows(), settings.weighting)
        start = start.clip(*bounds)
        n_nudged = 2 if shape[1] == 1 else 1  # Four columns cost no more than three.
        twins = Twins(stepped, start, settings.probe_seed, n_nudged, holds_out)
        low, high = map(twins.tile, bounds)
        # From products, the largest eigenvalue may be underestimated.
        largest = 1.05 * plan.modes.spectrum.eigenvalues.max()
        step = divide(1.0, largest * units**2, units > 0)[:, None, None]
        clip = partial(np.clip, a_min=low, a_max=high)
        steps = descend(twins.gradient, clip, step, twins.tile(start))
        patience = min(least, _MOST_STEPS / 2)
        answer = _search(stepped, settings, twins, steps, patience, log, held_out)
        if least == patience or answer.convergence_warnings != [_STILL_IMPROVING]:
            return answer._replace(notes=free.notes, resembles=free.plan)
    # Too ill-conditioned for gradient steps. Ridge with the same reach stands in.
    penalty = plan.penalties()[:, None] * units[:, None] ** 2
    reason = "gcv" if free.reason in ("tol", "max_iter") else free.reason
    answer = _minimise(system, penalty, bounds, coef, settings, log, reason)
    if settings.max_iter is not None and free.reason == "max_iter":
        answer = free._replace(x=answer.x, plan=None)
    return answer._replace(notes=free.notes, resembles=free.plan)
