"""The scores by which a search judges its iterates."""

import numpy as np

from ..algebra._checks import Array
from ._damping import divide
from ._evidence import NoiseEvidence
from ._probes import Probes, RowProbes
from ._search import Search
from ._settings import Settings
from ._steppers import Stepper
from ._system import System

# With this few rows, cross-validation cannot tell signal from noise.
_TOO_FEW_ROWS = 4


class CrossValidation(Search):
    """Generalised cross-validation, from the training rows alone."""

    name = "gcv"

    def __init__(self, probes: Probes, settings: Settings) -> None:
        super().__init__(probes, settings)
        self._evidence = (
            NoiseEvidence(self.system) if isinstance(probes, RowProbes) else None
        )
        self._is_blind = self.system.free_rows <= _TOO_FEW_ROWS

    def _scores(self, stepper: Stepper, squares: Array, freedom: Array) -> Array:
        if self._evidence is not None:
            self._evidence.update(stepper.evaluation(), freedom)
        # A mean of logarithms counts every target alike, whatever its units.
        by_target = stepper.evaluation().squares[: self.system.n4]
        score = np.log(np.maximum(by_target, 1e-12 * self._floor)).mean(axis=0)
        if not self._is_blind:
            score -= 2 * np.log(np.maximum(self.system.free_rows - freedom, 0.5))
        return score

    def _may_stop_early(self) -> bool:
        return self._evidence is None or self._evidence.is_found

    def _prefers_exact(self) -> bool:
        return self._is_blind or self._evidence is None or not self._evidence.is_found

    def useful_horizon(self) -> float:
        """Return the horizon at which the pooled score first neared its least."""
        horizons, totals = np.transpose(self._path)
        closeness = 0.005 * min(1, self.system.n2 / self.system.n_rows)
        first = np.argmax(totals <= totals.min() * (1 + closeness))
        is_open_ended = self.reason == "max_iter" and first >= len(totals) - 2
        return np.inf if is_open_ended or self.reason == "tol" else horizons[first]


class Validation(Search):
    """The residual on rows that the steps never use."""

    name = "validation"
    pooling = 3.0

    def __init__(self, probes: Probes, settings: Settings, held_out: System) -> None:
        super().__init__(probes, settings)
        self._held_out = held_out
        self._target_weights: Array | None = None

    def _scores(self, stepper: Stepper, squares: Array, freedom: Array) -> Array:
        held_out = self._held_out.evaluate(stepper.x[: self.system.n4])
        if self._target_weights is None:
            # Few rows make each target's logarithm too noisy, so scale them and add.
            at_start = stepper.evaluation().squares[: self.system.n4]
            sizes = at_start @ self.system.planes.transform.parseval
            self._target_weights = divide(
                sizes.mean(), sizes, sizes > 1e-24 * sizes.max()
            )
        return self._log(self._target_weights @ held_out.squares)

    def _prefers_exact(self) -> bool:
        return not self.system.is_wide


class Discrepancy(Search):
    """Morozov's principle: stop at the residual that the noise alone would cause."""

    name = "discrepancy"
    pooling = 0.0

    def __init__(self, probes: Probes, settings: Settings) -> None:
        super().__init__(probes, settings)
        self._noise_level = settings.noise_level

    def _scores(self, stepper: Stepper, squares: Array, freedom: Array) -> Array:
        return self._log(squares)

    def _expected(self, x: Array) -> Array:
        system, (delta_A, delta_B) = self.system, self._noise_level
        size = system.planes.inner(x[: system.n4], x[: system.n4]).sum(axis=0)
        per_row = delta_A**2 * size + delta_B**2 * system.n4
        return system.free_weight * system.planes.transform.energy_gain * per_row

    def _is_satisfied(self, x: Array, squares: Array) -> Array:
        return squares <= self._expected(x)

    def complaint(self, stepper: Stepper, step: int) -> str | None:
        if (general := super().complaint(stepper, step)) or self.reason == "tol":
            return general
        reached = self.system.norm(np.exp(self._best_score)[None])
        expected = self.system.norm(self._expected(self._best)[None])
        if reached <= 1.2 * expected:
            return None
        return (
            f"stopping='discrepancy' never reached the residual {expected:.3g} that "
            f"noise_level implies; the least was {reached:.3g}. Raise noise_level or "
            "the damping, or use stopping='gcv'."
        )
