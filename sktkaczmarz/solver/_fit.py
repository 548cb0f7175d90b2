"""One whole fit: prepare the system, run it, and gather the results."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from ..algebra._checks import Array
from ..algebra._transform import Transform
from ._automatic import Problem, run_automatic, step_budget
from ._damping import Damping
from ._history import History, as_iterate, make_history
from ._loop import Observer, Run, progress_bar
from ._planes import Planes
from ._predict import result_dtype
from ._published import run_published
from ._scan import check_weights
from ._screening import find_inliers
from ._settings import Settings, generator
from ._shift import diagonal_shift
from ._steppers import Stepper
from ._stopping import Rule
from ._system import LocalSystem, Means, System
from ._threads import Threads, thread_count


@dataclass
class Fit:
    """Everything that a fit found out."""

    coef: Array
    intercept: Array
    n_iter: int
    best_step: int
    damping: Array
    lambda_scale: float
    stop_reason: str
    history: pd.DataFrame
    means: Means | None
    total_weight: float
    complaints: list[str]
    inlier_mask: Array | None = None

    def warn(self, stacklevel: int) -> None:
        """Tell the user of anything that makes the answer doubtful."""
        for complaint in self.complaints:
            warnings.warn(complaint, ConvergenceWarning, stacklevel=stacklevel + 1)


def pose(system: System, settings: Settings, held_out: System | None = None) -> Problem:
    """Check the settings against the data, and return the problem to solve."""
    start = system.zeros(system.n4)
    if settings.init is not None:
        start = as_iterate(settings.init, "init", system)
    damping = Damping(system, settings)
    return Problem(settings, start, damping, diagonal_shift(system, settings), held_out)


def carry_out(
    system: Any,
    problem: Problem,
    method: Callable[[Any, Problem, Run], tuple[Stepper, Rule]],
    history: History,
    dtype: np.dtype[Any],
    observer: Observer | None = None,
    budget: int | None = None,
) -> Fit:
    """Run a method on a system and gather the results."""
    settings = problem.settings
    with progress_bar(settings.max_iter) if settings.verbose else nullcontext() as bar:
        limit = settings.max_iter or budget or step_budget(system)
        run = Run(history, limit, bar, observer)
        stepper, rule = method(system, problem, run)
    x = rule.answer(stepper)
    if problem.start.any() and problem.shift.values.any():
        # Where A is empty no step is taken, and the penalty alone asks for zero.
        is_idle = (system.survey().mean_energy == 0) & (problem.shift.values > 0)
        x = x * system.planes.spread(~is_idle)
    coef, intercept = system.model(x, dtype)
    complaint = None if run.was_stopped else rule.complaint(stepper, run.step)
    transform = system.planes.transform
    return Fit(
        coef=coef,
        intercept=intercept,
        n_iter=run.step,
        best_step=getattr(rule, "best_step", run.step),
        damping=transform.mirror(problem.damping.values()),
        lambda_scale=float(problem.damping.lambda_scale),
        stop_reason="callback" if run.was_stopped else rule.reason,
        history=history.finish(run.step, x, stepper),
        means=system.means,
        total_weight=system.total_weight,
        complaints=[text for text in (problem.shift.warning, complaint) if text],
    )


def fit_rows(
    A: Array,
    B: Array,
    settings: Settings,
    sample_weight: Any = None,
    centre: bool = False,
    names: tuple[str, str] = ("A", "B"),
    observer: Observer | None = None,
) -> Fit:
    """Fit rows that are in memory or in a memory-mapped file."""
    transform = Transform.of(settings.basis, A, B)
    dtype = result_dtype(A, transform)
    weights = check_weights(sample_weight, len(A))
    with Threads(thread_count(settings.n_jobs)) as threads:
        given = LocalSystem(A, B, Planes(transform), threads, weights, centre, names)
        system, held_out, inliers = given, None, None
        if settings.screening is not None:
            inliers = find_inliers(given, settings)
            system = given.reweighted(given.weights_in(inliers), centre)
        if settings.stopping == "validation":
            system, held_out = _hold_out(system, settings)
        # The history describes the model on all the rows given, as a scorer would.
        recorded = given
        if centre and system is not given and settings.history_step is not None:
            recorded = given.reweighted(weights, system.means)
        history = make_history(recorded, settings, reference=given)
        method = run_automatic if settings.max_iter is None else run_published
        problem = pose(system, settings, held_out)
        fit = carry_out(system, problem, method, history, dtype, observer)
    fit.inlier_mask = inliers
    return fit


def _hold_out(
    system: LocalSystem, settings: Settings
) -> tuple[LocalSystem, LocalSystem]:
    rows = system.all_rows()
    n_held = int(np.ceil(settings.validation_fraction * len(rows)))
    if n_held >= len(rows):
        raise ValueError(
            f"validation_fraction={settings.validation_fraction} of {len(rows)} "
            "sample(s) leaves none to train on. Lower it, or use stopping='gcv'."
        )
    is_held = np.zeros(system.n1, bool)
    is_held[generator(settings.random_state, "split").choice(rows, n_held, False)] = (
        True
    )
    training = system.reweighted(system.weights_in(~is_held), bool(system.means))
    return training, system.reweighted(system.weights_in(is_held), training.means)
