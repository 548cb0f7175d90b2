"""One fit on all rows at once, from a factor or products to its results."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from tqdm import tqdm

from .._common import Array, Threads, Transform
from ._progress import Log, Observer, progress_bar
from ._result import Fit, as_model
from ._settings import Settings, check_coef
from .proximal import bounded_answer, sparse_answer
from .spectral import Answer, Plan, least_squares_of, spectral_answer
from .systems import Products, System, squares_by_target, with_weighting


class OtherRows(NamedTuple):
    """The rows that validation holds out, and all rows if the fit leaves some out.

    `recorded` is centred on the fitted rows' means, and `reference` on its own.
    """

    held_out: System | None = None
    recorded: System | None = None
    reference: System | None = None
    unfactored: Callable[[], Products] | None = None  # The fitted rows themselves.


def find_answer(
    system: System,
    settings: Settings,
    log: Log | None = None,
    others: OtherRows | None = None,
    threads: Threads | None = None,
) -> Answer:
    """Return the spectral solver's answer, or that of proximal steps."""
    log, (held_out, _, _, rows) = log or Log(system.transform), others or OtherRows()
    system = with_weighting(system, settings.weighting)
    if settings.sparsity:
        return sparse_answer(system, settings, log)
    if settings.bounds:
        return bounded_answer(system, settings, log, held_out, threads, rows)
    return spectral_answer(system, settings, log, held_out, threads)


def error_references(
    settings: Settings,
    shape: tuple[int, int],
    transform: Transform,
    rows: Callable[[], System],
) -> dict[str, Array]:
    """Return the x that each error in the history is measured from."""
    references = {}
    if settings.history_step and settings.coef_true is not None:
        coef = check_coef(settings.coef_true, "coef_true", shape, transform)
        references["true_error"] = transform.to_matrices(coef)
    if settings.history_step and settings.track_ls_error:
        references["ls_error"] = least_squares_of(rows())
    return references


def _new_log(
    system: System,
    settings: Settings,
    observer: Observer | None,
    others: OtherRows,
    bar: tqdm | None,
) -> Log:
    def listen(step: int, x: Callable[[], Array]) -> bool:
        assert observer is not None
        return observer(step, lambda: as_model(x(), transform, system.means, settings))

    transform, shape = system.transform, (system.n2, system.targets.shape[2])
    stride = 1 if isinstance(settings.history_step, str) else settings.history_step
    references = error_references(
        settings, shape, transform, lambda: others.reference or system
    )
    listener = None if observer is None else listen
    return Log(transform, bar, listener, stride, references, others.recorded)


def _replay(answer: Answer, plan: Plan, log: Log) -> Answer:
    """Show each step of a path that was found in closed form. A callback may end it."""
    for step in range(1, int(plan.stops.max()) + 1):
        steps = np.minimum(plan.stops, step)
        log.advance()
        if log.report(float(plan.residuals(steps)), partial(plan.iterate, steps)):
            return answer._replace(
                x=plan.iterate(steps), plan=plan._replace(stops=steps)
            )
    return answer


def _record_path(plan: Plan, log: Log) -> None:
    if log.stride is not None:
        n_iter = int(plan.stops.max())
        marks = np.append(np.arange(0, n_iter, log.stride), n_iter)
        tables = np.minimum(plan.stops, marks[:, None, None])
        log.record(marks, plan.residuals(tables), plan.iterates(tables))


def _damping(plan: Plan, settings: Settings) -> tuple[Array, float]:
    """Return the damping of the last step, and the lambda_scale nearest to it."""
    spectrum, damping = plan.modes.spectrum, plan.path.damping[plan.stops.max(axis=1)]
    unit = settings.noise_factor * (spectrum.counts * spectrum.eigenvalues).sum(axis=1)
    scales = damping[unit > 0] * plan.modes.system.tally.weight / unit[unit > 0]
    return damping, float(np.sort(scales)[len(scales) // 2]) if len(scales) else 0.0


def fit_all_rows(
    system: System,
    settings: Settings,
    dtype: DTypeLike | None,
    observer: Observer | None = None,
    others: OtherRows | None = None,
    threads: Threads | None = None,
) -> Fit:
    """Find the answer, and gather the results."""
    transform, others = system.transform, others or OtherRows()
    name = "path" if settings.sparsity else "spectral"
    with progress_bar(settings, name, None) as bar:
        log = _new_log(system, settings, observer, others, bar)
        answer = find_answer(system, settings, log, others, threads)
        if answer.plan is not None and log.is_watched and not log.n_shown:
            answer = _replay(answer, answer.plan, log)
    if answer.plan is None:
        n_iter, damping, scale = log.n_iter, np.zeros(transform.n_freq), 0.0
        if log.stride is not None:
            missed = squares_by_target(system, answer.x)
            log.record([n_iter], [np.sqrt(missed.sum())], [answer.x])
    else:
        n_iter = int(answer.plan.stops.max())
        damping, scale = _damping(answer.plan, settings)
        _record_path(answer.plan, log)
    alpha = settings.target_penalties(transform, answer.x.shape[2])
    if (plan := answer.plan or answer.resembles) and not settings.is_penalised:
        alpha = plan.ridge_penalties()
    coef, intercept = as_model(answer.x, transform, system.means, settings, dtype)
    return Fit(
        coef=coef,
        intercept=intercept,
        n_iter=n_iter,
        damping=transform.mirror(damping),
        lambda_scale=scale,
        alpha=alpha,
        stop_reason="callback" if log.was_stopped else answer.reason,
        history=log.history(),
        means=system.means,
        total_weight=system.tally.weight,
        n_rows=system.tally.rows,
        engine=name,
        convergence_warnings=[] if log.was_stopped else answer.convergence_warnings,
        notes=list(answer.notes),
    )
