"""A centred, weighted system that is known only by its products.

A sweep takes a product with A, and one with its adjoint, in one visit to the rows.
With V of shape (frequencies, n2, c) and U of shape (frequencies, n1, c), a sweep is

    U = root * (A V - level) - keep * U,  in place

It returns A* (root * U), the column sums of root * U, and the squared norms of U.
`root` holds the roots of the weights, and `level` is the mean row times V. A `mask`
(n1, c) multiplies U in the first two results, so that a column can leave rows out.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._common import (
    Array,
    Transform,
    as_double,
    energy,
    is_file_backed,
    row_blocks,
    squared,
)
from .._compile import LANES, frozen, uint64, uncounted
from .._vectors import add_row, prefetch, row_times
from ..data import (
    AnySamples,
    ChunkedRows,
    FlatTensor,
    LazySamples,
    Means,
    OperatorTensor,
    Samples,
    SparseTensor,
    Tally,
    Tensor,
    aligned_empty,
    as_flat_columns,
    channel_squares,
    count_rows,
    tube_weights,
)

# Vectors may always take this much memory, and beyond it as much as X does.
_SPARE_BYTES = 2**28


class Terms(NamedTuple):
    """What a sweep takes besides V and U. The first two are (frequencies, c)."""

    keep: Array
    level: Array
    mask: Array | None

    def at(self, k: int, rows: slice = slice(None)) -> "Terms":
        """Return those of one frequency, and of some rows."""
        mask = None if self.mask is None else self.mask[rows]
        return Terms(self.keep[k], self.level[k], mask)


Sums = tuple[Array, Array, Array]
Sweep = Callable[[Array, Array, Terms], Sums]

# A block of this many numbers is still in cache for the second product.
_CACHED = 2**18
# With more channels than this, ask for those of the next _AHEAD non-zeros early.
_CACHED_CHANNELS, _AHEAD = 2**15, 32


def _update(fitted: Array, U: Array, terms: Terms, root: Array) -> Sums:
    keep, level, mask = terms
    U *= -keep
    U += root[:, None] * (fitted - level)
    weighted = root[:, None] * (U if mask is None else mask * U)
    return weighted, np.einsum("ic->c", weighted), np.einsum("ic->c", squared(U))


def _dense_blocks(samples: Samples) -> Iterator[tuple[int, slice, Array]]:
    """Yield a frequency, a range of rows, and their matrix at that frequency."""
    A, planes = samples.A, samples.planes
    is_plain = A.shape[2] == 1 and isinstance(planes.transform.basis, str)
    for part in row_blocks(len(A), 1, max(_CACHED // A[0].size, 16)):
        block = as_double(A[part])
        if is_plain:
            yield 0, part, block[..., 0]
            continue
        for k, matrix in enumerate(planes.transform.to_matrices(block)):
            yield k, part, matrix.real.copy() if planes.width[k] == 1 else matrix.copy()


def _sweep_dense(
    blocks: Callable[[], Iterable[tuple[int, slice, Array]]],
    root: Array,
    V: Array,
    U: Array,
    terms: Terms,
) -> Sums:
    # With the few columns as rows, the BLAS is three times as fast.
    across = np.ascontiguousarray(V.swapaxes(1, 2))
    pulled, sums, squares = 0 * across, 0 * terms.level, np.zeros(terms.keep.shape)
    for k, part, a in blocks():
        view: Any = np.asarray if np.iscomplexobj(a) else np.real
        fitted = (np.ascontiguousarray(view(across[k])) @ a.T).T
        u, total, size = _update(fitted, U[k, part], terms.at(k, part), root[part])
        pulled[k] += np.ascontiguousarray(view(u).conj().T) @ a
        sums[k] += total
        squares[k] += size
    return np.ascontiguousarray(pulled.conj().swapaxes(1, 2)), sums, squares


@uncounted
def _sweep_lanes(
    starts: Array,
    indices: Array,
    values: Array,
    root: Array,
    both: Array,
    U: Array,
    table: Array,
    mask: Array | None,
) -> None:
    """Sweep LANES real columns, with V and the result side by side in `both`.

    The rows of `table` are keep, level, the sums and the squares.
    """
    fetched = 0 if len(both) > _CACHED_CHANNELS else len(indices)
    for i in range(len(root)):
        first, end, r = starts[i], starts[i + 1] if root[i] else starts[i], root[i]
        while fetched < min(end + _AHEAD, len(indices)):
            prefetch(both, (uint64(indices[fetched]), uint64(0)))
            fetched += 1
        fits = row_times(values, indices, first, end, both)
        for c in range(LANES):
            u = U[i, c] = r * (fits[c] - table[1, c]) - table[0, c] * U[i, c]
            table[2, c] += r * u if mask is None else r * u * mask[i, c]
            table[3, c] += u * u
        weighted = r * U[i, 0], r * U[i, 1], r * U[i, 2], r * U[i, 3]
        if mask is not None:
            (a, b, d, e), m = weighted, mask[i]
            weighted = a * m[0], b * m[1], d * m[2], e * m[3]
        add_row(values, indices, first, end, both, weighted)


def _in_lanes(columns: Array, part: slice) -> Array:
    """Return some columns as LANES of them, with no copy if that is what they are."""
    some = columns[:, part]
    if some.shape[1] == LANES:
        return np.ascontiguousarray(some)
    padded = np.zeros((len(some), LANES))
    padded[:, : some.shape[1]] = some
    return padded


def _sweep_sparse(
    samples: Samples, root: Array, V: Array, U: Array, terms: Terms
) -> Sums:
    """Sweep a real sparse matrix. A complex column counts as two real ones."""
    matrix, dtype, copies = samples.A.matrix, U.dtype, U.itemsize // 8
    V, U = V.astype(dtype, order="C", copy=False).view(float), U.view(float)
    keep, level, mask = terms
    table = np.zeros((4, V.shape[1]))
    table[0], table[1] = keep.repeat(copies), level.astype(dtype).view(float)
    arrays = [frozen(a) for a in (matrix.indptr, matrix.indices, matrix.data, root)]

    def sweep(part: slice) -> Array:
        u = _in_lanes(U, part)
        own = _in_lanes(table, part)
        width = part.stop - part.start
        both = aligned_empty((2 * LANES * len(V),)).reshape(len(V), -1)
        both[...] = 0
        both[:, :width] = V[:, part]
        kept = None if mask is None else _in_lanes(mask.repeat(copies, axis=1), part)
        _sweep_lanes(*arrays, both, u, own, kept)
        U[:, part], table[:, part] = u[:, :width], own[:, :width]
        return both[:, LANES : LANES + width]

    parts = samples.threads.each(sweep, row_blocks(V.shape[1], 1, LANES))
    W = np.hstack(parts) if len(parts) > 1 else np.ascontiguousarray(parts[0])
    return W.view(dtype), table[2].view(dtype), table[3].reshape(-1, copies).sum(axis=1)


def _sweep_by_products(
    A: FlatTensor, root: Array, V: Array, U: Array, terms: Terms
) -> Sums:
    weighted, sums, squares = _update(A.times(V), U, terms, root)
    return A.adjoint_times(weighted), sums, squares


def _sweep_flat(
    sweep: Sweep, tubes: list[Array], V: Array, U: Array, terms: Terms
) -> Sums:
    """Take each frequency through the flat matrix, which is never transformed."""
    if len(tubes) == 1 and tubes[0] == 1:
        W, sums, squares = sweep(V[0], U[0], terms.at(0))
        return W[None], sums[None], squares[None]
    W, sums, squares = 0 * V, 0 * terms.level, np.zeros(terms.keep.shape)
    for k, weights in enumerate(tubes):
        flat = as_flat_columns(V[k], weights)
        pulled, sums[k], squares[k] = sweep(flat, U[k], terms.at(k))
        by_slice = pulled.reshape(-1, len(weights), V.shape[2])
        W[k] = np.einsum("jtc,t->jc", by_slice, weights[:, 0].conj())
    return W, sums, squares


def sweep_of(samples: Samples, is_repeated: bool = True) -> Sweep:
    """Return the sweep that suits these rows."""
    A, root = samples.A, np.sqrt(samples.weights_of(np.arange(samples.n1)))
    if isinstance(A, FlatTensor):
        sweep = partial(_sweep_by_products, A, root)
        if isinstance(A, SparseTensor) and A.dtype.kind != "c":
            sweep = partial(_sweep_sparse, samples, root)
        return partial(_sweep_flat, sweep, tube_weights(samples.planes.transform))
    if is_repeated and A.shape[2] > 1 and not is_file_backed(A):
        transformed = list(_dense_blocks(samples))
        return partial(_sweep_dense, lambda: transformed, root)
    return partial(_sweep_dense, partial(_dense_blocks, samples), root)


class Products(NamedTuple):
    """The rows of A and B, with their means removed and times their weights' roots."""

    raw_sweep: Sweep
    transform: Transform
    targets: Array  # (frequencies, n1, n4)
    root: Array
    is_evidence: Array  # Which rows have a weight and are not empty.
    mean_row: Array  # (frequencies, 1, n2)
    means: Means | None
    tally: Tally
    round_off: float
    channels: Array | None  # Their squared norms, which an operator does not reveal.
    spare_bytes: int
    samples: Samples | None  # The rows, unless they are on Dask.

    @property
    def total_weight(self) -> float:
        """Return the weight of all rows."""
        return self.tally.weight

    @property
    def n4(self) -> int:
        """Return the number of targets."""
        return self.targets.shape[2]

    @property
    def n_rows(self) -> int:
        """Return the number of rows that have a weight."""
        return self.tally.rows

    @property
    def n2(self) -> int:
        """Return the number of channels."""
        return self.mean_row.shape[2]

    @property
    def precision(self) -> float:
        """Return the relative size below which a product means nothing."""
        return self.round_off / 20

    def zeros(self, n_columns: int, n_rows: int | None = None) -> Array:
        """Return columns of zeros, by default with a row for each channel."""
        shape = len(self.targets), n_rows or self.n2, n_columns
        return np.zeros(shape, self.targets.dtype)

    def sweep(
        self, V: Array, U: Array, keep: Array | float = 1.0, mask: Array | None = None
    ) -> tuple[Array, Array]:
        """Set U to A V - keep * U, in place. Return A* U and the squared norms of U."""
        level = (self.mean_row @ V)[:, 0]
        keep = np.zeros(level.shape) + keep
        W, sums, squares = self.raw_sweep(V, U, Terms(keep, level, mask))
        if self.means is not None:
            for c in range(W.shape[2]):  # Faster than broadcasting over a few columns.
                W[..., c] -= sums[:, c, None] * self.mean_row[:, 0].conj()
        return W, squares

    def gradient(
        self, x: Array, targets: Array | None = None, mask: Array | None = None
    ) -> tuple[Array, Array]:
        """Return A* (A x - targets) and A x - targets. The targets are B by default.

        The first result leaves out the rows at which a `mask` (n1, columns) is zero.
        """
        missed = (self.targets if targets is None else targets).copy()
        return self.sweep(_like(x, self.transform), missed, 1.0, mask)[0], missed

    def squares_of(self, missed: Array) -> Array:
        """Return the squared residuals (frequencies, targets), given A x - B."""
        return energy(missed, axis=1)

    def squared_residual(self, x: Array) -> Array:
        """Return the squared residuals (frequencies, targets), for x."""
        return self.squares_of(self.gradient(x)[1])

    def target_squares(self) -> Array:
        """Return the squared norms (frequencies, targets) of B."""
        return self.squares_of(self.targets)

    def less(self, x: Array) -> "Products":
        """Return the system whose targets are what x leaves of B."""
        return self._replace(targets=-self.gradient(x)[1])

    def with_channels(self, kept: Array) -> "Products":
        """Return the system of these channels alone, for products only."""
        rows = self.samples
        if rows is None or not _can_copy(rows.A, len(kept), self.spare_bytes):
            sweep: Sweep = partial(_sweep_padded, self.raw_sweep, self.n2, kept)
        else:
            A = _copy_channels(rows.A, kept)
            sweep = sweep_of(
                Samples(A, rows.B, rows.planes, rows.threads, rows.weights)
            )
        return self._replace(
            raw_sweep=sweep, mean_row=self.mean_row[..., kept], samples=None
        )


