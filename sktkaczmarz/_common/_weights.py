"""Sample weights: their checks, their unit, and how many samples they are worth."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._arguments import Array, DaskArray, as_numbers, check_finite

NO_WEIGHT = "sample_weight is all zero. Give at least one sample a positive weight."
_MEDIAN_ROWS = 1001  # A limit of size: they give a median to 4% of the spread.


def check_weight_values(weights: Array, first_row: int = 0) -> None:
    """Require finite weights >= 0."""
    check_finite(weights, "sample_weight", first_row)
    if (weights < 0).any():
        raise ValueError(f"sample_weight must be >= 0, got {weights.min()}.")


def check_weights(
    sample_weight: ArrayLike | None, n1: int, may_be_zero: bool = False
) -> Array | None:
    """Return one weight >= 0 for each row, or None for equal weights of one."""
    if sample_weight is None:
        return None
    weights = as_numbers(sample_weight, "sample_weight")
    if weights.shape not in ((), (n1,)) or np.iscomplexobj(weights):
        raise ValueError(
            f"sample_weight must hold one real number per sample, shape ({n1},), "
            f"got shape {weights.shape} and dtype {weights.dtype}."
        )
    weights = np.broadcast_to(weights, n1).astype(np.float64)
    check_weight_values(weights)
    if not (may_be_zero or weights.any()):
        raise ValueError(NO_WEIGHT)
    return None if np.all(weights == 1) else weights


def are_counts(weights: Array) -> bool:
    """Tell whether all weights are whole numbers."""
    return bool(np.all(weights == np.rint(weights)))


def are_repeats(weights: Array, weighting: str) -> bool:
    """Tell whether weights count samples, or else are precisions."""
    return weighting == "frequency" or (weighting == "auto" and are_counts(weights))


def spread_rows(weights: Array) -> Array:
    """Return enough rows for a median, so spread that weights and repeats agree."""
    ends = np.cumsum(weights)
    count = int(min(max(ends[-1], np.count_nonzero(weights)), _MEDIAN_ROWS))
    return np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)


def weight_norm(weights: Array) -> float:
    """Return the Euclidean norm of weights that are not all zero, without overflow."""
    return float(weights.max() * np.sqrt(np.sum((weights / weights.max()) ** 2)))


def sample_size(counted: float, total: float, norm: float) -> float:
    """Return how many samples weights are worth: their count, or else Kish's size."""
    return max(counted, (total / norm) ** 2)


class WeightUnit(NamedTuple):
    """The power of two by which every fit divides its weights, and so its penalty.

    It brings the weights within 2^-60 to 2^60. There, the sums and squares of any data
    in range neither overflow nor vanish. Ordinary weights stay as they are, large ones
    stay whole, and small ones stay below one.
    """

    size: float

    @classmethod
    def of(cls, *weights: Array | DaskArray | None) -> "WeightUnit":
        """Return the unit that suits all these weights. None stands for ones."""
        largest = max(1.0 if part is None else float(part.max()) for part in weights)
        exponent = math.frexp(largest)[1]
        return cls(2.0 ** (exponent - min(max(exponent, -60), 60)))

    def weights(self, weights: Array | DaskArray | None, n_rows: int) -> Any:
        """Return the weights in this unit."""
        if self.size == 1:
            return weights
        return (np.ones(n_rows) if weights is None else weights) / self.size

    def penalty(self, alpha: Any) -> Any:
        """Return the penalty that gives the same fit under those weights."""
        if self.size == 1:
            return alpha
        with np.errstate(over="ignore"):
            return np.minimum(np.divide(alpha, self.size), 1e300)

    def restored(self, values: Any, power: float = 1.0) -> Any:
        """Undo the division, for a result that grows as this power of the weights."""
        with np.errstate(over="ignore"):
            return values * self.size**power


def weighted_quantile(values: Array, weights: Array, quantile: ArrayLike) -> Array:
    """Return NumPy's linear quantile of values repeated by weight."""
    order = np.argsort(values)
    ends = np.cumsum(weights[order])
    # Weights that sum to one are not one sample. Counts are left as they are.
    if np.any(weights % 1):
        ends *= sample_size(ends[-1], ends[-1], weight_norm(weights)) / ends[-1]
    place = np.multiply(quantile, ends[-1] - 1)
    low, high = (
        values[order[np.searchsorted(ends, rank, "right").clip(max=len(ends) - 1)]]
        for rank in (np.floor(place), np.minimum(np.ceil(place), ends[-1] - 0.5))
    )
    return low + (high - low) * (place % 1)
