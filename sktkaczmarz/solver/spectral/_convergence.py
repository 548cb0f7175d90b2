"""The default fit from products: bidiagonalise until the answer no longer moves."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from ..._common import Array, divide, energy, generator
from .._report import Goal, Recorder, cap_warning
from .._settings import Settings
from ..systems import Products, describe_channels, unequal_units
from ._bidiagonal import Projection, bidiagonalise, draw_probes
from ._plan import Plan, default_plan, likelier, may_be_clean, under_rule

# Each checkpoint decomposes matrices of this size at most.
MOST_PRODUCTS = 1000
# The answer is first compared after this many steps, and then whenever they have grown
# by _GROWTH. Earlier checkpoints serve only progress bars and callbacks.
_FIRST_CHECKPOINT, _GROWTH = 11, 1.25
# It has converged once it moves by less than both these shares, of its norm and of its
# standard error. The first binds where the noise is large, and the second elsewhere.
# Fitted (benchmark: operator).
_OF_NORM, _OF_ERROR = 0.015, 0.2
# A run whose fit has fewer degrees of freedom than this for each step may still be
# working through separate strong modes. It gets _EARLY_STEPS to come past them, since a
# fit to pure noise looks the same for ever. Fitted (benchmark: strong_factors).
_MODES_PER_STEP, _EARLY_STEPS = 4, 250
# The least eigenvalue has converged once a checkpoint leaves this share of it. It is a
# tolerance.
_STEADY = 0.98


def _projections(
    system: Products, units: Array, settings: Settings, recorder: Recorder
) -> Iterator[Projection]:
    """Yield the system after more and more steps."""
    squares, _, rounding = describe_channels(system)
    scale = divide(1.0, units, (squares > 0) & (units > 0))
    floor = float(np.median((scale * rounding)[scale > 0])) if scale.any() else 0.0
    probes = draw_probes(system, scale, generator(settings.probe_seed, "probes"))
    run = partial(bidiagonalise, system, probes, scale, floor)
    alphas, betas, checkpoint = [], [], 2 if recorder.is_watched else _FIRST_CHECKPOINT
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
        recorder.advance()
        if k in (checkpoint, limit):
            checkpoint = int(_GROWTH * k) + 1
            entries = np.stack(alphas, axis=2), np.stack(betas, axis=2)
            yield Projection(system, probes, *entries, basis, scale, floor)


def _is_early(plan: Plan, n_steps: int) -> bool:
    """Tell whether a few strong modes may have taken up most of the steps so far."""
    return bool(plan.freedom().max() / _MODES_PER_STEP < n_steps < _EARLY_STEPS)


def _deciding_steps(plan: Plan, n_steps: int) -> Array:
    """Return the steps of the path whose iterate must converge.

    That is the one after the stop, which must be known to be worse. But what the run
    has not reached counts as noise, so in three cases only least squares can tell: if a
    goal seems out of reach, if a wide system may have no noise, and if a few strong
    modes may have taken up the whole run so far.
    """
    if plan.warning is not None or _is_early(plan, n_steps) or may_be_clean(plan):
        return np.full_like(plan.stops, plan.path.last)
    return np.minimum(plan.stops + 1, plan.path.last)


def _has_converged(plan: Plan, now: Projection, before: Projection) -> bool:
    """Tell whether the answer has stopped moving.

    Its standard error comes from the residual, so a clean system goes on to `tol`.
    """
    spectrum, parseval = now.spectrum, now.transform.parseval
    steps = _deciding_steps(plan, now.n_steps)
    x = now.coordinates(plan.path, steps)
    size = parseval @ energy(x, axis=2)
    x[..., : before.n_steps] -= before.coordinates(plan.path, steps)
    left = now.squares(plan.path, steps) - now.system.tally.empty_squares
    noise = np.maximum(left, 0) / max(spectrum.n, 1)
    variance = parseval @ (noise * plan.amplification(steps))
    round_off = (100 * now.system.precision) ** 2 * size
    allowed = np.clip(_OF_ERROR**2 * variance, round_off, _OF_NORM**2 * size)
    return bool(divide(parseval @ energy(x, axis=2), allowed, allowed > 0).mean() <= 1)


def _converge(
    projections: Iterator[Projection],
    settings: Settings,
    goal: Goal,
    start: Array | float,
    solved: Array,
    recorder: Recorder,
) -> Plan:
    """Return the first plan that has stopped moving.

    Round-off makes a run find its strong modes again, and meanwhile the answer stands
    still. So an early plan is returned only once the next checkpoint has confirmed it.
    """
    before: Projection | None = None
    still: Plan | None = None
    for modes in projections:
        alpha = settings.penalties(modes.transform)[:, 0]
        plan = under_rule(default_plan(modes, start, alpha), settings, goal, solved)
        recorder.advance(0, float(plan.residuals(plan.stops)))
        if recorder.report(plan.answer):
            return plan
        if modes.n_steps < _FIRST_CHECKPOINT:
            continue
        is_still = before and _has_converged(plan, modes, before)
        if still and is_still:
            return still
        if plan.reaches(solved) or (is_still and not _is_early(plan, modes.n_steps)):
            return plan
        before, still = modes, plan if is_still else None
    if still:
        return still
    if modes.n_steps == settings.max_iter:
        return plan._replace(reason="max_iter", warning=cap_warning(modes.n_steps))
    return plan._replace(
        reason="max_iter",
        warning=f"The fit was still changing after {MOST_PRODUCTS:,} products with "
        "X, because the system is very ill-conditioned and has little noise. "
        "Combinations of the coefficients that barely affect the predictions have not "
        "been fitted. Standardise the channels, or set alpha.",
    )


def converged_plan(
    system: Products,
    settings: Settings,
    goal: Goal,
    start: Array | float,
    solved: Array,
    recorder: Recorder,
) -> Plan:
    """Return the plan for the goal, once more products would not change its answer."""

    def in_units(units: Array) -> Plan:
        projections = _projections(system, units, settings, recorder)
        return _converge(projections, settings, goal, start, solved, recorder)

    plan = in_units(np.ones(system.n2))
    # Rescaling the channels would change neither the exact solution of a tall system,
    # nor what a penalty defines.
    is_unique = plan.reason == "tol" and plan.modes.spectrum.n > system.n2
    if recorder.was_stopped or plan.path.is_shifted or is_unique:
        return plan
    units = unequal_units(system, settings.probe_seed)
    return plan if units is None else likelier(plan, in_units(units))


def converged_range(system: Products, settings: Settings) -> tuple[Array, Array]:
    """Return the least and the largest eigenvalue of A* A at each frequency."""
    before = np.full(len(system.targets), np.inf)
    for modes in _projections(
        system, np.ones(system.n2), settings, Recorder(system.transform)
    ):
        least, largest = modes.eigenvalue_range()
        if np.all(least >= _STEADY * before):
            break
        before = least
    return least, largest