def _can_copy(A: Tensor, n_channels: int, spare_bytes: int) -> bool:
    is_small = A.nbytes * n_channels <= spare_bytes * A.shape[1]
    return is_small and not isinstance(A, OperatorTensor)


def _copy_channels(A: Tensor, kept: Array) -> Tensor:
    if not isinstance(A, SparseTensor):
        return np.take(A, kept, axis=1)
    n3 = A.shape[2]
    return SparseTensor(A.matrix[:, (n3 * kept[:, None] + np.arange(n3)).ravel()], n3)


def _sweep_padded(
    sweep: Sweep, n2: int, kept: Array, V: Array, U: Array, terms: Terms
) -> Sums:
    padded = np.zeros((len(V), n2, V.shape[2]), V.dtype)
    padded[:, kept] = V
    W, sums, squares = sweep(padded, U, terms)
    return W[:, kept], sums, squares


def _like(matrices: Array, transform: Transform) -> Array:
    return np.ascontiguousarray(transform.real_if_all(matrices))


def _describe(samples: Samples) -> tuple[Any, ...]:
    """Return the fields of `Products` that a pass over some rows gives."""
    A, transform = samples.A, samples.planes.transform
    samples.check_values()
    root = np.sqrt(samples.weights_of(np.arange(samples.n1)))
    A_mean, B_mean = samples.means or (None, 0.0)
    targets = transform.to_matrices(root[:, None, None] * (samples.B - B_mean))
    channels = None
    if not isinstance(A, OperatorTensor):
        channels = channel_squares(A, samples.weights, A_mean)
    tally, is_empty = count_rows(samples, samples.is_part)
    return _like(targets, transform), root, (root > 0) & ~is_empty, tally, channels


