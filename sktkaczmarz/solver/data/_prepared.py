"""Rows made ready for row steps: centred, transformed, and with their energies."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._common import Array, Threads, as_double, is_file_backed, row_blocks
from ._flat import SparseTensor
from ._planes import Planes, aligned_empty
from ._samples import Samples, Tally, count_rows
from ._scan import channel_squares, check_if_suspect, squared_row_norms

# Limits on the memory for transformed rows.
_ALWAYS_KEPT_BYTES = 2**21

_LEAST_BLOCK_BYTES, _MOST_BLOCK_BYTES = 2**21, 2**24


class Rows(NamedTuple):
    """Transformed rows: step s uses `planes[at[s]]`."""

    planes: Array
    at: Array
    support: Array | None = None  # Where each row starts and ends, if it is banded.

    def gathered(self) -> Array:
        """Return the planes of each step, with no copy if they lie in order."""
        first, last = self.at[0], self.at[-1]
        if last - first == len(self.at) - 1 and np.all(self.at[1:] > self.at[:-1]):
            return self.planes[first : last + 1]
        return self.planes[self.at]


class TransformedRows:
    """The centred rows of a tensor as planes.

    Transforming every row can cost more than a solve that touches few of them, so
    rows are transformed as they are asked for until `keep` is called. A file or
    a sparse matrix is never kept, unless it is tiny.
    """

    dtype: type = np.float64

    def __init__(
        self, tensor: Array, mean: Array | None, planes: Planes, threads: Threads
    ) -> None:
        self.tensor, self.mean, self.planes = tensor, mean, planes
        self.threads = threads
        self.row_size = planes.count * tensor.shape[1]
        self.span = tensor.shape[1]  # The mean width of a row's non-zero part.
        self.kept: Array | None = None
        self._buffer = np.empty((0, planes.count, tensor.shape[1]))
        self._support: Array | None = None
        self.n_bytes = len(tensor) * self.row_size * np.dtype(self.dtype).itemsize
        self._is_own_spectrum = (
            planes.is_plain
            and isinstance(tensor, np.ndarray)
            and mean is None
            and tensor.dtype == self.dtype
            and tensor.flags.c_contiguous
            and tensor.flags.aligned
        )
        if self._is_own_spectrum or self.n_bytes <= _ALWAYS_KEPT_BYTES:
            self._keep_all()

    def keep(self) -> None:
        """Transform all rows now, for a solve that will come back to them."""
        is_array = isinstance(self.tensor, np.ndarray)
        if self.kept is None and is_array and not is_file_backed(self.tensor):
            self._keep_all()

    def _keep_all(self) -> None:
        n1, n = self.tensor.shape[:2]
        if self._is_own_spectrum:
            self.kept = self.tensor.reshape(n1, 1, n)
        else:
            self._buffer = self._buffer[:0].copy()
            self.kept = self._transform(
                np.arange(n1), aligned_empty((n1, self.planes.count, n), self.dtype)
            )

    def fetch(self, rows: Array) -> Rows:
        """Return these rows. The planes are valid until the next call."""
        if self.kept is not None:
            return Rows(self.kept, rows, self._support)
        if len(self._buffer) < len(rows):
            shape = (len(rows), *self._buffer.shape[1:])
            self._buffer = aligned_empty(shape, self.dtype)
        planes = self._transform(rows, self._buffer[: len(rows)])
        return Rows(planes, np.arange(len(rows)))

    def _transform(self, rows: Array, out: Array) -> Array:
        for block in row_blocks(len(rows), self.row_size, 2**21):
            wanted, planes = rows[block], out[block]
            energy = np.empty(planes.shape[:2])
            parts = row_blocks(len(wanted), self.row_size)
            self.threads.each(partial(self._fill, wanted, planes, energy), parts)
            self._inspect(wanted, block, planes, energy)
        return out

    def _fill(self, rows: Array, out: Array, energy: Array, part: slice) -> None:
        rows, out, energy = rows[part], out[part], energy[part]
        block = self.tensor[rows]
        self.planes.split(block if self.mean is None else block - self.mean, out)
        np.einsum("ipj,ipj->ip", out, out, out=energy, dtype=np.float64)

    def _inspect(self, rows: Array, part: slice, planes: Array, energy: Array) -> None:
        """Look at freshly transformed rows, given the energy of each plane."""


class OperatorRows(TransformedRows):
    """The rows of A, with their energy at each frequency.

    Energy that is round-off relative to its row is set to exactly zero, so that
    every later piece can treat an empty frequency as empty.
    """

    def __init__(
        self,
        tensor: Array,
        mean: Array | None,
        norms: Array,
        planes: Planes,
        threads: Threads,
    ) -> None:
        is_single = tensor.dtype.type in (np.float32, np.complex64)
        self.dtype = np.float32 if is_single else np.float64
        self._norms = norms
        self._mean_norm = 0.0 if mean is None else float(np.vdot(mean, mean).real)
        self._empty_share = planes.transform.empty_share(tensor.dtype)
        self._energy = np.empty((0, planes.n_freq))
        super().__init__(tensor, mean, planes, threads)

    def energy(self, fetched: Rows) -> Array:
        """Return the energy (steps, frequencies) of the rows just fetched."""
        return self._energy.take(fetched.at, axis=0)

    def without_round_off(
        self, energy: Array, rows: Array | slice = slice(None)
    ) -> Array:
        """Set to zero, in place, the energies of these rows that are round-off."""
        floor = self._empty_share * (self._norms[rows] + self._mean_norm)
        energy[energy <= floor[:, None]] = 0
        return energy

    def _keep_all(self) -> None:
        super()._keep_all()
        assert self.kept is not None
        if self._is_own_spectrum:
            self._energy = self._norms[:, None]
        n2 = self.kept.shape[2]
        if n2 >= 64 and not self.kept[len(self.kept) // 2, :, [0, -1]].any():
            self._support = self._find_support(self.kept)
            self.span = int(np.diff(self._support).mean()) + 1

    def _find_support(self, planes: Array) -> Array:
        """Return where each row starts and ends, so that a band costs its width."""
        support = np.empty((len(planes), 2), np.int64)
        for part in row_blocks(len(planes), self.row_size):
            used: Any = planes[part].any(axis=1)
            support[part, 0] = used.argmax(axis=1)
            support[part, 1] = used.shape[1] - used[:, ::-1].argmax(axis=1)
        return support

    def _transform(self, rows: Array, out: Array) -> Array:
        self._energy = np.empty((len(rows), self.planes.n_freq))
        return super()._transform(rows, out)

    def _inspect(self, rows: Array, part: slice, planes: Array, energy: Array) -> None:
        energy = self.without_round_off(self.planes.gather(energy), rows)
        if not energy.all():
            planes[(energy == 0)[:, self.planes.frequency]] = 0
        self._energy[part] = energy


class Survey(NamedTuple):
    """By frequency: the mean row energy, and the largest share of one row's norm."""

    mean_energy: Array
    peak_share: Array


