"""Row steps as published, with ridge slack, or with one step length for all rows."""

from abc import ABC, abstractmethod

import numpy as np

from ..algebra._checks import Array
from ._damping import Damping, divide, even_rate, published_gain
from ._dispatch import NO_SLACK, Dispatcher, Pull, Slack
from ._selection import RowSequence
from ._system import Evaluation, LocalSystem, System


class Stepper(ABC):
    """Moves an iterate through stages, each made of blocks of steps.

    The first `system.n4` columns of `x` are the targets, and any others are probes.
    """

    system: System
    x: Array  # What the last finished stage offers as an answer.
    horizon = 0.0  # Progress, on a scale proportional to the number of steps.
    residual = np.nan  # The latest estimate.

    def __init__(self, system: System, x: Array, average_share: float) -> None:
        self.system, self.x = system, x
        self._average_share = average_share
        self._evaluation: Evaluation | None = None
        self.active = np.ones(system.planes.n_freq, bool)

    def restrict(self, active: Array) -> None:
        """Leave the other frequencies alone from now on."""
        self.active = active

    def is_slow(self, step: int) -> bool:
        """Tell whether it is time to consider `hurry`."""
        return False

    def hurry(self) -> None:
        """Head straight for the limit, giving up the gradual path to it."""
        raise NotImplementedError

    def evaluation(self) -> Evaluation:
        """Return the residuals and the gradient at `x`."""
        if self._evaluation is None:
            self._evaluation = self.system.evaluate(self.x)
        return self._evaluation

    def known_residual(self) -> float | None:
        """Return the exact residual at `x`, if that costs nothing."""
        return self._evaluation and self.system.norm(self._evaluation.squares)

    def current(self) -> Array:
        """Return the targets' iterate, also in the middle of a stage."""
        return self.x[: self.system.n4]

    @abstractmethod
    def begin_stage(self, step: int, at_most: int) -> int:
        """Plan the next stage and return its length."""

    @abstractmethod
    def room(self) -> int:
        """Return the most steps that the next block may take."""

    @abstractmethod
    def advance(self, n_steps: int, marks: Array, snapshots: Array) -> None:
        """Take a block of steps, copying the iterate out after the marked ones."""

    @abstractmethod
    def end_stage(self) -> None:
        """Bring `x` up to date."""


class Walk:
    """One stage of steps on local rows, with the mean of its late iterates."""

    def __init__(
        self,
        system: LocalSystem,
        dispatcher: Dispatcher,
        x: Array,
        length: int,
        share: float,
        pull: Pull,
    ) -> None:
        self.system, self.dispatcher, self.x, self.pull = system, dispatcher, x, pull
        self._left = length
        self._n_averaged = int(np.ceil(share * length))
        self._total = system.zeros(len(x)) if self._n_averaged else None

    def room(self) -> int:
        """Return the most steps for one block, which never straddles the averaging."""
        until = (
            self._left - self._n_averaged
            if self._left > self._n_averaged
            else self._left
        )
        is_dense = self._total is not None or bool(self.pull.keep.size)
        return min(until, self.system.block_limit(len(self.x), is_dense))

    def count(self, n_steps: int) -> Array | None:
        """Count a block, and return the array to add its iterates to, if any."""
        self._left -= n_steps
        return self._total if self._left < self._n_averaged else None

    def outcome(self, active: Array) -> Array:
        """Return the mean of the late iterates, or else the last."""
        n_summed = self._n_averaged - self._left
        if self._total is None or n_summed <= 0:
            return self.x
        return np.where(
            self.system.planes.spread(active), self._total / n_summed, self.x
        )


