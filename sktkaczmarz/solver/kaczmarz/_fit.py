"""One fit by row steps: the choice of steps, the loop, and the results."""

from functools import partial, reduce
from typing import Any

import numpy as np

from ..._common import Array, generator
from .._report import Answer, Goal, Recorder
from .._settings import Settings, check_bounds, check_coef
from ..data import PreparedRows, RowSystem, Samples
from ._damping import Choice, Steps, given_damping
from ._kernel import step_cost
from ._reference import SpectralReference
from ._selection import RowSequence, is_drawn, peak_energy
from ._snapshots import Snapshots
from ._steps import ColumnSteps, RowSteps, Slack, even_terms
from ._stopping import PATIENCE, Rule, as_matrices, stopping_rule

# A small system that will not converge is given a few seconds' worth of multiply-adds.
_WORK_BUDGET = 10_000_000_000
# What a step costs besides its arithmetic, in a kernel and in NumPy.
_STEP_OVERHEAD, _NUMPY_OVERHEAD = 1000, 300_000


def fit_by_rows(
    system: PreparedRows,
    settings: Settings,
    goal: Goal,
    recorder: Recorder,
    held_out: Samples | None,
) -> Answer:
    """Take the paper's steps or a variant, for max_iter or until a rule stops them."""
    reference = SpectralReference(system.samples, settings, goal, held_out)
    snapshots = Snapshots(system, settings, recorder, thins=goal != "steps")
    shift, budget = reference.shift(), step_budget(system, settings)
    limit = settings.max_iter or budget
    if goal == "steps":
        system.expect(limit * settings.block_size // 2)
    checks = [limit] if goal == "steps" else _checks(system, settings, limit)
    choice = Choice(np.zeros(system.planes.n_freq))
    if settings.chooses_damping:
        kind = kind_of_steps(system, settings, settings.debias)
        choice = reference.damping(system, kind, planned_lengths(checks), shift)
    lam = given_damping(system, settings) + choice.damping
    rng = generator(settings.random_state, "rows")
    start = start_of(system, settings)
    steps = make_steps(system, settings, start, rng, lam, shift.values, settings.debias)
    rule = stopping_rule(
        system, settings, goal, shift, reference, choice.n_steps, budget
    )
    snapshots.start(steps.x)
    x, n_iter = run(steps, rule, checks, settings.average, snapshots, recorder)
    if settings.init is not None and shift.values.any():
        # Where A is empty no step is taken, and the penalty alone asks for zero.
        is_idle = (system.survey().mean_energy == 0) & (shift.values > 0)
        x = x * system.planes.spread(~is_idle)
    snapshots.finish(n_iter, x)
    answer = row_answer(system, settings, x, rule, n_iter, lam, choice.scale)
    stalled = reference.schedule_warnings(answer.x, choice) if goal == "steps" else []
    return answer._replace(
        warnings=[*answer.warnings, *stalled, *shift.warnings],
        notes=reference.notes,
        progress=steps.progress(with_slack=settings.progress is not None),
    )


def run(
    steps: RowSteps,
    rule: Rule,
    checks: list[int],
    average: bool,
    snapshots: Snapshots,
    recorder: Recorder,
) -> tuple[Array, int]:
    """Take steps until the rule, a callback or the last of `checks` ends them.

    At each step in `checks` the rule sees the iterate, or with `average` the mean of
    the second half of the iterates so far. Return its answer and the number of steps.
    """
    system, interval = steps.system, recorder.interval
    halves = {check // 2 for check in checks} if average else set()
    x, step = steps.x, 0
    totals: dict[int, Array] = {}  # The sum of each stage's iterates, by its start.
    is_met = rule.is_met(x, 0, None)
    for end in sorted({*checks, *halves} - {0}):
        if is_met or recorder.was_stopped:
            break
        start, total, estimate = step, None, np.zeros(len(x))
        if average and (start >= checks[0] // 2 or snapshots.has_curve):
            total = totals[start] = system.planes.zeros(len(x), system.n2)
        while step < end and not recorder.was_stopped:
            n = min(end - step, steps.room(total is not None), snapshots.room(step))
            n = min(n, interval - step % interval) if interval else n
            squares = snapshots.take(steps, step, n, total)
            step, estimate = step + n, estimate + n / (end - start) * squares
            recorder.advance(n, np.sqrt(squares.sum()))
            if interval and (step % interval == 0 or step == checks[-1]):
                recorder.report(partial(as_matrices, system, steps.x))
        if end in checks or recorder.was_stopped:
            totals = {at: part for at, part in totals.items() if at >= end // 2}
            if totals:
                x = reduce(np.add, totals.values()) / (step - min(totals))
            if not interval:
                recorder.report(partial(as_matrices, system, x))
            is_met = rule.is_met(x, step, estimate)
    if recorder.was_stopped:
        rule.reason = "callback"
    return rule.answer(x), step


def _checks(system: PreparedRows, settings: Settings, limit: int) -> list[int]:
    """Return the steps at which a rule is checked: four in each doubling, and the end.

    Half of each is an earlier one, so a running mean is the sum of a few stages.
    """
    first = max(4, min(system.n_rows, 4 * system.n2) // 4) / settings.block_size
    steps = {
        lead << shift for lead in range(1, 8) for shift in range(limit.bit_length())
    }
    return [*sorted(step for step in steps if first <= step < limit), limit]


def planned_lengths(checks: list[int]) -> list[int]:
    """Return the checks that a damping may aim at. A rule must look past its best."""
    return [step for step in checks if step * PATIENCE <= checks[-1]] or checks[:1]


def kind_of_steps(system: PreparedRows, settings: Settings, is_even: bool) -> Steps:
    """Describe the steps of `make_steps` to the automatic damping."""
    weights, pace = system.samples.weights, 1.0
    if is_even:
        peak = peak_energy(system, settings.selection)
        return Steps(average=settings.average, peak=peak)
    if weights is not None and not is_drawn(settings.selection):
        pace = system.total_weight / (system.n_rows * weights.max())
    return Steps(settings.block_size, settings.average, pace)


def make_steps(
    system: PreparedRows,
    settings: Settings,
    x: Array,
    rng: np.random.Generator,
    lam: Array,
    shift: Array,
    is_even: bool,
) -> RowSteps:
    """Return steps of the class that the route has put into the settings."""
    omega, before = settings.omega, settings.progress or {}
    sequence = RowSequence(system, settings.selection, rng, before.get("rows"))
    bounds = check_bounds(settings, (system.n2, system.n4), system.planes.transform)
    options: dict[str, Any] = {"bounds": bounds, "taken": before.get("steps", 0)}
    if is_even:
        options["even"] = even_terms(system, sequence, omega, lam, shift)
    elif shift.any():
        options["slack"] = Slack.matching(system, shift, x, before.get("slack"))
    if settings.extended:
        columns = ColumnSteps(system, settings, x)
        options |= {"targets": columns.strip, "columns": columns.sequence}
    assert settings.step_class is not None
    return settings.step_class(system, x, sequence, omega, lam, **options)


def step_budget(system: PreparedRows, settings: Settings) -> int:
    """Return the most steps for a fit without max_iter, so that it always ends."""
    size, planes = settings.block_size, system.planes
    cost = size * step_cost(planes, system.span, system.n4 + min(system.n2, 8))
    if settings.extended:
        cost += 2 * step_cost(planes, system.n_rows, system.n4)
    is_slow = size > 1 or (settings.bounds is not None and not planes.is_plain)
    affordable = _WORK_BUDGET // (
        cost + (_NUMPY_OVERHEAD if is_slow else _STEP_OVERHEAD)
    )
    sweeps = 0 if settings.extended else 30 * system.n_rows
    return max(affordable, max(sweeps, 1000 * min(system.n2, system.n_rows)) // size, 1)


def start_of(system: RowSystem, settings: Settings) -> Array:
    """Return `init` as an iterate, or zeros."""
    planes, x = system.planes, system.planes.zeros(system.n4, system.n2)
    if settings.init is not None:
        shape = system.n2, system.n4
        x[...] = planes.from_coef(
            check_coef(settings.init, "init", shape, planes.transform)
        )
    return x


def row_answer(
    system: RowSystem,
    settings: Settings,
    x: Array,
    rule: Rule,
    n_iter: int,
    lam: Array,
    chosen_scale: float = 0.0,
) -> Answer:
    """Return the answer of row steps that ended at the iterate x."""
    scale = chosen_scale if settings.lambda_scale == "auto" else settings.lambda_scale
    # Unless they have reached a limit, no ridge penalty gives the same result.
    is_ridge = np.any(settings.alpha) or rule.reason in ("tol", "least_squares")
    return Answer(
        as_matrices(system, x),
        rule.reason,
        [] if rule.reason == "callback" else rule.warnings(n_iter),
        n_iter=n_iter,
        damping=lam,
        lambda_scale=scale,
        resembles=None if is_ridge else np.full(system.n4, np.nan),
    )
