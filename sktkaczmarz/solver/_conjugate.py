"""Keeps each stage's correction from undoing the earlier ones.

Row steps crawl along directions that are very weak, and averaged chunks overshoot in
directions that they disagree on. Used as search directions for conjugate gradients,
the same corrections resolve one such direction in each stage.
"""

import numpy as np

from ..algebra._checks import Array
from ._damping import divide
from ._system import System

_MOST_DIRECTIONS = 128


class ConjugateDirections:
    """Past directions of each column and frequency, orthonormal under A* A + shift."""

    def __init__(self, system: System, shift: Array, n_columns: int) -> None:
        self._system, self._shift = system, shift[:, None, None]
        size = n_columns * system.planes.count * system.n2
        affordable = max(2**21, system.size // 10) // size
        self._capacity = min(system.n2, _MOST_DIRECTIONS, max(affordable, 2))
        self._past: list[tuple[Array, Array]] = []
        energy = system.total_weight * system.survey().mean_energy
        self._round_off = system.round_off**2 * energy[:, None]

    def best_move(self, correction: Array, descent: Array, active: Array) -> Array:
        """Return the move that lowers the loss most, along a new direction."""
        system, planes = self._system, self._system.planes
        if len(self._past) == self._capacity:
            self._past.clear()
        direction = planes.to_slices(correction)
        for old, image in 2 * self._past:  # The second sweep removes the round-off.
            direction -= np.vecdot(image, direction)[..., None] * old
        probe = planes.from_slices(direction)
        pushed = system.evaluate(probe, active, ignore_targets=True).gradient
        image = self._shift * direction - planes.to_slices(pushed)
        curvature = np.vecdot(direction, image).real
        is_real = curvature > self._round_off * np.vecdot(direction, direction).real
        scale = divide(1.0, np.sqrt(np.abs(curvature)), is_real & active[:, None])[
            ..., None
        ]
        direction, image = scale * direction, scale * image
        self._past.append((direction, image))
        length = np.vecdot(direction, planes.to_slices(descent))
        return planes.from_slices(length[..., None] * direction)
