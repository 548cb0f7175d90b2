"""What ridge and debiasing add to the diagonal of the normal equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._common import Array, Transform
from .._settings import Settings


class Shift(NamedTuple):
    """The goal is (A* A + values) x = A* B, whose eigenvalues are >= `curvature`.

    Both hold one number for each frequency.
    """

    values: Array
    curvature: Array
    warning: str | None = None


def diagonal_shift(
    settings: Settings,
    transform: Transform,
    survey: Callable[[], tuple[Any, Array, Array]],
) -> Shift:
    """Return alpha, less the energy that noise in A adds if debiasing.

    Only then is `survey` called, for the system and its extreme eigenvalues.
    """
    alpha = transform.per_frequency(settings.alpha, "alpha")
    if not settings.debias or not settings.noise_level[0]:
        return Shift(alpha, alpha)
    system, least, largest = survey()
    n2, shape = system.n2, (system.n2, bool(system.means))
    free_rows, weight = system.tally.free_rows(*shape), system.tally.free_weight(*shape)
    noise = weight * transform.energy_gain * settings.noise_level[0] ** 2
    weakest = alpha + least
    # The noise's own Gram matrix scatters this far above its mean (Marchenko-Pastur).
    # Removing more would divide by a number that is mostly chance.
    scatter = (1 + np.sqrt(n2 / max(free_rows, 1))) ** 2
    removed = np.minimum(noise, weakest / scatter)
    is_cut = (removed < noise) & (largest > 0)
    warning = None
    if is_cut.any():
        warning = (
            f"debias=True could remove only {removed[is_cut].min() / noise:.0%} of the "
            f"bias at some frequencies: with delta_A={settings.noise_level[0]:g}, the "
            "weakest combination of channels is no stronger than the noise. Check "
            "noise_level, add samples, set alpha > 0, or leave debias off."
        )
    return Shift(alpha - removed, weakest - removed, warning)
