"""The named stopping rules, on whole-system steps."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._common import Array
from .._goals import (
    DISCREPANCY_SLACK,
    discrepancy_complaint,
    noise_residual,
    tolerance_complaint,
)
from ._path import at_steps
from ._plan import Plan


class Outcome(NamedTuple):
    """A plan under a rule, why it ends, and what is doubtful about it."""

    plan: Plan
    reason: str
    complaint: str | None = None


def _common_steps(plan: Plan) -> Array:
    steps = np.arange(plan.path.last + 1)[:, None, None]
    return np.broadcast_to(steps, (len(steps), *plan.stops.shape))


def to_tolerance(plan: Plan, goal: Array, tol: float) -> Outcome:
    """Go on from the default stops until each target's squared residual is its goal."""
    onward = np.maximum(plan.stops, _common_steps(plan))
    squares = plan.squares(onward)
    if complaint := tolerance_complaint(squares[-1], goal, tol):
        return Outcome(plan._replace(stops=onward[-1]), "least_squares", complaint)
    first = np.argmax(np.all(squares <= goal, axis=1))
    return Outcome(plan._replace(stops=onward[first]), "tol")


def _noise_residuals(plan: Plan, tables: Array, level: Any) -> Iterator[float]:
    """Yield the residual that the noise alone would cause, at each table of steps."""
    system, transform = plan.modes.system, plan.modes.transform
    weight = system.tally.free_weight(system.n2, bool(system.means))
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
    complaint = discrepancy_complaint(residuals[last], expected)
    stops = plan.stops if complaint else steps[last]
    return Outcome(plan._replace(stops=stops), "discrepancy", complaint)


def to_validation(plan: Plan, held_out: Any) -> Plan:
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
