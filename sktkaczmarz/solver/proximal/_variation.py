"""Images that minimise ½ ‖A x - b‖² + alpha TV(x), along a path on which alpha falls.

Each stage of the path takes a few steps from where the last one ended. x is real, with
the shape (components, *image).

`reconstruct` returns the best stage of the path, or goes on to a minimiser.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice, repeat
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.linalg import norm

from ..._common import Array, Threads, energy, thread_count
from .._report import Recorder, history_table
from .._settings import Bounds, Settings
from ..data import Samples, Tensor, planes_for
from ..systems import Products, products_of, with_weighting
from ._denoiser import Denoiser, Optimality, dual_change
from ._levelling import FEW, HEAVY, Levelling, capped_rows, levelling, unchanged
from ._loop import Gradient, Steps, descend, gradient_of, step_length
from ._twins import Minima, Probe, Twins

# The first stage smooths by this share of the largest move of a gradient step, and each
# later one by _FALL times as much. The last alpha is 1e-8 times the first. Fitted
# (benchmark: scan, other_images).
_FIRST, _FALL, _N_STAGES = 0.5, 0.7, 52
# Stage s takes 4 + s steps, up to this many, since smooth images converge sooner.
# Fitted (benchmark: grainy_blur). A path that waits for a stage that lags takes
# fewer. That is fitted to scans of 96 pixels a side, where it gains up to 5%.
# Small images lose by it.
_MOST_STAGE_STEPS, _IF_WAITING = 15, 8
# The momentum carries over from stage to stage. More than this would overshoot. Fitted
# to scans of 96 pixels a side, where it gains up to 9%. Small masked images lose by it.
_MOST_MOMENTUM = 0.9
# A stage lags if its dual variables, whose length is at most 1, miss the optimality
# conditions by _LAG. Ordinary scans stay near 0.2. Up to _MOST_STEPS, it then goes on.
# Fitted to scans whose rows or columns differ widely in size (benchmark: unequal_scan).
_LAG, _MOST_STEPS = 0.45, 2000
# The denoiser's steps in each step. It goes on from its last dual, so few are enough.
_INNER = 2
# The stages that are taken beyond the best one. Fitted (benchmark: other_images, and
# the blurs of images.py).
_PATIENCE = 3

_UNFINISHED = (
    "The image was still improving when the steps ran out, because the system is very "
    "ill-conditioned and has little noise. Pass a number for alpha to get a minimiser."
)
# A minimiser's duality gap is this share of the objective, and its dual variables meet
# their conditions to _SLACK of their size. They are tolerances, which leave the image
# within about 1e-3 of the minimiser.
_GAP, _SLACK = 1e-5, 5e-4
# Round r takes 20 + 10 r steps, and each of those up to _MOST_INNER in the denoiser.
# They limit the time, and the fit warns at the first.
_MOST_ROUNDS, _MOST_INNER = 70, 64


Row = tuple[int, float, float]  # Of the history: the iteration, alpha and the residual.


class VariationProblem(NamedTuple):
    """A real system of one slice, the image that it measures, and who works on it."""

    system: Products
    shape: tuple[int, ...]
    bounds: Bounds
    threads: Threads
    recorder: Recorder

    def denoiser(self, n_columns: int) -> Denoiser:
        """Return a new proximal map for this many images."""
        return Denoiser(self.shape, self.bounds, self.threads, n_columns)


@contextmanager
def variation_problem(
    A: Tensor,
    B: Array,
    weights: Array | None,
    shape: tuple[int, ...],
    bounds: Bounds,
    settings: Settings,
) -> Iterator[VariationProblem]:
    """Yield the problem, with its threads and its progress bar."""
    planes, label = (
        planes_for("fft", A),
        "total variation" if settings.verbose else None,
    )
    with (
        Threads(thread_count(settings.n_jobs)) as threads,
        Recorder(planes.transform, label=label) as recorder,
    ):
        rows = Samples(A, B, planes, threads, weights, None, ("A", "data"))
        system = with_weighting(products_of(rows), "precision")
        yield VariationProblem(system, shape, bounds, threads, recorder)


class Stage(NamedTuple):
    """The state after one stage, for the fit and then for any twins."""

    iteration: int
    alpha: float
    residual: float  # Of the given system.
    coef: Array  # (unknowns, columns, 1)
    missed: Array  # A x - b of the levelled system, as (1, rows, columns)
    lags: bool  # Whether the steps ran out far from this alpha's minimiser.


def is_well_past(best: int, residuals: Sequence[float]) -> bool:
    """Tell whether enough later stages fit the data more closely than the best.

    The first stages may not, since their smoothing takes some steps to build up.
    """
    return sum(later <= residuals[best] for later in residuals[best + 1 :]) >= _PATIENCE


def history_of(rows: Sequence[Row]) -> pd.DataFrame:
    """Return the table of these rows."""
    values = np.array(rows)
    return history_table(values[:, 0].astype(int), values[:, 1:], ["alpha", "residual"])


class VariationPath:
    """The path from the best constant image, on the levelled `system` if it has one."""

    def __init__(
        self, problem: VariationProblem, levelling: Levelling | None = None
    ) -> None:
        self._problem = problem
        self.levelling = levelling or unchanged(problem.system)
        system = self.system = self.levelling.applied_to(problem.system)
        self.step = step_length(system)
        flat = system.gradient(np.ones((1, system.n2, 1)), 0 * system.targets)[1]
        # Where A ignores the level of an image, what it gives for one is round-off.
        self.flat_squares = np.vdot(flat, flat) + 1e-12 * system.n2 / self.step
        level = np.vdot(flat, system.targets) / self.flat_squares
        self.start = np.full(problem.shape, level).clip(*problem.bounds)
        self.start = self.start.reshape(-1, 1, 1)
        slope, self.first_missed = gradient_of(system)(self.start)
        self._alphas = _FIRST * np.abs(slope).max() * _FALL ** np.arange(_N_STAGES)

    def residual(self, missed: Array) -> float:
        """Return the fit's residual in the given system."""
        return float(np.linalg.norm(self.levelling.restore(missed[..., :1])))

    def take(self, steps: Steps, n_steps: int) -> tuple[Array, Array]:
        """Take some steps, and return the last."""
        for coef, missed in islice(steps, n_steps):  # noqa: B007
            if self._problem.recorder.is_watched:
                self._problem.recorder.advance(1, self.residual(missed))
        return coef, missed

    def _stages(
        self,
        alphas: Array,
        gradient: Gradient,
        start: Array,
        denoise: Denoiser,
        waits: bool = False,
    ) -> Iterator[Stage]:
        """Yield a stage for each alpha. If it `waits`, one that lags goes on."""
        slope = np.empty_like(self.start)
        exact = self.system.round_off * float(norm(self.system.targets))
        most = _IF_WAITING if waits else _MOST_STAGE_STEPS

        def watched(coef: Array) -> tuple[Array, Array]:
            pulled, missed = gradient(coef)
            slope[...] = pulled[:, :1]
            return pulled, missed

        def shrink(coef: Array) -> Array:
            return denoise(coef, self.step * alpha, _INNER)

        steps = descend(
            watched if waits else gradient, shrink, self.step, start, _MOST_MOMENTUM
        )
        steps, taken = islice(steps, 1, None), 0
        for number, alpha in enumerate(alphas):
            n_steps = min(4 + number, most)
            while True:
                (coef, missed), taken = self.take(steps, n_steps), taken + n_steps
                # An exact fit needs no more steps, and round-off would make it lag.
                if lags := waits and float(norm(missed[..., 0])) > exact:
                    state = denoise.optimality(coef[:, :1], slope, alpha)
                    lags = dual_change(state.gradient) > _LAG * alpha
                if not lags or taken >= _MOST_STEPS:
                    break
            yield Stage(taken, alpha, self.residual(missed), coef, missed, lags)

    def with_twins(
        self, seed: int, holds_out: bool, waits: bool, probe: Probe | None = None
    ) -> Iterator[tuple[Stage, Twins]]:
        """Yield all stages, with the twins that take them too."""
        twins = Twins(self.system, self.start, seed, 1, holds_out, probe)
        start, denoise = twins.tile(self.start), self._problem.denoiser(twins.count)
        stages = self._stages(self._alphas, twins.gradient, start, denoise, waits)
        return zip(stages, repeat(twins))

    def down_to(self, alpha: float, denoise: Denoiser) -> tuple[Array, list[Row]]:
        """Return the image of the stage at this alpha, and the history up to it."""
        # The margin keeps a stage from being taken twice for a rounded alpha.
        alphas, rows = np.append(self._alphas[self._alphas > 1.001 * alpha], alpha), []
        gradient = gradient_of(self.system)
        for stage in self._stages(alphas, gradient, self.start, denoise):
            rows.append(stage[:3])
        return stage.coef, rows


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
