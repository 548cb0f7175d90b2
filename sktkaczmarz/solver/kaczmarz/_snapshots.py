"""The iterates of row steps that go into the history. They never influence the run."""

from collections import deque
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._common import Array, check_allocation
from .._compile import compiled
from .._report import Recorder, not_timed
from .._settings import Settings
from ..data import PreparedRows, RowSystem
from ..systems import can_factor, factor_of
from ._kernel import NO_MARKS, Record, step_cost
from ._steps import RowSteps

# "auto" may always spend this many multiply-adds, and beyond it a third of the fit's.
_FREE_WORK = 12_000_000
# A limit on the rows of an automatic history.
_DENSE_RECORDS = 4096
# A curve needs this many points. They are recorded if they cost less than _PLOT_WORK,
# some tens of milliseconds, or if the caller has asked for a column of errors.
_PLOT_RECORDS, _PLOT_WORK = 128, 100_000_000
# A buffer that stays in cache is fastest overall. A timed run gets a larger one, since
# it would count the overhead of each further block of steps.
_BUFFER_NUMBERS, _TIMED_BUFFER_NUMBERS = 2**16, 2**19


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


class _RunningMeans:
    """The mean of the iterates after step k // 2 up to step k, from their sums.

    It keeps the sum up to each step that a later record will need.
    """

    def __init__(self, zeros: Array) -> None:
        self._kept = deque([(np.zeros(1, np.int64), zeros[None])])
        self._stage, self._before = zeros, zeros

    def add(self, steps: Array, sums: Array, stage: Array, halves: Array) -> None:
        """Turn sums within a `stage` into sums from the start. Keep the `halves`."""
        if stage is not self._stage:
            self._stage, self._before = stage, self._before + self._stage
        sums += self._before
        if len(halves):
            self._kept.append((halves, sums[np.searchsorted(steps, halves)]))

    def at(self, steps: Array, sums: Array) -> Array:
        """Return the means at these steps, and forget the sums that are now too old."""
        halves, parts = steps // 2, [self._kept.popleft()]
        while parts[-1][0][-1] < halves[-1]:
            parts.append(self._kept.popleft())
        known, earlier = map(np.concatenate, zip(*parts, strict=True))
        places = np.searchsorted(known, halves)
        self._kept.appendleft((known[places[-1] :], earlier[places[-1] :]))
        return (sums - earlier[places]) / (steps - halves)[:, None, None, None]


class Snapshots:
    """Says which iterates the kernel copies out, and measures them for the recorder.

    They are measured in batches, so that each costs a share of a matrix product. A run
    whose length is not known in advance `thins` its records as it goes on. Unless it
    `has_curve`, only its start and its answer are recorded. `returned` turns an
    iterate into what the run would return, if that is something else.
    """

    def __init__(
        self,
        system: RowSystem,
        settings: Settings,
        recorder: Recorder,
        thins: bool,
        has_curve: bool = True,
        returned: Callable[[Array], Array] | None = None,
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
            # A running mean also keeps the sums of up to half of the recorded steps.
            row_bytes = 32 + (4 * size if settings.average and not thins else 0)
            check_allocation(
                row_bytes * (settings.max_iter or 0) / self._stride,
                f"The history of max_iter={settings.max_iter} steps with "
                f"history_step={self._stride}",
                "Raise history_step, or set it to 'auto' or None.",
            )
        self._references = [
            planes.from_matrices(x.swapaxes(1, 2)) for x in recorder.references.values()
        ]
        room = _TIMED_BUFFER_NUMBERS if recorder.is_timed else _BUFFER_NUMBERS
        n_buffered = max(1, room // size) if self._stride else 0
        with not_timed():
            self._buffer = np.full(
                (n_buffered, system.n4, planes.count, system.n2), 0.0
            )
        self._waiting: list[Array] = []
        self._n_waiting = self._n_measured = 0
        self._returned, self._last = returned, settings.max_iter or 2**62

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

    def _reserve(self, step: int, n_steps: int) -> tuple[Array, Array]:
        """Return which of the next steps to record, and where to copy them."""
        stride = self._stride_at(step)
        if not stride or (first := stride - 1 - step % stride) >= n_steps:
            return NO_MARKS, self._buffer[:0]
        marks = np.arange(first, n_steps, stride)
        self._waiting.append(step + 1 + marks)
        self._n_waiting += len(marks)
        return marks, self._buffer[self._n_waiting - len(marks) : self._n_waiting]

    @property
    def has_curve(self) -> bool:
        """Tell whether any steps between the start and the answer are recorded."""
        return bool(self._stride)

    @cached_property
    def _means(self) -> _RunningMeans:
        return _RunningMeans(np.zeros(self._buffer.shape[1:]))

    def take(self, steps: RowSteps, step: int, n: int, total: Array | None) -> Array:
        """Take the n steps after `step`, and return their estimate of the residuals.

        If they add to a `total`, the running mean is recorded in place of the iterate.
        """
        marks, out = self._reserve(step, n)
        if total is None or not self._stride:
            squares = steps.advance(n, Record(total, marks, out))
        else:
            with not_timed():
                stride, recorded = self._stride_at(2 * step + 1), step + 1 + marks
                first = -(-2 * (step + 1) // stride) * stride
                end = min(2 * (step + n) + 1, self._last)
                halves = np.unique(np.arange(first, end + 1, stride) // 2)
                wanted = np.union1d(recorded, halves)
                sums = np.full((len(wanted), *out.shape[1:]), 0.0)
            squares = steps.advance(n, Record(total, wanted - step - 1, sums))
            with not_timed():
                self._means.add(wanted, sums, total, halves)
                if len(marks):
                    sums = sums[np.searchsorted(wanted, recorded)]
                    out[...] = self._means.at(recorded, sums)
                del sums  # Freeing it takes time too.
        self._recorder.stamp(step + n)
        return squares

    def start(self, x: Array) -> None:
        """Record the start."""
        size = float(np.sqrt(self._system.target_sizes.sum()))
        self.measure(np.array([0]), x[None], None if x.any() else size)
        self._recorder.stamp(0)

    def finish(self, step: int, x: Array, residual: float | None = None) -> None:
        """Record the answer, which replaces any snapshot of that step."""
        if self._waiting and self._waiting[-1][-1] == step:
            self._waiting[-1] = self._waiting[-1][:-1]
            self._n_waiting = self._n_waiting - 1
        self._flush()
        self.measure(np.array([step]), x[None], residual)

    def _flush(self) -> None:
        if self._n_waiting:
            iterates = self._buffer[: self._n_waiting]
            iterates = self._returned(iterates) if self._returned else iterates
            self.measure(np.concatenate(self._waiting), iterates)
            self._waiting, self._n_waiting = [], 0

    def measure(
        self, steps: Array, snapshots: Array, residual: float | None = None
    ) -> None:
        """Add a row for each snapshot. A `residual` that is known spares a pass."""
        if not self._is_on:
            return
        with not_timed():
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
