"""Whether it matters that whole-number weights are read as counts."""

import numpy as np

from ..._common import energy
from ._default import stops_for
from ._plan import Plan


def weights_notes(plan: Plan) -> list[str]:
    """Return a warning if reading them as precisions would give a clearly other fit."""
    system, spectrum = plan.modes.system, plan.modes.spectrum
    n = system.tally.read_as("precision").free_rows(system.n2, bool(system.means))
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
    return [
        "sample_weight holds whole numbers, which count as repeats: "
        f"{system.tally.rows:,} rows stand for many more samples, and the fit is "
        "shrunk less for it. If each row is one measurement, such as an average or a "
        "photon count, set weighting='precision', which gives a clearly different "
        "fit (as does sample_weight / sample_weight.max()). If the rows really "
        "occurred that often, set weighting='frequency'."
    ]
