"""The step of the path at which each target stops, by default or under a named rule."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._common import Array, divide, energy
from .._report import (
    DISCREPANCY_SLACK,
    Goal,
    discrepancy_warning,
    noise_residual,
    repeats_note,
    tolerance_warning,
)
from .._settings import Settings
from ..systems import System, free_rows, scale_ratio, typical_entries, with_weighting
from ._bidiagonal import Projection
from ._modes import Modes
from ._path import Path, at_steps, log_penalties
from ._posterior import SLOPES, Stops, best_stops, pooled_stops

# A second decomposition is not worth its time if the channels' units lie within this
# factor of each other, or if it could gain less than this share of the squared error.
# Both only save time: without them, mean errors change by about 1% at most.
_LEAST_UNIT_RATIO, _LEAST_GAIN = 2.0, 0.05
# Few held-out rows make one target's errors noisy, so all targets' mean is added with
# this weight. Fitted (benchmark: validation).
_POOLING = 3


class Plan(NamedTuple):
    """Each frequency of each target follows the path to its own step, and stays."""

    modes: Modes | Projection
    path: Path
    stops: Array
    start: Array | float
    cost: float = 0.0  # Minus the log likelihood, to compare plans for one system.
    plain: "Plan | None" = None  # That for the channels as given, if this one is not.
    reason: str = "gcv"  # Why the steps end there,
    warning: str | None = None  # and what is doubtful about that.

    def iterates(self, tables: Array) -> Iterator[Array]:
        """Yield x for each table of steps (frequencies, targets)."""
        for x in self.modes.solutions(self.path, tables):
            yield self.start + x

    def iterate(self, steps: Array) -> Array:
        """Return x at a step for each frequency and target."""
        return next(self.iterates(steps[None]))

    def answer(self) -> Array:
        """Return x at the stops."""
        return self.iterate(self.stops)

    def squares(self, steps: Array) -> Array:
        """Return each target's squared residual, at (..., frequencies, targets)."""
        return self.modes.transform.parseval @ self.modes.squares(self.path, steps)

    def residuals(self, steps: Array) -> Array:
        """Return the residual for each table of steps (..., frequencies, targets)."""
        return np.sqrt(self.squares(steps).sum(axis=-1))

    def reaches(self, solved: Array) -> bool:
        """Tell whether each target's squared residual is within `solved`."""
        return bool(np.all(self.squares(self.stops) <= solved))

    def freedom(self) -> Array:
        """Return the degrees of freedom, by frequency and target."""
        return (self.modes.spectrum.counts[:, None] @ self.path.share(self.stops))[:, 0]

    def mean_energy(self) -> Array:
        """Return the mean squared norm of a row, by frequency."""
        eigenvalues, counts = self.modes.spectrum[:2]
        return (counts * eigenvalues).sum(axis=1) / self.modes.system.total_weight

    def noise_squares(self) -> Array:
        """Return the squared residual that shows noise, by frequency and target."""
        spectrum, share = self.modes.spectrum, self.path.share(self.stops)
        left = ((1 - share) ** 2 * spectrum.energy).sum(axis=1)
        return left + _noise_rest(self.modes, spectrum.n)

    def noise(self) -> Array:
        """Return the variance of one row that is left, by frequency and target."""
        spare = self.modes.spectrum.n - self.freedom()
        return self.noise_squares() / np.maximum(spare, 0.5)

    def variance(self) -> Array:
        """Return the squared error that noise causes in x, by frequency and target."""
        return self.noise() * self.amplification(self.stops)

    def amplification(self, steps: Array) -> Array:
        """Return the same for noise of unit variance, at these steps."""
        eigenvalues, count = self.modes.spectrum[:2]
        gain = divide(count, eigenvalues, eigenvalues > 0)[:, None]
        return (gain @ self.path.share(steps) ** 2)[:, 0]

    def penalties(self) -> Array:
        """Return the ridge penalty that each stop resembles: zero at the limit."""
        return self.path.penalties[self.stops] * (self.stops < self.path.last)

    def ridge_penalties(self) -> Array:
        """Return each target's ridge penalty that has as many degrees of freedom."""
        if np.all(self.stops == self.path.last):
            return np.zeros(self.stops.shape[1])
        spectrum, width = (self.plain or self).modes.spectrum, self.modes.spectrum.width
        eigenvalues, counts = spectrum.eigenvalues, width[:, None] * spectrum.counts
        grid = log_penalties(eigenvalues)
        shares = eigenvalues.ravel() / (eigenvalues.ravel() + np.exp(grid)[:, None])
        freedom, wanted = shares @ counts.ravel(), width @ self.freedom()
        found = np.exp(np.interp(wanted, freedom, grid))
        # Below the grid, the freedom that is given up is in proportion to the penalty.
        spare = np.maximum(counts.sum() - wanted, 0)
        found *= np.minimum(spare / max(counts.sum() - freedom[-1], 1e-300), 1)
        return found * np.any(self.stops < self.path.last, axis=0)

    def is_exact(self) -> bool:
        """Tell whether every stop is at the limit, to round-off."""
        left = self.path.share(np.full_like(self.stops, self.path.last))
        return bool(np.abs(left - self.path.share(self.stops)).max() < 1e-6)


