"""Step lengths: the paper's damping rule, and the two ways to apply it."""

import numpy as np

from ..algebra._checks import Array
from ._settings import Settings
from ._system import System


class Damping:
    """The damping in force.

    `strength` is lambda_scale times the noise factor. The user fixes it, or the solver
    sets it.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        self._noise_factor = settings.noise_factor
        # A function, since it costs a pass over the rows that plain TRK does not need.
        self.mean_energy = lambda: system.survey().mean_energy
        self.omega = settings.omega
        self.floor = system.planes.transform.per_frequency(
            settings.lambda_floor, "lambda_floor"
        )
        self._given = None if settings.lambda_scale == "auto" else settings.lambda_scale
        # No lambda_scale can damp when the noise factor is zero.
        self.is_free = self._given is None and self._noise_factor > 0
        self.strength = (self._given or 0.0) * self._noise_factor

    @property
    def lambda_scale(self) -> float:
        """Return the lambda_scale that gives the present damping."""
        return (
            self.strength / self._noise_factor if self.is_free else self._given or 0.0
        )

    def values(self) -> Array:
        """Return lambda_k."""
        if not self.strength:
            return self.floor
        return self.floor + self.strength * self.mean_energy()


def published_gain(omega: float, energy: Array, added: Array) -> Array:
    """Return omega / (‖a‖² + added), and zero where the row is empty."""
    return divide(omega, energy + added, energy > 0)


def even_rate(omega: float, peak_energy: Array, added: Array) -> Array:
    """Return one step length for all rows, short enough for the largest.

    The published gain depends on the row, and so weights the rows unequally. This one,
    times each row's importance, makes the mean step the least-squares gradient.
    """
    return divide(omega, peak_energy + added, peak_energy > 0)


def divide(top: Array | float, bottom: Array, where: Array) -> Array:
    """Divide where asked, and give zero elsewhere."""
    return np.divide(top, bottom, out=np.zeros(bottom.shape), where=where)
