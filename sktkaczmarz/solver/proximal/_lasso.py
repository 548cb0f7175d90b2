"""Sparse coefficients, along a lasso path on which the penalty falls.

At each stage, a coefficient that was large at the last one is penalised less, so that
it loses its bias (Candès, Wakin and Boyd, 2008). Channels and targets have length one.
"""

import numpy as np

from ..._common import Array, divide
from .._report import Answer, Recorder, repeats_note, solved_squares
from .._settings import Settings
from ..systems import System, free_rows, squares_by_target, with_weighting
from ._active_set import LEAST_PULL, Lasso, lengths

# Each stage has this share of the last one's penalty. Fitted (benchmark:
# sparse_regression).
_FALL = 0.8
# A coefficient of this many times the penalty is penalised by half. Fitted (benchmark:
# sparse_regression).
_LARGE = 4.0
# Scaling to length one blows up a channel that few rows use, such as a rare category.
# So its penalty rises by this power of its rarity. Fitted (benchmark: rare_categories).
_RARE = 0.25
# Choosing a group of m coefficients costs m + _CHOICE * √m degrees of freedom. The path
# ends once they leave less than the share _SPARE of the rows. Fitted (benchmark:
# sparse_regression).
_CHOICE, _SPARE = 0.6, 0.1
# The best of many channels fits more noise. So if they outnumber the rows, that cost
# grows by this times the logarithm of their ratio. Fitted (benchmark:
# sparse_regression).
_WIDE = 0.15
# The score may rise for a long time, if many coefficients only help together. So the
# path goes on until the root of the number of groups exceeds the best stage's by this.
# Fitted (benchmark: sparse_regression).
_LOOK_AHEAD = 8
# Large coefficients that cancel on the fitted rows may not cancel on new ones. So the
# score grows with a power of their size, which is this times the share of rows used up.
# Fitted (benchmark: polynomial).
_CANCELLING = 0.25
_UNSOLVED = (
    "A stage of the lasso path could not be solved, because its channels are almost "
    "linearly dependent. The result is the best of the stages before it. Remove or "
    "combine the channels that nearly repeat others."
)


class _BestStages:
    """Each problem's stage with the least generalised cross-validation score.

    The rows are worth `n_rows` samples.
    """

    def __init__(self, lasso: Lasso, n_rows: float) -> None:
        self._lasso = lasso
        self._n = max(n_rows * lasso.coef[0].size / lasso.system.n2, 0.5)
        width = lasso.n_groups * lasso.coef.shape[2] / self._n
        self._choice = _CHOICE + _WIDE * np.log(max(width, 1))
        self.coef: Array = np.zeros_like(lasso.coef)
        self._chosen = np.zeros(len(lasso.coef))
        self.squares = lasso.by_problem(lasso.squares)
        self._scores = self.squares / self._n**2

    def _spare(self, chosen: Array) -> Array:
        """Return the degrees of freedom that this many groups leave to the noise."""
        # Keeping every group involves no selection, so it costs nothing extra.
        choices = np.minimum(chosen, self._lasso.n_groups - chosen)
        size = self.coef.shape[2]
        used = chosen * size + self._choice * size**0.5 * choices
        return np.maximum(self._n - used, 0.05)

    def add(self, is_open: Array) -> Array:
        """Score the latest stage of the open problems, and tell which should go on."""
        lasso, (_, _, size) = self._lasso, self.coef.shape
        chosen = lasso.coef.any(axis=2).sum(axis=1)
        spare, squares = self._spare(chosen), lasso.by_problem(lasso.squares)
        is_open = is_open & (spare > _SPARE * self._n)
        power = _CANCELLING * np.minimum(chosen * size / self._n, 1)
        factor = (1 + np.einsum("ijk,ijk->i", lasso.coef, lasso.coef)) ** power
        scores = factor * squares / spare**2
        for j in (is_open & (scores <= self._scores)).nonzero()[0]:
            self.coef[j], self._chosen[j] = lasso.coef[j], chosen[j]
            self._scores[j], self.squares[j] = scores[j], squares[j]
        # No later stage can have a smaller residual than least squares.
        lowest = factor * lasso.least_squares() / spare**2
        is_near = np.sqrt(chosen) <= np.sqrt(self._chosen) + _LOOK_AHEAD
        return is_open & is_near & (lowest < (1 - 1e-12) * self._scores)

    def noise_in_fit(self) -> Array:
        """Return each problem's squared error in the fitted values, due to noise."""
        used = np.maximum(self._chosen, 1) * self.coef.shape[2]
        return used * self.squares / self._spare(self._chosen)


