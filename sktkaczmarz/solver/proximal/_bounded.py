"""Fits within bounds: projected gradient steps that stop by themselves."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._common import Array, Threads, divide, energy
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
from ._levelling import Levelling, capped_rows, levelling, row_squares, unchanged
from ._loop import Steps, descend, step_length
from ._minimiser import bounded_minimiser
from ._twins import Minima, Twins

MOST_STEPS = 2000
# The steps end once they have grown by _PATIENCE, and by _GRACE more, since the score
# last fell by _GAIN.
_PATIENCE, _GRACE, _GAIN = 1.2, 5, 1e-3
# They go on while such a stretch leaves less than this share of the residual, because
# with few rows the score may rise for a time, far above the noise. A residual that the
# noise level names is worth a slower fall.
_FALL, _FALL_TO_GOAL = 0.93, 0.99
# Without a penalty, errors of the model roughen the coefficients well before held-out
# rows show it. The caution against that is larger for few rows, which show it least.
_CAUTION, _FOR_FEW_ROWS = 0.1, 8.0
# A fit is unfinished if the second half of all steps gained this much in log score.
_UNFINISHED = 0.1
_STILL_IMPROVING = (
    f"The fit within bounds was still improving after {MOST_STEPS:,} steps, because "
    "the system is ill-conditioned and has little noise. Use stopping='tol', or set "
    "alpha."
)

# Levelling spares directions up to this many times the weakest eigenvalue that counts.
_SPARED = 300.0
# With this many rows for each channel, even least squares hardly overfits.
_MOST_HEIGHT = 20
# Runs that are held out need this many rows to tell more than the formula does. Below
# _MANY_ROWS, a fit should not depend on their order unless that has a meaning.
_LEAST_ROWS, _MANY_ROWS = 120, 1000


class _Gains:
    """Follows the score and the residual, and tells when neither falls any more.

    The momentum takes `least_steps` to reach the weakest directions. They count from
    the start, and again from the first restart after the last gain.
    """

    def __init__(self, n_targets: int, least_steps: float) -> None:
        self._record, self._least_steps = np.full(n_targets, np.inf), least_steps
        self._last = self._restart = 0
        self._lows: list[float] = []
        self._residuals: list[float] = []

    def add(self, scores: Array, least_gain: Array, residual: float) -> None:
        """Take note of the next step. A smaller share than `least_gain` is no gain."""
        is_record = scores < (1 - least_gain) * self._record
        if is_record.any():
            self._record = np.where(is_record, scores, self._record)
            self._last = len(self._lows)
        has_risen = bool(self._residuals) and residual > self._residuals[-1]
        if has_risen and self._restart <= self._last:
            self._restart = len(self._lows)
        self._lows.append(np.log(self._record + 1e-300).mean())
        self._residuals.append(residual)

    def have_ended(self, minima: Minima, fall: float) -> bool:
        """Tell whether the steps should end. No gain counts long after a minimum."""
        k = len(self._lows) - 1
        is_falling = self._residuals[k] < fall * self._residuals[int(k / _PATIENCE)]
        if is_falling and k <= 2 * minima.held_out_step:
            return False
        if k <= self._restart + self._least_steps:
            return False
        return k > _PATIENCE * min(self._last, 2 * minima.steps.max()) + _GRACE

    def are_large(self, minima: Minima) -> bool:
        """Tell whether the second half of the steps still gained much."""
        k = len(self._lows) - 1
        gain = self._lows[k // 2] - self._lows[k]
        return gain > _UNFINISHED and 2 * minima.steps.max() > k


def best_step(
    system: System,
    settings: Settings,
    twins: Twins,
    steps: Steps,
    weakening: Levelling,
    least_steps: float,
    log: Log,
    held_out: System | None,
) -> Answer:
    """Keep each target's best step, by cross-validation or by the named rule."""
    transform, n4 = system.transform, system.targets.shape[2]
    # Before levelling, a few strong rows or directions could meet `tol` by themselves.
    sizes = squares_by_target(system), twins.squares(weakening.times(system.targets))
    goals = np.array([solved_squares(each, system, settings.tol) for each in sizes])
    n = free_rows(system) * transform.n3
    name = "gcv" if settings.stopping == "auto" else settings.stopping
    minima = Minima(np.zeros((system.n2, n4, transform.n3)))
    gains = _Gains(n4, least_steps)
    caution = _CAUTION + _FOR_FEW_ROWS / np.sqrt(system.tally.rows)
    warning, fall = None, _FALL_TO_GOAL if name == "discrepancy" else _FALL
    for k, (coef, missed) in enumerate(steps):
        own = weakening.restore(missed[..., :n4])
        squares = transform.parseval @ system.squares_of(own)
        x, residual = transform.to_matrices(coef[:, :n4]), float(np.sqrt(squares.sum()))
        levelled = twins.squares(missed)
        if log.step(residual, x) or np.all([squares, levelled] <= goals):
            return Answer(x, "tol", [])
        if name == "discrepancy":
            level = noise_residual(free_weight(system), transform, settings.deltas, x)
            if residual <= level:
                return Answer(x, name, [])
            warning = discrepancy_warning(residual, level)
        freedom = twins.freedom(missed)
        scores = twins.scores(coef, missed, freedom, caution)
        if held_out is not None:
            scores[0] = squares_by_target(held_out, x)
        minima.add(k, scores, coef[:, :n4])
        least_gain = _GAIN * freedom.clip(0, n) / (n or 1)
        gains.add(scores[0], least_gain, float(np.sqrt(levelled.sum())))
        if gains.have_ended(minima, fall):
            break
        if k == (settings.max_iter or MOST_STEPS):
            if settings.max_iter is not None:
                name, warning = "max_iter", cap_warning(k)
            elif gains.are_large(minima):
                name, warning = "max_iter", _STILL_IMPROVING
            break
    best = transform.to_matrices(minima.coef())
    return Answer(best, name, [warning] if warning else [])