def _noise_rest(modes: Modes | Projection, n: float) -> Array:
    """Return the squares outside the modes that are evidence of noise.

    Those of empty rows are not. With no rows to spare, any are only an error of the
    modes.
    """
    spectrum = modes.spectrum
    rest = np.maximum(spectrum.rest - modes.system.tally.empty_squares, 0)
    return rest * (spectrum.rank < round(n))[:, None]


def stops_for(modes: Modes | Projection, path: Path, n: float) -> Stops:
    """Return the best stops, if the rows are worth n samples.

    Slopes above one describe a smooth unknown, such as an image. Rescaled channels
    would no longer be smooth, so they get only the slope of one.
    """
    slopes = SLOPES if modes.units is None else SLOPES[:1]
    return best_stops(
        modes.spectrum._replace(n=n, rest=_noise_rest(modes, n)), path, slopes
    )


def with_one_noise(plan: Plan) -> Plan:
    """Return the plan for the channels as given, if all frequencies share one noise."""
    plan = plan.plain or plan
    spectrum = plan.modes.spectrum
    rest = _noise_rest(plan.modes, spectrum.n)
    return plan._replace(stops=pooled_stops(spectrum._replace(rest=rest), SLOPES).steps)


def may_be_clean(plan: Plan) -> bool:
    """Tell whether a wide system shows no noise in the modes that are known."""
    spectrum = plan.modes.spectrum
    if spectrum.n > plan.modes.system.n2 or not spectrum.counts.any():
        return False
    steps = stops_for(plan.modes, plan.path, spectrum.counts.sum(axis=1).max()).steps
    return bool(np.any(np.all(steps == plan.path.last, axis=0)))


def _best_plan(modes: Modes | Projection, start: Array | float) -> Plan:
    """Return the plan that stops where the evidence says.

    Channels in their own units suit a table, but blow up the faint columns of an
    ill-posed system. So they pay the price of larger coefficients, and for whatever
    ill-conditioning they leave.
    """
    path = Path(modes.spectrum.eigenvalues)
    steps, cost, price = stops_for(modes, path, modes.spectrum.n)
    if modes.units is not None:
        cost += price + modes.spectrum.excess_spread()
    return Plan(modes, path, steps, start, cost)


def likelier(plain: Plan, standardised: Plan) -> Plan:
    """Choose between the plans for the channels as given and in their own units.

    The steps fit small channels last, and may stop before them. That is wrong for a
    channel that is small only because of its unit.
    """
    margin = 0.0
    if isinstance(plain.modes, Projection):  # Random probes make both costs uncertain.
        margin = 2 * np.sqrt(plain.freedom().sum())
    if standardised.cost < plain.cost - margin:
        return standardised._replace(plain=plain)
    return plain


def _leaves_little_to_gain(plan: Plan) -> bool:
    """Tell whether no other fit could predict much better, by Mallows' Cp.

    At best it would have the residual of least squares with no degrees of freedom.
    """
    spectrum, parseval = plan.modes.spectrum, plan.modes.transform.parseval
    least = parseval @ spectrum.rest
    used = plan.freedom().max(axis=0) / max(spectrum.n, 1)
    risk = plan.squares(plan.stops) * (1 + used)
    return bool(np.all(risk < (1 + _LEAST_GAIN) * least))


