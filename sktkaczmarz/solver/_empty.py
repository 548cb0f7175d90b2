"""Channels of a sparse matrix that no row uses, as hashing leaves by the million.

Their coefficients are zero, so a fit leaves them out and puts the zeros back.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._common import Array, Transform
from ._settings import Settings, check_bounds, check_coef
from .data import SparseTensor


class UsedChannels(NamedTuple):
    """The channels that a fit keeps, out of n2."""

    kept: Array
    n2: int
    unseen: float  # The norm of coef_true in the others.

    def widened(self, values: Array) -> Array:
        """Return values for all channels, given those of the kept ones."""
        wide = np.zeros((self.n2, *values.shape[1:]), values.dtype)
        wide[self.kept] = values
        return wide


def without_empty_channels(
    A: SparseTensor, n4: int, settings: Settings, transform: Transform, needed: Array
) -> tuple[SparseTensor, Settings, UsedChannels | None]:
    """Return A and the settings for the channels in use, and which those are.

    A channel is in use if a row has it, if the start or the bounds keep it from zero,
    or if it is `needed`. If over half are, all are kept, since a narrower copy of A
    would save little.
    """
    shape, is_used = (A.shape[1], n4), A.used_channels()
    coefs = {
        name: check_coef(value, name, shape, transform)
        for name in ("init", "coef_true")
        if (value := getattr(settings, name)) is not None
    }
    is_used[needed] = True
    if "init" in coefs:
        is_used |= np.any(coefs["init"], axis=(1, 2))
    if bounds := check_bounds(settings, shape, transform):
        is_used |= np.any((bounds[0] > 0) | (bounds[1] < 0), axis=(1, 2))
    is_used[0] |= not is_used.any()
    if 2 * is_used.sum() > len(is_used):
        return A, settings, None
    kept = np.flatnonzero(is_used)
    changes: dict[str, Any] = {name: coef[kept] for name, coef in coefs.items()}
    if bounds:
        changes["bounds"] = tuple(side[kept] for side in bounds)
    unseen = np.linalg.norm(coefs["coef_true"][~is_used]) if "coef_true" in coefs else 0
    channels = UsedChannels(kept, len(is_used), float(unseen))
    return A.with_channels(kept), replace(settings, **changes), channels
