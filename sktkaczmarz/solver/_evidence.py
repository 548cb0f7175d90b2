"""Whether a system with no spare rows is noisy.

Such a system can be solved exactly with or without noise, and cross-validation leans
against exact solutions. But without noise, what is left of y shrinks in step with
the singular values still unfitted, and with noise it does not (Picard's condition).
"""

import numpy as np

from ..algebra._checks import Array
from ._system import Evaluation, System

_STANDARD_ERRORS = 2.0
# Below this spread of squared singular values, solving exactly amplifies no noise.
_HARMLESS_SPREAD = 4.0


class NoiseEvidence:
    """Follows the residual against what row probes say a clean system would leave."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._lowest = np.inf
        self._first_strength: float | None = None
        self._used: Array | None = None
        self.is_found = False

    def update(self, evaluation: Evaluation, freedom: Array) -> None:
        """Take in one checkpoint."""
        system, n4 = self._system, self._system.n4
        probe_gradient = evaluation.gradient[n4:]
        left = evaluation.squares[:n4].sum(axis=0)
        expected = system.planes.inner(probe_gradient, probe_gradient).sum(axis=0)
        probe_left = evaluation.squares[n4:].sum(axis=0)
        if self._used is None:
            self._used = (expected > 0) & (left > system.round_off**2 * left.max())
        used = self._used
        if self.is_found or not used.any():
            return
        left, expected, probe_left = (
            np.maximum(values[used], 1e-300) for values in (left, expected, probe_left)
        )
        level = np.mean(np.log(left) - np.log(expected))
        strength = float(np.mean(np.log(expected) - np.log(probe_left)))
        if self._first_strength is None:
            self._first_strength = strength
        unfitted = np.maximum(system.free_rows - freedom[used], 0)
        directions = np.clip(unfitted**2 / probe_left, 1, max(system.free_rows, 1))
        variance = 2 / (n4 * system.planes.width[used]) + 2 / len(probe_gradient)
        margin = _STANDARD_ERRORS * np.sqrt(np.mean(variance / directions) / used.sum())
        self.is_found = (
            level - margin > self._lowest
            and self._first_strength - strength > np.log(_HARMLESS_SPREAD)
        )
        self._lowest = min(self._lowest, level + margin)
