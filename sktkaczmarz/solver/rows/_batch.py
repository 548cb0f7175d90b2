"""One batch of a stream that takes row steps, with running statistics.

A stream that stands in for the spectral solver must find its damping by itself. It runs
several side by side. Each predicts a batch before learning from it, and each target
gets the coefficients of the one that has predicted best.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._common import Array, float_dtype, generator
from .._progress import Observer
from .._result import Fit
from .._settings import Settings
from ..sources import Means, PreparedRows, Samples
from ..whole import exact_system
from ._fit import damping_of, lambda_scale, make_steps, results, run, start_of
from ._history import History
from ._stopping import Rule, residuals_by_target

# Enough draws that nearly every row of a batch counts about equally.
_STEPS_PER_ROW = 8
# The dampings that compete, in mean row energies. Over all its draws, they move a row's
# prediction by about 4, 1, 1/5, 1/25 and 1/125 times its residual.
_STRENGTHS = 1.0, 7.0, 39.0, 199.0, 999.0


def _blend(old: Any, new: Array, share: float) -> Array:
    return new if old is None or share == 1 else old + share * (new - old)


def _errors(system: PreparedRows, iterates: list[Array]) -> Array:
    """Return the mean squared residuals (iterates, targets)."""
    squares = [residuals_by_target(system, x) for x in iterates]
    return np.array(squares) / system.total_weight


def _split_errors(
    samples: Samples, settings: Settings, starts: list[Array], dampings: list[Array]
) -> Array:
    """Return the errors on every other row, after steps on the rest."""
    is_held = np.zeros(samples.n1, bool)
    is_held[samples.used_rows()[::2]] = True
    rest, held = (
        PreparedRows(samples.within(mask, samples.means))
        for mask in (~is_held, is_held)
    )
    quiet = replace(settings, selection="norm", history_step=None, verbose=0)
    ends = []
    for start, lam in zip(starts, dampings, strict=True):
        rng = generator(settings.random_state, "halves")
        steps = make_steps(rest, quiet, start.copy(), rng, lam, 0 * lam, True)
        history = History(rest, quiet, lambda: exact_system(samples))
        ends.append(run(steps, Rule(), history, quiet, [settings.max_iter // 2])[0])
    return _errors(held, ends)


def step_batch(
    batch: Samples,
    settings: Settings,
    state: dict[str, Any],
    stands_in: bool,
    observer: Observer | None,
) -> tuple[Fit, dict[str, Any]]:
    """Update `settings.init` with one batch. Return what changes in the state too.

    If it `stands_in` for the spectral solver, its steps lead to least squares.
    """
    share = batch.total_weight / (state["weight"] + batch.total_weight)
    samples = batch
    if batch.means is not None:
        pairs = zip(state["means"] or (None, None), batch.means, strict=True)
        means = Means(*(_blend(old, new, share) for old, new in pairs))
        samples = batch.reweighted(batch.weights, means)
    system, planes = PreparedRows(samples), batch.planes
    energy = _blend(state["energy"], system.survey().mean_energy, share)
    alpha = planes.transform.per_frequency(settings.alpha, "alpha")
    competes = stands_in and not alpha.any()
    strengths = _STRENGTHS if competes else _STRENGTHS[:1]
    scales = [lambda_scale(settings, partial(float, s)) for s in strengths]
    dampings = [damping_of(system, settings, scale, energy) for scale in scales]
    n_steps = -(-_STEPS_PER_ROW * batch.n_rows // settings.block_size)
    settings = replace(settings, max_iter=settings.max_iter or n_steps)
    system.expect(settings.max_iter)

    # The lightest damping offers the running mean of its iterates, and the others,
    # whose steps are short enough to be steady, their last iterates.
    answers = [start_of(system, settings)] * len(scales)
    if competes and state["candidates"] is not None:
        answers = [
            planes.from_coef(coef) for coef in state["candidates"].swapaxes(0, 1)
        ]
    starts = list(answers)
    if state["iterate"] is not None:
        starts[0] = planes.from_coef(state["iterate"])
    # Weights that grow with time forget the poor early iterates, and their errors.
    late_share = 1 - (1 - share) ** 2
    scores = np.zeros((1, system.n4))
    if competes:
        # Earlier batches say little about one that outweighs them all.
        is_new = batch.n_rows > 1 and (share > 0.5 or state["scores"] is None)
        errors = (
            _split_errors(samples, settings, starts, dampings)
            if is_new
            else _errors(system, answers)
        )
        scores = _blend(state["scores"], errors, late_share)
    winners = scores.argmin(axis=0)
    shown = int(np.bincount(winners).argmax())

    # Draws carry the weights within a batch. Between batches, this does.
    heaviest = max(state["heaviest"], batch.total_weight / batch.n_rows)
    length = batch.total_weight / batch.n_rows / heaviest
    rule, is_even = Rule(), stands_in or bool(alpha.any())
    rule.reason = "batch"
    for number, (start, lam) in enumerate(zip(starts, dampings, strict=True)):
        own = replace(settings, average=settings.average and not number)
        if number != shown:
            own = replace(own, history_step=None, verbose=0)
        rng = generator(state["seed"], f"rows{state['batches'] or ''}")
        steps = make_steps(system, own, start.copy(), rng, lam, share * alpha, is_even)
        record = History(system, own, lambda: exact_system(batch))
        watcher = observer if number == shown else None
        x, n_taken = run(steps, rule, record, own, [settings.max_iter], watcher)
        answers[number] = _blend(
            answers[number], x, late_share if own.average else length
        )
        if not number:
            iterate = _blend(start, steps.x, length)
        if number == shown:
            history, n_iter = record, n_taken
    x = np.stack([answers[winner][target] for target, winner in enumerate(winners)])
    table, dtype = history.finish(n_iter, x), float_dtype(batch.A)
    fit = results(
        system, settings, x, dtype, n_iter, dampings[shown], scales[shown], rule, table
    )
    return fit, {
        "energy": energy,
        "iterate": planes.to_coef(iterate),
        "candidates": np.stack(list(map(planes.to_coef, answers)), 1)
        if competes
        else None,
        "scores": scores if competes else None,
        "heaviest": heaviest,
    }
