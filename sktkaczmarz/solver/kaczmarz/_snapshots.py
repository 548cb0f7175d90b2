"""The iterates of row steps that go into the history. They never influence the run."""

from functools import cached_property

import numpy as np

from ..._common import Array, check_allocation
from .._compile import compiled
from .._recorder import Recorder
from .._settings import Settings
from ..data import PreparedRows, RowSystem
from ..systems import can_factor, factor_of
from ._kernel import NO_MARKS, step_cost

# "auto" may always spend this many multiply-adds, and beyond it a third of the fit's.
_FREE_WORK = 12_000_000
_DENSE_RECORDS = 4096
# A curve needs this many points. They are recorded if they cost less than _PLOT_WORK,
# some tens of milliseconds, or if the caller has asked for a column of errors.
_PLOT_RECORDS, _PLOT_WORK = 128, 100_000_000
_BUFFER_NUMBERS = 2**16


@compiled
def _add_squared_distances(
    points: Array, centre: Array, weight: Array, out: Array
) -> None:
    """Add each row's weighted squared distance from the centre to `out`."""
    for i in range(len(points)):
        total = 0.0
        for j in range(len(centre)):
            gap = points[i, j] - centre[j]
            total += weight[j] * gap * gap
        out[i] += total


class Snapshots:
    """Says which iterates the kernel copies out, and measures them for the recorder.

    They are measured in batches, so that each costs a share of a matrix product. A run
    whose length is not known in advance `thins` its records as it goes on. Unless it
    `has_curve`, only its start and its answer are recorded.
    """

    def __init__(
        self,
        system: RowSystem,
        settings: Settings,
        recorder: Recorder,
        thins: bool,
        has_curve: bool = True,
    ) -> None:
        self._system = system = recorder.recorded or system
        self._recorder, history_step, planes = (
            recorder,
            recorder.history_step,
            system.planes,
        )
        self._is_on = history_step is not None
        size = system.n2 * system.n4 * planes.count
        self._thins = history_step == "auto" and thins and has_curve
        self._stride, self._is_plotted = 0, False
        if isinstance(history_step, str) and has_curve:
            self._stride, self._is_plotted = self._automatic_stride(settings, size)
        elif isinstance(history_step, int):
            self._stride = history_step
            check_allocation(
                32 * (settings.max_iter or 0) / self._stride,
                f"The history of max_iter={settings.max_iter} steps with "
                f"history_step={self._stride}",
                "Raise history_step, or set it to 'auto' or None.",
            )
        self._references = [
            planes.from_matrices(x.swapaxes(1, 2)) for x in recorder.references.values()
        ]
        n_buffered = max(1, _BUFFER_NUMBERS // size) if self._is_on else 0
        self._buffer = np.empty((n_buffered, system.n4, planes.count, system.n2))
        self._waiting: list[Array] = []
        self._n_waiting = self._n_measured = 0

    def _automatic_stride(self, settings: Settings, size: int) -> tuple[int, bool]:
        """Return the steps between two records, and whether a curve is affordable."""
        system = self._system
        record_cost, span = size * (system.n_rows / 4 + 4), system.n2
        if isinstance(system, PreparedRows) and system.sparse is not None:
            record_cost = system.n4 * system.span * system.n_rows + 4 * size
            span = system.span
        n_steps = _DENSE_RECORDS if self._thins else settings.max_iter or 1
        n_rows = n_steps * settings.block_size
        fit_cost = n_rows * step_cost(system.planes, span, system.n4)
        n_records = min(
            max(_FREE_WORK, fit_cost / 3) / record_cost, 1.25 * _DENSE_RECORDS
        )
        stride = int(np.ceil(n_steps / n_records))
        n_passes = _PLOT_RECORDS
        if self._can_factor():  # Then each record costs next to nothing.
            n_passes = min(n_passes, 1 + system.n2 // system.n4)
        is_plotted = (
            bool(self._recorder.references) or n_passes * record_cost <= _PLOT_WORK
        )
        if self._thins:  # So that every change of stride falls on a power of two.
            return 1 << (stride - 1).bit_length(), is_plotted
        if is_plotted:
            stride = min(stride, max(n_steps // _PLOT_RECORDS, 1))
        return stride, is_plotted

    def _stride_at(self, step: int) -> int:
        """Double the stride as a run of unknown length doubles."""
        if not self._thins:
            return self._stride
        stride = self._stride << (step // (self._stride * _DENSE_RECORDS)).bit_length()
        if self._is_plotted:
            return min(stride, 1 << (step // _PLOT_RECORDS).bit_length())
        return stride

    def room(self, step: int) -> int:
        """Return the most steps that the next block may take."""
        if not self._stride:
            return 2**62
        if self._n_waiting == len(self._buffer):
            self._flush()
        room = (len(self._buffer) - self._n_waiting) * self._stride_at(step)
        if self._thins:
            return min(room, max(1 << step.bit_length(), _PLOT_RECORDS) - step)
        return room

    def reserve(self, step: int, n_steps: int) -> tuple[Array, Array]:
        """Return which of the next steps to record, and where to copy them."""
        stride = self._stride_at(step)
        if not stride or (first := stride - 1 - step % stride) >= n_steps:
            return NO_MARKS, self._buffer[:0]
        marks = np.arange(first, n_steps, stride)
        self._waiting.append(step + 1 + marks)
        self._n_waiting += len(marks)
        return marks, self._buffer[self._n_waiting - len(marks) : self._n_waiting]

    def start(self, x: Array) -> None:
        """Record the start."""
        size = float(np.sqrt(self._system.target_sizes.sum()))
        self.measure(np.array([0]), x[None], None if x.any() else size)

    def finish(self, step: int, x: Array, residual: float | None = None) -> None:
        """Record the answer, which replaces any snapshot of that step."""
        if self._waiting and self._waiting[-1][-1] == step:
            self._waiting[-1] = self._waiting[-1][:-1]
            self._n_waiting = self._n_waiting - 1
        self._flush()
        self.measure(np.array([step]), x[None], residual)

    def _flush(self) -> None:
        if self._n_waiting:
            self.measure(np.concatenate(self._waiting), self._buffer[: self._n_waiting])
            self._waiting, self._n_waiting = [], 0

    def measure(
        self, steps: Array, snapshots: Array, residual: float | None = None
    ) -> None:
        """Add a row for each snapshot. A `residual` that is known spares a pass."""
        if not self._is_on:
            return
        squares = np.zeros((1 + len(self._references), len(steps)))
        squares[0] = (
            self._squared_residuals(snapshots) if residual is None else residual**2
        )
        points = snapshots.reshape(len(steps), -1)
        for out, reference in zip(squares[1:], self._references, strict=True):
            _add_squared_distances(points, reference.ravel(), self._parseval, out)
        self._recorder.add_rows(steps, np.sqrt(squares.T))

    @cached_property
    def _parseval(self) -> Array:
        weights = self._system.planes.parseval[:, None]
        return np.broadcast_to(weights, self._buffer.shape[1:]).flatten()

    @cached_property
    def _squeezed(self) -> tuple[float, list[tuple[slice, Array, Array, Array]]]:
        """Return the triangular factor as one real product for each frequency."""
        assert isinstance(self._system, PreparedRows)
        planes, n2 = self._system.planes, self._system.n2
        R, Z, rest, *_ = factor_of(self._system.samples)
        products = []
        for k, (first, width) in enumerate(
            zip(planes.first, planes.width, strict=True)
        ):
            matrix, targets = R[k].T, Z[k].T
            if width == 2:  # Viewed as real, these act on the two planes side by side.
                matrix = np.concatenate([matrix, 1j * matrix]).copy().view(float)
                targets = targets.copy().view(float)
            weight = np.full(targets.size, planes.transform.parseval[k])
            columns = slice(first * n2, (first + width) * n2)
            products.append(
                (columns, matrix.real.copy(), targets.real.flatten(), weight)
            )
        return float(rest.sum(axis=1) @ planes.transform.parseval), products

    def _can_factor(self) -> bool:
        system = self._system
        if not isinstance(system, PreparedRows) or system.sparse is not None:
            return False
        A, is_tall = system.samples.A, system.n_rows >= 4 * system.n2
        return A.size <= 2**18 or (is_tall and can_factor(A, len(A), system.planes))

    def _squared_residuals(self, snapshots: Array) -> Array:
        system = self._system
        self._n_measured += len(snapshots)
        is_paid_for = self._n_measured > 2 + 2 * system.n2 // system.n4
        if not (is_paid_for and self._can_factor()):
            stacked = snapshots.reshape(-1, *snapshots.shape[2:])
            squares = system.evaluate(stacked, with_gradient=False)[0]
            totals = squares @ system.planes.transform.parseval
            return totals.reshape(len(snapshots), -1).sum(axis=1)
        rest, products = self._squeezed
        stacked = snapshots.reshape(-1, system.planes.count * system.n2)
        total = np.full(len(snapshots), rest)
        for columns, matrix, targets, weight in products:
            fitted = (stacked[:, columns] @ matrix).reshape(len(snapshots), -1)
            _add_squared_distances(fitted, targets, weight, total)
        return total
