"""Streams: the state between batches, and what each batch does to it."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._common import (
    Array,
    Threads,
    Transform,
    WeightUnit,
    float_dtype,
    thread_count,
    warn,
)
from ._fit import Fit, Problem, Run, finish, new_recorder, run_engine, with_noise_of
from ._left_out import without_empty_channels
from ._options import idle_notes
from ._report import Observer
from ._route import (
    Route,
    refuse_unsupported,
    resolve_batch_route,
    route_on_factor,
    steps_for,
)
from ._settings import Settings, check_against_data
from .data import Samples, SparseTensor, Tensor, plain_means, planes_for
from .kaczmarz import BatchState, centred_on_stream, step_batch
from .systems import (
    Factor,
    StoredFactor,
    can_factor,
    factor_of,
    merge_factors,
    require_factor,
    with_weighting,
)

_TOO_LARGE = (
    "The stream is too large for the spectral solver, because it has too many "
    "channels. partial_fit therefore takes row steps, which only approach the result "
    "of fit. Pass the batches in random order, with standardised channels, or pass all "
    "the data to fit as a memory-mapped or Dask array."
)
_NOT_KEPT = (
    "The last fit kept no factor (a summary of its rows), so partial_fit takes row "
    "steps, which only approach the result of fit on all the rows. To get exactly that "
    "result, pass the first rows to partial_fit instead of fit."
)
_NO_COVARIANCE = (
    "The noise cannot be estimated, because the stream has not kept enough of its "
    "earlier rows. Set noise_level='auto' or debias=True before the first batch, or "
    "give noise_level as a pair."
)


class Stream(BatchState):
    """Plain arrays and numbers, because it is pickled with the estimator."""

    unit: float  # The weights are divided by it.
    engine: str  # "whole" until it has taken row steps, and then "rows".
    factor: StoredFactor | None
    channels: Array  # Those in use, which are all that the iterates cover.


class Unsolved(NamedTuple):
    """A stream's factor, and all that it takes to solve it later."""

    factor: Factor
    problem: Problem


def _new_stream(seed: int) -> Stream:
    return {
        "seed": seed,
        "batches": 0,
        "weight": 0.0,
        "unit": 1.0,
        "engine": "whole",
        "means": None,
        "factor": None,
        "energy": None,
        "iterate": None,
        "channels": np.empty(0, np.int64),
        "candidates": None,
        "scores": None,
        "heaviest": 0.0,
        "progress": {},
    }


def stream_after(fit: Fit, seed: int) -> Stream:
    """Return the state from which a stream continues a fit."""
    return _new_stream(seed) | {
        "batches": 1,
        "weight": fit.total_weight,
        "unit": fit.unit.size,
        "means": plain_means(fit.means),
        "factor": fit.factor.as_plain() if fit.factor else None,
        "heaviest": fit.total_weight / fit.n_rows,
        "progress": fit.progress,
    }


def add_batch(
    A: Tensor,
    B: Array,
    settings: Settings,
    weights: Array | None,
    centre: bool,
    stream: Stream | None,
    coef: Callable[[], Array],
    observer: Observer | None,
) -> tuple[Fit | Unsolved, Stream]:
    """Return the fit and the state after one batch. The old state is left as it was.

    If the batch went into a factor, `solve_stream` gives the fit on demand. `coef`
    gives the coefficients so far, from which row steps go on.
    """
    refuse_unsupported(settings, A, "partial_fit")
    planes = planes_for(settings.basis, A)
    check_against_data(settings, (*A.shape[:2], B.shape[1]), planes.transform)
    state = stream or _new_stream(settings.random_state)
    state, old, unit = _in_common_unit(state, planes.transform, weights)
    weights, own = unit.weights(weights, len(A)), settings.in_unit(unit)
    with Threads(thread_count(settings.n_jobs)) as threads:
        batch = Samples(A, B, planes, threads, weights, centre, ("X", "y"), True)
        n_rows = batch.n_rows + (old.n_rows if old else 0)
        can_merge = stream is None or (old is not None and state["engine"] == "whole")
        has_room = can_factor(A, n_rows, planes, is_streamed=True)
        route = resolve_batch_route(settings, A, can_merge, has_room)
        notes = idle_notes(settings, route.entry)
        counts: Any = {
            "batches": state["batches"] + 1,
            "weight": state["weight"] + batch.total_weight,
        }
        if route.storage == "factor":
            factor = _merged(old, batch, settings)
            for note in notes:
                warn(note)
            state["means"], state["factor"] = (
                plain_means(factor.means),
                factor.as_plain(),
            )
            state["heaviest"] = factor.total_weight / n_rows
            # A copy, since the caller may change an array before the results are read.
            problem = Problem(deepcopy(own), factor.dtype, unit)
            return Unsolved(factor, problem), state | counts
        problem, kept = Problem(own, float_dtype(A), unit), None
        if settings.estimates_noise:
            if stream is not None and old is None:
                raise ValueError(_NO_COVARIANCE)
            require_factor(A, n_rows, planes, "Estimating the noise")
            kept = _merged(old, batch, settings)
            problem = with_noise_of(kept, problem)
        taken = state["progress"].get("steps", 0)
        if stream is not None:
            own = replace(problem.settings, init=coef(), progress={"steps": taken})
            problem = problem._replace(settings=own)
        problem, run = _step_used_channels(batch, problem, route, state, observer)
    fit = finish(problem, run, notes)
    state["progress"] = state["progress"] | {"steps": taken + fit.n_iter}
    if route.goal != "steps" and can_merge:  # Row steps stand in for a factor.
        fit = fit._replace(warnings=[_TOO_LARGE])
    elif route.goal != "steps" and state["engine"] == "whole":
        fit = fit._replace(notes=[*notes, _NOT_KEPT])
    state["means"], state["engine"] = plain_means(fit.means), "rows"
    state["factor"] = kept.as_plain() if kept else None
    return fit, state | counts


