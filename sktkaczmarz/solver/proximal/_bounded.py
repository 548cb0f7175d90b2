"""Fits within bounds: projected gradient steps that stop by themselves."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._common import Array, Threads, divide, energy
from .._report import (
    LIMITS,
    Answer,
    Goal,
    Recorder,
    cap_warning,
    discrepancy_warning,
    noise_residual,
    solved_squares,
)
from .._settings import Bounds, Settings, check_bounds, check_coef
from ..data import AnySamples
from ..spectral import MOST_PASSES, Plan, answer_of, spectral_plan, weights_notes
from ..systems import (
    Factor,
    Products,
    System,
    has_unequal_units,
    products_of,
    squares_by_target,
    with_weighting,
)
from ._levelling import Levelling, capped_rows, levelling, row_squares, unchanged
from ._loop import Steps, descend, step_length
from ._minimiser import bounded_change, bounded_minimiser, exact_if_small
from ._twins import Minima, Twins

# A limit on the time. The fit warns if it is still improving there.
MOST_STEPS = 2000
# A fit that needs more steps than this to reach its weakest direction may not finish.
_FAR = MOST_STEPS / 2
# The steps end once they have grown by _PATIENCE since the score last fell, and by
# _GRACE more, since a fifth of a few steps is none. Fitted (benchmark: positive).
_PATIENCE, _GRACE = 1.2, 5
# They go on while such a stretch leaves less than this share of the residual, because
# with few rows the score may rise for a time, far above the noise. A residual that the
# noise level names is worth a slower fall. Fitted (benchmark: positive,
# positive_to_noise).
_FALL, _FALL_TO_GOAL = 0.93, 0.99
# Without a penalty, errors of the model roughen the coefficients well before held-out
# rows show it. The caution against that is larger for few rows, which show it least. It
# is this over the root of their number. Fitted (benchmark: bounded_scan).
_CAUTION = 8.0
# A fit is unfinished if the second half of all steps gained this much in log score.
# That is 5% in the residual, as for `_ABOVE`.
_UNFINISHED = 0.1
_STILL_IMPROVING = (
    f"The fit within bounds was still improving after {MOST_STEPS:,} steps, because "
    "the system is ill-conditioned and has little noise. Use stopping='tol', or set "
    "alpha."
)

# Levelling spares directions up to this many times the weakest eigenvalue that counts.
# Fitted (benchmark: bounded_scan).
_SPARED = 300.0
# A squared residual this many times the noise's needs a correction. That is 5% in the
# residual, which is about the uncertainty of a noise level from 200 rows.
_ABOVE = 1.1
# An estimate of the noise may be too low by 1 / s², where s is the share of rows that
# its fit leaves to spare. That is the factor of generalised cross-validation. Below
# this share it stays at about ten. Fitted (benchmark: staircase, bounded_scan).
_LEAST_SPARE = 1 / 3
# With this many rows for each channel, even least squares hardly overfits. So no rows
# are held out. Fitted (benchmark: peaks).
_MOST_HEIGHT = 20
# Runs that are held out need this many rows, a dozen in each fold, to tell more than
# the formula does. Below _MANY_ROWS, a fit should not depend on their order unless that
# has a meaning. Fitted (benchmark: short_curve, shuffled_scan).
_LEAST_ROWS, _MANY_ROWS = 120, 1000


class _Reach(NamedTuple):
    """How far the fit without bounds went, on the channels divided by their `units`."""

    units: Array
    penalties: Array  # The ridge penalties that it resembles.
    strongest: float  # The largest eigenvalue.
    weakest: float  # The least one that it fitted.
    noise: Array  # The squared residual that each target's noise accounts for,
    margin: Array  # and the factor by which that may be too low.


def _reach_of(plan: Plan, system: System) -> _Reach:
    transform, n = system.transform, plan.modes.spectrum.n
    noise = n * transform.parseval @ plan.noise()
    # Errors of the model hide in the fitted directions, the more so with few to spare.
    spare = 1 - transform.multiplicity @ plan.freedom() / (transform.n3 * max(n, 1))
    margin = _ABOVE / np.maximum(spare, _LEAST_SPARE) ** 2
    if plan.modes.units is not None and not has_unequal_units(plan.modes.units):
        plan = plan.plain or plan
    units = np.ones(system.n2) if plan.modes.units is None else plan.modes.units
    values = plan.modes.spectrum.eigenvalues
    weakest = max(plan.penalties().min(), values[values > 0].min(initial=values.max()))
    # Ridge must leave no larger share of any direction unfitted than the plan does.
    left = 1 - plan.path.share(plan.stops)
    matching = (values[..., None] * left / np.maximum(1 - left, 1e-16)).max(axis=1)
    penalties = np.minimum(plan.penalties(), matching)
    return _Reach(units, penalties, values.max(), weakest, noise, margin)


class _Gains:
    """Follows the score and the residual, and tells when neither falls any more.

    The momentum takes `least_steps` to reach the weakest directions. They count from
    the start, and again from the first restart after the last gain.
    """

    def __init__(self, n_targets: int, least_steps: float) -> None:
        self._record, self._least_steps = np.full(n_targets, np.inf), least_steps
        self._last = self._restart = 0
        self._lows: list[float] = []
        self._residuals: list[float] = []

    def add(self, scores: Array, residual: float) -> None:
        """Take note of the next step."""
        is_record = scores < self._record
        if is_record.any():
            self._record = np.where(is_record, scores, self._record)
            self._last = len(self._lows)
        has_risen = bool(self._residuals) and residual > self._residuals[-1]
        if has_risen and self._restart <= self._last:
            self._restart = len(self._lows)
        self._lows.append(np.log(self._record + 1e-300).mean())
        self._residuals.append(residual)

    def have_ended(self, minima: Array, fall: float) -> bool:
        """Tell whether the steps should end. No gain counts long after a minimum.

        `minima` holds the steps (2, targets) at which the two scores were lowest.
        """
        k = len(self._lows) - 1
        is_falling = self._residuals[k] < fall * self._residuals[int(k / _PATIENCE)]
        if is_falling and k <= 2 * minima[1].max():
            return False
        if k <= self._restart + self._least_steps:
            return False
        return k > _PATIENCE * min(self._last, 2 * minima.min(axis=0).max()) + _GRACE

    def are_large(self, minima: Minima) -> bool:
        """Tell whether the second half of the steps still gained much."""
        k = len(self._lows) - 1
        gain = self._lows[k // 2] - self._lows[k]
        return gain > _UNFINISHED and 2 * minima.steps.max() > k


def _best_step(
    system: System,
    settings: Settings,
    goal: Goal,
    twins: Twins,
    steps: Steps,
    weakening: Levelling,
    reach: _Reach,
    least_steps: float,
    recorder: Recorder,
    held_out: System | None,
) -> Answer:
    """Keep each target's best step, by cross-validation or by the named rule.

    Held-out runs of rows may hold what no other row shows, such as the place of a jump.
    Their error is then lowest far above the noise. Such a minimum is in doubt, and is
    dismissed once the formula's score has fallen by the same margin.
    """
    transform, n4 = system.transform, system.targets.shape[2]
    # Before levelling, a few strong rows or directions could meet `tol` by themselves.
    sizes = squares_by_target(system), twins.squares(weakening.times(system.targets))
    solved = np.array([solved_squares(each, system, settings.tol) for each in sizes])
    minima = Minima(np.zeros((system.n2, n4, transform.n3)))
    gains = _Gains(n4, least_steps)
    caution = _CAUTION / np.sqrt(system.tally.rows)
    fall = _FALL_TO_GOAL if goal == "discrepancy" else _FALL
    reason: str = "gcv" if goal == "discrepancy" else goal
    warnings, doubted = [], np.zeros(n4)  # The formula's score at a minimum in doubt.
    for k, (coef, missed) in enumerate(steps):
        own = weakening.restore(missed[..., :n4])
        squares = transform.parseval @ system.squares_of(own)
        x, residual = transform.to_matrices(coef[:, :n4]), float(np.sqrt(squares.sum()))
        levelled = twins.squares(missed)
        if recorder.step(residual, x) or np.all([squares, levelled] <= solved):
            return Answer(x, "tol")
        if goal == "discrepancy" and residual <= noise_residual(
            system, settings.deltas, x
        ):
            return Answer(x, goal)
        scores = twins.scores(coef, missed, twins.freedom(missed), caution)
        if held_out is not None:
            scores[0] = squares_by_target(held_out, x)
        minima.add(k, scores, coef[:, :n4])
        gains.add(scores[0], float(np.sqrt(levelled.sum())))
        is_far = squares > reach.margin * reach.noise
        doubted = np.where(minima.each_step[1] == k, is_far * scores[0], doubted)
        minima.dismiss_held_out(doubted > reach.margin * scores[0])
        formula, held = minima.each_step
        if gains.have_ended(np.array([formula, np.where(doubted, np.inf, held)]), fall):
            break
        if k == (settings.max_iter or MOST_STEPS):
            if settings.max_iter is not None:
                reason, warnings = "max_iter", [cap_warning(k)]
            elif gains.are_large(minima):
                reason, warnings = "max_iter", [_STILL_IMPROVING]
            break
    best = transform.to_matrices(minima.coef())
    return Answer(best, reason, warnings)


def _levelling_for(system: System, reach: _Reach, scale: Array) -> Levelling:
    """Weaken only what the fit without bounds found to be far above the noise."""
    spared = _SPARED * reach.weakest
    if reach.strongest <= spared:
        return unchanged(system)
    rows = np.ones((system.targets.shape[1], 1))
    if isinstance(system, Products):
        rows = capped_rows(row_squares(system, scale), spared)
    return levelling(system, rows, scale, np.sqrt(spared))


def _rows_to_hold_out(
    system: System, settings: Settings, goal: Goal, rows: AnySamples | None
) -> Products | None:
    """Return the system's rows, if the stop should be checked on some of them."""
    is_useful = _LEAST_ROWS <= system.tally.rows <= _MOST_HEIGHT * system.n2
    if not is_useful or goal != "gcv":
        return None
    if isinstance(system, Factor):
        if rows is None:
            return None
        system = with_weighting(products_of(rows), settings.weighting)
    # Neighbours that are alike, as the rays of a scan are, may share their errors too.
    targets = system.targets[:, system.is_evidence]
    spread = energy(targets - targets.mean(axis=1, keepdims=True)).sum()
    # This holds if the correlation between neighbours exceeds 0.75.
    are_alike = energy(np.diff(targets, axis=1)).sum() < spread / 2
    return system if are_alike or system.tally.rows >= _MANY_ROWS else None