def _prices(lasso: Lasso) -> Array:
    """Return the share of the penalty that each group bears while it is zero."""
    filled, n_groups = lasso.system.tally.filled, lasso.coef.shape[1]
    rarity = filled.max() / np.where(filled > 0, filled, 1) + 1e-300
    return (rarity**_RARE).repeat(n_groups // len(filled))[:, None]


def _readings_of_weights(lasso: Lasso, weighting: str) -> list[_BestStages]:
    """Return the choice of stages, and a second if weights could be precisions."""
    counted = free_rows(lasso.system)
    relative = free_rows(with_weighting(lasso.system, "precision"))
    is_ambiguous = weighting == "auto" and relative < counted
    return [_BestStages(lasso, n) for n in (counted, relative)[: 1 + is_ambiguous]]


def _follow_path(
    lasso: Lasso,
    readings: list[_BestStages],
    squares: Array,
    solved: Array,
    positive: bool,
    recorder: Recorder,
) -> bool:
    """Take stages for as long as a better one may follow. Tell whether all were solved.

    `squares` holds the targets' squared norms, and `solved` the share of each at which
    it counts as solved.
    """
    prices, round_off = _prices(lasso), lasso.system.round_off
    pulls = lengths(lasso.pull.clip(0) if positive else lasso.pull)
    penalty, enough = (pulls / prices).max(axis=(1, 2)), lasso.by_problem(solved)
    is_open, has_failed = penalty > 0, False
    while True:
        recorder.step(float(np.sqrt(lasso.squares @ squares)), lasso.as_x(lasso.coef))
        penalty, left = _FALL * penalty, lasso.by_problem(lasso.squares)
        is_open &= penalty > np.maximum(LEAST_PULL * np.sqrt(left), round_off)
        is_open &= left > enough
        if not is_open.any():
            return not has_failed
        large = _LARGE * penalty[:, None, None]
        relief = 1 + divide(lengths(lasso.coef), large, large > 0)
        is_unsolved = lasso.solve(penalty, prices / relief, is_open)
        has_failed |= bool(is_unsolved.any())
        verdicts = [reading.add(is_open & ~is_unsolved) for reading in readings]
        is_open = verdicts[0]


def sparse_answer(system: System, settings: Settings, recorder: Recorder) -> Answer:
    """Return the stage with the least generalised cross-validation score.

    Each target has a stage of its own, unless whole channels are kept or dropped.
    """
    squares = squares_by_target(system)
    solved = solved_squares(squares, system, settings.tol)
    lasso = Lasso(system, settings, np.sqrt(squares) * (squares > solved))
    best, *others = readings = _readings_of_weights(lasso, settings.weighting)
    shares = divide(solved, squares, squares > solved)
    is_solved = _follow_path(
        lasso, readings, squares, shares, settings.positive, recorder
    )
    x = lasso.as_x(best.coef)
    notes = [
        repeats_note(system)
        for other in others
        if np.any(other.squares - best.squares > other.noise_in_fit())
    ]
    n_iter = recorder.finish(system, x)
    if not is_solved:
        return Answer(x, "max_iter", [_UNSOLVED], notes, n_iter)
    reason = "tol" if np.all(squares_by_target(system, x) <= solved) else "gcv"
    return Answer(x, reason, [], notes, n_iter)