class PlainStepper(Stepper):
    """Algorithm 1 of the paper. Stages only mark where a rule looks at the iterate."""

    system: LocalSystem

    def __init__(
        self,
        system: LocalSystem,
        x: Array,
        rows: RowSequence,
        damping: Damping,
        average_share: float = 0.0,
        least_stage: int | None = None,
        growth: float = 0.25,
    ) -> None:
        super().__init__(system, x, average_share)
        self._iterate, self._rows = x, rows
        self._omega, self._damping = damping.omega, damping.values()
        self._least_stage, self._growth = least_stage, growth
        self._dispatcher = system.dispatcher(x)
        self._pull = Pull()

    def restrict(self, active: Array) -> None:
        super().restrict(active)
        self._dispatcher = self.system.dispatcher(self.x, active)

    def shift(self, values: Array) -> None:
        """Set the shift of the normal equations, before the first step."""
        assert not values.any()

    def current(self) -> Array:
        return self._iterate[: self.system.n4]

    def begin_stage(self, step: int, at_most: int) -> int:
        length = at_most
        if self._least_stage is not None:
            length = min(at_most, max(self._least_stage, int(self._growth * step)))
        self._walk = Walk(
            self.system,
            self._dispatcher,
            self._iterate,
            length,
            self._average_share,
            self._pull,
        )
        self._evaluation = None
        self._squares, self._n_seen = 0.0, 0
        return length

    def room(self) -> int:
        return self._walk.room()

    def advance(self, n_steps: int, marks: Array, snapshots: Array) -> None:
        system, rows = self.system, self._rows.take(n_steps)
        A, energy = system.operator_rows(rows)
        importance = self._rows.importance(rows)
        gain, slack = self._gain(rows, energy, importance)
        if not self.active.all():
            snapshots[...] = self.current()
        squares = self._dispatcher.run(
            A,
            system.target_rows(rows),
            gain,
            importance,
            self._iterate,
            slack=slack,
            pull=self._pull,
            total=self._walk.count(n_steps),
            marks=marks,
            snapshots=snapshots,
        )
        squared = system.norm(squares) ** 2 * system.total_weight
        self._squares += squared
        self._n_seen += n_steps
        self.residual = np.sqrt(squared / n_steps)
        self.horizon += n_steps

    def _gain(
        self, rows: Array, energy: Array, importance: Array
    ) -> tuple[Array, Slack]:
        gain = published_gain(self._omega, energy, self._damping)
        if (step_weights := self._rows.step_weights(rows)) is not None:
            gain *= step_weights[:, None]
        return gain, NO_SLACK

    def end_stage(self) -> None:
        self.x = self._walk.outcome(self.active)
        self.residual = np.sqrt(self._squares / self._n_seen)


class SlackStepper(PlainStepper):
    """Ridge regression as a consistent system, with a slack value for each row."""

    def shift(self, values: Array) -> None:
        self._alpha = values
        self._slack = np.zeros((self.system.n1, self.system.planes.count, len(self.x)))
        self._is_consistent = not self.x.any()

    def _match_slack_to_start(self) -> None:
        """Restore x = A* u, or the penalty would pull towards the start and not zero.

        At the solution u is the residual over alpha. Take the multiple of that which
        is best for the dual problem: one for a perfect start, near zero for a bad one.
        """
        planes, is_penalised = self.system.planes, self._alpha > 0
        squares, gradient = self.system.evaluate(self._iterate, residuals=self._slack)
        curvature = planes.inner(gradient, gradient) + self._alpha * squares
        slope = squares + planes.inner(gradient, self._iterate)
        multiple = divide(slope, curvature, (curvature > 0) & is_penalised)
        multiple = multiple[:, planes.frequency]
        self._slack *= multiple.T
        np.copyto(
            self._iterate,
            multiple[..., None] * gradient,
            where=planes.spread(is_penalised),
        )
        self._is_consistent = True

    def advance(self, n_steps: int, marks: Array, snapshots: Array) -> None:
        if not self._is_consistent:
            self._match_slack_to_start()
        super().advance(n_steps, marks, snapshots)

    def _gain(
        self, rows: Array, energy: Array, importance: Array
    ) -> tuple[Array, Slack]:
        weights = self.system.weights_of(rows)[:, None]
        penalty = self._alpha * divide(1.0, weights, weights > 0)
        gain = published_gain(self._omega, energy, self._damping + penalty) * (
            weights > 0
        )
        if (step_weights := self._rows.step_weights(rows)) is not None:
            gain[:, self._alpha == 0] *= step_weights[:, None]
        return gain, Slack(self._slack, rows, penalty)


class EvenStepper(PlainStepper):
    """Steps whose mean is the gradient, as debiasing and streams need."""

    def shift(self, values: Array) -> None:
        per_row = values / self.system.total_weight
        peak = self._rows.peak_norm() * self.system.survey().peak_share
        self._rate = even_rate(
            self._omega, peak, self._damping + np.maximum(per_row, 0)
        )
        if per_row.any():
            self._pull = Pull(1 - self._rate * per_row, self.system.zeros(len(self.x)))

    def _gain(
        self, rows: Array, energy: Array, importance: Array
    ) -> tuple[Array, Slack]:
        return importance[:, None] * self._rate, NO_SLACK
