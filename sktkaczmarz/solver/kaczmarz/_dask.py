"""Row steps on Dask: each chunk takes steps of its own, and their moves are averaged.

In a round, every chunk solves A* A d = g for the correction d, by row steps with b = 0
and a constant drift along the gradient g of all rows. So the limit is the least-squares
solution of the whole, however much the chunks differ.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..._common import Array, divide, generator
from .._report import LIMITS, Answer, Goal, Recorder
from .._settings import Settings
from ..data import ChunkedRows, PreparedRows, Samples
from ._damping import Steps, given_damping
from ._fit import planned_lengths, row_answer, start_of
from ._kernel import NO_TARGETS, Record, step_cost
from ._reference import SpectralReference
from ._selection import RowSequence, peak_energy
from ._snapshots import Snapshots
from ._steps import RowSteps
from ._stopping import as_matrices, stopping_rule
from .algorithm import step_gain

# Limits on the work of a fit, and on the overhead of a round.
_MOST_ROUNDS, _LEAST_STEPS = 100, 16
# Steps that cost less than this many multiply-adds hide behind a round's overhead.
_ROUND_WORK = 100_000_000
# A move is shortened if the best point on its line is before this share of it. Below a
# half the loss would rise, and the rest is a margin (benchmark: chunks).
_OVERSHOT = 0.7


def _peak_energy(samples: Samples, selection: str) -> Array:
    return peak_energy(PreparedRows(samples), selection)


def _correct(
    samples: Samples,
    settings: Settings,
    number: int,
    length: int,
    even: tuple[Array, Array, Array],
    index: int,
    boost: float,
    share: float,
) -> tuple[Array]:
    """Return one chunk's share of the correction in the round with this number."""
    system = PreparedRows(samples)
    rng = generator(settings.random_state, f"rows {number} {index}")
    system.expect(length)
    # Arrays that crossed the network may be read-only.
    rate, keep, drift = (array.copy() for array in even)
    x, total = (system.planes.zeros(system.n4, system.n2) for _ in range(2))
    steps = RowSteps(
        system,
        x,
        RowSequence(system, settings.selection, rng),
        omega=1.0,
        damping=0 * rate,
        even=(boost * rate, (keep, drift)),
        targets=lambda rows, n_steps: NO_TARGETS,
    )
    n_averaged = -(-length // 2) if settings.average else 0
    for left, record in ((length - n_averaged, Record()), (n_averaged, Record(total))):
        while n_steps := min(left, steps.room(True)):
            steps.advance(n_steps, record)
            left -= n_steps
    return (share * (total / n_averaged if n_averaged else x),)


class _Rounds:
    """The iterate, with its squared residuals and its gradient A* (B - A x)."""

    def __init__(self, system: ChunkedRows, settings: Settings, shift: Array) -> None:
        self._system, self._shift = system, shift
        self.count = (settings.progress or {}).get("rounds", 0)
        self._orders = replace(settings, init=None, coef_true=None, progress=None)
        self.x = start_of(system, settings)
        self.squares, self._gradient = system.evaluate(self.x)
        # A chunk stands in for the whole once its mean energy is scaled to the whole's.
        parseval, weights = system.planes.transform.parseval, system.chunk_weights
        own = system.chunk_energies @ parseval
        self._boost = divide(system.survey().mean_energy @ parseval, own, own > 0)
        self._shares = weights * own / max(weights @ own, 1e-300)
        peaks = np.array(system.visit(_peak_energy, settings.selection))
        self.peak = (self._boost[:, None] * peaks).max(axis=0)

    def residual(self) -> float:
        """Return the residual over all rows."""
        return float(
            np.sqrt(self.squares.sum(axis=0) @ self._system.planes.transform.parseval)
        )

    def advance(self, length: int, lam: Array) -> None:
        """Have every chunk take that many steps."""
        system, spread = self._system, self._system.planes.spread
        self.count += 1
        per_row = self._shift / system.total_weight
        rate = step_gain(self._orders.omega, self.peak, lam + np.maximum(per_row, 0))
        descent = self._gradient - spread(self._shift) * self.x
        even = rate, 1 - rate * per_row, spread(rate / system.total_weight) * descent
        own = range(len(self._shares)), self._boost.tolist(), self._shares.tolist()
        (step,) = system.add_up(
            _correct, (self._orders, self.count, length, even), *own
        )
        self._move_along(step, descent)

    def _move_along(self, step: Array, descent: Array) -> None:
        """Move to the corrected iterate, or as far towards it as lowers the loss."""
        inner, spread = self._system.planes.inner, self._system.planes.spread
        squares, gradient = self._system.evaluate(self.x + step)
        # The loss is quadratic, so its two gradients give the whole line between them.
        change = self._gradient - gradient
        bend, slope = inner(step, change), inner(step, descent).sum(axis=0)
        curvature = (bend + self._shift * inner(step, step)).sum(axis=0)
        overshot = slope < _OVERSHOT * curvature
        t = np.where(overshot, divide(slope, curvature, curvature > 0).clip(0, 1), 1.0)
        self.x = self.x + spread(t) * step
        self.squares = np.maximum(
            (1 - t) * self.squares + t * squares - t * (1 - t) * bend, 0
        )
        self._gradient = self._gradient - spread(t) * change


def _ends(first: int, longest: int, limit: int) -> list[int]:
    """Return the steps at which the rounds end. They double in length, from `first`."""
    ends, planned = [0], 0.0
    while ends[-1] < limit:
        aim = min(max(first, planned), longest / 2)
        ends.append(min(ends[-1] + max(_LEAST_STEPS, int(aim)), limit))
        planned += aim
    return ends[1:]


def fit_by_rounds(
    system: ChunkedRows, settings: Settings, goal: Goal, recorder: Recorder
) -> Answer:
    """Take rounds that double in length, until max_iter or a rule ends them."""
    reference = SpectralReference(system.samples, settings, goal)
    snapshots = Snapshots(system, settings, recorder, thins=goal != "steps")
    shift = reference.shift()
    cheap = _ROUND_WORK // (1000 + step_cost(system.planes, system.n2, system.n4 + 8))
    longest = int(max(cheap, 50 * system.n2, np.median(system.chunk_rows)))
    budget = _MOST_ROUNDS * longest
    first = 4 * system.n2 if goal in ("steps", *LIMITS) else 1
    ends = _ends(first, longest, settings.max_iter or budget)
    rounds = _Rounds(system, settings, shift.values)
    # The mean of a round's second half has gone three quarters of the way.
    pace = 3 / 4 if settings.average else 1.0
    # A round scatters in proportion to its own correction, which the model leaves out.
    # One mean energy of damping allows for that.
    least = system.survey().mean_energy
    kind = Steps(pace=pace, peak=rounds.peak, scatters=False, least=least)
    lengths = ends[-1:] if goal == "steps" else planned_lengths(ends)
    choice = reference.damping(system, kind, lengths, shift)
    lam = given_damping(system, settings) + choice.damping
    rule = stopping_rule(
        system, settings, goal, shift, reference, choice.n_steps, budget
    )
    for step, end in pairwise([0, *ends, ends[-1]]):
        snapshots.measure(np.array([step]), rounds.x[None], rounds.residual())
        recorder.stamp(step)
        estimate = rounds.squares @ system.transform.parseval
        if rule.is_met(rounds.x, step, estimate) or step == end or recorder.was_stopped:
            break
        rounds.advance(end - step, lam)
        recorder.advance(end - step, rounds.residual())
        recorder.report(partial(as_matrices, system, rounds.x))
    if recorder.was_stopped:
        rule.reason = "callback"
    x = rule.answer(rounds.x)
    snapshots.finish(step, x, rounds.residual() if x is rounds.x else None)
    answer = row_answer(system, settings, x, rule, step, lam, choice.scale)
    return answer._replace(
        warnings=[*answer.warnings, *shift.warnings],
        notes=reference.notes,
        progress={"rounds": rounds.count},
    )
