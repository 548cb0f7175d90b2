"""Weaken the few rows and directions that are far stronger than the rest.

A gradient step is as short as the strongest direction of A demands. So the steps are
taken on K A x = K b, which has the same exact solutions. K = L D, where the diagonal D
scales down heavy rows, and L scales down the strongest left singular vectors of D A.
What is weakened was so well determined that the fit hardly suffers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._common import Array, adjoint, divide, energy, row_blocks, svd
from ..systems import Factor, Products, SameSystem, Sums, System, Terms

# A row is heavy if it is HEAVY times as strong as this quantile of the rows. Fitted
# (benchmark: weighted_scan, peaks).
HEAVY, _LIGHTEST = 30.0, 0.1
# The least and the most directions that are sought, and the power iterations for them.
# The first two limit the memory. The last is fitted (benchmark: other_images).
FEW, _MOST, _ITERATIONS = 16, 128, 2
# Products take this many columns at a time, as a sparse sweep does, to save memory.
_BLOCK = 4


class Levelling(NamedTuple):
    """The matrix K. It acts on residuals (frequencies, rows, columns)."""

    rows: Array  # The diagonal of D, as (rows, 1).
    left: Array  # The singular vectors U, as (frequencies, rows, directions).
    right: Array  # A* D U
    shares: Array  # What L keeps of each direction, as (frequencies, directions, 1).

    def weaken(self, missed: Array, power: int = 1) -> Array:
        """Multiply by a power of L."""
        along = adjoint(self.left) @ missed
        return missed + self.left @ ((self.shares**power - 1) * along)

    def times(self, missed: Array) -> Array:
        """Multiply by K."""
        return self.weaken(self.rows * missed)

    def restore(self, missed: Array) -> Array:
        """Return the residual of the given system, from that of the levelled one."""
        return self.weaken(missed, -1) / self.rows

    def eased(self, system: Products) -> "Levelling":
        """Return a K that weakens each row and direction less, by a factor of two."""
        rows, shares = (np.minimum(2 * each, 1) for each in (self.rows, self.shares))
        right = self.right
        if np.any(self.rows < 1) and self.shares.size:
            right = _pulled(system, rows * self.left)
        return Levelling(rows, self.left, right, shares)

    def applied_to(self, system: SameSystem) -> SameSystem:
        """Return the system K A x = K b."""
        if not self.shares.size and np.all(self.rows == 1):
            return system
        targets = self.times(system.targets)
        if isinstance(system, Factor):
            return system._replace(R=self.weaken(system.R), Z=targets)
        return system._replace(
            raw_sweep=partial(self._sweep, system),
            targets=targets,
            mean_row=0 * system.mean_row,
            samples=None,
        )

    def _sweep(self, system: Products, V: Array, U: Array, terms: Terms) -> Sums:
        """Sweep K A in one visit to the rows of A, since L D A = D A - U (1 - l) V*."""
        lost, mask = 1 - self.shares, 1.0 if terms.mask is None else terms.mask
        U *= terms.keep[:, None]
        U += self.left @ (lost * (adjoint(self.right) @ V))
        U /= self.rows
        weights = np.broadcast_to(mask * self.rows**2, U.shape[1:]).copy()
        pulled = system.sweep(V, U, 1.0, weights)[0]
        U *= self.rows
        pulled -= self.right @ (lost * (adjoint(self.left) @ (mask * U)))
        return pulled, 0 * terms.level, energy(U, axis=1)


def unchanged(system: System) -> Levelling:
    """Return the identity."""
    n_freq, n_rows, _ = system.targets.shape
    left, right = (np.zeros((n_freq, n, 0)) for n in (n_rows, system.n2))
    return Levelling(np.ones((n_rows, 1)), left, right, np.ones((n_freq, 0, 1)))


def capped_rows(strengths: Array, least_cap: float = 0.0) -> Array:
    """Return the diagonal of D that caps these weights or squared norms of the rows."""
    present = strengths[strengths > 0]
    ordinary = np.quantile(present, _LIGHTEST) if len(present) else 1.0
    cap = max(HEAVY * ordinary, least_cap)
    return np.sqrt(cap / np.maximum(strengths, cap))[:, None]


def _columns(matrices: Array, part: slice) -> Array:
    return matrices[..., part]


def _fitted(system: System, count: int, coef: Callable[[slice], Array]) -> Array:
    """Multiply A by `count` columns, which `coef` gives a few at a time."""
    fitted = np.zeros((*system.targets.shape[:2], count), system.targets.dtype)
    for part in row_blocks(count, 1, _BLOCK):
        fitted[..., part] = system.gradient(coef(part), fitted[..., part])[1]
    return fitted


def _pulled(system: System, missed: Array) -> Array:
    """Multiply A* by these columns."""
    pulled = np.zeros((len(missed), system.n2, missed.shape[2]), missed.dtype)
    for part in row_blocks(missed.shape[2], 1, _BLOCK):
        pulled[..., part] = system.gradient(pulled[..., part], -missed[..., part])[0]
    return pulled


def _probed(system: System, scale: Array | float, count: int) -> Array:
    """Multiply A * scale by random columns."""
    rng, n_freq = np.random.default_rng(0), len(system.targets)

    def probes(part: slice) -> Array:
        columns = scale * rng.standard_normal((1, system.n2, part.stop - part.start))
        return columns.repeat(n_freq, axis=0).astype(system.targets.dtype, copy=False)

    return _fitted(system, count, probes)


def row_squares(system: Products, scale: Array) -> Array:
    """Estimate each row's squared norm in A * scale, at its strongest frequency."""
    return energy(_probed(system, scale, FEW), 2).max(axis=0) / FEW


