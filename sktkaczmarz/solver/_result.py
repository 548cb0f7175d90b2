"""What a fit returns, whichever solver made it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike
from sklearn.exceptions import ConvergenceWarning

from .._common import Array, Transform, as_double
from ._settings import Progress, Settings, check_bounds
from .data import Means


@dataclass
class Fit:
    """Everything that a fit found out."""

    coef: Array
    intercept: Array
    n_iter: int
    damping: Array
    lambda_scale: float
    alpha: Array  # The ridge penalty that each target's fit has or resembles.
    stop_reason: str
    history: pd.DataFrame
    means: Means | None
    total_weight: float
    n_rows: int  # Those with a positive weight.
    engine: str  # "rows", "fast path", "spectral" or "path".
    convergence_warnings: list[str]  # What makes the answer doubtful.
    notes: list[str] = field(default_factory=list)  # What the call may not have meant.
    weight_unit: float = 1.0  # That of `total_weight`.
    inlier_mask: Array | None = None
    # How far row steps got through the rows, as plain data for a warm start.
    progress: Progress = field(default_factory=Progress)

    @property
    def solver(self) -> str:
        """Return the public name of the method that made this fit."""
        return self.engine if self.engine in ("spectral", "path") else "kaczmarz"

    def restore_weights(self, unit: float) -> None:
        """Give the results of weights that were divided by `unit` their true size."""
        self.weight_unit = unit
        if unit != 1:
            self.history["residual"] *= np.sqrt(unit)
            with np.errstate(over="ignore"):
                self.alpha = unit * self.alpha
                if self.engine == "spectral":
                    self.damping = unit * self.damping
                    self.lambda_scale *= unit

    def warn(self, stacklevel: int) -> None:
        """Tell the user of anything that makes the answer doubtful."""
        for note in self.notes:
            warnings.warn(note, stacklevel=stacklevel + 1)
        for message in self.convergence_warnings:
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


def clip_in_place(coef: Array, low: Array, high: Array) -> None:
    """Clip in place, and step inwards where the precision rounds a bound outwards."""
    coef[...] = coef.clip(low, high)
    is_roomy = low < high
    np.nextafter(coef, np.inf, out=coef, where=is_roomy & (coef < low))
    np.nextafter(coef, -np.inf, out=coef, where=is_roomy & (coef > high))


def as_model(
    x: Array,
    transform: Transform,
    means: Means | None,
    settings: Settings,
    dtype: DTypeLike | None = None,
) -> tuple[Array, Array]:
    """Return the coefficients and intercept for x (frequencies, n2, n4)."""
    with np.errstate(over="ignore", invalid="ignore"):
        coef = transform.from_matrices(x)
        if settings.sparsity:  # The transform has left round-off in place of zeros.
            coef[np.abs(coef) < 1e-14 * np.linalg.norm(coef, axis=2, keepdims=True)] = 0
        if settings.positive:
            coef = coef.clip(0)
        coef = coef.astype(dtype or coef.dtype, copy=False)
        if bounds := check_bounds(settings, coef.shape[:2], transform):
            clip_in_place(coef, *bounds)
        intercept = np.zeros(coef.shape[1:], coef.dtype)
        if means is not None:
            # Use the rounded coefficients: a large mean magnifies their rounding.
            matrices = transform.to_matrices(means.A[None]) @ transform.to_matrices(
                as_double(coef)
            )
            intercept[...] = means.B - transform.from_matrices(matrices)[0]
    if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
        raise ValueError(
            f"The coefficients overflow {coef.dtype}. Rescale the data, or convert "
            "it to float64."
        )
    return coef, intercept


@cache
def _columns(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)  # Slower than the rest of a small table.


def history_table(steps: Array, values: Array, names: Sequence[str]) -> pd.DataFrame:
    """Return the history, given its values (steps, names). A step's last row counts."""
    is_last = np.append(steps[1:] != steps[:-1], True)[: len(steps)]
    index = pd.Index(steps[is_last], name="iteration")
    return pd.DataFrame(values[is_last], index, _columns(tuple(names)).copy())


def empty_history() -> pd.DataFrame:
    """Return the history of a fit that recorded nothing."""
    return history_table(np.empty(0, np.int64), np.empty((0, 1)), ["residual"])
