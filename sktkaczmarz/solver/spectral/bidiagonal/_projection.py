"""The modes of a system that is known only by its products.

The singular values of a target's bidiagonal matrix are the nodes of a quadrature rule
for b* f(A A*) b. Those of the probes give the trace of f(A A*). What the steps have not
reached lies at a node of zero, and so counts as noise until they reach it.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ...._common import Array, divide, energy, row_blocks, svd
from ...systems import Products, free_rows
from .._path import Path, Spectrum
from ._recurrence import Probes

# The nodes differ from column to column, so the stop sees them shared between the
# neighbouring points of one grid, this many e-folds apart.
_GRID = 0.1


def _decompose(alphas: Array, betas: Array) -> tuple[Array, Array, Array]:
    """Return singular values, the first row of the left vectors, and the right ones."""
    k = np.arange(alphas.shape[-1])
    matrices = np.zeros((*alphas.shape[:-1], len(k), len(k) + 1))
    matrices[..., k, k], matrices[..., k, k + 1] = alphas, betas
    right, values, left = svd(matrices, full_matrices=True)
    return values, left[..., 0], right


def _on_grid(places: Array, amounts: Array, size: int) -> Array:
    """Share amounts (..., nodes) between the grid points on both sides of each."""
    below, rows = places.astype(int), np.arange(places[..., 0].size)
    cells = (below + size * rows.reshape(*places.shape[:-1], 1)).ravel()
    upper = (amounts * (places - below)).ravel()
    totals = np.bincount(cells, amounts.ravel() - upper, size * len(rows))
    totals += np.bincount(cells + 1, upper, len(totals))
    return totals.reshape(*places.shape[:-1], size)


class Projection:
    """A system after some steps of bidiagonalisation.

    `alphas` and `betas` are (frequencies, columns, steps), with the targets first.
    `basis` gives the targets' vectors of each step, from memory or by a second run.
    """

    def __init__(
        self,
        system: Products,
        probes: Probes,
        alphas: Array,
        betas: Array,
        basis: Callable[[], Iterable[Array]],
        scale: Array,
        floor: float,
    ) -> None:
        self.system, self.transform = system, system.transform
        self._basis, n4 = basis, system.targets.shape[2]
        self.n_steps = alphas.shape[2]
        is_scaled = np.any(scale[scale > 0] != 1)
        self.units = divide(1.0, scale, scale > 0) if is_scaled else None
        values, left, right = _decompose(alphas, betas)
        values *= values > max(floor, system.precision * values.max())
        self._values, self._right = values[:, :n4], right[:, :n4]
        left[:, :n4] *= np.sqrt(system.target_squares())[..., None]
        self._inside = left[:, :n4, :-1] * (self._values > 0)
        self._rest = left[:, :n4, -1] ** 2
        self._rest += energy(left[:, :n4, :-1] - self._inside, axis=2)
        first = left[:, n4:, :-1] if probes.is_in_rows else right[:, n4:, 0]
        counts = energy(probes.columns, axis=0)[:, None] * first**2
        self.spectrum = self._pooled(values**2, counts * (values[:, n4:] > 0))
        self.weakest = np.where(values > 0, values, np.inf).min(axis=(1, 2)) ** 2
        self._known: tuple[Path | None, Array] = None, values

    def _pooled(self, nodes: Array, counts: Array) -> Spectrum:
        n4, is_present = self._rest.shape[1], nodes > 0
        top = nodes.max() or 1.0
        places = np.log(top / np.where(is_present, nodes, top)) / _GRID
        size = int(places.max()) + 2
        energies = _on_grid(places[:, :n4], self._inside**2, size).swapaxes(1, 2)
        count = _on_grid(places[:, n4:], counts, size).sum(axis=1)
        is_used = (count > 0) | energies.any(axis=2)
        return Spectrum(
            top * np.exp(-_GRID * np.arange(size)) * is_used,
            count,
            energies,
            self._rest,
            free_rows(self.system),
            np.where(self.transform.is_real, 1.0, 2.0),
        )

    def eigenvalue_range(self) -> tuple[Array, Array]:
        """Return the extreme eigenvalues of A* A at each frequency, as seen so far."""
        is_full = self.spectrum.rank == self.system.n2
        return np.where(is_full, self.weakest, 0), self.spectrum.eigenvalues.max(axis=1)

    def _shares(self, path: Path, steps: Array) -> Array:
        """Return what is fitted at each target's own nodes (..., targets, nodes)."""
        n_freq, n4, n_nodes = self._values.shape
        if self._known[0] is not path:
            fitted = path.along(self._values.reshape(n_freq, -1) ** 2)
            self._known = path, fitted.reshape(n_freq, -1, n4, n_nodes)
        return self._known[1][np.arange(n_freq)[:, None], steps, np.arange(n4)]

    def squares(self, path: Path, steps: Array) -> Array:
        """Return squared residuals, for steps (..., frequencies, targets)."""
        left = (1 - self._shares(path, steps)) * self._inside
        return energy(left, axis=-1) + self._rest

    def coordinates(self, path: Path, steps: Array) -> Array:
        """Return x in the basis of each step's vector (..., targets, vectors)."""
        along = self._shares(path, steps) * self._inside
        along = divide(along, self._values, self._values > 0)
        return (self._right @ along[..., None])[..., 0]

    def solutions(self, path: Path, tables: Array) -> Iterator[Array]:
        """Yield x for each table of steps (frequencies, targets)."""
        zeros = self.system.zeros(self._rest.shape[1])
        for part in row_blocks(len(tables), zeros.nbytes, self.system.spare_bytes // 4):
            weights = np.moveaxis(self.coordinates(path, tables[part]), -1, 0)
            total = np.zeros((weights.shape[1], *zeros.shape), zeros.dtype)
            for weight, vectors in zip(weights, self._basis(), strict=False):
                total += weight[:, :, None] * vectors
            yield from total
