"""The image that `reconstruct` returns: the path's best stage, or a minimiser."""

from functools import partial
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.linalg import norm

from ..._common import Array, energy
from ..systems import Products
from ._denoiser import Optimality, dual_change
from ._levelling import FEW, HEAVY, Levelling, capped_rows, levelling
from ._loop import descend, gradient_of
from ._twins import Minima
from ._variation import Row, VariationPath, VariationProblem, history_of, is_well_past

_UNFINISHED = (
    "The image was still improving when the steps ran out, because the system is very "
    "ill-conditioned and has little noise. Pass a number for alpha to get a minimiser."
)
# A minimiser's duality gap is this share of the objective, and its dual variables meet
# their conditions to _SLACK of their size.
_GAP, _SLACK = 1e-5, 5e-4
# Round r takes 20 + 10 r steps, and each of those up to _MOST_INNER in the denoiser.
_MOST_ROUNDS, _MOST_INNER = 70, 64


class Image(NamedTuple):
    """The pixels, the history that led to them, and any warning about convergence."""

    coef: Array
    history: pd.DataFrame
    warning: str | None


def _best_stage(
    path: VariationPath, seed: int, levellings: list[Levelling]
) -> tuple[float, Image]:
    """Return a held-out error, and the stage at the earlier minimum of two scores.

    The error is a product over `levellings`, since each favours its own path.
    """
    minima, rows = Minima(path.start), list[Row]()
    residuals, errors, lags = [], [], []
    for stage, twins in path.with_twins(seed, holds_out=True, waits=True):
        scores = twins.scores(stage.coef, stage.missed, twins.freedom(stage.missed))
        minima.add(len(rows), scores, stage.coef[:, :1])
        rows.append(stage[:3])
        residuals.append(float(norm(stage.missed[..., 0])))
        missed = path.levelling.restore(stage.missed)
        squares = [twins.held_out_squares(each.times(missed)) for each in levellings]
        errors.append(np.prod(np.sqrt(squares)))
        lags.append(stage.lags)
        best = minima.steps[0]
        if is_well_past(best, residuals) and not minima.is_falling[0]:
            break
    # The stage after the best must have had its chance, too.
    warning = _UNFINISHED if any(lags[: best + 2]) else None
    return errors[best], Image(minima.coef(), history_of(rows[: best + 1]), warning)


def _levellings(system: Products) -> list[Levelling]:
    """Return the full levelling, and a mild one too if it weakens much.

    What remains beside many strong rows or directions may be useful, or it may be mere
    noise, which levelling would let in. Only a fit can tell.
    """
    weights, squares = system.root**2, energy(system.targets, (0, 2))
    full = levelling(system, rows := capped_rows(weights))
    are_heavy = squares[rows[:, 0] < 1].sum() > squares.sum() / 2
    if are_heavy:
        middle = np.quantile(weights, 0.5, weights=squares, method="inverted_cdf")
        rows = capped_rows(weights, HEAVY * middle)
    if are_heavy or np.count_nonzero(HEAVY * full.shares**2 < 1) > FEW:
        return [full, levelling(system, rows, most=FEW)]
    return [full]


def cross_validated_image(problem: VariationProblem, seed: int) -> Image:
    """Return the best stage of the path whose levelling predicts best."""
    levellings = _levellings(problem.system)
    found = (
        _best_stage(VariationPath(problem, each), seed, levellings)
        for each in levellings
    )
    return min(found, key=itemgetter(0))[1]


class _Shortfalls(NamedTuple):
    """By what factor each optimality condition is missed."""

    complementarity: float  # The denoiser's dual must point along D x.
    stationarity: float  # The gradient of the Lagrangian must vanish.
    weights: float  # The shift must make up for what was weakened.


def _shortfalls(
    path: VariationPath, alpha: float, state: Optimality, dual: Array, change: Array
) -> _Shortfalls:
    """Judge an image. Apart from round-off, neither its units nor a baseline matter.

    `dual` stands for the given system's residual, and `change` is how far the data of
    the levelled system would have to move for that to be exact.
    """
    data = path.levelling.weaken(path.system.targets, -1)
    # A residual this small counts as zero: an exact fit, or the data's round-off.
    tiny = 1e-9 * norm(path.first_missed) + path.system.round_off * norm(data)
    objective = norm(dual) ** 2 / 2 + alpha * state.variation + tiny**2 + 1e-300
    level_gap = state.gradient.sum() ** 2 / path.flat_squares / 2
    stationarity = max(
        dual_change(state.gradient) / (_SLACK * alpha) if alpha else np.inf,
        level_gap / (_GAP * objective),
    )
    return _Shortfalls(
        alpha * state.slack / (_GAP * objective),
        # With hardly any penalty, the data term's gradient must vanish by itself.
        min(stationarity, norm(state.gradient) * path.step**0.5 / (tiny or 1)),
        norm(change) / (_SLACK * np.sqrt(2 * objective) + tiny),
    )


def minimising_image(problem: VariationProblem, alpha: float) -> Image:
    """Return the minimiser for this alpha, once it meets the optimality conditions.

    The steps are those of the levelled system. After each round its data is shifted to
    make up for what was weakened, which is the method of multipliers (Hestenes, 1969).
    If that is what holds the fit back, the system is levelled less.
    """
    system, denoise = problem.system, problem.denoiser(1)
    path = VariationPath(problem, levelling(system, capped_rows(system.root**2)))
    coef, rows = path.down_to(alpha, denoise)
    shift, n_inner = np.zeros_like(path.first_missed), 4
    before = _Shortfalls(np.inf, np.inf, np.inf)
    for n_steps in range(20, 20 + 10 * _MOST_ROUNDS, 10):
        weakening = path.levelling
        gradient = gradient_of(path.system, path.system.targets - shift)
        shrink = partial(denoise, cut=path.step * alpha, n_steps=n_inner)
        steps = islice(descend(gradient, shrink, path.step, coef), 1, None)
        coef, missed = path.take(steps, n_steps)
        rows.append((rows[-1][0] + n_steps, alpha, path.residual(missed - shift)))
        dual = weakening.rows * weakening.weaken(missed)
        change = missed - weakening.times(dual) - shift
        state = denoise.optimality(coef, gradient(coef)[0], alpha)
        now = _shortfalls(path, alpha, state, dual, change)
        if max(now) <= 1:
            return Image(coef, history_of(rows), None)
        # Level less if the shift is furthest from its goal, and not even halving.
        if now.weights == max(now) and now.weights > before.weights / 2:
            path = VariationPath(problem, weakening.eased(system))
            weakening = path.levelling
        shift = weakening.weaken(dual / weakening.rows, -1) - weakening.times(dual)
        # An inexact denoiser also keeps the gradient from vanishing.
        is_stuck = now.stationarity > max(0.9 * before.stationarity, 1)
        if is_stuck or now.complementarity == max(now):
            n_inner = min(2 * n_inner, _MOST_INNER)
        before = now
    warning = (
        f"The minimiser for this alpha was not reached in {rows[-1][0]:,} steps, "
        "because the system is very ill-conditioned. Raise alpha, or use alpha='auto'."
    )
    return Image(coef, history_of(rows), warning)
