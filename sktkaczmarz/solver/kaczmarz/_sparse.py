"""Row steps that touch only a row's non-zeros, and steps for sparse coefficients.

The latter are the regularised Kaczmarz method (Schöpfer and Lorenz, 2019), for tensors.
The steps of SD-TRK move a hidden iterate Z of the coefficients' shape, from zero. Each
residual comes from the coefficients, which are Z soft-thresholded. With `positive`, the
negative entries of Z count as zero.
"""

import math
from typing import Any

import numpy as np

from ..._common import Array, as_double, row_blocks
from .._compile import compiled, frozen, inlined, uint64, uncounted
from .._settings import Settings
from .._vectors import prefetch
from ..data import Rows
from ..proximal import soft_threshold
from ._kernel import Record
from ._steps import NumpySteps, RowSteps

# Within a block the scale of x stays above this, so that z cannot overflow.
_LEAST_SCALE = 1e-100


@uncounted
def _step_column(
    starts: Array,
    indices: Array,
    values: Array,
    rows: Array,
    b: Array,
    gain: Array,
    scales: Array,
    tails: Array,
    z: Array,
    residuals: Array,
    marks: Array,
    snapshots: Array,
    mean: Array | None,
    slack: tuple[Array, Array, Array] | None,
    total: Array | None,
    bounds: tuple[Array, Array] | None,
) -> None:
    """Take the steps for one target. The last four arguments may be None.

    Centring, a penalty and averaging touch every channel, so they wait for the end of
    the block. Before step s, x = scales[s] * (z - shift * mean). A move of z is in all
    later iterates, so it adds to `total` at once, times the sum `tails[s]` of their
    scales.
    """
    if total is not None:
        for j in range(len(z)):
            total[j] += tails[0] * z[j]
    shift = late_shift = level = mean_square = 0.0
    if mean is not None:
        for j in range(len(z)):
            level += mean[j] * z[j]
            mean_square += mean[j] * mean[j]
    mark = 0
    for s in range(len(rows)):
        first, end = uint64(starts[rows[s]]), uint64(starts[rows[s] + 1])
        following = rows[min(s + 1, len(rows) - 1)]
        for q in range(
            uint64(starts[following]), uint64(starts[following + 1]), uint64(8)
        ):
            prefetch(values, (q,))
            prefetch(indices, (q,))
        fit = overlap = 0.0
        for q in range(first, end):
            fit += values[q] * z[uint64(indices[q])]
            if mean is not None:
                overlap += values[q] * mean[uint64(indices[q])]
        fit += shift * (mean_square - overlap) - level
        r = residuals[s] = b[s] - scales[s] * fit
        if slack is not None:
            r -= slack[2][s] * slack[0][slack[1][s]]
            slack[0][slack[1][s]] += gain[s] * r
        d = gain[s] * r / scales[s + 1]
        for q in range(first, end):
            j = uint64(indices[q])
            new = z[j] + d * values[q]
            if bounds is not None:
                new = min(max(new, bounds[0][j]), bounds[1][j])
            if total is not None:
                total[j] += tails[s] * (new - z[j])
            z[j] = new
        if mean is not None:
            shift = shift + d
            late_shift = late_shift + tails[s] * d
            level = level + d * overlap
        if bounds is not None:  # noqa: SIM102 (Numba prunes only a bare test)
            if not s:  # The start may lie outside.
                for j in range(len(z)):
                    new = min(max(z[j], bounds[0][j]), bounds[1][j])
                    if total is not None:
                        total[j] += tails[0] * (new - z[j])
                    z[j] = new
        if mark < len(marks) and marks[mark] == s:
            for j in range(len(z)):
                centred = z[j] if mean is None else z[j] - shift * mean[j]
                snapshots[mark, j] = scales[s + 1] * centred
                if total is not None:  # Less what it already holds for later steps.
                    later = tails[s + 1] * centred if s + 1 < len(rows) else 0.0
                    offset = 0.0 if mean is None else late_shift * mean[j]
                    snapshots[mark, j] = total[j] - offset - later
            mark += 1
    for j in range(len(z)):
        if mean is not None:
            z[j] -= shift * mean[j]
            if total is not None:
                total[j] -= late_shift * mean[j]
        z[j] *= scales[len(rows)]


