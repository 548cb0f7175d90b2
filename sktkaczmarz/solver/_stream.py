"""One batch of a stream, with running statistics in constant memory."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra._checks import Array, float_dtype
from ..algebra._transform import Transform
from ._automatic import Problem
from ._fit import Fit, carry_out, pose
from ._history import as_iterate, make_history
from ._loop import Observer, Run
from ._planes import Planes
from ._scan import check_weights, weighted_mean
from ._selection import RowSequence
from ._settings import Settings, generator
from ._steppers import EvenStepper, PlainStepper, Stepper
from ._stopping import Rule
from ._system import LocalSystem, Means
from ._threads import Threads, thread_count

# Enough draws that nearly every row of a batch counts about equally.
_STEPS_PER_ROW = 8

# Plain arrays and numbers, because it is pickled with the estimator.
State = dict[str, Any]


def state_after(fit: Fit, seed: int) -> State:
    """Return the state from which a stream continues a whole fit."""
    return {
        "seed": seed,
        "batches": 1,
        "weight": fit.total_weight,
        "means": fit.means and tuple(fit.means),
        "energy": None,
        "iterate": None,
    }


class _RunningMean(Rule):
    """Blends a batch's mean iterate into the stream's."""

    reason = "batch"

    def __init__(self, previous: Array, share: float) -> None:
        self._previous, self._share = previous, share

    def answer(self, stepper: Stepper) -> Array:
        return self._previous + self._share * (stepper.x - self._previous)


def _blend(old: Any, new: Array, share: float) -> Array:
    return new if old is None else old + share * (new - old)


def _refuse_whole_data_options(settings: Settings) -> None:
    for name, is_set in (
        ("stopping", settings.stopping != "auto"),
        ("screening", settings.screening is not None),
        ("debias", settings.debias),
    ):
        if is_set:
            raise ValueError(
                f"partial_fit does not support {name}={getattr(settings, name)!r}, "
                f"which needs all the rows at once. Leave {name} at its default, or "
                "call fit: it takes memory-mapped arrays."
            )


def fit_batch(
    A: Array,
    B: Array,
    settings: Settings,
    sample_weight: Any,
    centre: bool,
    state: State | None,
    observer: Observer | None = None,
) -> tuple[Fit, State]:
    """Update `settings.init` with one batch. The state passed in is left as it was."""
    _refuse_whole_data_options(settings)
    state = state or {
        "seed": settings.random_state,
        "batches": 0,
        "weight": 0.0,
        **dict.fromkeys(["means", "energy", "iterate"]),
    }
    weights = check_weights(sample_weight, len(A))
    batch_weight = len(A) if weights is None else weights.sum()
    weight = float(state["weight"] + batch_weight)
    share = batch_weight / weight
    means = None
    if centre:
        old_A, old_B = state["means"] or (None, None)
        means = Means(
            _blend(old_A, weighted_mean(A, weights, "X"), share),
            _blend(old_B, weighted_mean(B, weights, "y"), share),
        )
    planes = Planes(Transform.of(settings.basis, A))
    with Threads(thread_count(settings.n_jobs)) as threads:
        system = LocalSystem(A, B, planes, threads, weights, means, ("X", "y"))
        energy = _blend(state["energy"], system.survey().mean_energy, share)
        problem = pose(system, settings)
        problem.damping.mean_energy = lambda: energy
        iterate = problem.start.copy()
        if state["iterate"] is not None:
            iterate = as_iterate(state["iterate"], "the stored iterate", system)

        def take_steps(
            system: LocalSystem, problem: Problem, run: Run
        ) -> tuple[Stepper, Rule]:
            damping, alpha = problem.damping, problem.shift.values
            if damping.is_free:
                damping.strength = 1.0
            purpose = f"rows{state['batches'] or ''}"
            rows = RowSequence(
                system, settings.selection, generator(state["seed"], purpose)
            )
            system.expect(run.limit)
            is_published = settings.max_iter is not None and not alpha.any()
            kind = PlainStepper if is_published else EvenStepper
            stepper = kind(
                system, iterate, rows, damping, average_share=settings.average / 2
            )
            stepper.shift(share * alpha)
            # Weights that grow with time forget the poor early iterates.
            rule = _RunningMean(
                problem.start, 1 - (1 - share) ** 2 if settings.average else 1
            )
            run.drive(stepper, rule)
            return stepper, rule

        n_steps = settings.max_iter or _STEPS_PER_ROW * system.n_rows
        reference = system
        if centre and settings.track_ls_error:
            reference = system.reweighted(weights, True)
        history = make_history(system, replace(settings, max_iter=n_steps), reference)
        fit = carry_out(
            system, problem, take_steps, history, float_dtype(A), observer, n_steps
        )
    return fit, {
        "seed": state["seed"],
        "batches": state["batches"] + 1,
        "weight": weight,
        "means": means and tuple(means),
        "energy": energy,
        "iterate": np.asarray(planes.to_coef(iterate)),
    }
