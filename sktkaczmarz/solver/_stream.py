"""Streams: the state between batches, and the choice of solver for each."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._common import Array, Threads, Transform, thread_count, weight_unit
from ._answer import fit_all_rows
from ._dispatch import idle_notes, refuse_unsupported, resolve_solver
from ._empty import UsedChannels
from ._progress import Observer
from ._result import Fit
from ._settings import Progress, Settings, check_against_data, refuse
from .data import Samples, Tensor, plain_means, planes_for
from .kaczmarz import BatchState, step_batch
from .systems import (
    Factor,
    StoredFactor,
    can_factor,
    factor_samples,
    merge_factors,
    upgrade_tally,
)


class Stream(BatchState):
    """Plain arrays and numbers, because it is pickled with the estimator."""

    unit: float  # The weights are divided by it.
    engine: str  # "whole" until it has taken row steps, and then "rows".
    factor: StoredFactor | None
    channels: Array  # Those in use, which are all that the iterates cover.
    progress: Progress  # That of the last `fit`, for a warm start.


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


def stream_after(fit: Fit, factor: Factor | None, seed: int) -> Stream:
    """Return the state from which a stream continues a fit."""
    return _new_stream(seed) | {
        "batches": 1,
        "weight": fit.total_weight,
        "unit": fit.weight_unit,
        "means": plain_means(fit.means),
        "factor": factor.as_plain() if factor else None,
        "heaviest": fit.total_weight / fit.n_rows,
        "progress": fit.progress,
    }


def upgrade_stream(stream: Any, version: int, shape: tuple[int, int]) -> Stream:
    """Return the stream of a pickle of this format version, as it would be today.

    `shape` is that of a row, (n2, n3).
    """
    if version < 4:
        n2 = 0 if stream["iterate"] is None else len(stream["iterate"])
        stream = {**_new_stream(0), "channels": np.arange(n2), **stream}
        if version > 1 and (factor := stream["factor"]):
            stream["factor"] = factor | {"tally": upgrade_tally(factor["tally"], shape)}
    if version > 2:
        return stream
    stream = stream | {"unit": 1.0, "engine": "rows"}
    if version == 1:
        # It has no factor, and its weights were not kept. A batch's total bounds them.
        heaviest = min(1.0, stream["weight"] / stream["batches"])
        return stream | {"factor": None, "heaviest": heaviest}
    if not stream.pop("is_from_format_1", False) and stream["energy"] is None:
        stream["engine"] = "whole"
    return stream


def _refuse_whole_data_options(settings: Settings) -> None:
    refuse(
        {
            f"stopping={settings.stopping!r}": settings.stopping != "auto",
            f"screening={settings.screening!r}": settings.screening is not None,
            "debias=True": settings.debias,
            "extended=True": settings.extended,
            "alpha with block_size > 1": settings.is_penalised and settings.is_variant,
        },
        "by partial_fit, since it needs all the rows at once. Leave it at its default, "
        "or call fit: it takes memory-mapped arrays.",
    )


def _in_common_unit(
    state: Stream, transform: Transform, weights: Array | None, n1: int
) -> tuple[Stream, Factor | None, Array | None]:
    """Return a copy of the state, its factor and a batch's weights, in one unit."""
    held = min(float(state["weight"]) * state["unit"], 1e308)
    unit = weight_unit(max(held, 1.0 if weights is None else weights.max()))
    old = Factor.from_plain(state["factor"], transform) if state["factor"] else None
    ratio, state = state["unit"] / unit, state | {"unit": unit}
    if state["batches"] and ratio != 1:
        state["weight"] *= ratio
        state["heaviest"] *= ratio
        old = old.reweighted(ratio) if old else None
    if unit != 1:
        weights = (np.ones(n1) if weights is None else weights) / unit
    return state, old, weights


def _step_used_channels(
    batch: Samples,
    settings: Settings,
    state: Stream,
    stands_in: bool,
    observer: Observer | None,
) -> Fit:
    """Take row steps on the channels that any batch has used, and update the state."""
    needed, before = state["channels"], state["means"]
    if before:
        needed = np.union1d(needed, np.flatnonzero(before[0].any(axis=1)))
    used = UsedChannels(batch.A, batch.n4, settings, batch.planes.transform, needed)
    state["means"] = (before[0][used.kept], before[1]) if before else None
    for name in ("iterate", "candidates"):
        if (old := state[name]) is not None:
            state[name] = wider = np.zeros((len(used.kept), *old.shape[1:]))
            wider[np.searchsorted(used.kept, state["channels"])] = old
    means = batch.means and batch.means._replace(A=batch.means.A[used.kept])
    A, planes, threads = used.rows(batch.A), batch.planes, batch.threads
    rows = Samples(A, batch.B, planes, threads, batch.weights, means, batch.names, True)
    fit = step_batch(rows, used.settings(), state, stands_in, used.observer(observer))
    used.restore(fit)
    state["channels"], state["means"] = used.kept, plain_means(fit.means)
    return fit


