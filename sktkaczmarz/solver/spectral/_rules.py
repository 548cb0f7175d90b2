"""The named stopping rules, and the stop under the other reading of the weights."""

import math
from collections.abc import Iterator

import numpy as np

from ..._common import Array, energy
from .._goals import (
    DISCREPANCY_SLACK,
    discrepancy_warning,
    noise_residual,
    repeats_note,
    tolerance_warning,
)
from ..systems import System, free_rows, free_weight, with_weighting
from ._path import at_steps
from ._select import Outcome, Plan, stops_for


def _common_steps(plan: Plan) -> Array:
    steps = np.arange(plan.path.last + 1)[:, None, None]
    return np.broadcast_to(steps, (len(steps), *plan.stops.shape))


def to_tolerance(plan: Plan, goal: Array, tol: float) -> Outcome:
    """Go on from the default stops until each target's squared residual is its goal."""
    onward = np.maximum(plan.stops, _common_steps(plan))
    squares = plan.squares(onward)
    if warning := tolerance_warning(squares[-1], goal, tol):
        return Outcome(plan._replace(stops=onward[-1]), "least_squares", warning)
    first = np.argmax(np.all(squares <= goal, axis=1))
    return Outcome(plan._replace(stops=onward[first]), "tol")


def _noise_residuals(
    plan: Plan, tables: Array, level: tuple[float, float]
) -> Iterator[float]:
    """Yield the residual that the noise alone would cause, at each table of steps."""
    system, transform = plan.modes.system, plan.modes.transform
    weight = free_weight(system)
    fixed = np.sqrt(np.sum(transform.parseval[:, None] * system.tally.empty_squares))
    # Without noise in A, the coefficients do not matter and need not be formed.
    for x in plan.iterates(tables) if level[0] else np.zeros(tables[:, :, None].shape):
        yield math.hypot(noise_residual(weight, transform, level, x), fixed)


def to_discrepancy(plan: Plan, noise_level: tuple[float, float]) -> Outcome:
    """Stop at the first step whose residual the noise alone would cause."""
    steps = _common_steps(plan)[1:]
    expected = next(_noise_residuals(plan, plan.stops[None], noise_level))
    if plan.residuals(plan.stops) <= DISCREPANCY_SLACK * expected:
        # The noise drawn may be a little more than its level. Chasing that difference
        # beyond the default stops would fit it, and can double the error of a small
        # system.
        steps = np.minimum(steps, plan.stops)
    residuals = plan.residuals(steps)
    levels = _noise_residuals(plan, steps, noise_level)
    for last, expected in enumerate(levels):
        if residuals[last] <= expected:
            break
    warning = discrepancy_warning(residuals[last], expected)
    stops = plan.stops if warning else steps[last]
    return Outcome(plan._replace(stops=stops), "discrepancy", warning)


def to_validation(plan: Plan, held_out: System) -> Plan:
    """Move each target's default stops together, to its least held-out residual."""
    parseval, last = plan.modes.transform.parseval, plan.path.last
    iterates = plan.iterates(_common_steps(plan))
    squares = np.stack([held_out.squared_residual(x) for x in iterates], axis=1)
    moves = np.arange(-last, last + 1)[:, None, None]
    moved = (plan.stops + moves).clip(1, last)
    costs = np.log(parseval @ at_steps(squares, moved) + 1e-300)
    costs -= costs.min(axis=0)
    # Few rows make one target's curve noisy, so the others' mean curve is added. On the
    # paper's systems the error is a fifth larger without it.
    best = (costs + costs.mean(axis=1, keepdims=True) * 3).argmin(axis=0)
    stops = np.take_along_axis(moved, best[None, None], axis=0)[0]
    return plan._replace(stops=stops)


def weights_notes(plan: Plan) -> list[str]:
    """Return a warning if reading them as precisions would give a clearly other fit."""
    system, spectrum = plan.modes.system, plan.modes.spectrum
    n = free_rows(with_weighting(system, "precision"))
    if n >= spectrum.n:
        return []
    stops = stops_for(plan.modes, plan.path, n).steps
    other, parseval = plan._replace(stops=stops), plan.modes.transform.parseval
    # Under fewer samples, the same residual stands for more noise in each.
    freedom = other.freedom()
    inflation = np.maximum(spectrum.n - freedom, 0.5) / np.maximum(n - freedom, 0.5)
    counted, relative = plan.iterates(np.stack([plan.stops, stops]))
    gap, size = (parseval @ energy(x, axis=1) for x in (counted - relative, relative))
    # Clearly different is more than a standard error, in x and in the fitted values.
    is_apart = gap > np.maximum(parseval @ (inflation * other.variance()), 1e-4 * size)
    lost = np.abs(plan.squares(stops) - plan.squares(plan.stops))
    if not np.any(is_apart & (lost > parseval @ (inflation * other.noise()))):
        return []
    return [repeats_note(system)]