class PreparedRows:
    """The rows of a system in memory, in a file or in a sparse matrix.

    For a real sparse matrix with one slice, `sparse` holds it, the mean that is still
    to be removed from it, and the rows' energies.
    """

    def __init__(self, samples: Samples) -> None:
        self.samples, self.planes, self.means = samples, samples.planes, samples.means
        self.n2, self.n4, self.n_rows = samples.n2, samples.n4, samples.n_rows
        self.total_weight, self.round_off = samples.total_weight, samples.round_off
        self.transform = self.planes.transform
        A, B, names, threads = samples.A, samples.B, samples.names, samples.threads
        A_mean, B_mean = self.means or (None, None)
        rows, mean = A, A_mean
        if isinstance(A, SparseTensor) and A_mean is not None:
            rows, mean = A.without_offsets(A_mean)
        self.norms = squared_row_norms(rows, mean, threads)
        with np.errstate(over="ignore", invalid="ignore"):
            self.target_sizes = channel_squares(B, samples.weights, B_mean)
        check_if_suspect(A, names[0], self.norms.max(), samples.is_part)
        check_if_suspect(B, names[1], self.target_sizes.sum(), samples.is_part)
        self._operator = OperatorRows(A, A_mean, self.norms, self.planes, threads)
        self._targets = TransformedRows(B, B_mean, self.planes, threads)
        self._survey: Survey | None = None
        self._rows_served = 0
        self.sparse: tuple[scipy.sparse.csr_array, Array | None, Array] | None = None
        if isinstance(A, SparseTensor) and self.planes.is_plain:
            energy = self._operator.without_round_off(self.norms[:, None].copy())
            self.sparse = rows.matrix, None if mean is None else mean.ravel(), energy
            total = samples.weights_of(np.arange(len(A))) @ energy
            self._survey = Survey(total / self.total_weight, np.sign(total))

    def count(self) -> Tally:
        """Return how much evidence the rows hold. This takes a pass."""
        return count_rows(self.samples, self.samples.is_part)[0]

    @property
    def span(self) -> int:
        """Return how many channels a step touches, on average."""
        if self.sparse is None:
            return self._operator.span
        return self.sparse[0].nnz // self.samples.n1 + 1

    def expect(self, n_rows: int) -> None:
        """Keep the transformed rows if that many are about to be asked for."""
        if n_rows >= self.samples.n1:
            self._operator.keep()
            if self._targets.n_bytes <= max(self.samples.A.nbytes // 5, 2**23):
                self._targets.keep()

    def most_rows(self) -> int:
        """Return how many rows to fetch at a time, in a small share of A's memory."""
        per_row = 8 * (4 + 3 * self.planes.n_freq)
        for side in (self._operator, self._targets):
            per_row += 8 * side.row_size * (side.kept is None)
        n_bytes = np.clip(
            self.samples.A.nbytes // 32, _LEAST_BLOCK_BYTES, _MOST_BLOCK_BYTES
        )
        return max(1, int(n_bytes) // per_row)

    def operator_rows(self, rows: Array) -> tuple[Rows, Array]:
        """Return these rows of A, and their energies."""
        self._rows_served += len(rows)
        # A solve that has run this long will probably run as long again.
        self.expect(self._rows_served // 6)
        fetched = self._operator.fetch(rows)
        return fetched, self._operator.energy(fetched)

    def target_rows(self, rows: Array) -> Rows:
        """Return these rows of B."""
        return self._targets.fetch(rows)

    def _pass(self, limit: int) -> Iterator[tuple[Array, Rows, Array]]:
        """Yield all used rows in blocks. The first pass takes the survey as it goes."""
        energy_sum, peak = np.zeros((2, self.planes.n_freq))
        used = self.samples.used_rows()
        for part in row_blocks(self.n_rows, 1, limit):
            rows = used[part]
            A, energy = self.operator_rows(rows)
            weights = self.samples.weights_of(rows)
            if self._survey is None:
                energy_sum += np.einsum("i,ik->k", weights, energy)
                norms = self.norms[rows, None]
                share = energy / np.where(norms > 0, norms, 1)
                peak = np.maximum(peak, share.max(axis=0))
            yield rows, A, weights
        if self._survey is None:
            self._survey = Survey(energy_sum / self.total_weight, peak)

    def survey(self) -> Survey:
        """Return the energy statistics of A."""
        if self._survey is None:
            for _ in self._pass(self.most_rows()):
                pass
        assert self._survey is not None
        return self._survey

    def _products(
        self, x: Array
    ) -> Iterator[tuple[Array, Array, Array, Callable[..., None]]]:
        """Yield rows, their weights, A x by plane, and a function for A* r."""
        planes = self.planes
        if self.sparse is not None:
            matrix, mean, _ = self.sparse
            centre = np.zeros(self.n2) if mean is None else mean
            rows = np.arange(self.samples.n1)
            fitted = matrix @ x[:, 0].T - x[:, 0] @ centre

            def pull_sparse(r: Array, out: Array) -> None:
                out[:, 0] += (matrix.T @ r[0] - np.outer(centre, r[0].sum(axis=0))).T

            yield rows, self.samples.weights_of(rows), fitted[None], pull_sparse
            return
        limit = max(2**17 // (planes.count * max(self.span, len(x))), 128)
        for rows, A, weights in self._pass(limit):
            span = slice(None)
            if A.support is not None:
                span = slice(A.support[A.at, 0].min(), A.support[A.at, 1].max())
            a = as_double(A.gathered()[..., span]).swapaxes(0, 1)

            def pull(r: Array, out: Array, a: Array = a, span: slice = span) -> None:
                pulled = planes.multiply(a.swapaxes(1, 2), r, conjugate=True)
                out[..., span] += pulled.transpose(2, 0, 1)

            yield (
                rows,
                weights,
                planes.multiply(a, x[..., span].transpose(1, 2, 0)),
                pull,
            )

    def adjoint_times(self, values: Array) -> Array:
        """Return A* values as an iterate, for values (rows, planes, targets)."""
        out = self.planes.zeros(values.shape[2], self.n2)
        for rows, _, _, pull in self._products(out[:0]):
            pull(values[rows].swapaxes(0, 1), out)
        return out

    def evaluate(
        self, x: Array, with_gradient: bool = True, residuals: Array | None = None
    ) -> tuple[Array, Array]:
        """Return squared residuals (columns, frequencies), and A* (B - A x).

        x may stack several iterates. Weighted residuals go to `residuals`, if given.
        """
        squares = np.zeros((self.planes.count, len(x)))
        gradient = self.planes.zeros(len(x) if with_gradient else 0, self.n2)
        for rows, weights, fitted, pull in self._products(x):
            B = self.target_rows(rows).gathered().swapaxes(0, 1)
            r = np.tile(B, len(x) // self.n4) - fitted
            weighted = weights[:, None] * r
            squares += np.einsum("pij,pij->pj", weighted, r)
            if with_gradient:
                pull(weighted, gradient)
            if residuals is not None:
                residuals[rows] = weighted.swapaxes(0, 1)
        return self.planes.gather(squares.T), gradient
