"""One fit by whole-system steps, from a factor or products to its results."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._common import Array, Threads, Transform
from .._progress import Observer, progress_bar
from .._result import Fit, as_model
from .._settings import Settings, check_coef
from ._answer import Answer, System, least_squares_of
from ._bounded import find_answer
from ._log import Log
from ._plan import Plan


class Watch(NamedTuple):
    """Other rows to look at: those held out, and all those given if some were left out.

    `recorded` is centred on the fitted rows' means, and `reference` on its own.
    """

    held_out: System | None = None
    recorded: System | None = None
    reference: System | None = None


def _new_log(
    system: System,
    transform: Transform,
    settings: Settings,
    observer: Observer | None,
    watch: Watch,
    bar: Any,
) -> Log:
    def listen(step: int, x: Callable[[], Array]) -> bool:
        assert observer is not None
        return observer(step, lambda: as_model(x(), transform, system.means, settings))

    stride = 1 if settings.history_step == "auto" else settings.history_step
    references = {}
    if stride and settings.coef_true is not None:
        shape = system.n2, system.targets.shape[2]
        coef = check_coef(settings.coef_true, "coef_true", shape, transform)
        references["true_error"] = transform.to_slices(coef)
    if stride and settings.track_ls_error:
        references["ls_error"] = least_squares_of(watch.reference or system, transform)
    listener = None if observer is None else listen
    return Log(transform, bar, listener, stride, references, watch.recorded)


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
    unit = settings.noise_factor * (spectrum.counts * spectrum.strength).sum(axis=1)
    scales = damping[unit > 0] * plan.modes.system.tally.weight / unit[unit > 0]
    return damping, float(np.sort(scales)[len(scales) // 2]) if len(scales) else 0.0


def fit_whole(
    system: System,
    transform: Transform,
    settings: Settings,
    dtype: Any,
    observer: Observer | None = None,
    watch: Watch = Watch(),  # noqa: B008
    threads: Threads | None = None,
) -> Fit:
    """Find the answer, and gather the results."""
    with progress_bar(settings, "spectral", None) as bar:
        log = _new_log(system, transform, settings, observer, watch, bar)
        answer = find_answer(system, transform, settings, log, watch.held_out, threads)
        if answer.plan is not None and log.is_watched and not log.n_shown:
            answer = _replay(answer, answer.plan, log)
    if answer.plan is None:
        n_iter, damping, scale = log.n_iter, np.zeros(transform.n_freq), 0.0
        if log.stride is not None:
            missed = transform.parseval @ system.squared_residual(answer.x)
            log.record([n_iter], [np.sqrt(missed.sum())], [answer.x])
    else:
        n_iter = int(answer.plan.stops.max())
        damping, scale = _damping(answer.plan, settings)
        _record_path(answer.plan, log)
    alpha = settings.target_penalties(transform, answer.x.shape[2])
    if (plan := answer.plan or answer.resembles) and not settings.is_penalised:
        alpha = plan.ridge_penalties()
    return Fit(
        *as_model(answer.x, transform, system.means, settings, dtype),
        n_iter=n_iter,
        damping=transform.mirror(damping),
        lambda_scale=scale,
        alpha=alpha,
        stop_reason="callback" if log.was_stopped else answer.reason,
        history=log.history(),
        means=system.means,
        total_weight=system.tally.weight,
        n_rows=system.tally.rows,
        engine="whole",
        complaints=[] if log.was_stopped else answer.complaints,
        notes=list(answer.notes),
    )