def _stepped_answer(
    system: System,
    settings: Settings,
    goal: Goal,
    bounds: Bounds,
    start: Array,
    reach: _Reach,
    recorder: Recorder,
    held_out: System | None,
    rows: Products | None,
) -> Answer | None:
    """Return the best step, or None if gradient steps cannot go as far as is needed.

    If `rows` are given, the steps are taken on them, and twins hold some out.
    """
    if not reach.strongest:
        return None
    whole, system = system, rows or system
    scale = divide(1.0, reach.units, reach.units > 0)
    weakening = _levelling_for(system, reach, scale[:, None])
    levelled = weakening.applied_to(system)
    step = step_length(levelled, scale[:, None, None])
    needed = 2 / np.sqrt(step * reach.weakest)
    is_far = needed > _FAR
    if is_far and rows is None:
        return None
    n_nudged = 2 if start.shape[1] == 1 else 1  # A sweep takes four columns at once.
    twins = Twins(levelled, start, settings.probe_seed, n_nudged, rows is not None)
    low, high = map(twins.tile, bounds)
    clip, lengths = partial(np.clip, a_min=low, a_max=high), step * scale**2
    steps = descend(
        twins.gradient, clip, lengths[:, None, None], twins.tile(start), loss=twins.loss
    )
    least = min(needed, _FAR)
    answer = _best_step(
        system,
        settings,
        goal,
        twins,
        steps,
        weakening,
        reach,
        least,
        recorder,
        held_out,
    )
    is_unfinished = answer.reason == "max_iter" and settings.max_iter is None
    if answer.reason in ("gcv", "validation") and not recorder.was_stopped:
        return _down_to_noise(whole, system, weakening, bounds, reach, answer)
    return None if is_far and is_unfinished else answer


