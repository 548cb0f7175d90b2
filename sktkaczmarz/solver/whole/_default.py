"""The plan of the default fit, for the channels as given or in their own units."""

import numpy as np

from ..._common import Array
from ._channels import scale_ratio, typical_entries
from ._evidence import SLOPES
from ._modes import Modes
from ._path import Path
from ._plan import Plan, noise_rest
from ._projection import Projection
from ._stop import Stops, best_stops

# A second decomposition is not worth its time if the channels' units lie within this
# factor of each other, or if it could gain less than this share of the squared error.
_LEAST_UNIT_RATIO, _LEAST_GAIN = 2.0, 0.05


def stops_for(modes: Modes | Projection, path: Path, n: float) -> Stops:
    """Return the best stops, if the rows are worth n samples.

    Steep slopes describe smooth unknowns, and so only the channels as given.
    """
    slopes = SLOPES if modes.units is None else SLOPES[:1]
    return best_stops(
        modes.spectrum._replace(n=n, rest=noise_rest(modes, n)), path, slopes
    )


def may_be_clean(plan: Plan) -> bool:
    """Tell whether a wide system shows no noise in the modes that are known."""
    spectrum = plan.modes.spectrum
    if spectrum.n > plan.modes.system.n2 or not spectrum.counts.any():
        return False
    steps = stops_for(plan.modes, plan.path, spectrum.counts.sum(axis=1).max()).steps
    return bool(np.any(np.all(steps == plan.path.last, axis=0)))


def best_plan(modes: Modes | Projection, start: Array | float) -> Plan:
    """Return the plan that stops where the evidence says.

    Channels in their own units suit a table, but blow up the faint columns of an
    ill-posed system. So they pay the price of larger coefficients, and for whatever
    ill-conditioning they leave.
    """
    path = Path(modes.spectrum.strength)
    steps, cost, price = stops_for(modes, path, modes.spectrum.n)
    if modes.units is not None:
        cost += price + modes.spectrum.excess_spread()
    return Plan(modes, path, steps, start, cost)


def likelier(plain: Plan, standardised: Plan) -> Plan:
    """Choose between the plans for the channels as given and in their own units.

    Steps reach small channels last. If only their units are small, that is too late.
    """
    margin = 0.0
    if isinstance(plain.modes, Projection):  # Its probes make both costs scatter.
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


def default_plan(modes: Modes, start: Array | float) -> Plan:
    """Return the plan of the default fit on a factor."""
    plan, is_present = best_plan(modes, start), modes.sizes > modes.rounding
    if modes.spectrum.rank.max() == is_present.sum() and plan.is_exact():
        return plan  # Least squares has no units.
    if _leaves_little_to_gain(plan):
        return plan
    units = typical_entries(modes.sizes**2 * is_present, modes.system.tally)
    if scale_ratio(units) < _LEAST_UNIT_RATIO:
        return plan
    units[units == 0] = units.max()
    scaled = Modes(modes.system, modes.transform, units=units)
    return likelier(plan, best_plan(scaled, start))
