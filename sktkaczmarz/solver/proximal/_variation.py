"""Images that minimise ½ ‖A x - b‖² + alpha TV(x), along a path on which alpha falls.

Each stage of the path takes a few steps from where the last one ended. x is real, with
the shape (components, *image).
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, repeat
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..._common import Array, Threads, thread_count
from .._progress import progress_bar, show
from .._result import history_table
from .._settings import Bounds, Settings
from ..data import Samples, Tensor, planes_for
from ..systems import Products, products_of, with_weighting
from ._denoiser import Denoiser, Optimality, dual_change
from ._levelling import Levelling, unchanged
from ._loop import Gradient, Steps, descend, gradient_of, step_length
from ._twins import Twins

# The first stage smooths by this share of the largest move of a gradient step, and each
# later one by _FALL times as much. The last alpha is 1e-8 times the first.
_FIRST, _FALL, _N_STAGES = 0.5, 0.7, 52
# Stage s takes 4 + s steps, up to this many, since smooth images converge sooner. Fewer
# are enough on a path that waits for a stage that lags.
_MOST_STAGE_STEPS, _IF_WAITING = 15, 8
# The momentum carries over from stage to stage. More than this would overshoot.
_MOST_MOMENTUM = 0.9
# A stage lags if its dual variables, whose length is at most 1, miss the optimality
# conditions by _LAG. Ordinary scans stay near 0.2. Up to _MOST_STEPS, it then goes on.
_LAG, _MOST_STEPS = 0.45, 2000
# That is needless once nine readings in ten keep at most this share of their residual.
_EXACT = 1e-3
# The denoiser's steps in each step, and in those of a stage that lags.
_INNER, _EXACT_INNER = 2, 12
# The stages that are taken beyond the best one.
_PATIENCE = 3

Row = tuple[int, float, float]  # Of the history: the iteration, alpha and the residual.


class VariationProblem(NamedTuple):
    """A real system of one slice, the image that it measures, and who works on it."""

    system: Products
    shape: tuple[int, ...]
    bounds: Bounds
    threads: Threads
    bar: tqdm | None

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
    with (
        Threads(thread_count(settings.n_jobs)) as threads,
        progress_bar(settings, "total variation", None) as bar,
    ):
        rows = Samples(
            A, B, planes_for("fft", A), threads, weights, None, ("A", "data")
        )
        system = with_weighting(products_of(rows), "precision")
        yield VariationProblem(system, shape, bounds, threads, bar)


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
            if self._problem.bar is not None:
                show(self._problem.bar, 1, self.residual(missed))
        return coef, missed

    def _lags(self, alpha: float, state: Optimality, missed: Array) -> bool:
        """Tell whether the fit is far from this alpha's minimiser, and from exact.

        Each reading is judged by its own first residual, so that no large one hides it.
        """
        last, first = (
            np.abs(m[0, self.system.is_evidence, 0])
            for m in (missed, self.first_missed)
        )
        floor = self.system.round_off * np.abs(self.system.targets).max()
        is_exact = 10 * np.count_nonzero(last > _EXACT * first + floor) <= len(first)
        return not is_exact and dual_change(state.gradient) > _LAG * alpha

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
        most = _IF_WAITING if waits else _MOST_STAGE_STEPS

        def watched(coef: Array) -> tuple[Array, Array]:
            pulled, missed = gradient(coef)
            slope[...] = pulled[:, :1]
            return pulled, missed

        def shrink(coef: Array) -> Array:
            return denoise(coef, self.step * alpha, _EXACT_INNER if lags else _INNER)

        steps = descend(
            watched if waits else gradient, shrink, self.step, start, _MOST_MOMENTUM
        )
        steps, taken = islice(steps, 1, None), 0
        for number, alpha in enumerate(alphas):
            n_steps, lags = min(4 + number, most), False
            while True:
                (coef, missed), taken = self.take(steps, n_steps), taken + n_steps
                lags = waits and self._lags(
                    alpha, denoise.optimality(coef[:, :1], slope, alpha), missed
                )
                if not lags or taken >= _MOST_STEPS:
                    break
            yield Stage(taken, alpha, self.residual(missed), coef, missed, lags)

    def with_twins(
        self, seed: int, holds_out: bool, waits: bool
    ) -> Iterator[tuple[Stage, Twins]]:
        """Yield all stages, with the twins that take them too."""
        twins = Twins(self.system, self.start, seed, 1, holds_out)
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
