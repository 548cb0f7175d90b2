"""The default fit from products: bidiagonalise until the answer no longer moves."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from ..._common import Array, divide, energy, generator
from .._goals import cap_complaint
from .._settings import Settings
from ..sources import Products
from ._bidiagonal import bidiagonalise, draw_probes
from ._channels import describe_channels, has_unequal_units
from ._log import Log
from ._plan import Plan, likelier
from ._projection import Projection
from ._rules import Outcome

# Each look decomposes matrices of this size at most.
MOST_PRODUCTS = 1000
# The steps grow by this factor from one look to the next.
_GROWTH = 1.25
# The answer has settled once it moves by less than both these shares, of its norm and
# of its standard error. The first binds where the noise is large, and the second
# elsewhere.
_OF_NORM, _OF_ERROR = 0.015, 0.3
# A few channels in large units can take up the first steps without moving the answer.
# So looks before _FIRST_LOOK are only for those who watch, and the run goes on while
# the weakest node falls by _LEAP from look to look.
_FIRST_LOOK, _LEAP = 11, 10.0
# The squares that the steps have not reached matter above this share of the noise.
_UNREACHED = 0.01
# They are still falling if a look leaves less than this share of them. A goal that the
# caller set is worth a much slower fall.
_FALL, _FALL_TO_GOAL = 0.75, 0.998
# The least eigenvalue has settled once a look leaves this share of it.
_STEADY = 0.98


def _projections(
    system: Products, units: Array, settings: Settings, log: Log
) -> Iterator[Projection]:
    """Yield the system after more and more steps."""
    squares, _, rounding = describe_channels(system)
    scale = divide(1.0, units, squares > 0)
    floor = float(np.median((scale * rounding)[scale > 0])) if scale.any() else 0.0
    probes = draw_probes(system, scale, generator(settings.probe_seed, "probes"))
    run = partial(bidiagonalise, system, probes, scale, floor)
    alphas, betas, look = [], [], 2 if log.is_watched else _FIRST_LOOK
    kept: list[Array] = []

    def basis() -> Iterator[Array]:
        return iter(kept) if kept else (step.vectors for step in run())

    limit = min(settings.max_iter or MOST_PRODUCTS, MOST_PRODUCTS)
    for k, step in enumerate(islice(run(), limit), 1):
        alphas.append(step.alpha)
        betas.append(step.beta)
        kept.append(step.vectors)
        if k * step.vectors.nbytes > system.spare_bytes:
            kept.clear()
        log.advance()
        if k in (look, limit):
            look = int(_GROWTH * k) + 1
            entries = np.stack(alphas, axis=2), np.stack(betas, axis=2)
            yield Projection(system, probes, *entries, basis, scale, floor)


def _has_moved(plan: Plan, now: Projection, before: Projection) -> bool:
    """Compare two looks one step beyond the stops, which must be known to be worse."""
    steps, parseval = np.minimum(plan.stops + 1, plan.path.last), now.transform.parseval
    x = now.coordinates(plan.path, steps)
    size = parseval @ energy(x, axis=2)
    x[..., : before.n_steps] -= before.coordinates(plan.path, steps)
    allowed = _OF_ERROR**2 * (parseval @ plan.variance())
    allowed = allowed.clip(1e-24 * size, _OF_NORM**2 * size)
    return bool(divide(parseval @ energy(x, axis=2), allowed, allowed > 0).mean() > 1)


def _needs_lower_residual(
    outcome: Outcome, goal: Array, now: Projection, before: Projection
) -> bool:
    """Tell whether what the steps have not reached is still falling, and matters."""
    plan, rest = outcome.plan, now.spectrum.rest
    if outcome.complaint is not None:
        # A goal is out of reach only once the residual has stopped falling.
        return bool(rest.sum() < _FALL_TO_GOAL * before.spectrum.rest.sum())
    # It counts as noise, and would make a wide system with none look noisy.
    matters = (rest > _UNREACHED * plan.noise()) | (plan.stops == plan.path.last)
    matters &= rest * now.transform.parseval.sum() > goal
    return bool(np.any(matters & (rest < _FALL * before.spectrum.rest)))


def _settle(
    system: Products,
    units: Array,
    settings: Settings,
    rule: Callable[[Projection], Outcome],
    goal: Array,
    log: Log,
) -> Outcome:
    before: Projection | None = None
    for modes in _projections(system, units, settings, log):
        outcome = rule(modes)
        plan = outcome.plan
        if log.report(float(plan.residuals(plan.stops)), plan.answer):
            return outcome
        if modes.n_steps < _FIRST_LOOK:
            continue
        if plan.reaches(goal) or not (
            before is None
            or modes.weakest.min() < before.weakest.min() / _LEAP
            or _needs_lower_residual(outcome, goal, modes, before)
            or _has_moved(plan, modes, before)
        ):
            return outcome
        before = modes
    if modes.n_steps == settings.max_iter:
        return Outcome(plan, "max_iter", cap_complaint(settings.max_iter))
    return outcome._replace(
        reason="max_iter",
        complaint=f"The fit was still changing after {MOST_PRODUCTS:,} products with "
        "X, because the system is very ill-conditioned and has little noise. The "
        "weakest directions are missing from the result. Standardise the channels, or "
        "set alpha.",
    )


def settled_outcome(
    system: Products,
    settings: Settings,
    rule: Callable[[Projection], Outcome],
    goal: Array,
    log: Log,
) -> Outcome:
    """Return what the rule makes of the system, once more steps would change nothing.

    `goal` holds the squared residual at which each target counts as solved.
    """
    outcome = _settle(system, np.ones(system.n2), settings, rule, goal, log)
    units = describe_channels(system)[1]
    if log.was_stopped or settings.is_penalised or not has_unequal_units(units):
        return outcome
    other = _settle(system, units, settings, rule, goal, log)
    return other if likelier(outcome.plan, other.plan) is other.plan else outcome


def settled_range(system: Products, settings: Settings) -> tuple[Array, Array]:
    """Return the least and the largest eigenvalue of A* A at each frequency."""
    before = np.full(len(system.targets), np.inf)
    for modes in _projections(
        system, np.ones(system.n2), settings, Log(system.transform)
    ):
        least, largest = modes.strength_range()
        if np.all(least >= _STEADY * before):
            break
        before = least
    return least, largest
