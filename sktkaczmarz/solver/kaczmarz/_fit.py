"""One fit by row steps: the choice of steps, the loop, and the results."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from ..._common import Array, generator
from .._progress import Observer, progress_bar, show
from .._result import Fit, as_model
from .._settings import Settings, check_bounds, check_coef
from ..data import Parts, PreparedRows
from ..systems import exact_system
from ._history import History
from ._reference import SpectralReference
from ._stopping import RowSystem, Rule, stopping_rule
from .algorithm import damping
from .steps import (
    BlockSteps,
    ColumnSteps,
    NumpySteps,
    Record,
    RowSequence,
    RowSteps,
    Slack,
    SparseSteps,
    SparseThresholdSteps,
    ThresholdSteps,
    even_terms,
    step_cost,
)

# A small system that will not converge is given a few seconds' worth of multiply-adds.
_WORK_BUDGET = 10_000_000_000
# What a step costs besides its arithmetic, in a kernel and in NumPy.
_STEP_OVERHEAD, _NUMPY_OVERHEAD = 1000, 300_000


def fit_by_rows(
    parts: Parts,
    settings: Settings,
    dtype: DTypeLike | None = None,
    observer: Observer | None = None,
    kind: type[RowSteps] | None = None,
) -> Fit:
    """Take the paper's steps, or another `kind`, for max_iter or until a rule stops."""
    system = PreparedRows(parts.fitted)
    reference = reference_for(parts, settings)
    history, shift = history_for(parts, system, settings, reference), reference.shift()
    budget = step_budget(system, settings)
    limit = settings.max_iter or budget
    if settings.is_fixed:
        system.expect(limit * settings.block_size // 2)
    # Without a cap, plan for a small part of the budget: a rule looks past its best.
    scale = lambda_scale(
        settings, lambda: reference.relative_damping(settings.max_iter or limit // 64)
    )
    lam = damping_of(system, settings, scale)
    rng = generator(settings.random_state, "rows")
    start = start_of(system, settings)
    steps = make_steps(
        system, settings, start, rng, lam, shift.values, settings.debias, kind
    )
    rule = stopping_rule(system, settings, shift, reference, lam, budget)
    checks = [limit] if settings.is_fixed else _checks(system, settings, limit)
    x, n_iter = run(steps, rule, history, settings, checks, observer)
    if settings.init is not None and shift.values.any():
        # Where A is empty no step is taken, and the penalty alone asks for zero.
        is_idle = (system.survey().mean_energy == 0) & (shift.values > 0)
        x = x * system.planes.spread(~is_idle)
    fit = results(
        system, settings, x, dtype, n_iter, lam, scale, rule, history.finish(n_iter, x)
    )
    fit.convergence_warnings += [shift.warning] if shift.warning else []
    fit.notes += reference.notes
    fit.progress = steps.progress(with_slack=settings.progress is not None)
    return fit


def run(
    steps: RowSteps,
    rule: Rule,
    history: History,
    settings: Settings,
    checks: list[int],
    observer: Observer | None = None,
) -> tuple[Array, int]:
    """Take steps until the rule, the observer or the last of `checks` ends them.

    At each step in `checks` the rule sees the iterate, or with `average` the mean of
    the second half of the iterates so far. Return its answer and the number of steps.
    """
    system, interval = steps.system, observer and observer.interval
    halves = {check // 2 for check in checks} if settings.average else set()
    x, step = steps.x, 0
    totals: dict[int, Array] = {}  # The sum of each stage's iterates, by its start.
    history.start(x)

    def tell(x: Array) -> bool:
        return bool(observer and observer(step, lambda: model(system, settings, x)))

    is_met, is_stopped = rule.is_met(x, 0, None), False
    with progress_bar(settings, "kaczmarz", settings.max_iter) as bar:
        for end in sorted({*checks, *halves} - {0}):
            if is_met or is_stopped:
                break
            start, total, estimate = step, None, np.zeros(len(x))
            if settings.average and start >= checks[0] // 2:
                total = totals[start] = system.planes.zeros(len(x), system.n2)
            while step < end and not is_stopped:
                n = min(end - step, steps.room(total is not None), history.room(step))
                n = min(n, interval - step % interval) if interval else n
                squares = steps.advance(n, Record(total, *history.reserve(step, n)))
                step, estimate = step + n, estimate + n / (end - start) * squares
                show(bar, n, np.sqrt(squares.sum()))
                if interval and (step % interval == 0 or step == checks[-1]):
                    is_stopped = tell(steps.x)
            if end in checks or is_stopped:
                totals = {at: part for at, part in totals.items() if at >= end // 2}
                if totals:
                    x = reduce(np.add, totals.values()) / (step - min(totals))
                is_stopped = is_stopped or (not interval and tell(x))
                is_met = rule.is_met(x, step, estimate)
    if is_stopped:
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


def make_steps(
    system: PreparedRows,
    settings: Settings,
    x: Array,
    rng: np.random.Generator,
    lam: Array,
    shift: Array,
    is_even: bool,
    kind: type[RowSteps] | None = None,
) -> RowSteps:
    """Return the steps that the settings name, on the fastest loop that takes them."""
    omega, before = settings.omega, settings.progress or {}
    sequence = RowSequence(system, settings.selection, rng, before.get("rows"))
    bounds = check_bounds(settings, (system.n2, system.n4), system.planes.transform)
    if settings.threshold or settings.positive:
        sparse = SparseThresholdSteps if system.planes.is_plain else ThresholdSteps
        return sparse(settings, system, x, sequence, omega, lam)
    options: dict[str, Any] = {"bounds": bounds}
    if is_even:
        options["even"] = even_terms(system, sequence, omega, lam, shift)
    elif shift.any():
        options["slack"] = Slack.matching(system, shift, x, before.get("slack"))
    if settings.extended:
        columns = ColumnSteps(system, settings, x)
        options |= {"targets": columns.strip, "columns": columns.sequence}
    if settings.block_size > 1 and not is_even:
        return BlockSteps(
            settings.block_size, system, x, sequence, omega, lam, **options
        )
    if bounds is not None:
        kind = kind or (SparseSteps if system.planes.is_plain else NumpySteps)
    elif system.sparse is not None:
        kind = kind or SparseSteps
    return (kind or RowSteps)(system, x, sequence, omega, lam, **options)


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


def reference_for(parts: Parts, settings: Settings) -> SpectralReference:
    """Return the spectral reference for rows that this process holds."""
    held_out = partial(exact_system, parts.held_out) if parts.held_out else None
    build = partial(exact_system, parts.fitted)
    transform = parts.fitted.planes.transform
    return SpectralReference(build, transform, settings, held_out)


def history_for(
    parts: Parts, system: PreparedRows, settings: Settings, reference: SpectralReference
) -> History:
    """Return a history that covers all the rows given."""
    if parts.fitted is parts.given or settings.history_step is None:
        return History(system, settings, lambda: reference.system)
    return History(
        PreparedRows(parts.recorded()), settings, partial(exact_system, parts.given)
    )


def lambda_scale(settings: Settings, relative_damping: Callable[[], float]) -> float:
    """Return the caller's lambda_scale, or one that gives the damping chosen."""
    if settings.lambda_scale != "auto":
        return settings.lambda_scale
    # No lambda_scale can damp when the noise factor is zero.
    return relative_damping() / settings.noise_factor if settings.noise_factor else 0.0


def damping_of(
    system: RowSystem,
    settings: Settings,
    scale: float,
    mean_energy: Array | None = None,
) -> Array:
    """Return lambda at each frequency. A stream gives its own mean energy."""
    floor = system.planes.transform.per_frequency(settings.lambda_floor, "lambda_floor")
    if not scale:  # Plain TRK is spared the pass that the mean takes.
        return floor
    energy = system.survey().mean_energy if mean_energy is None else mean_energy
    return damping(floor, scale, settings.noise_factor, energy)


def start_of(system: RowSystem, settings: Settings) -> Array:
    """Return `init` as an iterate, or zeros."""
    planes, x = system.planes, system.planes.zeros(system.n4, system.n2)
    if settings.init is not None:
        shape = system.n2, system.n4
        x[...] = planes.from_coef(
            check_coef(settings.init, "init", shape, planes.transform)
        )
    return x


def model(
    system: RowSystem, settings: Settings, x: Array, dtype: DTypeLike | None = None
) -> tuple[Array, Array]:
    """Return the coefficients and the intercept that an iterate stands for."""
    matrices = system.planes.to_matrices(x).swapaxes(1, 2)
    transform = system.planes.transform
    return as_model(matrices, transform, system.means, settings, dtype)


def results(
    system: RowSystem,
    settings: Settings,
    x: Array,
    dtype: DTypeLike | None,
    n_iter: int,
    lam: Array,
    scale: float,
    rule: Rule,
    history: pd.DataFrame,
) -> Fit:
    """Gather what a run found."""
    alpha = settings.target_penalties(system.planes.transform, system.n4)
    if not alpha.any() and rule.reason not in ("tol", "least_squares"):
        alpha = np.full(system.n4, np.nan)  # Row steps that end early are no ridge.
    return Fit(
        *model(system, settings, x, dtype),
        n_iter=n_iter,
        damping=system.planes.transform.mirror(lam),
        lambda_scale=float(scale),
        alpha=alpha,
        stop_reason=rule.reason,
        history=history,
        means=system.means,
        total_weight=system.total_weight,
        n_rows=system.n_rows,
        engine="rows",
        convergence_warnings=[]
        if rule.reason == "callback"
        else list(rule.warnings(n_iter)),
    )
