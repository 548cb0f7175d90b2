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
from ._levelling import FEW, HEAVY, Levelling, levelling, ordinary_cap
from ._loop import descend, gradient_of
from ._twins import Minima
from ._variation import VariationPath, VariationProblem, history_of, is_well_past

# The held-out error grows with this power of the noise in the image.
_AMPLIFICATION = 0.25
# A fit is far above the noise if its score never stopped falling, and a tenth of the
# readings keep this share of their first residual.
_UNEXPLAINED = 0.01
_STILL_FALLING = (
    "The image was still improving when the last stage ended, far above the noise, "
    "because the system is very ill-conditioned. If some rows of A are much larger than "
    "others, scale them and their data alike, and pass the scales' squares as "
    "sample_weight."
)
# A minimiser's duality gap is this share of the objective, and its dual variables meet
# their conditions to _SLACK of their size.
_GAP, _SLACK = 1e-5, 5e-4
# Round r takes 20 + 10 r steps, and each of those up to _MOST_INNER in the denoiser.
_MOST_ROUNDS, _MOST_INNER = 70, 64
# Rows are fitted closely once alpha is this share of what their gradient starts at.
_CLOSE = 1e-3


class Image(NamedTuple):
    """The pixels, the history that led to them, and any warning about convergence."""

    coef: Array
    history: pd.DataFrame
    warning: str | None


def _is_unexplained(path: VariationPath, missed: Array) -> bool:
    """Judge each reading by its own first residual, so that no large one hides it."""
    last, first = (
        np.abs(path.levelling.restore(m[..., :1]))[0, path.system.is_evidence]
        for m in (missed, path.first_missed)
    )
    floor = path.system.round_off * np.abs(path.system.targets).max()
    return 10 * np.count_nonzero(last > _UNEXPLAINED * first + floor) > len(first)


def _best_stage(
    path: VariationPath, seed: int, levellings: list[Levelling]
) -> tuple[float, Image]:
    """Return a held-out error, and the stage at the earlier minimum of two scores.

    The error is a product over `levellings`, since each favours its own path.
    """
    minima, rows, residuals, errors, warning = Minima(path.start), [], [], [], None
    for number, (stage, twins) in enumerate(path.with_twins(seed, holds_out=True)):
        freedom = twins.freedom(stage.missed)
        scores = twins.scores(stage.coef, stage.missed, freedom, _AMPLIFICATION)
        minima.add(number, scores, stage.coef[:, :1])
        rows.append(stage[:3])
        residuals.append(float(norm(stage.missed[..., 0])))
        missed = path.levelling.restore(stage.missed)
        squares = [twins.held_out_squares(each.times(missed)) for each in levellings]
        errors.append(np.prod(np.sqrt(squares)))
        best = minima.steps[0]
        if is_well_past(best, residuals) and not minima.is_falling[0]:
            break
    if best == number and _is_unexplained(path, stage.missed):
        warning = _STILL_FALLING
    return errors[best], Image(minima.coef(), history_of(rows[: best + 1]), warning)


def _levellings(system: Products) -> list[Levelling]:
    """Return the full levelling, and a mild one too if it weakens much.

    What remains beside many strong rows or directions may be useful, or it may be mere
    noise, which levelling would let in. Only a fit can tell.
    """
    weights, squares = system.root**2, energy(system.targets, (0, 2))
    full = levelling(system, cap := ordinary_cap(system))
    are_heavy = squares[weights > cap].sum() > squares.sum() / 2
    if are_heavy:
        cap = HEAVY * np.quantile(weights, 0.5, weights=squares, method="inverted_cdf")
    if are_heavy or np.count_nonzero(HEAVY * full.shares**2 < 1) > FEW:
        return [full, levelling(system, cap, most=FEW)]
    return [full]


def cross_validated_image(problem: VariationProblem, seed: int) -> Image:
    """Return the best stage of the path whose levelling predicts best."""
    levellings = _levellings(problem.system)
    found = (
        _best_stage(VariationPath(problem, each), seed, levellings)
        for each in levellings
    )
    return min(found, key=itemgetter(0))[1]


def _cap_for(problem: VariationProblem, alpha: float) -> float:
    """Return a cap on the weights under which alpha still fits heavy rows closely."""
    system, cap = problem.system, ordinary_cap(problem.system)
    if (heaviest := system.root.max() ** 2) <= cap:
        return cap
    flat = system.gradient(np.ones((1, system.n2, 1)), 0 * system.targets)[1]
    level = np.vdot(flat, system.targets) / (np.vdot(flat, flat) or 1)
    pull = np.abs(system.gradient(np.full((1, system.n2, 1), level))[0]).max()
    return max(cap, heaviest * alpha / max(_CLOSE * pull, alpha, 1e-300))


def _shortfalls(
    path: VariationPath, alpha: float, state: Optimality, dual: Array, change: Array
) -> tuple[float, float]:
    """Return by what factor the denoiser, and the steps, miss the conditions.

    `dual` stands for the given system's residual, and `change` is how far the data of
    the levelled system would have to move for that to be exact.
    """
    system = path.system
    tiny = 1e-9 * norm(path.first_missed) + system.round_off * norm(system.targets)
    objective = norm(dual) ** 2 / 2 + alpha * state.variation + tiny**2 + 1e-300
    level_gap = state.force.sum() ** 2 / path.flat_squares / 2
    unbalanced = min(
        max(
            dual_change(state.force) / (_SLACK * alpha) if alpha else np.inf,
            level_gap / (_GAP * objective),
        ),
        norm(state.force) * path.step**0.5 / (tiny or 1),
    )
    moved = norm(change) / (_SLACK * np.sqrt(2 * objective) + tiny)
    return alpha * state.slack / (_GAP * objective), max(unbalanced, moved)


def minimising_image(problem: VariationProblem, alpha: float) -> Image:
    """Return the minimiser for this alpha, once it meets the optimality conditions.

    The steps are those of the levelled system. After each round its data is shifted to
    make up for what was weakened, which is the method of multipliers (Hestenes, 1969).
    """
    weakening = levelling(problem.system, _cap_for(problem, alpha))
    path, denoise = VariationPath(problem, weakening), problem.denoiser(1)
    coef, rows = path.down_to(alpha, denoise)
    shift, n_inner, before = np.zeros_like(path.first_missed), 4, np.inf
    for n_steps in range(20, 20 + 10 * _MOST_ROUNDS, 10):
        gradient = gradient_of(path.system, path.system.targets - shift)
        shrink = partial(denoise, cut=path.step * alpha, n_steps=n_inner)
        steps = islice(descend(gradient, shrink, path.step, coef), 1, None)
        coef, missed = path.take(steps, n_steps)
        rows.append((rows[-1][0] + n_steps, alpha, path.residual(missed - shift)))
        dual = weakening.rows * weakening.weaken(missed)
        change = missed - weakening.times(dual) - shift
        state = denoise.optimality(coef, gradient(coef)[0], alpha)
        inner, outer = _shortfalls(path, alpha, state, dual, change)
        if max(inner, outer) <= 1:
            return Image(coef, history_of(rows), None)
        shift += change
        # An inexact denoiser also keeps the steps from settling.
        if inner > outer or outer > 0.9 * before:
            n_inner = min(2 * n_inner, _MOST_INNER)
        before = outer
    warning = (
        f"The minimiser for this alpha was not reached in {rows[-1][0]:,} steps, because "
        "the system is very ill-conditioned. Change alpha, or use alpha='auto'."
    )
    return Image(coef, history_of(rows), warning)
