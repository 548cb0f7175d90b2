"""When projected gradient steps end, and which of them is kept."""

import numpy as np

from ..._common import Array
from .._goals import cap_warning, discrepancy_warning, noise_residual, solved_squares
from .._progress import Log
from .._settings import Settings
from ..spectral import Answer
from ..systems import System, free_rows, free_weight, squares_by_target
from ._levelling import Levelling
from ._loop import Steps
from ._twins import Minima, Twins

MOST_STEPS = 2000
# The steps end once they have grown by _PATIENCE, and by _GRACE more, since the score
# last fell by _GAIN.
_PATIENCE, _GRACE, _GAIN = 1.2, 5, 1e-3
# They go on while such a stretch leaves less than this share of the residual, because
# with few rows the score may rise for a time, far above the noise. A residual that the
# noise level names is worth a slower fall.
_FALL, _FALL_TO_GOAL = 0.93, 0.99
# Without a penalty, errors of the model roughen the coefficients well before held-out
# rows show it. The caution against that is larger for few rows, which show it least.
_CAUTION, _FOR_FEW_ROWS = 0.1, 8.0
# A fit is unfinished if the second half of all steps gained this much in log score.
_UNFINISHED = 0.1
_STILL_IMPROVING = (
    f"The fit within bounds was still improving after {MOST_STEPS:,} steps, because "
    "the system is ill-conditioned and has little noise. Use stopping='tol', or set "
    "alpha."
)


class _Gains:
    """Follows the score and the residual, and tells when neither falls any more.

    The momentum takes `least_steps` to reach the weakest directions. They count from
    the start, and again from the first restart after the last gain.
    """

    def __init__(self, n_targets: int, least_steps: float) -> None:
        self._record, self._least_steps = np.full(n_targets, np.inf), least_steps
        self._last = self._restart = 0
        self._lows: list[float] = []
        self._residuals: list[float] = []

    def add(self, scores: Array, least_gain: Array, residual: float) -> None:
        """Take note of the next step. A smaller share than `least_gain` is no gain."""
        is_record = scores < (1 - least_gain) * self._record
        if is_record.any():
            self._record = np.where(is_record, scores, self._record)
            self._last = len(self._lows)
        has_risen = bool(self._residuals) and residual > self._residuals[-1]
        if has_risen and self._restart <= self._last:
            self._restart = len(self._lows)
        self._lows.append(np.log(self._record + 1e-300).mean())
        self._residuals.append(residual)

    def have_ended(self, minima: Minima, fall: float) -> bool:
        """Tell whether the steps should end. No gain counts long after a minimum."""
        k = len(self._lows) - 1
        is_falling = self._residuals[k] < fall * self._residuals[int(k / _PATIENCE)]
        if is_falling and k <= 2 * minima.held_out_step:
            return False
        if k <= self._restart + self._least_steps:
            return False
        return k > _PATIENCE * min(self._last, 2 * minima.steps.max()) + _GRACE

    def are_large(self, minima: Minima) -> bool:
        """Tell whether the second half of the steps still gained much."""
        k = len(self._lows) - 1
        gain = self._lows[k // 2] - self._lows[k]
        return gain > _UNFINISHED and 2 * minima.steps.max() > k


def best_step(
    system: System,
    settings: Settings,
    twins: Twins,
    steps: Steps,
    weakening: Levelling,
    least_steps: float,
    log: Log,
    held_out: System | None,
) -> Answer:
    """Keep each target's best step, by cross-validation or by the named rule."""
    transform, n4 = system.transform, system.targets.shape[2]
    # Before levelling, a few strong rows or directions could meet `tol` by themselves.
    sizes = squares_by_target(system), twins.squares(weakening.times(system.targets))
    goals = np.array([solved_squares(each, system, settings.tol) for each in sizes])
    n = free_rows(system) * transform.n3
    name = "gcv" if settings.stopping == "auto" else settings.stopping
    minima = Minima(np.zeros((system.n2, n4, transform.n3)))
    gains = _Gains(n4, least_steps)
    caution = _CAUTION + _FOR_FEW_ROWS / np.sqrt(system.tally.rows)
    warning, fall = None, _FALL_TO_GOAL if name == "discrepancy" else _FALL
    for k, (coef, missed) in enumerate(steps):
        own = weakening.restore(missed[..., :n4])
        squares = transform.parseval @ system.squares_of(own)
        x, residual = transform.to_matrices(coef[:, :n4]), float(np.sqrt(squares.sum()))
        levelled = twins.squares(missed)
        if log.step(residual, x) or np.all([squares, levelled] <= goals):
            return Answer(x, "tol", [])
        if name == "discrepancy":
            level = noise_residual(free_weight(system), transform, settings.deltas, x)
            if residual <= level:
                return Answer(x, name, [])
            warning = discrepancy_warning(residual, level)
        freedom = twins.freedom(missed)
        scores = twins.scores(coef, missed, freedom, caution)
        if held_out is not None:
            scores[0] = squares_by_target(held_out, x)
        minima.add(k, scores, coef[:, :n4])
        least_gain = _GAIN * freedom.clip(0, n) / (n or 1)
        gains.add(scores[0], least_gain, float(np.sqrt(levelled.sum())))
        if gains.have_ended(minima, fall):
            break
        if k == (settings.max_iter or MOST_STEPS):
            if settings.max_iter is not None:
                name, warning = "max_iter", cap_warning(k)
            elif gains.are_large(minima):
                name, warning = "max_iter", _STILL_IMPROVING
            break
    best = transform.to_matrices(minima.coef())
    return Answer(best, name, [warning] if warning else [])