class SparseSteps(RowSteps):
    """Algorithm 1 for a sparse matrix, or with bounds for any matrix."""

    def _is_lazy(self) -> bool:
        # Clipping needs each entry of x, so it cannot wait for the centring.
        system = self.system
        return system.sparse is not None and not (self.bounds and system.means)

    @property
    def _keep(self) -> float:
        """Return what a penalty multiplies x by at each step, kept clear of zero."""
        return 1.0 if self.pull is None else float(self.pull[0][0]) or _LEAST_SCALE

    def room(self, is_averaged: bool) -> int:
        if not self._is_lazy():
            return super().room(True)
        room = 2**26 // self.system.span // len(self.x)
        if decay := abs(math.log(abs(self._keep))):
            room = min(room, int(-math.log(_LEAST_SCALE) / decay))
        return max(room, 1)

    def _fetch(self, rows: Array) -> tuple[list[Array], Array | None, Array]:
        """Return the rows in CSR form, the mean left in them, and their energies."""
        if self._is_lazy():
            assert self.system.sparse is not None
            matrix, mean, energy = self.system.sparse
            return (
                [matrix.indptr, matrix.indices, matrix.data, rows],
                mean,
                energy[rows],
            )
        A, energy = self.system.operator_rows(rows)
        n2, steps = self.system.n2, np.arange(len(rows))
        starts = n2 * np.arange(len(rows) + 1)
        indices = np.tile(np.arange(n2), len(rows))
        return [starts, indices, as_double(A.gathered()).ravel(), steps], None, energy

    def move(self, rows: Array, B: Rows, record: Record) -> Array:
        arrays, mean, energy = self._fetch(rows)
        importance, slack = self.sequence.importance(rows), self.slack(rows)
        gain = self.gains(rows, energy, importance, slack)[:, 0]
        b, residuals = B.planes[B.at, 0].T.copy(), np.empty((len(self.x), len(rows)))
        scales: Array = np.ones(len(rows) + 1)
        if self.pull is not None:
            scales = self._keep ** np.arange(len(scales))
        tails = (
            scales[:0] if record.total is None else scales[:0:-1].cumsum()[::-1].copy()
        )
        total, marks, snapshots = record
        copies = np.empty((len(marks), self.system.n2))
        for c, z in enumerate(self.x[:, 0]):
            _step_column(
                *map(frozen, arrays),
                b[c],
                gain,
                scales,
                tails,
                z,
                residuals[c],
                marks,
                copies,
                mean,
                slack and (slack[0][:, 0, c], rows, slack[2][:, 0]),
                None if total is None else total[c, 0],
                self.bounds and tuple(frozen(side[:, c, 0]) for side in self.bounds),
            )
            if len(marks):
                snapshots[:, c, 0] = copies
        return residuals**2 @ importance


def _soft_threshold(z: Array, settings: Settings) -> Array:
    """Shorten each entry, or each whole channel, by the threshold or to zero."""
    groups = z.reshape(-1, 1 if settings.sparsity == "entries" else z[0].size)
    return soft_threshold(groups, settings.threshold, settings.positive).reshape(
        z.shape
    )


