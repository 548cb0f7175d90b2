"""The route of a fit: its engine, its goal, and how it holds the rows.

This is the only module that decides. `_options` says what each engine uses and refuses.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, cast

import numpy as np

from ._options import ENGINES, refuse_combinations
from ._report import LIMITS, Answer, Goal
from ._settings import Settings
from .data import AnySamples, FlatTensor, Samples, SparseTensor, Tensor
from .kaczmarz import (
    BlockSteps,
    NumpySteps,
    RowSteps,
    SparseSteps,
    SparseThresholdSteps,
    ThresholdSteps,
    may_be_consistent,
)
from .spectral import MOST_PRODUCTS
from .systems import can_factor, prefers_factor, require_factor

# With fewer numbers than this, or fewer rows for each channel, a pass over all rows
# costs no more than the fast path does.
_LEAST_SIZE, _LEAST_HEIGHT = 2**19, 16
# Coefficients are far from the minimiser beyond this share of its norm.
_FAR = 0.1


class Route(NamedTuple):
    """How one fit is made. If the steps run out, the `fallback` starts anew."""

    engine: str  # "rows", "rounds" for row steps on Dask, or else one of `ENGINES`.
    goal: Goal
    storage: Literal["rows", "factor", "products"]
    fallback: "Route | None" = None

    @property
    def entry(self) -> str:
        """Return its key in `ENGINES`, where the goal tells some engines apart."""
        if self.engine in ("rows", "rounds"):
            return "steps" if self.goal == "steps" else "rule"
        return "direct" if self[:2] == ("spectral", "minimiser") else self.engine

    @property
    def solver(self) -> str:
        """Return the public name of the engine."""
        return ENGINES[self.entry].solver


def resolve_route(settings: Settings, rows: AnySamples) -> Route:
    """Return the route of a fit to these rows. It may look at a few, for noise."""
    goal = _goal(settings)
    takes_rows = _asks_for_row_steps(settings)
    may_be_fast = isinstance(rows, Samples) and _suits_fast_path(settings, rows)
    # On a noisy system row steps never reach tol, so a damping alone is not enough.
    if_clean = takes_rows and goal == "tol" and not _insists_on_row_steps(settings)
    is_clean = (
        (may_be_fast or if_clean)
        and isinstance(rows, Samples)
        and may_be_consistent(rows, settings.tol)
    )
    if takes_rows and (is_clean or not if_clean):
        is_fixed = settings.max_iter is not None and settings.stopping == "auto"
        engine = "rows" if isinstance(rows, Samples) else "rounds"
        route = Route(engine, "steps" if is_fixed else goal, "rows")
    else:
        route = _on_all_rows(settings, rows)
    if may_be_fast and is_clean:
        return Route("fast path", "tol", "rows", fallback=route)
    return route


def resolve_batch_route(
    settings: Settings, A: Tensor, can_merge: bool, has_room: bool
) -> Route:
    """Return the route of one batch of a stream.

    It `can_merge` if all earlier rows are in a factor, and `has_room` if that factor
    could take the batch too. Without a factor, row steps aim at the same goal.
    """
    if _asks_for_row_steps(settings):
        route = Route("batch", "steps", "rows")
    elif can_merge and has_room:
        return route_on_factor(settings)
    elif settings.solver == "spectral":
        cause = "would be too large" if can_merge else "was not kept"
        raise ValueError(
            "solver='spectral' needs a factor (a summary of all rows so far) to "
            f"continue a stream, and that of this stream {cause}. Call fit on all the "
            "rows, or set solver='auto' to go on with row steps."
        )
    else:
        route = Route("batch", _goal(settings), "rows")
    refuse_unsupported(settings, A, "partial_fit", "no factor")
    return route


def _is_penalised(settings: Settings) -> bool:
    return settings.debias or bool(np.count_nonzero(settings.alpha))


def _is_variant(settings: Settings) -> bool:
    return settings.block_size > 1 or settings.extended


def _denoises(settings: Settings) -> bool:
    """Tell whether debias means the correction that stops by itself."""
    if not settings.debias or settings.stopping != "auto":
        return settings.debias and settings.stopping == "gcv"
    has_limit = np.count_nonzero(settings.alpha) or _insists_on_row_steps(settings)
    return settings.estimates_noise and not has_limit


def _goal(settings: Settings) -> Goal:
    """Return the goal of a fit that stops by itself."""
    if _denoises(settings):
        return "gcv"
    if settings.stopping in ("auto", "tol") and _is_penalised(settings):
        return "minimiser"
    return "gcv" if settings.stopping == "auto" else cast(Goal, settings.stopping)


def _insists_on_row_steps(settings: Settings) -> bool:
    if settings.solver != "auto":
        return settings.solver == "kaczmarz"
    return settings.max_iter is not None or _is_variant(settings)


def _asks_for_row_steps(settings: Settings) -> bool:
    """Tell whether the parameters ask for row steps, whatever the data.

    Under "auto", a number for lambda_scale does so, except with debias or for a
    minimiser, which row steps would be slow to reach. Clipped ones would not reach a
    limit at all.
    """
    if settings.solver != "auto":
        return settings.solver == "kaczmarz"
    if settings.max_iter is not None and not _denoises(settings):
        return True
    goal = _goal(settings)
    if settings.bounds and goal in LIMITS:
        return settings.extended  # So that the combination is refused.
    is_damped = settings.lambda_scale != "auto" and not (
        goal == "minimiser" or settings.debias
    )
    return is_damped or _is_variant(settings)


def _suits_fast_path(settings: Settings, rows: Samples) -> bool:
    """Tell whether row steps would solve a consistent system in less than a pass."""
    return (
        not isinstance(rows.A, FlatTensor)
        and rows.n_rows * rows.A[0].size >= _LEAST_SIZE
        and rows.n_rows >= _LEAST_HEIGHT * rows.n2
        and settings.solver in ("auto", "kaczmarz")
        and settings.max_iter is None
        and _goal(settings) in ("gcv", "tol")
        and not (_is_variant(settings) or settings.step_class)
        and not (settings.bounds or settings.debias)
    )


def route_on_factor(settings: Settings) -> Route:
    """Return the route of steps on all rows, if those are held as a factor."""
    engine = "spectral"
    if settings.solver == "path":
        engine = "path"
    elif settings.bounds:
        engine = "bounded"
    elif _denoises(settings):
        engine = "debiased"
    return Route(engine, _goal(settings), "factor")


def _on_all_rows(settings: Settings, rows: AnySamples) -> Route:
    """Use the cheaper storage. If products stop short, a factor takes over."""
    route, A, planes = route_on_factor(settings), rows.A, rows.planes
    n_rows = rows.n_rows if isinstance(rows, Samples) else len(A)
    if route.engine == "debiased":
        require_factor(A, n_rows, planes, "debias=True with stopping='gcv'")
        return route
    is_iterated = route.engine != "spectral"
    if prefers_factor(A, n_rows, rows.B.shape[1], planes, is_iterated):
        return route
    # A caller who set a lower cap than ours wants the work to end there.
    is_capped = (settings.max_iter or np.inf) <= MOST_PRODUCTS
    has_fallback = not is_capped and can_factor(A, n_rows, planes)
    return route._replace(storage="products", fallback=route if has_fallback else None)


def steps_for(settings: Settings, rows: Samples) -> Callable[..., RowSteps]:
    """Return the row steps that the settings name, on the fastest loop for them."""
    is_plain = rows.planes.is_plain
    if settings.step_class:
        return settings.step_class
    if settings.threshold or settings.positive:
        return partial(SparseThresholdSteps if is_plain else ThresholdSteps, settings)
    if settings.block_size > 1:
        return partial(BlockSteps, settings.block_size)
    if settings.bounds:
        return SparseSteps if is_plain else NumpySteps
    return SparseSteps if is_plain and isinstance(rows.A, SparseTensor) else RowSteps


def refuse_unsupported(settings: Settings, A: Tensor, *situation: str) -> None:
    """Refuse what the solver cannot do, or cannot do on rows held as those of A are."""
    by_rows = {"row steps"} if _asks_for_row_steps(settings) else set()
    refuse_combinations(settings, A, {*by_rows, *situation})


def mistaken_cap_notes(
    settings: Settings, answer: Answer, distance: Callable[[], float]
) -> list[str]:
    """Return a warning if max_iter chose row steps, but was probably meant as a cap.

    A caller who sets the damping, a variant or a starting point knows of row steps.
    `distance` gives the answer's relative distance from the minimiser for alpha.
    """
    is_deliberate = (
        settings.solver != "auto"
        or settings.lambda_scale != "auto"
        or _is_variant(settings)
        or settings.init is not None
        or settings.progress is not None
    )
    if is_deliberate or settings.max_iter is None or answer.reason != "max_iter":
        return []
    if settings.max_iter < (n2 := answer.x.shape[1]):
        symptom = f"are too few for {n2:,} channels"
    elif np.any(settings.alpha) and (gap := distance()) > _FAR:
        symptom = f"ended {gap:.0%} away from the minimiser that alpha defines"
    else:
        return []
    return [
        f"With solver='auto', max_iter={settings.max_iter} asks for that many row "
        f"steps, which use one sample each. These steps {symptom}. If max_iter was "
        "meant as a cap on the iterations, set solver='spectral'. If you want row "
        "steps, set solver='kaczmarz'."
    ]
