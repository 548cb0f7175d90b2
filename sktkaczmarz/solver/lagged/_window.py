"""A window of lags, and the stretches of a recording that it reaches."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..._common import Array, as_double, check_finite, float_dtype, row_blocks

# What may stand for X outside a trial: its mean, its value at that end, or zero.
FILLS = ("mean", "edge", "zero")


class Window(NamedTuple):
    """The lags from `first` to `last`, inclusive."""

    first: int
    last: int

    @property
    def length(self) -> int:
        """Return the number of lags."""
        return self.last - self.first + 1

    def reach(self, X: Array, mean: Array, times: slice, fill: str = "mean") -> Array:
        """Return the centred samples that y needs at these times."""
        low, high = times.start - self.last, times.stop - self.first
        samples = np.zeros((high - low, X.shape[1]))
        start, stop = max(low, 0), min(high, len(X))
        if start < stop:
            np.subtract(X[start:stop], mean, out=samples[start - low : stop - low])
        if fill != "mean":
            before, after = X[[0, -1]] * (fill == "edge") - mean
            samples[: max(-low, 0)], samples[max(len(X) - low, 0) :] = before, after
        return samples


class Segments:
    """Cuts time into hops, each with the samples before it that its window reaches."""

    def __init__(self, window: Window) -> None:
        self._overlap = window.length - 1
        self.n_fft = scipy.fft.next_fast_len(max(4 * window.length, 64), real=True)
        self.hop = self.n_fft - self._overlap

    def stretches(self, n: int, n_signals: int) -> list[slice]:
        """Cut n samples into whole hops, a cache's worth at a time."""
        return row_blocks(n, 1, self.hop * max(2**16 // (self.hop * n_signals), 4))

    def spectra(self, *signals: Array, overlaps: bool) -> Array:
        """Return (frequencies, segments, signals), of a reach or of plain hops."""
        overlap, n = self._overlap * overlaps, len(signals[0])
        n_hops, width = -((overlap - n) // self.hop), sum(s.shape[1] for s in signals)
        padded = np.zeros((n_hops * self.hop + overlap, width))
        np.concatenate(signals, axis=1, out=padded[:n])
        down, across = padded.strides
        shape = self.hop + overlap, n_hops, width
        cut: Array = np.ndarray(
            shape, float, padded, 0, (down, self.hop * down, across)
        )
        return scipy.fft.rfft(cut, self.n_fft, axis=0)


def convolve(
    X: Array, coef: Array, intercept: Array, mean: Array, window: Window
) -> Array:
    """Return the predictions for one recording, in its precision."""
    segments, n_targets = Segments(window), len(intercept)
    response = scipy.fft.rfft(as_double(coef), segments.n_fft).transpose(2, 0, 1).copy()
    level = intercept + mean @ coef.sum(axis=2)
    out = np.empty((len(X), n_targets), float_dtype(X))
    for times in segments.stretches(len(X), X.shape[1] + n_targets):
        check_finite(X[times], "X", times.start)
        with np.errstate(over="ignore", invalid="ignore"):
            reach = window.reach(X, mean, times)
            spectra = segments.spectra(reach, overlaps=True) @ response
            hops = scipy.fft.irfft(spectra, segments.n_fft, axis=0)[window.length - 1 :]
            fitted = hops.swapaxes(0, 1).reshape(-1, n_targets)
            out[times] = fitted[: times.stop - times.start] + level
    if not np.isfinite(out).all():
        raise ValueError(f"The predictions overflow {out.dtype}. Rescale X or y.")
    return out
