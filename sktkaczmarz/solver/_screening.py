"""Finds the samples whose residual is an outlier."""

import numpy as np

from ..algebra._checks import Array
from ._automatic import pilot, step_budget
from ._predict import predict
from ._scan import as_double, squared_row_norms
from ._settings import Settings, generator
from ._system import LocalSystem
from ._threads import row_blocks

_MOST_ROUNDS = 8
_MEDIAN_ROWS = 1001


def _fence(values: Array, screening: str | float) -> float:
    if screening == "iqr":
        low, high = np.quantile(values, [0.25, 0.75])
        return high + 1.5 * (high - low)
    return np.quantile(values, float(screening), method="higher")


def _distances(system: LocalSystem, tensor: Array, name: str, sample: Array) -> Array:
    """Return each row's distance from the median row, or with no intercept zero."""
    centre = np.median(as_double(tensor[sample]), axis=0) if system.means else None
    return np.sqrt(squared_row_norms(tensor, centre, name, system.threads))


def _residuals(system: LocalSystem, coef: Array, intercept: Array) -> Array:
    norms = np.empty(system.n1)
    for part in row_blocks(system.n1, system.A[0].size + system.B[0].size, 2**19):
        fitted = predict(
            as_double(system.A[part]), coef, intercept, system.planes.transform
        )
        norms[part] = np.linalg.norm(fitted - system.B[part], axis=(1, 2))
    return norms


def find_inliers(system: LocalSystem, settings: Settings) -> Array:
    """Alternate default fits with fences on their residuals until the mask settles.

    The first fit leaves out rows that are extreme in X or y, since those would drag it
    towards themselves. They come back if the fit explains them. The mask does not
    depend on omega or the damping, so a sweep over those stays paired.
    """
    used = system.all_rows()
    rng = generator(settings.random_state, "screening")
    sample = np.sort(rng.choice(used, min(len(used), _MEDIAN_ROWS), replace=False))
    leverage = _distances(system, system.A, system.names[0], sample)
    size = _distances(system, system.B, system.names[1], sample)
    mask = size <= _fence(size[used], settings.screening)
    if (both := mask & (leverage <= _fence(leverage[used], "iqr")))[used].any():
        mask = both
    # Once a system is solved, its residuals are round-off and none is an outlier.
    solved = 1e-4 * np.median(size[used])
    for _ in range(_MOST_ROUNDS):
        kept = system.reweighted(system.weights_in(mask), bool(system.means))
        x, _ = pilot(kept, settings.random_state, step_budget(kept) // 4)
        residuals = _residuals(system, *kept.model(x))
        previous = mask
        mask = residuals <= max(_fence(residuals[used], settings.screening), solved)
        if np.sum(mask[used] != previous[used]) <= len(used) // 200:
            break
    return mask
