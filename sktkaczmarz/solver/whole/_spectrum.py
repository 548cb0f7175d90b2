"""All that a stopping rule needs to know of a system, whichever engine found it."""

from typing import NamedTuple

import numpy as np

from ..._common import Array, divide


class Spectrum(NamedTuple):
    """The squared singular values of A, and the energy of B along them.

    A factor has one mode for each singular value. From products, a mode stands for
    as many singular values of about its strength as `counts` says.
    """

    strength: Array  # Squared singular values (frequencies, modes). Zero if absent.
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
        """Return how much more the strengths spread than those of independent channels.

        The spread is the logarithm of their mean over their geometric mean. For random
        entries it is at most 1 (Marchenko and Pastur).
        """
        counts, rank = self.counts, self.counts.sum(axis=1, keepdims=True)
        mean = divide(
            (counts * self.strength).sum(axis=1, keepdims=True), rank, rank > 0
        )
        ratio = np.divide(
            mean, self.strength, out=np.ones(counts.shape), where=counts > 0
        )
        return max(float(np.sum(counts * np.log(ratio)) / (rank.sum() or 1)) - 1, 0.0)

    def of_targets(self, targets: slice | Array) -> "Spectrum":
        """Return the spectrum of some of the targets."""
        return self._replace(
            energy=self.energy[..., targets], rest=self.rest[:, targets]
        )
