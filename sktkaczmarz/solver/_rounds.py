"""Fits on Dask: every chunk takes anchored steps, and their corrections are averaged.

All chunks drift along the same global gradient, so the limit is the least-squares
solution of all rows however much the chunks differ.
"""

from typing import Any, NamedTuple

import numpy as np

from ..algebra._checks import Array, float_dtype
from ..algebra._transform import Transform
from ._anchored import AnchoredStepper, Correction, Pace
from ._automatic import Problem
from ._chunks import ChunkedSystem
from ._dispatch import Pull, step_cost
from ._fit import Fit, carry_out, pose
from ._history import make_history
from ._loop import Observer, Run
from ._planes import Planes
from ._selection import RowSequence
from ._settings import Settings, generator
from ._steppers import Stepper, Walk
from ._stopping import Rule
from ._system import LocalSystem

_MOST_ROUNDS = 100
# Steps that cost less than this many multiply-adds hide behind a round's overhead.
_ROUND_WORK = 100_000_000


class _Orders(NamedTuple):
    """What every chunk is told for one round."""

    length: int
    rate: Array
    pull: Pull
    active: Array
    average_share: float
    selection: str
    seed: int
    round: int


def _correct(
    system: LocalSystem, orders: _Orders, index: int, boost: float, share: float
) -> tuple[Array]:
    rng = generator(orders.seed, f"rows {orders.round} {index}")
    rows = RowSequence(system, orders.selection, rng)
    pull = Pull(orders.pull.keep.copy(), orders.pull.drift.copy())
    x = system.zeros(len(pull.drift))
    system.expect(orders.length)
    dispatcher = system.dispatcher(x, orders.active)
    walk = Walk(system, dispatcher, x, orders.length, orders.average_share, pull)
    stage = Correction(walk, rows, boost * orders.rate)
    while n_steps := walk.room():
        stage.advance(n_steps)
    return (share * walk.outcome(orders.active),)


class _RoundStepper(AnchoredStepper):
    system: ChunkedSystem

    def use(self, settings: Settings) -> None:
        self._settings, self._round = settings, 0

    def is_slow(self, step: int) -> bool:
        is_held_back = self._directions is None and float(self._brake.min()) < 0.05
        return is_held_back or super().is_slow(step)

    def _peak_energy(self) -> Array:
        return self.system.peak_energy

    def _prepare(self, length: int, rate: Array, pull: Pull) -> None:
        self._round += 1
        self._orders = _Orders(
            *(length, rate, pull, self.active, self._average_share),
            *(self._settings.selection, self._settings.random_state, self._round),
        )

    def room(self) -> int:
        return self._orders.length

    def advance(self, n_steps: int, marks: Array, snapshots: Array) -> None:
        system = self.system
        own = range(len(system.shares)), system.boost.tolist(), system.shares.tolist()
        (self._correction,) = system.add_up(_correct, (self._orders,), *own)


def _refuse_row_level_options(settings: Settings) -> None:
    for option, is_set in (
        ("screening", settings.screening is not None),
        ("stopping='validation'", settings.stopping == "validation"),
        ("selection as an array of rows", not isinstance(settings.selection, str)),
        (
            "selection='cyclic'",
            isinstance(settings.selection, str) and settings.selection == "cyclic",
        ),
        ("an integer history_step", isinstance(settings.history_step, int)),
    ):
        if is_set:
            raise ValueError(
                f"{option} is not supported on Dask arrays, whose chunks step on their "
                "own and report once a round. Leave it at its default, or pass a NumPy "
                "array or a memory-mapped file."
            )


def _longest_round(system: ChunkedSystem) -> int:
    cheap = _ROUND_WORK // (1000 + step_cost(system.planes, system.n2, system.n4 + 8))
    return int(max(cheap, 50 * system.n2, np.median(system.chunk_rows)))


def _run_rounds(
    system: ChunkedSystem, problem: Problem, run: Run
) -> tuple[Stepper, Rule]:
    settings, probes = problem.settings, problem.probes(system)
    first = 1.0 if problem.searches else 4.0 * system.n2
    pace = Pace(first, 1.0, 16, farthest=_longest_round(system) / 2)
    stepper = _RoundStepper(
        system,
        probes.attach(problem.start),
        problem.damping,
        problem.shift.values,
        pace,
        settings.average,
        run.limit,
    )
    stepper.use(settings)
    rule = problem.rule(probes)
    run.drive(stepper, rule)
    return stepper, rule


def fit_chunks(
    A: Any,
    B: Any,
    settings: Settings,
    weights: Any,
    centre: bool,
    observer: Observer | None,
) -> Fit:
    """Fit Dask arrays that have the same row chunks."""
    _refuse_row_level_options(settings)
    planes = Planes(Transform(A.shape[2], settings.basis))
    system = ChunkedSystem(
        A, B, weights, planes, centre, settings.selection, settings.n_jobs
    )
    history = make_history(system, settings, reference=system, checkpoints_only=True)
    budget = _MOST_ROUNDS * _longest_round(system)
    return carry_out(
        system,
        pose(system, settings),
        _run_rounds,
        history,
        float_dtype(A),
        observer,
        budget,
    )
