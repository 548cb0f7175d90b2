"""The prepared system: centred, weighted rows and the sums taken over them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra._checks import Array
from ..algebra._slices import least_squares
from ._dispatch import NO_SLACK, NO_TARGETS, Dispatcher, Slack, step_cost
from ._factor import Factor, squeeze
from ._planes import Planes
from ._scan import squared_row_norms, weighted_mean
from ._spectrum import OperatorSpectrum, Rows, Spectrum, aligned_empty
from ._threads import Threads, row_blocks

# One block of steps ends within about 50 ms, which keeps Ctrl-C responsive.
_BLOCK_WORK = 400_000_000
_LEAST_BLOCK_BYTES, _MOST_BLOCK_BYTES = 2**21, 2**24


class Means(NamedTuple):
    """The mean rows of A and B, which an intercept removes."""

    A: Array
    B: Array


class Evaluation(NamedTuple):
    """Squared residuals (columns, frequencies) and the gradient A* (B - A x)."""

    squares: Array
    gradient: Array


class Survey(NamedTuple):
    """By frequency: the mean row energy, and the largest share of one row's norm."""

    mean_energy: Array
    peak_share: Array


class System(ABC):
    """What the automatic solver needs to know of rows, wherever they are held."""

    planes: Planes
    means: Means | None
    n2: int
    n4: int
    n_rows: int  # Rows with a positive weight.
    total_weight: float
    target_energy: float  # Weighted squared norm of the centred B.
    round_off: float  # Relative size below which an entry of A means nothing.

    @property
    def free_rows(self) -> int:
        """Return the rows left once the intercept has taken one."""
        return self.n_rows - (self.means is not None)

    @property
    def free_weight(self) -> float:
        """Return the total weight of the free rows."""
        return self.total_weight * self.free_rows / self.n_rows

    @property
    def is_wide(self) -> bool:
        """Tell whether there are no rows to spare, so that any y can be fitted."""
        return self.free_rows <= self.n2

    @property
    def size(self) -> int:
        """Return the count of numbers that a full pass over A reads."""
        return self.n_rows * self.n2 * self.planes.count

    def norm(self, squares: Array) -> float:
        """Turn squared sums (columns, frequencies) into the targets' Frobenius norm."""
        total = squares[: self.n4].sum(axis=0) @ self.planes.transform.parseval
        return float(np.sqrt(max(total, 0.0)))

    def zeros(self, n_columns: int) -> Array:
        """Return an iterate of zeros."""
        iterate = aligned_empty((n_columns, self.planes.count, self.n2))
        iterate[...] = 0
        return iterate

    def model(self, x: Array, dtype: Any = None) -> tuple[Array, Array]:
        """Return the coefficients and the intercept that an iterate stands for."""
        transform = self.planes.transform
        with np.errstate(over="ignore", invalid="ignore"):
            coef = self.planes.to_coef(x[: self.n4])
            coef = coef.astype(dtype or coef.dtype, copy=False)
            intercept = np.zeros(coef.shape[1:], coef.dtype)
            if self.means is not None:
                # Use the rounded coefficients: a large mean magnifies their rounding.
                slices = transform.to_slices(self.means.A[None]) @ transform.to_slices(
                    coef.astype(np.float64)
                )
                intercept[...] = self.means.B - transform.from_slices(slices)[0]
        if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
            raise ValueError(
                f"The coefficients overflow {coef.dtype}. Rescale the data, or convert "
                "it to float64."
            )
        return coef, intercept

    def least_squares(self) -> Array:
        """Return the direct solution. It serves as a reference, never as an answer."""
        R, Z, _, _ = self.factor()
        transform = self.planes.transform
        # Rounding in storage and in centring must not count as rank.
        noise = (
            self.round_off / 2 * np.linalg.norm(R, axis=(1, 2)).max()
            if self.round_off > 1e-10
            else 0.0
        )
        if self.means is not None:
            noise += (
                1e-15
                * np.sqrt(self.total_weight * transform.n3)
                * np.linalg.norm(self.means.A)
            )
        size = max(self.n_rows, self.n2, transform.n3)
        return transform.from_slices(least_squares(R, Z, 0.0, size, noise))

    @abstractmethod
    def evaluate(
        self, x: Array, active: Array | None = None, ignore_targets: bool = False
    ) -> Evaluation:
        """Make a full pass at x. Frequencies that are not active come back as zero."""

    @abstractmethod
    def survey(self) -> Survey:
        """Return the energy statistics of A."""

    @abstractmethod
    def factor(self, at_most: int | None = None) -> Factor:
        """Squeeze all rows, or a sample of about `at_most` of them."""