def add_batch(
    A: Tensor,
    B: Array,
    settings: Settings,
    weights: Array | None,
    centre: bool,
    stream: Stream | None,
    coef: Callable[[], Array],
    observer: Observer | None,
) -> tuple[Fit | None, Stream]:
    """Return the fit and the state after one batch. The old state is left as it was.

    There is no fit if the batch went into a factor: `solve_stream` gives it on demand.
    `coef` gives the coefficients so far, from which row steps go on.
    """
    _refuse_whole_data_options(settings)
    refuse_unsupported(settings, A)
    planes = planes_for(settings.basis, A)
    check_against_data(settings, (*A.shape[:2], B.shape[1]), planes.transform)
    state = stream or _new_stream(settings.random_state)
    state, old, weights = _in_common_unit(state, planes.transform, weights, len(A))
    is_spectral = resolve_solver(settings) == "spectral"
    wants_factor = is_spectral and (stream is None or old is not None)
    with Threads(thread_count(settings.n_jobs)) as threads:
        batch = Samples(A, B, planes, threads, weights, centre, ("X", "y"), True)
        weight, n_batches = state["weight"] + batch.total_weight, state["batches"] + 1
        n_rows = batch.n_rows + (old.tally.rows if old else 0)
        if wants_factor and can_factor(A, n_rows, planes, is_streamed=True):
            factor = factor_samples(batch)
            factor = merge_factors(old, factor) if old else factor
            for note in idle_notes(settings, "spectral"):
                warnings.warn(note, stacklevel=5)
            return None, state | {
                "batches": n_batches,
                "weight": weight,
                "means": plain_means(factor.means),
                "factor": factor.as_plain(),
                "heaviest": factor.tally.weight / n_rows,
            }
        if settings.solver == "spectral":
            cause = "would be too large" if wants_factor else "was not kept"
            raise ValueError(
                "solver='spectral' needs a factor (a summary of all rows so far) to "
                f"continue a stream, and that of this stream {cause}. Call fit on all "
                "the rows, or set solver='auto' to go on with row steps."
            )
        refuse(
            {
                "alpha with bounds": bool(settings.bounds) and settings.is_penalised,
                "One alpha for each target": settings.has_alpha_by_target(A.shape[2]),
            },
            "in a stream that has no factor, as this one. Leave it out, or call fit.",
        )
        own = settings.in_weight_unit(state["unit"])
        own = own if stream is None else replace(own, init=coef())
        fit = _step_used_channels(batch, own, state, is_spectral, observer)
    fit.restore_weights(state["unit"])
    fit.notes += idle_notes(settings, "batch")
    if wants_factor:
        fit.convergence_warnings.append(
            "The stream is too large for the spectral solver, because it has too many "
            "channels. partial_fit therefore takes row steps, which only approach the "
            "result of fit. Pass the batches in random order, with standardised "
            "channels, or pass all the data to fit as a memory-mapped or Dask array."
        )
    elif is_spectral and state["engine"] == "whole":
        fit.notes.append(
            "The last fit kept no factor (a summary of its rows), so partial_fit takes "
            "row steps, which only approach the result of fit on all the rows. To get "
            "exactly that result, pass the first rows to partial_fit instead of fit."
        )
    state["batches"], state["weight"] = n_batches, weight
    return fit, state | {"factor": None, "engine": "rows"}


def _factor_of(stream: Stream, transform: Transform) -> Factor:
    assert stream["factor"] is not None
    return Factor.from_plain(stream["factor"], transform)


def may_overflow(stream: Stream, transform: Transform) -> bool:
    """Tell whether solving the stream could fail, so that it must not be put off."""
    factor = _factor_of(stream, transform)
    sizes = np.abs(factor.R).max(axis=(0, 1), initial=0)
    # No mode is kept that is weaker than the rounding of the smallest channel.
    weakest = 1e-3 * factor.round_off * float(sizes[sizes > 0].min(initial=np.inf))
    level, offset = (float(np.abs(mean).max()) for mean in factor.means or (0, 0))
    reach = float(np.abs(factor.Z).max(initial=0)) * max(1.0, level)
    limit = float(np.finfo(factor.dtype).max)
    return reach >= limit * weakest or offset >= limit


def solve_stream(
    stream: Stream, settings: Settings, n3: int, observer: Observer | None
) -> Fit:
    """Return the fit of all the rows in a stream's factor."""
    factor = _factor_of(stream, Transform(n3, settings.basis))
    own = settings.in_weight_unit(stream["unit"])
    fit = fit_all_rows(factor, own, factor.dtype, observer)
    fit.restore_weights(stream["unit"])
    fit.notes += factor.faint_sides()
    is_cut_short = fit.stop_reason in ("callback", "max_iter")
    return fit if is_cut_short else replace(fit, stop_reason="batch")