class ThresholdSteps(NumpySteps):
    """For any number of slices."""

    def __init__(self, settings: Settings, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._settings = settings
        self._z = self.system.planes.to_coef(self.x)

    def moved(self, x: Array, move: Array) -> Array:
        transform = self.system.planes.transform
        self._z += transform.from_matrices(move)
        x = transform.to_matrices(_soft_threshold(self._z, self._settings))
        return transform.real_if_all(x)


@inlined
def _kept(
    z: Array, j: int, mean: float, shift: Array, threshold: float, low: float
) -> float:
    """Return the share of channel j that the threshold leaves."""
    square = 0.0
    for c in range(len(z)):
        square += max(z[c, j] - mean * shift[c], low) ** 2
    return 1 - threshold / np.sqrt(square) if square > threshold**2 else 0.0


@compiled
def _step_group(
    csr: tuple[Array, Array, Array, Array],
    b: Array,
    gain: Array,
    threshold: float,
    low: float,
    mean: Array,
    radius: float,
    z: Array,
    marks: Array,
    snapshots: Array,
) -> None:
    """Take the steps for targets z (targets, n2) that share a threshold.

    Entries below `low` count as `low`. b (steps, targets) becomes the residuals, and x
    is copied out after the steps `marks`. Centring moves every channel, so it waits: Z
    is z - shift * mean. While the shift is within `radius`, only the channels that are
    `listed` can be above the threshold, and so add to the product of the mean with x.
    """
    starts, indices, values, rows = csr
    n2, shift, still = len(mean), np.zeros(len(z)), np.zeros(len(z))
    listed, is_listed = np.empty(n2, np.int64), np.zeros(n2, np.bool_)
    n_listed, mark = 0, 0

    for s in range(len(rows) + 1):
        if s in (0, len(rows)) or np.sum(shift**2) > radius**2:
            n_listed = 0
            for j in range(n2):
                for c in range(len(z)):
                    z[c, j] -= mean[j] * shift[c]
                margin = threshold - radius * abs(mean[j])
                is_listed[j] = mean[j] != 0 and (
                    margin < 0 or _kept(z, j, 0.0, still, margin, low) > 0
                )
                if is_listed[j]:
                    listed[n_listed], n_listed = j, n_listed + 1
            shift[:] = 0
        if s == len(rows):
            break
        first, end = starts[rows[s]], starts[rows[s] + 1]
        for q in range(first - n_listed, end):
            j = indices[q] if q >= first else listed[first - 1 - q]
            share = _kept(z, j, mean[j], shift, threshold, low)
            share *= values[q] if q >= first else -mean[j]
            for c in range(len(z)):
                b[s, c] -= share * max(z[c, j] - mean[j] * shift[c], low)
        for q in range(first, end):
            j = indices[q]
            for c in range(len(z)):
                z[c, j] += gain[s] * b[s, c] * values[q]
            margin = threshold - radius * abs(mean[j])
            if (
                mean[j] != 0
                and not is_listed[j]
                and _kept(z, j, 0.0, still, margin, low) > 0
            ):
                is_listed[j], listed[n_listed], n_listed = True, j, n_listed + 1
        for c in range(len(z)):
            shift[c] += gain[s] * b[s, c]
        if mark < len(marks) and marks[mark] == s:
            for j in range(n2):
                share = _kept(z, j, mean[j], shift, threshold, low)
                for c in range(len(z)):
                    snapshots[mark, c, j] = share * max(
                        z[c, j] - mean[j] * shift[c], low
                    )
            mark += 1


class SparseThresholdSteps(SparseSteps):
    """For one slice. A step costs its row's non-zeros, and with an intercept x's."""

    def __init__(self, settings: Settings, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._settings, self._z = settings, self.x[:, 0].copy()

    def move(self, rows: Array, B: Rows, record: Record) -> Array:
        arrays, mean, energy = self._fetch(rows)
        importance, threshold = self.sequence.importance(rows), self._settings.threshold
        gain = self.gains(rows, energy, importance, None)[:, 0].copy()
        mean = np.zeros(self.system.n2) if mean is None else mean
        radius = 1e150  # No limit, but finite, since it is multiplied by zeros.
        if mean.any():
            # At most a row's worth of channels is listed for its mean alone.
            sizes = np.sort(np.abs(mean[mean != 0]))
            radius = threshold / (2 * sizes[-min(self.system.span, len(sizes))])
        n4, sparsity = len(self.x), self._settings.sparsity
        squares, low = np.empty(n4), 0.0 if self._settings.positive else -np.inf
        for part in row_blocks(n4, 1, 1 if sparsity == "entries" else n4):
            b, z = B.planes[B.at, 0, part].astype(float, order="C"), self._z[part]
            copies = np.empty((len(record.marks), *z.shape))
            csr = tuple(map(frozen, arrays))
            _step_group(
                csr, b, gain, threshold, low, mean, radius, z, record.marks, copies
            )
            record.snapshots[:, part, 0] = copies
            squares[part] = importance @ b**2
        coef = _soft_threshold(self._z.T[..., None], self._settings)
        self.x[:, 0] = coef[..., 0].T
        return squares
