"""The paper's reconstruction: one pass down the image, then one across it.

The paper's operators have one non-zero slice, so all their frequencies are equal and
each colour sees the same steps. The colours can then ride along as further targets
of a system with one slice, which gives the same iterates with no transform.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, row_blocks
from ..solver import Settings, fit_system

_NAMES = ("the blur operator", "image")
# Limits on the size of the history, and of the sample that it is measured on.
_SAMPLED_LINES, _SAMPLED_PIXELS = 32, 1024
_HISTORY_POINTS = 60


def _damping_for_all(A: Array, B: Array, settings: Settings) -> float:
    """Choose lambda_scale on a sample, so that every strip is treated alike."""
    assert settings.max_iter is not None
    n = min(len(A), _SAMPLED_PIXELS)
    lines = np.unique(np.linspace(0, B.shape[1] - 1, _SAMPLED_LINES).astype(int))
    # Whole rows of the operator, and as many steps for each as the pass will take.
    reach = np.flatnonzero(A[:n].any(axis=(0, 2))).max(initial=0) + 1
    targets, start = (B[:end, lines].reshape(end, -1, 1) for end in (n, reach))
    n_steps = max(1, settings.max_iter * n // len(A))
    sample = replace(settings, max_iter=n_steps, init=start)
    return fit_system(A[:n, :reach], targets, sample, names=_NAMES).lambda_scale


def _solve_in_place(A: Array, B: Array, settings: Settings) -> pd.DataFrame:
    """Replace B by the solution, a strip at a time. Return the residual's history."""
    squares: Any = 0
    for strip in row_blocks(B.shape[1], len(B) * B.shape[2], 2**21):
        targets = np.ascontiguousarray(B[:, strip]).reshape(len(B), -1, 1)
        fit = fit_system(A, targets, replace(settings, init=targets), names=_NAMES)
        B[:, strip] = fit.coef.reshape(len(B), -1, B.shape[2])
        squares = squares + fit.history**2
    return squares**0.5


def two_passes(
    colours: Array, matrices: Sequence[Array], settings: Settings, record: bool
) -> dict[str, pd.DataFrame]:
    """Deblur in place, and return each pass's history."""
    assert settings.max_iter is not None
    histories, stride = {}, max(1, settings.max_iter // _HISTORY_POINTS)
    for number, name in enumerate(("row", "column")):
        A, lines = matrices[number][:, :, None], colours.swapaxes(0, number)
        own = replace(settings, random_state=settings.random_state + number)
        if own.lambda_scale == "auto":
            own = replace(own, lambda_scale=_damping_for_all(A, lines, own))
        own = replace(own, history_step=stride if record else None)
        histories[name] = _solve_in_place(A, lines, own)
    return histories