def _down_to_noise(
    whole: System,
    system: System,
    weakening: Levelling,
    bounds: Bounds,
    reach: _Reach,
    answer: Answer,
) -> Answer:
    """Fit what levelling has hidden, for as long as that stands above the noise.

    The levelled residual shows the noise. Each correction is the exact minimiser under
    a ridge penalty on the change, which falls to that of the fit without bounds.
    `whole` is the same system as a factor, if it has one.
    """
    transform, x, is_reached = system.transform, answer.x, True
    for penalty in [*np.geomspace(_SPARED, 1, 4) * reach.weakest, 0]:
        missed = system.gradient(x)[1]
        own, levelled = (
            transform.parseval @ system.squares_of(part)
            for part in (missed, weakening.times(missed))
        )
        is_above = own * np.mean(weakening.rows**2) > _ABOVE * levelled
        if not (is_above.any() and penalty and is_reached):
            break
        whole = exact_if_small(whole)
        ridge = penalty * reach.units[:, None] ** 2
        change, is_reached = bounded_change(whole, ridge, bounds, x, MOST_STEPS)
        x = x + is_above * change
    if is_above.any() and not is_reached:
        return Answer(x, "max_iter", [_STILL_IMPROVING])
    return answer._replace(x=x)


def _minimise(
    system: System,
    penalty: Array,
    bounds: Bounds,
    start: Array,
    settings: Settings,
    recorder: Recorder,
    reason: str,
) -> Answer:
    limit = settings.max_iter or MOST_PASSES
    x, is_reached = bounded_minimiser(
        system, penalty, bounds, start, settings.tol, limit, recorder
    )
    if is_reached:
        return Answer(x, reason)
    if settings.max_iter is not None:
        return Answer(x, "max_iter", [cap_warning(limit)])
    warning = (
        f"The minimiser within bounds was not reached in {recorder.n_iter:,} steps, "
        "because the system is very ill-conditioned. Raise alpha or tol."
    )
    return Answer(x, "max_iter", [warning])


