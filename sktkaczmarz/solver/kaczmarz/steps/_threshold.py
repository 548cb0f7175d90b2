"""The regularised Kaczmarz method (Schöpfer and Lorenz, 2019), for tensors.

The steps of SD-TRK move a hidden iterate Z of the coefficients' shape, from zero. Each
residual comes from the coefficients, which are Z soft-thresholded. With `positive`, the
negative entries of Z count as zero.
"""

from typing import Any

import numpy as np

from ...._common import Array, row_blocks
from ..._compile import compiled, frozen, inlined
from ..._settings import Settings
from ...data import Rows
from ...proximal import soft_threshold
from ._sparse import SparseSteps
from ._tiles import Record
from ._variants import NumpySteps


def _soft_threshold(z: Array, settings: Settings) -> Array:
    """Shorten each entry, or each whole channel, by the threshold or to zero."""
    groups = z.reshape(-1, 1 if settings.sparsity == "entries" else z[0].size)
    return soft_threshold(groups, settings.threshold, settings.positive).reshape(
        z.shape
    )


class ThresholdSteps(NumpySteps):
    """For any number of slices."""

    def __init__(self, settings: Settings, *arguments: Any) -> None:
        super().__init__(*arguments)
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

    def __init__(self, settings: Settings, *arguments: Any) -> None:
        super().__init__(*arguments)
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
