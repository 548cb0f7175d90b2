"""From rows, wherever they are held, to their factor or their products."""

from functools import partial, reduce
from typing import Any

import numpy as np

from ..._common import NO_WEIGHT, Array, Threads, Transform, row_blocks
from ..sources import (
    Chunk,
    ChunkedRows,
    Planes,
    Products,
    Samples,
    combine,
    count_rows,
    products_of,
    products_of_chunks,
    visit_once,
)
from ._cost import can_factor
from ._factor import Factor, merge, with_rows
from ._gram import by_gram

# Below this many numbers, QR takes no longer than the squares and their checks.
_TINY = 2**12


def _without_mean_row(rows: Array, root: Array) -> Array:
    """Reflect away the one direction that centring has emptied."""
    unit = root / np.linalg.norm(root)
    return rows[:, 1:] - (unit[1:] / (1 + unit[0]))[:, None] * rows[:, :1]


def factor_samples(samples: Samples) -> Factor:
    """Return the factor of rows in memory or in a file, and check their values."""
    n_freq, n2, n4 = samples.planes.n_freq, samples.n2, samples.n4
    factor = Factor(
        np.empty((n_freq, 0, n2)),
        np.empty((n_freq, 0, n4)),
        np.zeros((n_freq, n4)),
        samples.means,
        count_rows(samples)[0],
        samples.round_off,
    )
    is_tall = samples.n_rows - samples.has_own_means > n2
    if is_tall and samples.A.size > _TINY and (parts := by_gram(samples)):
        return factor._replace(R=parts[0], Z=parts[1], rest=parts[2])
    samples.check_values()
    used = samples.used_rows()
    if not is_tall:
        A, B = samples.slices(slice(None) if samples.weights is None else used)
        if samples.has_own_means:
            root = np.sqrt(samples.weights_of(used))
            A, B = _without_mean_row(A, root), _without_mean_row(B, root)
        return with_rows(factor, A, B)
    row_size = samples.planes.count * (n2 + n4)
    for part in row_blocks(len(used), 1, max(n2 // 2, 2**16 // row_size, 32)):
        factor = with_rows(factor, *samples.slices(used[part]))
    return factor


def _factor_chunk(planes: Planes, centre: bool, chunk: Chunk) -> Factor | None:
    if chunk.is_empty:
        return None
    return factor_samples(chunk.samples(planes, Threads(), centre))


def _merge_all(transform: Transform, *parts: Factor | None) -> Factor | None:
    present = [part for part in parts if part is not None]
    return reduce(partial(merge, transform), present) if present else None


def factor_chunks(A: Any, B: Any, weights: Any, planes: Planes, centre: bool) -> Factor:
    """Return the factor of Dask arrays, reading each chunk once."""
    tasks = visit_once(partial(_factor_chunk, planes, centre), A, B, weights)
    factor = combine(tasks, partial(_merge_all, planes.transform))
    if factor is None:
        raise ValueError(NO_WEIGHT)
    for complaint in factor.faint_sides():
        raise ValueError(complaint)
    return factor


def exact_system(samples: Samples) -> Factor | Products:
    """Return the factor wherever there can be one, since it has no sampling error."""
    if can_factor(samples.A, samples.n_rows, samples.planes):
        return factor_samples(samples)
    return products_of(samples)


def chunked_system(rows: ChunkedRows) -> Factor | Products:
    """Do the same for Dask arrays."""
    if can_factor(rows.A, len(rows.A), rows.planes):
        centre = rows.means is not None
        return factor_chunks(rows.A, rows.B, rows.weights, rows.planes, centre)
    return products_of_chunks(rows)
