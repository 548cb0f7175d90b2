"""The normal equations of the lagged matrix, which is never formed.

They are summed over spans of the trials, then centred, and perhaps filtered.

Their first block row is a set of correlations, taken by FFT. One step down a diagonal
moves the weights on by a sample, and so adds a term only where a weight changes: at
the ends of a span, and of a stretch that is left out. That makes the edges exact.

Lags of y are summed in the same way, so that any short filter can be applied to both
sides afterwards. Columns run over the lags, then over the channels.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.linalg import lstsq

from ..._common import Array, row_blocks, sample_size
from .._trials import Segments, Trial, Window

# The blocks of time that are held out in turn, as many as scikit-learn has folds.
_N_BLOCKS = 5


class Span(NamedTuple):
    """Some consecutive samples of a trial, as rows of the lagged matrix."""

    trial: Trial
    start: int
    stop: int

    def is_used(self) -> Array:
        """Return which of them have a weight."""
        return self.trial.weights_at(slice(self.start, self.stop)) > 0

    def n_used(self) -> int:
        """Return how many of them have a weight."""
        if self.trial.weights is None:
            return self.stop - self.start
        return int(self.is_used().sum())


def insides(trials: Sequence[Trial], head: int, tail: int) -> list[Span]:
    """Return the trials without their first `head` and last `tail` samples."""
    spans = (Span(trial, head, len(trial.X) - tail) for trial in trials)
    return [span for span in spans if span.start < span.stop]


def ends(trials: Sequence[Trial], head: int, tail: int) -> list[Span]:
    """Return what `insides` leaves out."""
    spans = []
    for trial in trials:
        cut = min(head, n := len(trial.X))
        spans += [Span(trial, 0, cut), Span(trial, max(n - tail, cut), n)]
    return [span for span in spans if span.start < span.stop]


def in_blocks(spans: Sequence[Span]) -> list[list[Span]]:
    """Cut spans into contiguous blocks, with equally many used samples in each."""
    counts = [span.n_used() for span in spans]
    borders = [round(sum(counts) * i / _N_BLOCKS) for i in range(_N_BLOCKS + 1)]
    blocks: list[list[Span]] = [[] for _ in range(_N_BLOCKS)]
    before = 0
    for span, count in zip(spans, counts, strict=True):
        cuts = [min(max(border - before, 0), count) for border in borders]
        if count < (length := span.stop - span.start):
            cuts = np.append(np.flatnonzero(span.is_used()), length)[cuts].tolist()
        for block, low, high in zip(blocks, cuts[:-1], cuts[1:], strict=True):
            if low < high:
                block.append(Span(span.trial, span.start + low, span.start + high))
        before += count
    return blocks


class Lagging(NamedTuple):
    """How rows are made: their lags, the means and units, and X outside a trial."""

    window: Window
    X_mean: Array
    y_mean: Array
    scale: Array  # Multiplies X once it is centred.
    fill: str = "mean"
    order: int = 0  # Further lags of X, and lags of y, for a filter on both.


class LagSums(NamedTuple):
    """Weighted sums of products, for each of some sets of rows."""

    gram: Array  # (sets, columns, columns)
    cross: Array  # (sets, columns, lags of y, targets)
    total: Array  # (sets, lags of y, lags of y, targets)
    X_sum: Array  # (sets, columns)
    y_sum: Array  # (sets, lags of y, targets)
    weight: Array
    squared_weight: Array


def _weights(span: Span, order: int, start: int, stop: int) -> Array:
    """Return the weights of rows. One whose lags of y are left out has none."""
    out, given = np.zeros(stop - start), span.trial.weights
    low, high = max(span.start, start), min(span.stop, stop)
    used = out[low - start : high - start]
    used[...] = span.trial.weights_at(slice(low, high))
    if given is not None:
        for lag in range(1, order + 1):
            used *= given[low - lag : high - lag] > 0
    return out


def _stretches(
    spans: Sequence[Span], lagging: Lagging, segments: Segments
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield X and y from a sample before a stretch, its weights and their changes."""
    window, X_mean, y_mean, scale, fill, order = lagging
    wide = Window(window.first, window.last + order)
    for span in spans:
        n = span.stop - span.start
        for part in segments.stretches(n, len(X_mean), len(y_mean)):
            start, stop = span.start + part.start, span.start + part.stop
            X = wide.reach(span.trial.X, X_mean, slice(start - 1, stop), fill)
            X *= scale
            known = span.trial.targets_at(slice(max(start - 1 - order, 0), stop))
            y = np.zeros((stop - start + 1 + order, len(y_mean)))
            np.subtract(known, y_mean, out=y[-len(known) :])
            weights = _weights(span, order, start - 1, stop + (stop == span.stop))
            yield X, y, weights[1 : 1 + stop - start], weights[1:] - weights[:-1]


