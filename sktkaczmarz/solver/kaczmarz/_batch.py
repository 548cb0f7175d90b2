"""One batch of a stream that takes row steps, with running statistics.

A stream that stands in for the spectral solver must find its damping by itself. It runs
several side by side. Each predicts a batch before learning from it, and each target
gets the coefficients of the one that has predicted best.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypedDict

import numpy as np

from ..._common import Array, generator
from .._report import Answer, Goal, Recorder, median_scale
from .._settings import Progress, Settings
from ..data import Means, PreparedRows, Samples
from ..spectral import spectral_plan, with_one_noise
from ..systems import can_factor, factor_of, with_weighting
from ._damping import aim_of, choose_damping, given_damping
from ._fit import kind_of_steps, make_steps, row_answer, run, start_of
from ._snapshots import Snapshots
from ._stopping import Rule, residuals_by_target

# Enough draws that nearly every row of a batch counts about equally. Fitted (benchmark:
# stream).
_STEPS_PER_ROW = 8
# The dampings that compete, in mean row energies. Over all its draws, they move a row's
# prediction by about 4, 1, 1/5, 1/25 and 1/125 times its residual. Fitted (benchmark:
# wide_stream).
_RELATIVE_DAMPINGS = 1.0, 7.0, 39.0, 199.0, 999.0
# The damping is chosen again whenever the batches have grown by this factor. A choice
# costs a few batches' time. So this limits the time, while a noiseless stream still
# gets to its weak frequencies.
_RENEWAL = 8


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
    progress: Progress  # That of the last `fit`, and of the row steps since.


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


def _suited_to_batch(
    system: PreparedRows, settings: Settings, is_even: bool, share: float
) -> Array:
    """Return the damping of a fit to this batch alone.

    Its regularising part is in proportion to the steps for each row, and to the ratio
    of noise to signal. Neither changes as the stream grows.
    """
    batch, rows = system.samples, system.samples.used_rows()
    while len(rows) > 1 and not can_factor(batch.A, len(rows), batch.planes):
        rows = rows[::2]  # Products would cost as much as many batches.
    sample = batch.within(np.isin(np.arange(batch.n1), rows), batch.means)
    factor = with_weighting(factor_of(sample), settings.weighting)
    if share < 1:  # The means come from earlier rows too, so they cost no row here.
        factor = factor._replace(means=None)
    plan = spectral_plan(factor, settings.plain(), "gcv", Recorder(system.transform))
    if plan.modes.spectrum.n <= system.n2:  # Any targets fit, so the noise is hidden.
        plan = with_one_noise(plan)
    assert settings.max_iter is not None
    n_steps = max(settings.max_iter * len(rows) // batch.n_rows, 1)
    kind = kind_of_steps(system, settings, is_even)
    return choose_damping(aim_of(plan), kind, [n_steps]).damping


def _chosen_dampings(
    system: PreparedRows,
    settings: Settings,
    state: BatchState,
    relative: Sequence[float],
    is_even: bool,
) -> list[Array]:
    """Return the automatic part of each damping that competes.

    One batch cannot show how much a whole stream will reveal. So its choice only raises
    the damping of the weaker frequencies, and at most to that of the strongest.
    """
    energy, progress = state["energy"], state["progress"]
    assert energy is not None
    if not settings.chooses_damping or len(energy) == 1 or np.any(settings.alpha):
        return [settings.chooses_damping * scale * energy for scale in relative]
    is_due = (math.log2(state["batches"] + 1) / math.log2(_RENEWAL)).is_integer()
    share = _share(system.samples, state)
    if is_due or "damping" not in progress or share > 0.5:
        suited = _suited_to_batch(system, settings, is_even, share)
        progress = state["progress"] = progress | {"damping": suited}
    return [
        progress["damping"].clip(scale * energy, scale * energy.max())
        for scale in relative
    ]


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
    energy = _blend(state["energy"], system.survey().mean_energy, share)
    state["energy"] = energy
    alpha = planes.transform.per_frequency(settings.alpha, "alpha")
    competes = stands_in and not alpha.any()
    relative = _RELATIVE_DAMPINGS if competes else _RELATIVE_DAMPINGS[:1]
    limit = settings.max_iter or -(
        -_STEPS_PER_ROW * batch.n_rows // settings.block_size
    )
    settings = replace(settings, max_iter=limit)
    system.expect(limit)
    rule, is_even = Rule(), stands_in or bool(alpha.any())
    chosen = _chosen_dampings(system, settings, state, relative, is_even)
    given = given_damping(system, settings, energy)
    dampings = [given + each for each in chosen]

    answers, starts = _resumed(system, settings, state, len(dampings))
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
    scale = median_scale(chosen[shown], settings.noise_factor, energy)
    return row_answer(system, settings, x, rule, n_iter, dampings[shown], scale)
