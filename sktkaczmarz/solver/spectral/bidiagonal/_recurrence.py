"""Golub-Kahan bidiagonalisation of the targets, with random probes beside them.

From beta[0] u = b, the recurrence

    alpha v = A* u - beta v;    beta u = A v - alpha u

builds a small bidiagonal matrix that stands in for A as far as b can tell. The vectors
lose their orthogonality in floating point, which costs steps but not accuracy.

U is (frequencies, n1, columns) and V is (frequencies, n2, columns). The recurrence is
that of LSQR (Paige and Saunders, 1982), and the probes are those of Hutchinson (1990).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._common import Array, divide
from ..._compile import compiled
from ...systems import Products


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
