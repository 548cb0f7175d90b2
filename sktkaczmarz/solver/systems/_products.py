"""A centred, weighted system that is known only by its products."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._common import Array, Transform, energy, is_file_backed
from ..data import (
    ChunkedRows,
    Means,
    OperatorTensor,
    Samples,
    SparseTensor,
    Tensor,
    channel_squares,
)
from ._sweeps import Sums, Sweep, Terms, sweep_of
from ._tally import Tally, count_rows

# Vectors may always take this much memory, and beyond it as much as X does.
_SPARE_BYTES = 2**28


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


def products_of(samples: Samples) -> Products:
    """Return the products of rows that this process holds, and check their values."""
    parts = _describe(samples)
    held = 0 if is_file_backed(samples.A) else samples.A.nbytes
    return _assemble(samples, sweep_of(samples), parts, held)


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


def products_of_chunks(rows: ChunkedRows) -> Products:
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