class LocalSystem(System):
    """A system whose rows are in memory or in a memory-mapped file."""

    def __init__(
        self,
        A: Array,
        B: Array,
        planes: Planes,
        threads: Threads,
        weights: Array | None = None,
        centre: bool | Means | None = None,
        names: tuple[str, str] = ("A", "B"),
    ) -> None:
        self.A, self.B, self.planes, self.threads = A, B, planes, threads
        self.weights, self.names = weights, names
        self.n1, self.n2, self.n4 = len(A), A.shape[1], B.shape[1]
        self.used_rows = None if weights is None else np.flatnonzero(weights)
        self.n_rows = self.n1 if self.used_rows is None else len(self.used_rows)
        self.total_weight = float(self.n1 if weights is None else weights.sum())
        if centre is True:
            centre = Means(
                weighted_mean(A, weights, names[0]), weighted_mean(B, weights, names[1])
            )
        self.means = centre or None
        A_mean, B_mean = self.means or (None, None)
        self.norms = squared_row_norms(A, A_mean, names[0], threads)
        self.target_energy = self.total(squared_row_norms(B, B_mean, names[1], threads))
        self.operator = OperatorSpectrum(A, A_mean, self.norms, planes, threads)
        self.round_off = self.operator.round_off
        self._targets = Spectrum(B, B_mean, planes, threads)
        self._extra_targets: Array | None = None
        self._survey: Survey | None = None
        self._rows_served = 0

    def reweighted(
        self, weights: Array | None, centre: bool | Means | None
    ) -> "LocalSystem":
        """Return the system of the same rows under other weights."""
        return LocalSystem(
            self.A, self.B, self.planes, self.threads, weights, centre, self.names
        )

    def with_extra_targets(self, columns: Array) -> "LocalSystem":
        """Return a view whose B has more columns, real and equal at all frequencies."""
        view = copy.copy(self)
        view._extra_targets = np.zeros((self.n1, self.planes.count, columns.shape[1]))
        view._extra_targets[:, self.planes.first] = columns[:, None]
        return view

    def total(self, values: Array) -> float:
        """Return the weighted sum of one value for each row."""
        return float(np.sum(values if self.weights is None else self.weights * values))

    def weights_of(self, rows: Array) -> Array:
        """Return the weights of these rows."""
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    def weights_in(self, mask: Array) -> Array:
        """Return the weights with those outside the mask set to zero."""
        return mask * (1.0 if self.weights is None else self.weights)

    def all_rows(self) -> Array:
        """Return the indices of the rows with a positive weight."""
        return np.arange(self.n1) if self.used_rows is None else self.used_rows

    def expect(self, n_rows: int) -> None:
        """Keep the transformed rows if that many are about to be asked for."""
        if n_rows >= self.n1:
            self.operator.keep()
            if self._targets.n_bytes <= max(self.A.nbytes // 5, 2**23):
                self._targets.keep()

    def dispatcher(self, x: Array, active: Array | None = None) -> Dispatcher:
        """Return what runs the kernel on iterates shaped like x."""
        return Dispatcher(
            self.planes, x.shape, self.threads, self.operator.span, active
        )

    def block_limit(self, n_columns: int, is_dense: bool = False) -> int:
        """Return the most steps for one call. Dense steps touch every channel."""
        per_step = 8 * (4 + 3 * self.planes.n_freq)
        for spectrum in (self.operator, self._targets):
            per_step += 8 * spectrum.row_size * (spectrum.kept is None)
        span = self.n2 if is_dense else self.operator.span
        by_work = _BLOCK_WORK // step_cost(self.planes, span, n_columns)
        n_bytes = min(max(self.A.nbytes // 32, _LEAST_BLOCK_BYTES), _MOST_BLOCK_BYTES)
        return max(1, min(n_bytes // per_step, by_work))

    def operator_rows(self, rows: Array) -> tuple[Rows, Array]:
        """Return these rows of A, and their energies."""
        self._rows_served += len(rows)
        # A solve that has run this long will probably run as long again.
        self.expect(self._rows_served // 6)
        fetched = self.operator.fetch(rows)
        return fetched, self.operator.energy(fetched)

    def target_rows(self, rows: Array) -> Rows:
        """Return these rows of B."""
        fetched = self._targets.fetch(rows)
        if self._extra_targets is None:
            return fetched
        if self._targets.kept is not None:
            return Rows(self._all_targets, rows)
        both = np.concatenate([fetched.planes, self._extra_targets[rows]], axis=2)
        return Rows(both, fetched.at)

    @cached_property
    def _all_targets(self) -> Array:
        return np.concatenate([self._targets.kept, self._extra_targets], axis=2)

    def _pass(self, limit: int) -> Iterator[tuple[Array, Rows, Array]]:
        """Yield all used rows in blocks. The first pass takes the survey as it goes."""
        energy_sum, peak = np.zeros((2, self.planes.n_freq))
        for part in row_blocks(self.n_rows, 1, limit):
            rows = np.arange(part.start, part.stop)
            rows = rows if self.used_rows is None else self.used_rows[rows]
            A, energy = self.operator_rows(rows)
            weights = self.weights_of(rows)
            if self._survey is None:
                energy_sum += np.einsum("i,ik->k", weights, energy)
                norms = self.norms[rows, None]
                share = energy / np.where(norms > 0, norms, 1)
                peak = np.maximum(peak, share.max(axis=0))
            yield rows, A, weights
        if self._survey is None:
            self._survey = Survey(energy_sum / self.total_weight, peak)

    def survey(self) -> Survey:
        if self._survey is None:
            for _ in self._pass(self.block_limit(1)):
                pass
        assert self._survey is not None
        return self._survey

    def evaluate(
        self,
        x: Array,
        active: Array | None = None,
        ignore_targets: bool = False,
        residuals: Array | None = None,
    ) -> Evaluation:
        """Make a full pass at x, adding weighted residuals to `residuals` if given."""
        dispatcher = self.dispatcher(x, active)
        squares, gradient = np.zeros((len(x), self.planes.n_freq)), self.zeros(len(x))
        for rows, A, weights in self._pass(self.block_limit(len(x))):
            gain = np.repeat(weights[:, None], self.planes.n_freq, axis=1)
            slack = NO_SLACK if residuals is None else Slack(residuals, rows, 0 * gain)
            B = NO_TARGETS if ignore_targets else self.target_rows(rows)
            squares += dispatcher.run(A, B, gain, weights, x, out=gradient, slack=slack)
        return Evaluation(squares, gradient)

    def dense_blocks(self, at_most: int | None = None) -> Iterator[Factor]:
        """Yield blocks of weighted rows as complex matrices."""
        rows = self.all_rows()
        if at_most is not None and at_most < len(rows):
            # A fixed generator: an even stride could beat with a period in the data.
            rows = np.sort(
                np.random.default_rng(0).choice(rows, at_most, replace=False)
            )
        row_size = self.operator.row_size + self._targets.row_size
        for part in row_blocks(len(rows), 1, max(self.n2, 2**16 // row_size)):
            root = np.sqrt(self.weights_of(rows[part]))[:, None]
            A, B = (
                root * self.planes.to_slices(fetched.planes[fetched.at])
                for fetched in (
                    s.fetch(rows[part]) for s in (self.operator, self._targets)
                )
            )
            yield Factor(A, B, np.zeros(len(A)), len(root))

    def factor(self, at_most: int | None = None) -> Factor:
        return squeeze(self.dense_blocks(at_most))
