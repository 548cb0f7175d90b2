"""Takes blocks of row steps: fetches the rows, works out the gains, and moves x."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._common import Array, divide
from ..._settings import Bounds, Progress
from ...data import PreparedRows, Rows
from ..algorithm import step_gain
from ._kernel import Record, SlackTerms, run_kernel, step_cost
from ._selection import RowSequence

# One block of steps ends within about 50 ms, which keeps Ctrl-C responsive.
_BLOCK_WORK = 400_000_000

# (keep, drift), for x = keep * x + drift before each step.
Pull = tuple[Array, Array]


class Slack(NamedTuple):
    """Ridge as the consistent system A x + alpha u = B with x = A* u.

    `values` holds u as (rows, planes, targets), and is changed in place.
    """

    alpha: Array
    values: Array

    @classmethod
    def matching(
        cls, system: PreparedRows, alpha: Array, x: Array, earlier: Array | None
    ) -> "Slack":
        """Return u, and make x = A* u, or the penalty would pull towards the start.

        The u of an `earlier` run serves if it still gives x. Otherwise, note that at
        the solution u is the residual over alpha. Take the multiple of that which is
        best for the dual problem: one for a perfect start, near zero for a bad one.
        """
        planes, is_penalised = system.planes, alpha > 0
        where = planes.spread(is_penalised)
        values = np.zeros((system.samples.n1, planes.count, len(x)))
        if earlier is not None and earlier.shape == values.shape:
            pulled = system.adjoint_times(earlier)
            # The margin allows for coefficients that were stored in single precision.
            if np.linalg.norm(where * (pulled - x)) <= 1e-5 * np.linalg.norm(x):
                np.copyto(x, pulled, where=where)
                return cls(alpha, earlier.copy())
        if x.any():
            squares, gradient = system.evaluate(x, residuals=values)
            curvature = planes.inner(gradient, gradient) + alpha * squares
            slope = squares + planes.inner(gradient, x)
            multiple = divide(slope, curvature, (curvature > 0) & is_penalised)
            multiple = multiple[:, planes.frequency]
            values *= multiple.T
            np.copyto(x, multiple[..., None] * gradient, where=where)
        return cls(alpha, values)


class RowSteps:
    """Algorithm 1 on the compiled kernel. A variant overrides `move`.

    `x` is (targets, planes, channels), and is changed in place. The options are:

    even     (rate, pull): one step length for all rows, times each row's importance.
             The mean step is then the least-squares gradient, as debiasing, streams and
             Dask need.
    slack    A ridge penalty, with its variables u.
    targets  Gives b for the rows of the next steps, if that is not B.
    columns  The sequence of columns that `targets` steps on, if it does.
    bounds   Limits (low, high) on the coefficients, for variants that clip.
    """

    rows_per_step = 1

    def __init__(
        self,
        system: PreparedRows,
        x: Array,
        sequence: RowSequence,
        omega: float,
        damping: Array,
        *,
        even: tuple[Array, Pull | None] | None = None,
        slack: Slack | None = None,
        targets: Callable[[Array, int], Rows] | None = None,
        columns: RowSequence | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        self.system, self.x, self.sequence = system, x, sequence
        self.omega, self.damping, self.bounds = omega, damping, bounds
        self._rate: Array | None = None if even is None else even[0]
        self.pull = None if even is None else even[1]
        self._slack, self._targets, self._columns = slack, targets, columns

    def progress(self, with_slack: bool) -> Progress:
        """Return what a warm start needs besides x. The slack is as large as B."""
        progress: Progress = {"rows": self.sequence.position()}
        if self._columns is not None:
            progress["columns"] = self._columns.position()
        if self._slack is not None and with_slack:
            progress["slack"] = self._slack.values
        return progress

    def room(self, is_averaged: bool) -> int:
        """Return the most steps for one block."""
        system, is_dense = self.system, is_averaged or self.pull is not None
        cost = step_cost(
            system.planes, system.n2 if is_dense else system.span, len(self.x)
        )
        return max(1, min(system.most_rows(), _BLOCK_WORK // cost))

    def advance(self, n_steps: int, record: Record) -> Array:
        """Take steps. Return an estimate of each target's squared residual."""
        rows = self.sequence.take(n_steps * self.rows_per_step)
        if self._targets is None:
            B = self.system.target_rows(rows)
        else:
            B = self._targets(rows, n_steps)
        return self.move(rows, B, record) * self.system.total_weight / len(rows)

    def move(self, rows: Array, B: Rows, record: Record) -> Array:
        """Step on these rows. Return their squared residuals, times importance."""
        A, energy = self.system.operator_rows(rows)
        importance, slack = self.sequence.importance(rows), self.slack(rows)
        gain = self.gains(rows, energy, importance, slack)
        return run_kernel(
            self.system, A, B, gain, importance, self.x, record, slack, self.pull
        )

    def gains(
        self, rows: Array, energy: Array, importance: Array, slack: SlackTerms | None
    ) -> Array:
        """Return what multiplies the residual, for each step and frequency."""
        if self._rate is not None:
            return importance[:, None] * self._rate
        added = self.damping if slack is None else self.damping + slack[2]
        gain = step_gain(self.omega, energy, added)
        if (lengths := self.lengths(rows, slack)) is not None:
            gain *= lengths
        return gain

    def lengths(self, rows: Array, slack: SlackTerms | None) -> Array | None:
        """Return the sample weights that neither the draws nor a penalty carry."""
        if (weights := self.sequence.step_weights(rows)) is None:
            return None
        lengths = weights[:, None]
        return lengths if slack is None else np.where(slack[2] > 0, 1, lengths)

    def slack(self, rows: Array) -> SlackTerms | None:
        """Return all values u, these rows, and their penalties, if there is a ridge."""
        if self._slack is None:
            return None
        weights = self.system.samples.weights_of(rows)[:, None]
        alpha, values = self._slack
        return values, rows, alpha * divide(1.0, weights, weights > 0)


def even_terms(
    system: PreparedRows,
    sequence: RowSequence,
    omega: float,
    damping: Array,
    shift: Array,
) -> tuple[Array, Pull | None]:
    """Return the rate that suits the largest row, and the pull of a diagonal shift."""
    per_row = shift / system.total_weight
    peak = sequence.peak_norm() * system.survey().peak_share
    rate = step_gain(omega, peak, damping + np.maximum(per_row, 0))
    if not per_row.any():
        return rate, None
    return rate, (1 - rate * per_row, system.planes.zeros(system.n4, system.n2))
