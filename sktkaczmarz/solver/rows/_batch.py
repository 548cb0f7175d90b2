"""One batch of a stream that takes row steps, with running statistics."""

from dataclasses import replace
from typing import Any

from ..._common import Array, float_dtype, generator
from .._progress import Observer
from .._result import Fit
from .._settings import Settings
from ..sources import Means, PreparedRows, Samples
from ..whole import exact_system
from ._fit import damping_of, lambda_scale, make_steps, results, run, start_of
from ._history import History
from ._stopping import Rule

# Enough draws that nearly every row of a batch counts about equally.
_STEPS_PER_ROW = 8


def _blend(old: Any, new: Array, share: float) -> Array:
    return new if old is None or share == 1 else old + share * (new - old)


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
    scale = lambda_scale(settings, lambda: 1.0)
    lam = damping_of(system, settings, scale, energy)
    alpha = planes.transform.per_frequency(settings.alpha, "alpha")
    is_even = stands_in or bool(alpha.any())
    n_steps = -(-_STEPS_PER_ROW * batch.n_rows // settings.block_size)
    settings = replace(settings, max_iter=settings.max_iter or n_steps)

    answer = before = start_of(system, settings)
    if state["iterate"] is not None:
        before = planes.from_coef(state["iterate"])
    system.expect(settings.max_iter)
    rng = generator(state["seed"], f"rows{state['batches'] or ''}")
    steps = make_steps(
        system, settings, before.copy(), rng, lam, share * alpha, is_even
    )
    history, rule = History(system, settings, lambda: exact_system(batch)), Rule()
    rule.reason = "batch"
    x, n_iter = run(steps, rule, history, settings, [settings.max_iter], observer)

    # Draws carry the weights within a batch. Between batches, this does.
    heaviest = max(state["heaviest"], batch.total_weight / batch.n_rows)
    length = batch.total_weight / batch.n_rows / heaviest
    # Weights that grow with time forget the poor early iterates.
    x = _blend(answer, x, 1 - (1 - share) ** 2 if settings.average else length)
    table, dtype = history.finish(n_iter, x), float_dtype(batch.A)
    return results(system, settings, x, dtype, n_iter, lam, scale, rule, table), {
        "means": samples.means and tuple(samples.means),
        "energy": energy,
        "iterate": planes.to_coef(_blend(before, steps.x, length)),
        "heaviest": heaviest,
    }
