"""What the generator of a `CustomMethod` is given. It is plain NumPy."""

from collections.abc import Iterator

import numpy as np

from .._common import Array, Transform, as_double, divide, energy, generator


def _draws(mass: Array, rng: np.random.Generator) -> Iterator[int]:
    """Yield rows for ever, with chances in proportion to their mass."""
    cdf = np.cumsum(mass if mass.any() else np.ones(len(mass)))
    cdf /= cdf[-1]
    while True:
        yield from np.searchsorted(cdf, rng.random(1024), "right").tolist()


class MatrixProblem:
    """A system as one matrix for each frequency. `CustomMethod` lists the attributes.

    The damping is ``floor + scale`` times the mean squared norm of a row.
    """

    def __init__(
        self,
        A: Array,
        B: Array,
        transform: Transform,
        floor: Array,
        scale: float,
        seed: int,
    ) -> None:
        self._transform, self.parseval = transform, transform.parseval
        self.A, self.B = self.to_matrices(A), self.to_matrices(B)
        norms, energies = energy(as_double(A), axis=(1, 2)), energy(self.A, axis=2)
        is_filled = energies > transform.empty_share(A.dtype) * norms
        self.A[~is_filled] = 0  # It is round-off, which a step would blow up.
        self.damping = floor + scale * np.mean(energies * is_filled, axis=1)
        self.gains = divide(1.0, energies + self.damping[:, None], is_filled)
        for data in (self.A, self.B, self.gains, self.damping):
            data.flags.writeable = False
        self.rows = _draws(norms, generator(seed, "rows"))
        self.rng = generator(seed, "method")
        self.omega = 1.0  # The estimator sets it before each step.

    @property
    def start(self) -> Array:
        """Return a new iterate of zeros."""
        return np.zeros((len(self.A), self.A.shape[2], self.B.shape[2]), self.A.dtype)

    def step(self, x: Array, i: int) -> Array:
        """Return the move that SD-TRK would make from x, on row i."""
        a = self.A[:, i, None]
        residual = self.B[:, i, None] - a @ x
        residual *= self.omega * self.gains[:, i, None, None]
        return a.conj().swapaxes(1, 2) * residual

    def to_matrices(self, tensor: Array) -> Array:
        """Return a tensor (m, n, n3) as matrices (frequencies, m, n)."""
        return self._transform.to_double_matrices(np.asarray(tensor))

    def from_matrices(self, matrices: Array) -> Array:
        """Undo `to_matrices`."""
        return self._transform.from_matrices(matrices)
