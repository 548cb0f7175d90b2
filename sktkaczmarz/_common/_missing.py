"""Tables with gaps, whose rows or columns are taken together if they are alike."""

from collections.abc import Callable

import numpy as np

from ._arguments import Array


def equal_rows(rows: Array) -> Array:
    """Number the distinct rows of an array in the order in which they first appear."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])


def mean_score(
    metric: Callable[..., float],
    observed: Array,
    predicted: Array,
    weights: Array | None,
) -> float:
    """Average a metric over the columns, each on the rows in which it is not NaN."""
    shares = None if weights is None else weights / (weights.max() or 1)

    def score(rows: Array | slice, columns: Array | slice) -> float:
        options = {} if shares is None else {"sample_weight": shares[rows]}
        pair = (side[:, columns][rows] for side in (observed, predicted))
        return float(metric(*pair, **options))

    if (is_known := ~np.isnan(observed)).all():
        return score(slice(None), slice(None))
    is_known &= True if shares is None else shares[:, None] > 0
    kinds, scores, sizes = equal_rows(is_known.T), [], []
    for columns in np.unique(kinds)[:, None] == kinds:
        if (rows := is_known[:, columns.argmax()]).sum() > 1:
            scores.append(score(rows, columns))
            sizes.append(columns.sum())
    if not scores:
        raise ValueError(
            "y has no position with two values, so its score is not defined. Score "
            "more samples."
        )
    return float(np.average(scores, weights=sizes))