def _lags_at(samples: Array, n_lags: int, places: Array) -> Array:
    return samples[places[:, None] + np.arange(n_lags - 1, -1, -1)]


def add_product(table: Array, left: Array, right: Array) -> None:
    """Add left @ right to a table, without a second table for the product."""
    for rows in row_blocks(len(left), right.shape[1] or 1, 2**14 * len(right)):
        table[rows] += left[rows] @ right


def _add_changes(out: LagSums, pending: list[tuple[Array, Array, Array]]) -> None:
    """Add (w[t + 1] - w[t]) z[t] z[t]', a lag further on, for lagged rows z of X, y."""
    if pending:
        X, y, change = map(np.concatenate, zip(*pending, strict=True))
        n2, X = X.shape[2], X.reshape(len(X), -1)
        changed = X.T * change
        add_product(out.gram[n2:, n2:], changed, X)
        out.X_sum[n2:] += changed.sum(axis=1)
        if y.size:
            out.cross[n2:, 1:] += np.tensordot(changed, y, 1)
            out.total[1:, 1:] += np.einsum("i,iaj,ibj->abj", change, y, y)
            out.y_sum[1:] += np.tensordot(change, y, 1)
        pending.clear()


def _sum_spans(
    out: LagSums, spans: Sequence[Span], lagging: Lagging, segments: Segments
) -> Array:
    """Put the first lag of the sums in `out`, and the changes at the later ones.

    Return the spectra of the correlations of X and y with X.
    """
    n2, n4, order = len(lagging.X_mean), len(lagging.y_mean), lagging.order
    n_lags = lagging.window.length + order
    spectra = np.zeros((segments.n_fft // 2 + 1, n2 + n4, n2), complex)
    pending: list[tuple[Array, Array, Array]] = []
    n_pending, most = 0, max(2**17 // (n_lags * n2), 256)
    for X, y, weights, changes in _stretches(spans, lagging, segments):
        X_now, y_now = X[n_lags:], y[order + 1 :]
        out.X_sum[:n2] += weights @ X_now
        out.y_sum[0] += weights @ y_now
        out.weight[...] += weights.sum()
        out.squared_weight[...] += weights @ weights
        if (weights != 1).any():
            X_now, y_now = weights[:, None] * X_now, weights[:, None] * y_now
        spectra += segments.correlate(X[1:], X_now, y_now)
        for lag in range(order + 1):
            earlier = y[order + 1 - lag : len(y) - lag]
            out.total[0, lag] += np.einsum("ij,ij->j", y_now, earlier)
            if lag:
                out.cross[:n2, lag] += X_now.T @ earlier
        (places,) = (changes != 0).nonzero()
        for part in row_blocks(len(places), 1, most):
            at = places[part]
            rows = _lags_at(X[1:], n_lags - 1, at), _lags_at(y[1:], order, at)
            pending.append((*rows, changes[at]))
            if (n_pending := n_pending + len(at)) >= most:
                _add_changes(out, pending)
                n_pending = 0
    _add_changes(out, pending)
    return spectra


def _down_diagonals(table: Array, down: int, across: int) -> None:
    """Sum the changes in a table (sets, rows, columns, ...) along its diagonals."""
    rows = table.swapaxes(0, 1)
    rows = rows.reshape(-1, down, *rows.shape[1:])
    if table.shape[2] > across:
        pairs = zip(rows[:-1, :, :, :-across], rows[1:, :, :, across:], strict=True)
        for before, after in pairs:
            after += before


def sum_rows(sets: Sequence[Sequence[Span]], lagging: Lagging) -> LagSums:
    """Return the sums over each set of spans."""
    n2, n4, depth = len(lagging.X_mean), len(lagging.y_mean), lagging.order + 1
    n_sets, n_lags = len(sets), lagging.window.length + lagging.order
    size, segments = n_lags * n2, Segments(Window(1, n_lags))
    shapes = (size, depth, n4), (depth, depth, n4), (size,), (depth, n4), (), ()
    out = LagSums(
        # The sets lie side by side, so that a step down the diagonals is contiguous.
        # Zeros that are written, and not only mapped, take half the page faults.
        np.full((size, n_sets, size), 0.0).swapaxes(0, 1),
        *(np.zeros((n_sets, *shape)) for shape in shapes),
    )
    spectra = [
        _sum_spans(LagSums(*(table[i, ...] for table in out)), spans, lagging, segments)
        for i, spans in enumerate(sets)
    ]
    by_lag = scipy.fft.irfft(np.conj(spectra), segments.n_fft, axis=1)[:, :n_lags]
    side = by_lag[:, ::-1].swapaxes(2, 3).reshape(n_sets, size, n2 + n4)
    out.gram[:, :, :n2], out.cross[:, :, 0] = side[..., :n2], side[..., n2:]
    out.gram[:, :n2], out.total[:, :, 0] = side[..., :n2].mT, out.total[:, 0]
    _down_diagonals(out.gram, n2, n2)
    _down_diagonals(out.cross, n2, 1)
    _down_diagonals(out.total, 1, 1)
    for table in out.X_sum.reshape(n_sets, -1, n2), out.y_sum:
        table.cumsum(axis=1, out=table)
    return out


class Normal(NamedTuple):
    """Z' Z, Z' y and the squares of y, with a first axis for the blocks of time."""

    gram: Array
    cross: Array
    total: Array

    def summed(self) -> "Normal":
        """Return the equations of all blocks together."""
        return Normal(
            *(part.sum(axis=0) if len(part) > 1 else part[0] for part in self)
        )

    def of_targets(self, targets: Array) -> "Normal":
        """Return the equations of some of the targets."""
        return Normal(self.gram, self.cross[..., targets], self.total[..., targets])

    def squares(self, x: Array) -> Array:
        """Return the squared residuals of each column of x."""
        return self.total + ((self.gram @ x - 2 * self.cross) * x).sum(axis=-2)


class Equations(NamedTuple):
    """The centred sums of some blocks of rows."""

    sums: LagSums
    plain: Normal  # The part of them that is the lagged matrix and y, unfiltered.
    X_offsets: Array  # What centring took from each column.
    y_offsets: Array
    n: float  # How many independent rows they would be worth in white noise.


def _centre(sums: LagSums) -> tuple[Array, Array]:
    """Centre all sets together, in place. Return the means, which differ by lag."""
    X_mean, y_mean = (s.sum(axis=0) / sums.weight.sum() for s in sums[3:5])
    round_off = 1e-13 * sums.total[:, 0, 0].sum(axis=0)
    for gram, cross, total, X_sum, y_sum, weight, _ in zip(*sums, strict=True):
        X_half, y_half = X_sum - weight / 2 * X_mean, y_sum - weight / 2 * y_mean
        add_product(gram, -np.array([X_half, X_mean]).T, np.array([X_mean, X_half]))
        cross -= np.multiply.outer(X_half, y_mean) + np.multiply.outer(X_mean, y_half)
        total -= y_half[:, None] * y_mean + y_mean[:, None] * y_half
    # A target may be constant in just these rows, as after a step with no noise.
    is_constant = sums.total[:, 0, 0].sum(axis=0) <= round_off
    sums.cross[..., is_constant] = sums.total[..., is_constant] = 0
    return X_mean, y_mean[0]


def _shifts(sums: LagSums, n2: int) -> list[slice]:
    """Return the columns of the window, delayed by each lag of y."""
    depth = sums.total.shape[1]
    size = sums.gram.shape[1] - (depth - 1) * n2
    return [slice(lag * n2, lag * n2 + size) for lag in range(depth)]


def equations_of(
    blocks: Sequence[Sequence[Span]], lagging: Lagging, centre: bool
) -> Equations:
    """Return the equations of these blocks."""
    sums = sum_rows(blocks, lagging)
    X_offsets, y_offsets = (
        _centre(sums) if centre else (0 * sums.X_sum[0], 0 * lagging.y_mean)
    )
    now = _shifts(sums, len(lagging.X_mean))[0]
    plain = Normal(sums.gram[:, now, now], sums.cross[:, now, 0], sums.total[:, 0, 0])
    # Only the ratios of the weights matter here, since held-out blocks set the penalty.
    n = sample_size(1, sums.weight.sum(), np.sqrt(sums.squared_weight.sum()))
    n = max(n - 1 if centre else n, 1)
    return Equations(sums, plain, X_offsets[now], y_offsets, n)


def filtered(sums: LagSums, n2: int, taps: Array) -> Normal:
    """Return the equations of both sides after a filter along time."""
    terms = list(zip(taps, _shifts(sums, n2), strict=True))
    size = terms[0][1].stop
    gram = np.zeros((len(sums.gram), size, size))
    for out, block in zip(gram, sums.gram, strict=True):
        half = reduce(add, (tap * block[rows] for tap, rows in terms))
        for tap, columns in terms:
            out += tap * half[:, columns]
    cross = np.einsum("fiaj,a->fij", sums.cross, taps)
    total = np.einsum("fabj,a,b->fj", sums.total, taps, taps)
    return Normal(
        gram,
        reduce(add, (tap * cross[:, rows] for tap, rows in terms)),
        # A filter may cancel y altogether, and leave round-off of either sign.
        np.maximum(total, 1e-16 * np.abs(sums.total[:, 0, 0])),
    )


def whitening_filter(sums: LagSums, n2: int, x: Array, targets: Array) -> Array:
    """Return the autoregression that best whitens the residuals of these targets."""
    shifts = _shifts(sums, n2)
    delayed = np.zeros((len(shifts), sums.gram.shape[1], len(targets)))
    for copy, rows in zip(delayed, shifts, strict=True):
        copy[rows] = x
    mixed = np.einsum("aij,ibj->abj", delayed, sums.cross[..., targets].sum(axis=0))
    fitted = np.einsum("aij,bij->abj", delayed, sums.gram.sum(axis=0) @ delayed)
    total = sums.total[..., targets].sum(axis=0)
    products = total - mixed - mixed.swapaxes(0, 1) + fitted
    # A trace of white noise keeps the filter sane where the residual is very smooth, or
    # is round-off.
    floor = 1e-6 * np.abs(products[0, 0]) + 1e-12 * total[0, 0] + 1e-300
    products += np.eye(len(shifts))[..., None] * floor
    pooled = (products / np.maximum(products[0, 0], floor)).sum(axis=2)
    # This driver does not iterate, and so cannot fail to converge.
    cutoff = len(pooled) * np.finfo(float).eps
    found = lstsq(pooled[1:, 1:], pooled[1:, 0], cutoff, lapack_driver="gelsy")
    return np.append(1, -found[0])
