"""The modes of a system that is known only by its products.

They come from Golub-Kahan bidiagonalisation of the targets, and of random probes.
From beta[0] u = b, the recurrence

    alpha v = A* u - beta v;    beta u = A v - alpha u

builds a small bidiagonal matrix that stands in for A as far as b can tell. The vectors
lose their orthogonality in floating point, which costs steps but not accuracy.

U is (frequencies, n1, columns) and V is (frequencies, n2, columns). The recurrence is
that of LSQR (Paige and Saunders, 1982), and the probes are those of Hutchinson (1990).

The singular values of a target's bidiagonal matrix are the nodes of a quadrature rule
for b* f(A A*) b. Those of the probes give the trace of f(A A*). What the steps have not
reached lies at a node of zero, and so counts as noise until they reach it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._common import Array, divide, energy, row_blocks, svd
from .._compile import compiled
from ..systems import Products, describe_channels, free_rows
from ._path import Path, Spectrum

# The nodes differ from column to column, so the stop sees them shared between the
# neighbouring points of one grid, this many e-folds apart. It sets only the resolution,
# at a quarter of that of the path.
_GRID = 0.1


class Probes(NamedTuple):
    """Columns p whose sum of p* f(G) p estimates the trace of f(G), for G = A* A.

    They lie on the smaller side of A, where their scatter vanishes as f nears one.
    """

    columns: Array
    is_in_rows: bool


class Step(NamedTuple):
    """One step's two entries (frequencies, columns), and the targets' scaled v."""

    alpha: Array
    beta: Array
    vectors: Array


def _directions(n: int, count: int, rng: np.random.Generator) -> Array:
    if n <= 2 * count:
        return np.eye(n)
    return rng.choice([-1.0, 1.0], (n, count)) / np.sqrt(count)


def draw_probes(system: Products, scale: Array, rng: np.random.Generator) -> Probes:
    """Return three probes, or more if the system is small enough to afford them."""
    n_rows = min(system.is_evidence.sum(), system.tally.sample_size(system.n2))
    is_in_rows = n_rows <= np.count_nonzero(scale)
    used = system.is_evidence if is_in_rows else scale > 0
    n = int(used.sum())
    columns = _directions(n, max(3, min(15, 4000 // max(n, 1))), rng)
    if is_in_rows and system.means and not system.tally.empty_rows and n > 1:
        # Centring has emptied one direction, which must not count as a weak one.
        unit = system.root[used, None] / np.linalg.norm(system.root)
        columns -= unit * (unit * columns).sum(axis=0)
        columns *= np.sqrt((n - 1) / np.sum(columns**2))
    spread = np.zeros((len(used), columns.shape[1]))
    spread[used] = columns
    return Probes(spread, bool(is_in_rows))


@compiled
def _combine(
    V: Array, keep: Array, W: Array, gain: Array, scale: Array, squares: Array
) -> None:
    """Set V to keep * V + gain * scale * W, and add up its squares.

    NumPy is slow to broadcast along an axis of a few columns.
    """
    for k in range(V.shape[0]):
        for j in range(V.shape[1]):
            for c in range(V.shape[2]):
                value = keep[k, c] * V[k, j, c] + gain[k, c] * scale[j] * W[k, j, c]
                V[k, j, c] = value
                squares[k, c] += value.real**2 + value.imag**2


def bidiagonalise(
    system: Products, probes: Probes, scale: Array, floor: float
) -> Iterator[Step]:
    """Yield steps for ever, on A with its channels times `scale`.

    An entry below `floor`, or round-off beside the largest, ends its column.
    """
    n1, n4 = system.targets.shape[1:]
    U = system.zeros(n4 + probes.columns.shape[1], n1)
    U[..., :n4] = system.targets
    if probes.is_in_rows:
        U[..., n4:] = probes.columns
    V = system.zeros(U.shape[2])
    W, squares = system.sweep(V, U, -1.0)
    beta, zeros = np.sqrt(squares), 0 * squares
    is_probe = (np.arange(U.shape[2]) >= n4) & (not probes.is_in_rows)
    if is_probe.any():  # These start at v, and not at u.
        V[..., n4:] = probes.columns
    keep = np.where(is_probe, 1.0, zeros)
    while True:
        inverse, squares = divide(1.0, beta, beta > 0), zeros.copy()
        _combine(V, keep, W, inverse, scale, squares)
        length = np.sqrt(squares)
        floor = max(floor, system.precision * np.max(length * ~is_probe))
        length[(length <= floor) & ~is_probe] = 0
        alpha, is_probe = length * ~is_probe, np.False_
        # V stays at its own length, and W becomes the unit vectors times the scale.
        to_unit = divide(1.0, length, length > 0)
        _combine(W, zeros, V, to_unit, scale, squares)
        vectors = W[..., :n4].copy()
        W, squares = system.sweep(W, U, alpha * inverse)
        beta = np.sqrt(squares)
        beta[beta <= floor] = 0
        keep = -beta * to_unit
        yield Step(alpha, beta, vectors)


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
        is_full = self.spectrum.rank == np.count_nonzero(
            describe_channels(self.system)[0]
        )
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