def default_plan(modes: Modes | Projection, start: Array | float, alpha: Array) -> Plan:
    """Return the default stops. Under a penalty `alpha`, they are at its minimiser."""
    if alpha.any():
        path = Path(modes.spectrum.eigenvalues, alpha)
        stops = np.full(modes.spectrum.rest.shape, path.last)
        return Plan(modes, path, stops, start, reason="tol")
    plan = _best_plan(modes, start)
    if isinstance(modes, Projection):  # Other units would take another run of products.
        return plan
    is_present = modes.sizes > modes.rounding
    if modes.spectrum.rank.max() == is_present.sum() and plan.is_exact():
        return plan  # Rescaling the channels would not change a least-squares fit.
    if _leaves_little_to_gain(plan):
        return plan
    units = typical_entries(modes.sizes**2 * is_present, modes.system.tally)
    if scale_ratio(units) < _LEAST_UNIT_RATIO:
        return plan
    units[units == 0] = units.max()
    return likelier(plan, _best_plan(Modes(modes.system, units=units), start))


def under_rule(plan: Plan, settings: Settings, goal: Goal, solved: Array) -> Plan:
    """Move the default stops to the goal, unless that needs held-out rows.

    `solved` holds the squared residual at which each target counts as solved.
    """
    if goal == "tol":
        return _to_tolerance(plan, solved, settings.tol)
    if goal == "discrepancy":
        return _to_discrepancy(plan, settings.deltas)
    return plan._replace(reason="tol" if plan.reaches(solved) else "gcv")


def _common_steps(plan: Plan) -> Array:
    steps = np.arange(plan.path.last + 1)[:, None, None]
    return np.broadcast_to(steps, (len(steps), *plan.stops.shape))


def _to_tolerance(plan: Plan, solved: Array, tol: float) -> Plan:
    """Go on from the default stops until every target is solved."""
    onward = np.maximum(plan.stops, _common_steps(plan))
    squares = plan.squares(onward)
    if warning := tolerance_warning(squares[-1], solved, tol):
        return plan._replace(stops=onward[-1], reason="least_squares", warning=warning)
    first = np.argmax(np.all(squares <= solved, axis=1))
    return plan._replace(stops=onward[first], reason="tol")


def _noise_residuals(
    plan: Plan, tables: Array, level: tuple[float, float]
) -> Iterator[float]:
    """Yield the residual that the noise alone would cause, at each table of steps."""
    # Without noise in A, the coefficients do not matter and need not be formed.
    for x in plan.iterates(tables) if level[0] else np.zeros(tables[:, :, None].shape):
        yield noise_residual(plan.modes.system, level, x)


def _to_discrepancy(plan: Plan, noise_level: tuple[float, float]) -> Plan:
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
    if warning := discrepancy_warning(residuals[last], expected):
        return plan._replace(warning=warning)
    return plan._replace(stops=steps[last], reason="discrepancy")


def to_validation(plan: Plan, held_out: System) -> Plan:
    """Move each target's default stops together, to its least held-out residual."""
    parseval, last = plan.modes.transform.parseval, plan.path.last
    iterates = plan.iterates(_common_steps(plan))
    squares = np.stack([held_out.squared_residual(x) for x in iterates], axis=1)
    moves = np.arange(-last, last + 1)[:, None, None]
    moved = (plan.stops + moves).clip(1, last)
    costs = np.log(parseval @ at_steps(squares, moved) + 1e-300)
    costs -= costs.min(axis=0)
    best = (costs + costs.mean(axis=1, keepdims=True) * _POOLING).argmin(axis=0)
    stops = np.take_along_axis(moved, best[None, None], axis=0)[0]
    reason = "max_iter" if plan.reason == "max_iter" else "validation"
    return plan._replace(stops=stops, reason=reason)


def weights_notes(plan: Plan, weighting: str) -> list[str]:
    """Return a warning if whole weights, read as precisions, would give another fit."""
    system, spectrum = plan.modes.system, plan.modes.spectrum
    if (
        plan.reason != "gcv"
        or weighting != "auto"
        or system.total_weight == system.n_rows
    ):
        return []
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