class _Reach(NamedTuple):
    """How far the fit without bounds went, on the channels divided by their `units`."""

    units: Array
    penalties: Array  # The ridge penalties that it resembles.
    strongest: float  # The largest eigenvalue.
    weakest: float  # The least one that it fitted.


def _reach_of(plan: Plan, system: System) -> _Reach:
    if plan.modes.units is not None and not has_unequal_units(plan.modes.units):
        plan = plan.plain or plan
    units = np.ones(system.n2) if plan.modes.units is None else plan.modes.units
    values = plan.modes.spectrum.eigenvalues
    weakest = max(plan.penalties().min(), values[values > 0].min(initial=values.max()))
    # Ridge must leave no larger share of any direction unfitted than the plan does.
    left = 1 - plan.path.share(plan.stops)
    matching = (values[..., None] * left / np.maximum(1 - left, 1e-16)).max(axis=1)
    return _Reach(units, np.minimum(plan.penalties(), matching), values.max(), weakest)


def _levelling_for(system: System, reach: _Reach, scale: Array) -> Levelling:
    """Weaken only what the fit without bounds found to be far above the noise."""
    spared = _SPARED * reach.weakest
    if reach.strongest <= spared:
        return unchanged(system)
    rows = np.ones((system.targets.shape[1], 1))
    if isinstance(system, Products):
        rows = capped_rows(row_squares(system, scale), spared)
    return levelling(system, rows, scale, np.sqrt(spared))


def _rows_to_hold_out(
    system: System, settings: Settings, rows: Callable[[], Products] | None
) -> Products | None:
    """Return the system's rows, if the stop should be checked on some of them."""
    is_useful = _LEAST_ROWS <= system.tally.rows <= _MOST_HEIGHT * system.n2
    if not is_useful or settings.stopping not in ("auto", "gcv"):
        return None
    if isinstance(system, Factor):
        if rows is None:
            return None
        system = with_weighting(rows(), settings.weighting)
    # Neighbours that are alike, as the rays of a scan are, may share their errors too.
    targets = system.targets[:, system.is_evidence]
    spread = energy(targets - targets.mean(axis=1, keepdims=True)).sum()
    # This holds if the correlation between neighbours exceeds 0.75.
    are_alike = energy(np.diff(targets, axis=1)).sum() < spread / 2
    return system if are_alike or system.tally.rows >= _MANY_ROWS else None


def _stepped_answer(
    system: System,
    settings: Settings,
    bounds: Bounds,
    start: Array,
    reach: _Reach,
    log: Log,
    held_out: System | None,
    rows: Products | None,
) -> Answer | None:
    """Return the best step, or None if gradient steps cannot go as far as is needed.

    If `rows` are given, the steps are taken on them, and twins hold some out.
    """
    if not reach.strongest:
        return None
    system, scale = rows or system, divide(1.0, reach.units, reach.units > 0)
    weakening = _levelling_for(system, reach, scale[:, None])
    levelled = weakening.applied_to(system)
    step = step_length(levelled, scale[:, None, None])
    needed = 2 / np.sqrt(step * reach.weakest)
    is_far = needed > MOST_STEPS / 2
    if is_far and rows is None:
        return None
    n_nudged = 2 if start.shape[1] == 1 else 1  # Four columns cost no more than three.
    twins = Twins(levelled, start, settings.probe_seed, n_nudged, rows is not None)
    low, high = map(twins.tile, bounds)
    clip, lengths = partial(np.clip, a_min=low, a_max=high), step * scale**2
    steps = descend(
        twins.gradient, clip, lengths[:, None, None], twins.tile(start), loss=twins.loss
    )
    least = min(needed, MOST_STEPS / 2)
    answer = best_step(system, settings, twins, steps, weakening, least, log, held_out)
    is_unfinished = answer.reason == "max_iter" and settings.max_iter is None
    return None if is_far and is_unfinished else answer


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
        f"The minimiser within bounds was not reached in {log.n_iter:,} steps, "
        "because the system is very ill-conditioned. Raise alpha or tol."
    )
    return Answer(x, "max_iter", [warning])


def _ridge_answer(
    system: System,
    settings: Settings,
    bounds: Bounds,
    free: Answer,
    reach: _Reach,
    log: Log,
) -> Answer:
    """Return the minimiser under the ridge penalty that the `free` fit resembles."""
    penalty = reach.penalties[:, None] * reach.units[:, None] ** 2
    start = system.transform.from_matrices(free.x)
    reason = "gcv" if free.reason in ("tol", "max_iter") else free.reason
    answer = _minimise(system, penalty, bounds, start, settings, log, reason)
    if settings.max_iter is not None and free.reason == "max_iter":
        return free._replace(x=answer.x, plan=None)
    return answer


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
    coef = transform.from_matrices(free.x)
    if np.all((bounds[0] <= coef) & (coef <= bounds[1])):
        return free
    assert free.plan is not None
    reach, start = _reach_of(free.plan, system), start.clip(*bounds)
    to_hold_out = _rows_to_hold_out(system, settings, rows)
    answer = _stepped_answer(
        system, settings, bounds, start, reach, log, held_out, to_hold_out
    ) or _ridge_answer(system, settings, bounds, free, reach, log)
    return answer._replace(notes=free.notes, resembles=free.plan)
