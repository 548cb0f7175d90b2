"""Answers that the normal equations define: least squares, ridge and debiasing.

A factor gives them directly, and products by conjugate gradients.
Nothing is chosen along the way, so no vectors are kept and the channels may be scaled.
The method is preconditioned CGLS (Hestenes and Stiefel, 1952), on all frequencies and
targets at once: x is (frequencies, n2, n4), and the residual (frequencies, n1, n4).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._common import Array, Threads, Transform, divide, warn
from .._report import Answer, Goal, Recorder, cap_warning, tolerance_warning
from .._settings import Settings
from ..systems import (
    Factor,
    Products,
    System,
    describe_channels,
    free_rows,
    free_weight,
    scale_ratio,
    squares_by_target,
)
from ._convergence import converged_range
from ._modes import Modes

# A limit on the time. A solve that reaches it warns.
MOST_PASSES = 5000
# With units this far apart, unscaled steps would not converge within those passes.
_STIFF_UNITS = 1e3


def _inner(left: Array, right: Array) -> Array:
    return np.einsum("kjc,kjc->kc", left.conj(), right).real


def _preconditioner(system: Products, shift: Array) -> Array:
    """Return one over the diagonal, except where that would lose the least norm."""
    transform, (squares, units, _) = system.transform, describe_channels(system)
    plain = units**2 if scale_ratio(units) >= _STIFF_UNITS else np.ones(system.n2)
    shifted = transform.energy_gain / transform.n3 * squares[:, None] + shift[:, None]
    diagonal = np.where(shift[:, None] > 0, shifted, plain[:, None])
    return divide(1.0, diagonal, squares[:, None] > 0)


def _solve_normal(
    system: Products,
    shift: Array,
    tol: float,
    recorder: Recorder,
    start: Array | float = 0.0,
    solved: Array | float = -1.0,
    max_iter: int | None = None,
) -> tuple[Array, str]:
    """Solve (A* A + shift) x = A* B. Return start + x, and what ended the steps.

    That is "tol" once each target's squared residual is within `solved`,
    "least_squares" once the equations hold to the relative `tol`, and else "max_iter".
    `shift` broadcasts to (frequencies, targets).
    """
    parseval, scale = system.transform.parseval, _preconditioner(system, shift)
    x, missed = system.zeros(system.targets.shape[2]), system.targets.copy()
    gradient, squares = system.sweep(x, missed)
    direction = -scale * gradient
    progress = -_inner(direction, gradient)
    wanted, stiffest, sizes = tol**2 * progress, 0.0, squares.max(axis=0)
    product = np.zeros_like(missed)
    limit = max_iter or MOST_PASSES
    for step in range(limit + 1):
        residual = float(np.sqrt(parseval @ squares.sum(axis=1)))
        if recorder.step(residual, start + x):
            return start + x, "callback"
        if np.all(parseval @ squares <= solved):
            return start + x, "tol"
        bend, curvature = system.sweep(direction, product, 0.0)
        curvature += shift * _inner(direction, direction)
        stiffest = max(stiffest, divide(curvature, progress, progress > 0).max())
        # A small gradient alone can hide a large error along a weak direction, but the
        # error is at most the gradient over a positive shift.
        is_doubtful = (shift > 0) & (
            _inner(gradient, gradient) > (100 * tol * shift) ** 2 * _inner(x, x)
        )
        is_active = (progress > wanted) | is_doubtful
        is_active &= progress > system.precision**2 * stiffest * sizes
        if not is_active.any():
            return start + x, "least_squares"
        if step == limit:
            break
        length = divide(progress, curvature, is_active & (curvature > 0))[:, None]
        x = x + length * direction
        missed += length * product
        gradient += length * (bend + shift[:, None] * direction)
        squares, before = _inner(missed, missed), progress
        progress = _inner(gradient, scale * gradient)
        carried = divide(progress, before, is_active)[:, None]
        direction = carried * direction - scale * gradient
    return start + x, "max_iter"


class Shift(NamedTuple):
    """The goal is (A* A + values) x = A* B, whose eigenvalues are >= `curvature`.

    The first two hold one number for each frequency.
    """

    values: Array
    curvature: Array
    warnings: list[str]


def diagonal_shift(
    settings: Settings,
    transform: Transform,
    survey: Callable[[], tuple[System, Array, Array]],
) -> Shift:
    """Return alpha, less the energy that noise in A adds if debiasing.

    Only then is `survey` called, for the system and its extreme eigenvalues.
    """
    alpha = transform.per_frequency(settings.alpha, "alpha")
    if not settings.debias or not settings.deltas[0]:
        return Shift(alpha, alpha, [])
    system, least, largest = survey()
    noise = free_weight(system) * transform.energy_gain * settings.deltas[0] ** 2
    weakest = alpha + least
    # The noise's own Gram matrix scatters this far above its mean (Marchenko-Pastur).
    # Removing more would divide by a number that is mostly chance.
    scatter = (1 + np.sqrt(system.n2 / max(free_rows(system), 1))) ** 2
    removed = np.minimum(noise, weakest / scatter)
    is_cut = (removed < noise) & (largest > 0)
    warnings = []
    if is_cut.any():
        warnings.append(
            f"debias=True could remove only {removed[is_cut].min() / noise:.0%} of the "
            "bias at some frequencies. There, some combination of the channels is no "
            f"larger than the noise of {settings.deltas[0]:g} that noise_level gives "
            "for X. Check noise_level, add samples, set alpha > 0, or leave debias off."
        )
    return Shift(alpha - removed, weakest - removed, warnings)


def eigenvalue_range(system: System, settings: Settings) -> tuple[System, Array, Array]:
    """Return the system, with the extreme eigenvalues of A* A at each frequency."""
    if isinstance(system, Products):
        return system, *converged_range(system, settings)
    return system, *Modes(system, is_exact=True).eigenvalue_range()


def least_squares_of(system: System) -> Array:
    """Return the least-squares solution of least norm, as (frequencies, n2, n4)."""
    if isinstance(system, Factor):
        return Modes(system, is_exact=True).solution()
    x, end = _solve_normal(system, np.zeros((1, 1)), 1e-11, Recorder(system.transform))
    if end == "max_iter":
        warn(
            f"Least squares was not reached in {MOST_PASSES:,} products with X, "
            "because the system is very ill-conditioned. The least-squares error is "
            "therefore only approximate.",
            ConvergenceWarning,
        )
    return x


def solve_equations(
    system: System,
    settings: Settings,
    goal: Goal,
    start: Array | float,
    solved: Array,
    recorder: Recorder,
    threads: Threads | None,
) -> Answer:
    """Return start + x, where (A* A + shift) x = A* B."""
    modes = None
    if isinstance(system, Factor):
        modes = Modes(system, is_exact=True, threads=threads)

    def survey() -> tuple[System, Array, Array]:
        if modes is None:
            return eigenvalue_range(system, settings)
        return system, *modes.eigenvalue_range()

    shift, warnings = settings.penalties(system.transform), list[str]()
    if settings.debias:
        values, _, warnings = diagonal_shift(settings, system.transform, survey)
        shift = values[:, None]
    if isinstance(system, Products):
        answer = _by_products(system, settings, goal, shift, start, solved, recorder)
        return answer._replace(warnings=[*warnings, *answer.warnings])
    assert modes is not None
    eigenvalues = modes.spectrum.eigenvalues[..., None]
    x = modes.solution(
        divide(eigenvalues, eigenvalues + shift[:, None], eigenvalues > 0)
    )
    for point in (0 * x, x):  # The solve counts as one step.
        recorder.step(
            float(np.sqrt(squares_by_target(system, point).sum())), start + point
        )
    return Answer(start + x, "tol", warnings)


def _by_products(
    system: Products,
    settings: Settings,
    goal: Goal,
    shift: Array,
    start: Array | float,
    solved: Array,
    recorder: Recorder,
) -> Answer:
    solve = partial(_solve_normal, system, shift, max_iter=settings.max_iter)
    if goal == "minimiser":
        x, end = solve(settings.tol, recorder, start)
        reason, warning = end.replace("least_squares", "tol"), None
    else:
        # The equations must hold well beyond tol before tol is called out of reach.
        x, reason = solve(1e-12, recorder, start, solved)
        missed = squares_by_target(system, x - start)
        warning = tolerance_warning(missed, solved, settings.tol)
    if reason == "max_iter" and settings.max_iter is not None:
        warning = cap_warning(settings.max_iter)
    elif reason == "max_iter":
        warning = (
            f"tol={settings.tol:g} was not reached in {MOST_PASSES:,} products with X, "
            "because the system is very ill-conditioned. Raise alpha or tol, or use "
            "stopping='auto' without alpha."
        )
    return Answer(x, reason, [warning] if warning else [])