def _ridge_answer(
    system: System,
    settings: Settings,
    bounds: Bounds,
    free: Plan,
    coef: Array,
    reach: _Reach,
    recorder: Recorder,
) -> Answer:
    """Return the minimiser under the ridge penalty that the `free` fit resembles.

    The search starts from the coefficients `coef` of that fit.
    """
    penalty = reach.penalties[:, None] * reach.units[:, None] ** 2
    reason = "gcv" if free.reason in ("tol", "max_iter") else free.reason
    answer = _minimise(system, penalty, bounds, coef, settings, recorder, reason)
    if settings.max_iter is not None and free.reason == "max_iter":
        return Answer(answer.x, free.reason, [free.warning] if free.warning else [])
    return answer


def bounded_answer(
    system: System,
    settings: Settings,
    goal: Goal,
    recorder: Recorder,
    held_out: System | None = None,
    threads: Threads | None = None,
    rows: AnySamples | None = None,
) -> Answer:
    """Return the answer within the bounds of the settings.

    `rows` are the rows behind a factor, if they can be read again.
    """
    transform, shape = system.transform, (system.n2, system.n4)
    bounds = check_bounds(settings, shape, transform)
    assert bounds is not None
    start = np.zeros(bounds[0].shape)
    if settings.init is not None:
        start = check_coef(settings.init, "init", shape, transform)
    if goal in LIMITS:
        alpha = settings.penalties(transform)[:, None]
        answer = _minimise(system, alpha, bounds, start, settings, recorder, "tol")
        return answer._replace(n_iter=recorder.finish(system, answer.x))
    free = spectral_plan(system, settings, goal, Recorder(transform), held_out, threads)
    coef = transform.from_matrices(free.answer())
    if is_within(coef, bounds):
        return answer_of(free, settings, recorder)
    reach, start = _reach_of(free, system), start.clip(*bounds)
    to_hold_out = _rows_to_hold_out(system, settings, goal, rows)
    answer = _stepped_answer(
        system, settings, goal, bounds, start, reach, recorder, held_out, to_hold_out
    ) or _ridge_answer(system, settings, bounds, free, coef, reach, recorder)
    if goal == "discrepancy" and answer.reason in (goal, "gcv"):
        answer = _named_by_residual(answer, system, settings)
    return answer._replace(
        notes=weights_notes(free, settings.weighting),
        n_iter=recorder.finish(system, answer.x),
        resembles=free.ridge_penalties(),
    )


def is_within(coef: Array, bounds: Bounds) -> bool:
    """Tell whether all coefficients lie within the bounds."""
    return bool(np.all((bounds[0] <= coef) & (coef <= bounds[1])))


def _named_by_residual(answer: Answer, system: System, settings: Settings) -> Answer:
    """Report "discrepancy" only if the bounds have let the residual reach the noise."""
    reached = float(np.sqrt(squares_by_target(system, answer.x).sum()))
    expected = noise_residual(system, settings.deltas, answer.x)
    if warning := discrepancy_warning(reached, expected):
        return answer._replace(reason="gcv", warnings=[warning])
    return answer._replace(reason="discrepancy")