def _merged(old: Factor | None, batch: Samples, settings: Settings) -> Factor:
    """Return the factor of all rows so far, with a covariance if it is needed."""
    if old is None:
        return factor_of(batch, settings.estimates_noise)
    if settings.estimates_noise and old.covariance is None:
        raise ValueError(_NO_COVARIANCE)
    return merge_factors(old, factor_of(batch, old.covariance is not None))


def _in_common_unit(
    state: Stream, transform: Transform, weights: Array | None
) -> tuple[Stream, Factor | None, WeightUnit]:
    """Return a copy of the state and its factor, in a unit that suits a new batch."""
    held = min(float(state["weight"]) * state["unit"], 1e308)
    unit = WeightUnit.of(np.array(held), weights)
    old = Factor.from_plain(state["factor"], transform) if state["factor"] else None
    ratio, state = state["unit"] / unit.size, state | {"unit": unit.size}
    if state["batches"] and ratio != 1:
        state["weight"] *= ratio
        state["heaviest"] *= ratio
        old = old.reweighted(ratio) if old else None
    return state, old, unit


def _step_used_channels(
    batch: Samples,
    problem: Problem,
    route: Route,
    state: Stream,
    observer: Observer | None,
) -> tuple[Problem, Run]:
    """Take row steps on the channels that any batch has used, and update the state."""
    A, planes, before, channels = batch.A, batch.planes, state["means"], None
    settings = problem.settings
    if isinstance(A, SparseTensor):
        needed = state["channels"]
        if before:
            needed = np.union1d(needed, np.flatnonzero(before[0].any(axis=1)))
        A, settings, channels = without_empty_channels(
            A, batch.n4, settings, planes.transform, needed
        )
    kept = channels.kept if channels else np.arange(batch.n2)
    for name in ("iterate", "candidates"):
        if (old := state[name]) is not None:
            state[name] = wider = np.zeros((len(kept), *old.shape[1:]))
            wider[np.searchsorted(kept, state["channels"])] = old
    state["means"] = (before[0][kept], before[1]) if before else None
    state["channels"] = kept
    means = batch.means and batch.means._replace(A=batch.means.A[kept])
    rows = Samples(
        A, batch.B, planes, batch.threads, batch.weights, means, batch.names, True
    )
    settings = replace(settings, step_class=steps_for(settings, rows))
    problem = problem._replace(settings=settings, channels=channels)
    system = centred_on_stream(rows, state)
    with new_recorder(problem, route, system, rows, observer) as recorder:
        answer = step_batch(system, settings, route.goal, recorder, state)
    return problem, Run(route, system, recorder, answer)


def may_overflow(factor: Factor) -> bool:
    """Tell whether solving the stream could fail, so that it must not be put off."""
    sizes = np.abs(factor.R).max(axis=(0, 1), initial=0)
    # No mode is kept that is weaker than the rounding of the smallest channel.
    weakest = 1e-3 * factor.round_off * float(sizes[sizes > 0].min(initial=np.inf))
    level, offset = (float(np.abs(mean).max()) for mean in factor.means or (0, 0))
    reach = float(np.abs(factor.Z).max(initial=0)) * max(1.0, level)
    limit = float(np.finfo(factor.dtype).max)
    return reach >= limit * weakest or offset >= limit


def solve_stream(unsolved: Unsolved, observer: Observer | None) -> Fit:
    """Return the fit of all the rows in a stream's factor."""
    factor, problem = unsolved
    system = with_weighting(factor, problem.settings.weighting)
    if problem.settings.estimates_noise:
        problem = with_noise_of(factor, problem)
    route = route_on_factor(problem.settings)
    recorded = factor if route.engine == "debiased" else None
    with new_recorder(problem, route, system, factor, observer, recorded) as recorder:
        answer = run_engine(route, system, problem.settings, recorder)
    if answer.reason != "max_iter":
        answer = answer._replace(reason="batch")
    return finish(problem, Run(route, factor, recorder, answer), factor.faint_sides())
