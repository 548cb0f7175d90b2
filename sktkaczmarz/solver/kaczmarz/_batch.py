"""One batch of a stream that takes row steps, with running statistics.

A stream that stands in for the spectral solver must find its damping by itself. It runs
several side by side. Each predicts a batch before learning from it, and each target
gets the coefficients of the one that has predicted best.
"""

from dataclasses import replace
from functools import partial
from typing import TypedDict

import numpy as np

from ..._common import Array, generator
from .._report import Answer, Goal, Recorder
from .._settings import Settings
from ..data import Means, PreparedRows, Samples
from ._fit import damping_of, lambda_scale, make_steps, row_answer, run, start_of
from ._snapshots import Snapshots
from ._stopping import Rule, residuals_by_target

# Enough draws that nearly every row of a batch counts about equally.
_STEPS_PER_ROW = 8
# The dampings that compete, in mean row energies. Over all its draws, they move a row's
# prediction by about 4, 1, 1/5, 1/25 and 1/125 times its residual.
_RELATIVE_DAMPINGS = 1.0, 7.0, 39.0, 199.0, 999.0


class BatchState(TypedDict):
    """What row steps carry from batch to batch."""

    seed: int
    batches: int
    weight: float  # That of all rows so far.
    heaviest: float  # The largest mean weight of a batch.
    means: tuple[Array, Array] | None
    energy: Array | None  # The mean of a row, by frequency.
    iterate: Array | None  # The last one under the lightest damping.
    candidates: Array | None  # Each damping's answer, as (n2, dampings, n4, n3).
    scores: Array | None  # Their recent errors, as (dampings, targets).


def _blend(old: Array | None, new: Array, share: float) -> Array:
    return new if old is None or share == 1 else old + share * (new - old)


def _errors(system: PreparedRows, iterates: list[Array]) -> Array:
    """Return the mean squared residuals (iterates, targets)."""
    squares = [residuals_by_target(system, x) for x in iterates]
    return np.array(squares) / system.total_weight


def _split_errors(
    samples: Samples,
    settings: Settings,
    starts: list[Array],
    dampings: list[Array],
    n_steps: int,
) -> Array:
    """Return the errors on every other row, after steps on the rest."""
    is_held = np.zeros(samples.n1, bool)
    is_held[samples.used_rows()[::2]] = True
    rest, held = (
        PreparedRows(samples.within(mask, samples.means))
        for mask in (~is_held, is_held)
    )
    drawn = replace(settings, selection="norm")
    ends, silent = [], Recorder(rest.transform)
    unused = Snapshots(rest, drawn, silent, thins=False)
    for start, lam in zip(starts, dampings, strict=True):
        rng = generator(settings.random_state, "halves")
        steps = make_steps(rest, drawn, start.copy(), rng, lam, 0 * lam, True)
        ends.append(
            run(steps, Rule(), [n_steps // 2], drawn.average, unused, silent)[0]
        )
    return _errors(held, ends)


def _share(batch: Samples, state: BatchState) -> float:
    return batch.total_weight / (state["weight"] + batch.total_weight)


def centred_on_stream(batch: Samples, state: BatchState) -> PreparedRows:
    """Return the rows of a batch, less the means of the stream up to its end."""
    if batch.means is None:
        return PreparedRows(batch)
    pairs = zip(state["means"] or (None, None), batch.means, strict=True)
    means = Means(*(_blend(old, new, _share(batch, state)) for old, new in pairs))
    return PreparedRows(batch.reweighted(batch.weights, means))


def _resumed(
    system: PreparedRows, settings: Settings, state: BatchState, count: int
) -> tuple[list[Array], list[Array]]:
    """Return each damping's answer so far, and the iterate that it goes on from.

    The lightest damping answers with the running mean of its iterates. The others take
    steps that are short enough to be steady, and answer with their last iterates.
    """
    planes, answers = system.planes, [start_of(system, settings)] * count
    if count > 1 and state["candidates"] is not None:
        answers = list(map(planes.from_coef, state["candidates"].swapaxes(0, 1)))
    if state["iterate"] is None:
        return answers, list(answers)
    return answers, [planes.from_coef(state["iterate"]), *answers[1:]]


def step_batch(
    system: PreparedRows,
    settings: Settings,
    goal: Goal,
    recorder: Recorder,
    state: BatchState,
) -> Answer:
    """Update `settings.init` with one batch, and replace the entries of the state.

    Unless the goal is "steps", the steps stand in for the spectral solver, and so must
    lead to least squares.
    """
    batch, planes, stands_in = system.samples, system.planes, goal != "steps"
    share = _share(batch, state)
    # Later batches count more in the running means, since early iterates are poor.
    late_share = 1 - (1 - share) ** 2
    state["energy"] = _blend(state["energy"], system.survey().mean_energy, share)
    alpha = planes.transform.per_frequency(settings.alpha, "alpha")
    competes = stands_in and not alpha.any()
    relative = _RELATIVE_DAMPINGS if competes else _RELATIVE_DAMPINGS[:1]
    scales = [lambda_scale(settings, partial(float, s)) for s in relative]
    dampings = [damping_of(system, settings, s, state["energy"]) for s in scales]
    limit = settings.max_iter or -(
        -_STEPS_PER_ROW * batch.n_rows // settings.block_size
    )
    settings = replace(settings, max_iter=limit)
    system.expect(limit)

    answers, starts = _resumed(system, settings, state, len(scales))
    scores = np.zeros((1, system.n4))
    # Earlier batches say little about one that outweighs them all.
    if competes and batch.n_rows > 1 and (share > 0.5 or state["scores"] is None):
        errors = _split_errors(batch, settings, starts, dampings, limit)
        scores = _blend(state["scores"], errors, late_share)
    elif competes:
        scores = _blend(state["scores"], _errors(system, answers), late_share)
    winners = scores.argmin(axis=0)
    shown = int(np.bincount(winners).argmax())

    # Within a batch, rows are drawn by weight. A batch that is lighter than the others
    # as a whole moves the iterate by only this share.
    state["heaviest"] = max(state["heaviest"], batch.total_weight / batch.n_rows)
    length = batch.total_weight / batch.n_rows / state["heaviest"]
    rule, is_even = Rule(), stands_in or bool(alpha.any())
    rule.reason = "batch"
    for number, (start, lam) in enumerate(zip(starts, dampings, strict=True)):
        average = settings.average and not number
        own = recorder if number == shown else Recorder(system.transform)
        rng = generator(state["seed"], f"rows{state['batches'] or ''}")
        steps = make_steps(
            system, settings, start.copy(), rng, lam, share * alpha, is_even
        )
        rate = late_share if average else length
        returned = partial(_blend, answers[number], share=rate)
        record = Snapshots(system, settings, own, thins=False, returned=returned)
        record.start(answers[number])
        x, n_taken = run(steps, rule, [limit], average, record, own)
        answers[number] = returned(x)
        if not number:
            state["iterate"] = planes.to_coef(_blend(start, steps.x, length))
        if number == shown:
            snapshots, n_iter = record, n_taken
    state["scores"] = state["candidates"] = None
    if competes:
        state["scores"] = scores
        state["candidates"] = np.stack(list(map(planes.to_coef, answers)), 1)
    x = np.stack([answers[winner][target] for target, winner in enumerate(winners)])
    snapshots.finish(n_iter, x)
    return row_answer(system, settings, x, rule, n_iter, dampings[shown], scales[shown])