def _assemble(
    rows: Samples | ChunkedRows, sweep: Sweep, parts: Any, spare_bytes: int
) -> Products:
    transform = rows.planes.transform
    targets, root, is_evidence, tally, channels = parts
    mean = rows.means.A if rows.means else np.zeros((rows.n2, transform.n3))
    mean_row = _like(transform.to_matrices(mean[None]), transform)
    return Products(
        raw_sweep=sweep,
        transform=transform,
        targets=targets,
        root=root,
        is_evidence=is_evidence,
        mean_row=mean_row,
        means=rows.means,
        tally=tally,
        round_off=rows.round_off,
        channels=channels,
        spare_bytes=max(spare_bytes, _SPARE_BYTES),
        samples=rows if isinstance(rows, Samples) else None,
    )


def _sweep_chunk(
    samples: Samples, V: Array, keep: Array, level: Array, U: Array, mask: Array | None
) -> tuple[Any, ...]:
    U = U.copy()  # Arrays that crossed the network may be read-only.
    return [U], *sweep_of(samples, is_repeated=False)(V, U, Terms(keep, level, mask))


def _sweep_chunks(
    add_up: Callable[..., Any], cuts: Array, V: Array, U: Array, terms: Terms
) -> Sums:
    keep, level, mask = terms
    masks = [None] * (len(cuts) + 1) if mask is None else np.split(mask, cuts)
    parts, *sums = add_up(
        _sweep_chunk, (V, keep, level), np.split(U, cuts, axis=1), masks
    )
    np.concatenate(parts, axis=1, out=U)
    return tuple(sums)


def _products_of_chunks(rows: ChunkedRows) -> Products:
    """Return the products of Dask arrays. Each sweep is one task for each chunk."""
    targets, roots, masks, tallies, channels = zip(*rows.visit(_describe), strict=True)
    tally = tallies[0]
    for other in tallies[1:]:
        tally = tally.plus(other, rows.n2)
    parts = (
        np.concatenate(targets, axis=1),
        np.concatenate(roots),
        np.concatenate(masks),
        tally,
        np.sum(channels, axis=0),
    )
    cuts = np.cumsum(list(map(len, roots)))[:-1]
    return _assemble(rows, partial(_sweep_chunks, rows.add_up, cuts), parts, 0)


def products_of(samples: AnySamples) -> Products:
    """Return the products of the rows, wherever they are held, and check the values."""
    if isinstance(samples, LazySamples):
        return _products_of_chunks(ChunkedRows(samples))
    parts = _describe(samples)
    held = 0 if is_file_backed(samples.A) else samples.A.nbytes
    return _assemble(samples, sweep_of(samples), parts, held)