class _Directions(NamedTuple):
    """The strongest directions of D A at each frequency."""

    left: Array
    right: Array
    values: Array  # The singular values.
    rest: Array  # The sum of the squares of all later ones.


def _subspace(
    system: System, rows: Array, scale: Array | float, count: int
) -> _Directions:
    """Find them by randomised subspace iteration (Halko and others, 2011)."""
    left = rows * _probed(system, scale, count)
    sample = left[..., :_BLOCK].copy()
    right = _pulled(system, rows * (left := np.linalg.qr(left)[0]))
    for _ in range(_ITERATIONS):
        right *= scale**2
        left = rows * _fitted(system, count, partial(_columns, right))
        right = _pulled(system, rows * (left := np.linalg.qr(left)[0]))
    scales = np.broadcast_to(scale, (system.n2, 1))
    triangles: Any = [
        np.linalg.qr(scales[part] * right[:, part], "r")
        for part in row_blocks(system.n2, count)
    ]
    _, values, turn = svd(np.concatenate(triangles, axis=1))
    rest = energy(sample - left @ (adjoint(left) @ sample)) / sample.shape[2]
    return _Directions(left @ adjoint(turn), right @ adjoint(turn), values, rest)


def _strongest(
    system: System, rows: Array, scale: Array | float, floor: float, most: int
) -> _Directions:
    """Return ever more directions, until the last is below `floor` or in the bulk."""
    n_freq, n_rows, _ = system.targets.shape
    if isinstance(system, Products):  # The search holds about four copies of them.
        size = 4 * system.targets.itemsize * n_freq * (n_rows + system.n2)
        most = min(most, system.spare_bytes // size)
    rank, count = min(n_rows, system.n2), FEW
    while True:
        found = _subspace(system, rows, scale, min(count, rank))
        last = found.values[:, -1]
        # In the bulk, the later directions hold more than `most` of this size would.
        is_enough = np.all((last <= floor) | (found.rest > most * last**2))
        if is_enough or count >= rank or 2 * count > most:
            return found
        count *= 2


def _bulk_level(values: Array, rest: float) -> float:
    """Return the level that lengthens the steps most for the directions it weakens.

    Those must not outweigh the later ones. Where the singular values fall steeply, as a
    blur's do, later ones are lost in the noise and must not count as the first do.
    """
    counts, later = np.arange(len(values)), rest + np.cumsum(values[::-1] ** 2)[::-1]
    # A value below 1e-10 of the first is round-off, in a matrix of lower rank.
    is_fair = (counts * values**2 <= 2 * later) & (values >= 1e-10 * values[0])
    return values[np.where(is_fair, (FEW + counts) * values**2, np.inf).argmin()]


def levelling(
    system: System,
    rows: Array,
    scale: Array | float = 1.0,
    floor: float | None = None,
    most: int = _MOST,
) -> Levelling:
    """Return K for A with its channels times `scale`, given the diagonal of D.

    Singular values are brought down to `floor`, or as near to it as a few directions
    allow. Without it, they are brought down to the level of the bulk of them.
    """
    left, right, values, rest = _strongest(system, rows, scale, floor or 0.0, most)
    if floor is None:
        floor = _bulk_level(values[0], rest[0])
    level = max(floor, values[:, -1].max())
    count = np.count_nonzero(values > level, axis=1).max()
    shares = divide(level, values, values > level) + (values <= level)
    left, right = (np.ascontiguousarray(side[..., :count]) for side in (left, right))
    return Levelling(rows, left, right, shares[:, :count, None])
