"""Rules that stop each frequency before it starts to fit the noise."""

from abc import abstractmethod

import numpy as np

from ..algebra._checks import Array
from ._audit import Audit
from ._evidence import NoiseEvidence
from ._probes import Probes, RowProbes
from ._settings import Settings
from ._steppers import Stepper
from ._stopping import LARGE_SIZE, Rule, solved_residual
from ._system import System

# A search goes on to this multiple of the horizon of its last real improvement.
_PATIENCE = 6.0
_REAL_IMPROVEMENT = 1e-4
# With this few rows, cross-validation cannot tell signal from noise.
_TOO_FEW_ROWS = 4


class Search(Rule):
    """Keeps the best-scoring iterate of each frequency, and retires those finished.

    A frequency's own score is noisy, so the trend that the others share is added to
    it with the weight `pooling`.
    """

    name: str
    pooling = 1.0

    def __init__(self, probes: Probes, settings: Settings) -> None:
        self.system, self._probes = probes.system, probes
        system, n_freq = probes.system, probes.system.planes.n_freq
        self._audit, self._is_penalised = Audit(system), settings.is_penalised
        self._seeks_least_squares = settings.max_iter is None and not self._is_penalised
        self._goal = solved_residual(system, settings.tol)
        self._floor = max(1e-2 * self._goal**2 / n_freq, 1e-300)
        # The error left to the iteration, as a share of the statistical error.
        precision = 0.15 if system.size > LARGE_SIZE else 1e-6
        self._negligible = precision * system.n2 / system.n_rows
        self._best = system.zeros(system.n4)
        self._best_score, self._record = np.full((2, n_freq), np.inf)
        self._best_freedom, self._record_horizon = np.zeros((2, n_freq))
        self._squares, self._gain = np.zeros((2, n_freq))
        self._score: Array | None = None
        self._trend = 0.0
        self._has_stalled = np.zeros(n_freq, bool)
        self._path: list[tuple[float, float]] = []
        self.best_step = 0

    @abstractmethod
    def _scores(self, stepper: Stepper, squares: Array, freedom: Array) -> Array:
        """Return the logarithm of the criterion at each frequency."""

    def _is_satisfied(self, x: Array, squares: Array) -> Array | bool:
        return False

    def _may_stop_early(self) -> bool:
        return True

    def _prefers_exact(self) -> bool:
        return True

    def _log(self, squares: Array) -> Array:
        return np.log(np.maximum(squares, self._floor))

    def is_met(self, stepper: Stepper, step: int) -> bool:
        system, x, active = self.system, stepper.x, stepper.active
        squares = stepper.evaluation().squares[: system.n4].sum(axis=0)
        freedom = self._probes.freedom(x)
        score = self._scores(stepper, squares, freedom)
        total = np.exp(score) @ system.planes.transform.parseval
        self._path.append((stepper.horizon, float(total)))
        score = self._pooled(score, active)
        shares = squares * system.planes.transform.parseval
        is_solved = shares <= self._goal**2 / len(shares)
        is_solved |= shares.sum() <= self._goal**2

        is_better = score < self._best_score
        if self._prefers_exact():
            is_better |= is_solved
        if (is_better := is_better & active).any():
            np.copyto(self._best, x[: system.n4], where=system.planes.spread(is_better))
            self._best_score[is_better] = score[is_better]
            self._best_freedom[is_better] = freedom[is_better]
            self.best_step = step

        finished = is_solved | (system.survey().mean_energy == 0)
        finished |= self._is_satisfied(x, squares) | self._has_settled(x, squares, step)
        finished |= self._stalled(score, stepper.horizon, active & ~finished)
        if (finished & active).any():
            stepper.restrict(active & ~finished)
        if stepper.active.any():
            if stepper.is_slow(step) and self._is_far_behind()[stepper.active].any():
                stepper.hurry()
            return False
        self.reason = "tol" if is_solved.all() and self._prefers_exact() else self.name
        return True

    def _pooled(self, score: Array, active: Array) -> Array:
        if self._score is not None and len(score) > 1:
            # The median ignores a noise-free frequency, whose score falls without end.
            self._trend += np.median((score - self._score)[active])
        self._score = score
        return score + self.pooling * self._trend / self.system.planes.width

    def _has_settled(self, x: Array, squares: Array, step: int) -> Array:
        """Tell where the iterate has reached its limit, for all that noise can show."""
        gain = np.abs(self._squares - squares) if step else np.zeros(len(squares))
        shrinkage = np.minimum(gain, self._gain) / np.maximum(self._gain, 1e-300)
        is_small = (self._gain > 0) & (gain * shrinkage <= self._negligible * squares)
        self._gain = gain if self._squares.any() else 0 * gain
        self._squares = squares
        return is_small & self._probes.have_decayed(x)

    def _stalled(self, score: Array, horizon: float, candidates: Array) -> Array:
        system = self.system
        margin = _REAL_IMPROVEMENT * min(1, 100 / system.n_rows)
        is_record = score < self._record - margin
        self._record[is_record], self._record_horizon[is_record] = (
            score[is_record],
            horizon,
        )
        since = np.maximum(self._record_horizon, 2 * min(system.n2, system.n_rows))
        stalled = candidates & (horizon > _PATIENCE * since) & self._may_stop_early()
        if stalled.any():
            stalled &= ~self._is_far_behind()
        self._has_stalled |= stalled
        return stalled

    def _is_far_behind(self) -> Array:
        if not self._seeks_least_squares:
            return np.zeros(len(self._record), bool)
        return self._audit.promises_more(self._best, self._best_freedom)

    def answer(self, stepper: Stepper) -> Array:
        return self._best

    def complaint(self, stepper: Stepper, step: int) -> str | None:
        is_cut_short, system = self.reason == "max_iter", self.system
        is_wide = system.free_rows <= system.n2
        if self._seeks_least_squares:
            if is_cut_short and is_wide:
                return (
                    f"The fit did not converge in {step} steps. {self._audit.advice()}"
                )
            if is_cut_short or self._has_stalled.any():
                return self._audit.complaint(
                    self._best, self._best_freedom, stepper.active
                )
            return None
        # Published steps bounce, so only untouched directions can mean too few steps.
        untouched = (stepper.active | self._has_stalled) & ~self._probes.have_decayed(
            stepper.x
        )
        horizons, totals = np.transpose(self._path)
        is_improving = totals.min() < 0.95 * totals[horizons <= horizons[-1] / 2].min()
        if is_cut_short and is_improving and untouched.any():
            return (
                f"stopping={self.name!r} was still improving when the limit of "
                f"{step} steps ended the fit. Raise max_iter, or lower the damping."
            )
        if untouched.any() and not is_wide and not self._is_penalised:
            return self._audit.complaint(self._best, self._best_freedom, untouched, 4.0)
        return None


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
        score = self._log(squares)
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

    def _scores(self, stepper: Stepper, squares: Array, freedom: Array) -> Array:
        held_out = self._held_out.evaluate(stepper.x[: self.system.n4])
        return self._log(held_out.squares.sum(axis=0))

    def _prefers_exact(self) -> bool:
        return self.system.free_rows > self.system.n2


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
        rows = system.total_weight * system.free_rows / system.n_rows
        per_row = delta_A**2 * size + delta_B**2 * system.n4
        return rows * system.planes.transform.energy_gain * per_row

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
