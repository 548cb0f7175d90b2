"""Every iterate of steps on all rows, in closed form.

With all rows in one block, the update x += A* (A A* + λ)⁻¹ (B - A x) leaves
λ / (σ² + λ) of the residual along each singular value σ. One step is a few such
updates at one λ, and λ falls from step to step. This is nonstationary iterated Tikhonov
regularisation (Hanke and Groetsch, 1998).
"""

from typing import NamedTuple

import numpy as np

from ..._common import Array, divide, row_blocks

# Step t has gone about as far as ridge with a penalty of exp(-SPACING * t) times the
# first, which is exp(HEADROOM) times the largest σ². Both set only the resolution: a
# step changes x by a few percent, and the first fits a four-hundredth of B.
SPACING, HEADROOM = 0.4, 6.0
# More updates in a step cut off more sharply between strong and weak directions.
# Fitted. Against one update, six gain up to 20% on single ill-posed problems, but
# nothing on average (benchmark: ill_posed).
UPDATES = 6
# Once the penalty is this many e-folds below every σ², the steps are at their limit
# to round-off.
_DEPTH = 4.4


class Spectrum(NamedTuple):
    """The squared singular values of A, and the energy of B along them.

    A factor has one mode for each singular value. From products, a mode stands for
    as many singular values of about its size as `counts` says.
    """

    eigenvalues: Array  # Squared singular values (frequencies, modes). Zero if absent.
    counts: Array  # Of the same shape.
    energy: Array  # Of each target along each mode (frequencies, modes, targets).
    rest: Array  # Of each target outside the modes (frequencies, targets).
    n: float  # Independent rows.
    width: Array  # Real numbers in an entry, at each frequency.

    @property
    def rank(self) -> Array:
        """Return the rank at each frequency."""
        return self.counts.sum(axis=1).round()

    def excess_spread(self) -> float:
        """Return how much more the eigenvalues spread than for independent channels.

        The spread is the logarithm of their mean over their geometric mean. For random
        entries it is at most 1 (Marchenko and Pastur).
        """
        counts, rank = self.counts, self.counts.sum(axis=1, keepdims=True)
        mean = divide(
            (counts * self.eigenvalues).sum(axis=1, keepdims=True), rank, rank > 0
        )
        ratio = np.divide(
            mean, self.eigenvalues, out=np.ones(counts.shape), where=counts > 0
        )
        return max(float(np.sum(counts * np.log(ratio)) / (rank.sum() or 1)) - 1, 0.0)

    def of_targets(self, targets: slice | Array) -> "Spectrum":
        """Return the spectrum of some of the targets."""
        return self._replace(
            energy=self.energy[..., targets], rest=self.rest[:, targets]
        )


def log_penalties(eigenvalues: Array, lowest: float = np.inf) -> Array:
    """Return the ridge penalty that each step resembles, to the limit or `lowest`."""
    present = eigenvalues[eigenvalues > 0]
    low, high = np.log([present.min(), present.max()]) if len(present) else (0.0, 0.0)
    end = min(low - _DEPTH, lowest)
    return np.arange(high + HEADROOM, end - SPACING, -SPACING)


class Path:
    """The share of B that each step has fitted along each mode.

    Step 0 is the start, and the last step is the limit: least squares, or with a
    shift the solution of the shifted normal equations.
    """

    def __init__(self, eigenvalues: Array, shift: Array | None = None) -> None:
        self._shift, self.is_shifted = shift, shift is not None
        self.penalties = np.exp(log_penalties(eigenvalues))
        self.damping = self.penalties * UPDATES / -np.expm1(-SPACING)
        self.last = len(self.damping) - 1
        self.fitted = self.along(eigenvalues)

    def along(self, eigenvalues: Array) -> Array:
        """Return the shares (frequencies, steps, modes) at these eigenvalues."""
        logs = np.log1p(eigenvalues[:, None] / self.damping[:, None])
        fitted = -np.expm1(-UPDATES * np.cumsum(logs, axis=1))
        fitted[:, 0], fitted[:, -1] = 0, eigenvalues > 0
        if self._shift is not None:
            limit = divide(
                eigenvalues, eigenvalues + self._shift[:, None], eigenvalues > 0
            )
            fitted *= limit[:, None]
        return fitted

    def squares(self, spectrum: Spectrum) -> Array:
        """Return the squared residuals (frequencies, steps, targets)."""
        return (1 - self.fitted) ** 2 @ spectrum.energy + spectrum.rest[:, None]

    def share(self, steps: Array) -> Array:
        """Return `fitted` (frequencies, modes, targets) at a step for each pair."""
        return self.fitted[np.arange(len(steps))[:, None], steps].swapaxes(1, 2)

    def target_blocks(self, spectrum: Spectrum) -> list[slice]:
        """Cut very many targets into blocks whose whole paths fit in memory."""
        per_target = len(self.fitted) * len(self.damping)
        return row_blocks(spectrum.rest.shape[1], 1, max(2**20 // per_target, 16))


def at_steps(values: Array, steps: Array) -> Array:
    """Pick from (frequencies, steps, targets) by steps (..., frequencies, targets)."""
    n_freq, n_steps, n4 = values.shape
    first = np.arange(n_freq)[:, None] * (n_steps * n4) + np.arange(n4)
    return values.take(first + steps * n4)
