"""Recordings with their weights, and the stretches that a window of lags reaches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from .._common import NO_WEIGHT, Array, as_double, check_finite, float_dtype, row_blocks
from ..solver import check_values

# What may stand for X outside a trial: its mean, its value at that end, or zero.
FILLS = ("mean", "edge", "zero")


class Trial(NamedTuple):
    """One recording (time, channels), its targets, and any weights."""

    X: Array
    y: Array
    weights: Array | None

    def weights_at(self, times: slice) -> Array:
        """Return the weights of a stretch."""
        if self.weights is None:
            return np.ones(len(self.y[times]))
        return self.weights[times]

    def targets_at(self, times: slice) -> Array:
        """Return y in a stretch, with zeros for whatever a zero weight leaves out."""
        y = as_double(self.y[times])
        if self.weights is None:
            return y
        return np.where(self.weights[times, None] > 0, y, 0)

    def cut(self, breaks: Array) -> list["Trial"]:
        """Return the pieces that start at these rows, as trials of their own."""
        weights = (
            [None] * (len(breaks) + 1)
            if self.weights is None
            else np.split(self.weights, breaks)
        )
        return list(
            map(Trial, np.split(self.X, breaks), np.split(self.y, breaks), weights)
        )

    def blocks(self) -> list[slice]:
        """Cut the time into stretches that are small enough to copy."""
        return row_blocks(len(self.X), self.X.shape[1] + self.y.shape[1])


def check_trials(trials: Sequence[Trial], is_part: bool = False) -> None:
    """Refuse values that cannot be squared, except in y where the weight is zero."""
    largest = np.zeros((2, 1, 1))
    for number, trial in enumerate(trials):
        where = f" (trial {number})" if len(trials) > 1 else ""
        for times in trial.blocks():
            sides = as_double(trial.X[times]), trial.targets_at(times)
            for size, side, name in zip(largest, sides, "Xy", strict=True):
                size[...] = np.maximum(np.abs(side).max(), size)
                if not np.isfinite(size).all():
                    check_finite(side, name + where, times.start)
    for size, side, name in zip(largest, trials[0][:2], "Xy", strict=True):
        check_values(size.astype(float_dtype(side)), name, is_part)


class TrialMoments(NamedTuple):
    """Of the samples with a positive weight. Only y's mean is weighted."""

    X_mean: Array
    X_variance: Array
    y_mean: Array
    n_samples: int
    n_stretches: int  # Unbroken runs of such samples.


def moments_of(trials: Sequence[Trial]) -> TrialMoments:
    """Return the moments of all trials together."""
    n_stretches: Any = 0
    origin, count, weight = None, 0, 0.0
    X_sum = X_squares = y_sum = np.zeros(())
    for trial in trials:
        was_used = False
        for times in trial.blocks():
            weights = trial.weights_at(times)
            is_used = weights > 0
            n_stretches += np.sum(np.diff(is_used, prepend=was_used) & is_used)
            X, was_used = trial.X[times], is_used[-1]
            if not len(X := X if is_used.all() else X[is_used]):
                continue
            # A large offset must be removed before it is squared.
            origin = as_double(X[0]) if origin is None else origin
            X = np.subtract(X.T, origin[:, None], order="C")
            X_sum = X_sum + X.sum(axis=1)
            X_squares = X_squares + np.einsum("ci,ci->c", X, X)
            y_sum = y_sum + np.einsum("i,ij->j", weights, trial.targets_at(times))
            count, weight = count + X.shape[1], weight + weights.sum()
    if origin is None:
        raise ValueError(NO_WEIGHT)
    variance = np.maximum(X_squares / count - (X_sum / count) ** 2, 0)
    return TrialMoments(
        origin + X_sum / count, variance, y_sum / weight, count, n_stretches
    )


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

    def stretches(self, n: int, n2: int, n4: int) -> list[slice]:
        """Cut n samples of n2 channels and n4 targets into whole hops, a few at a time.

        They fit the cache, unless the products between so many channels need more.
        """
        n_hops = max(2**15 // (self.hop * (n2 + n4)), min(max(n2, 4), 32))
        return row_blocks(n, 1, self.hop * n_hops)

    def cut(self, *signals: Array) -> Array:
        """Return (segments, n_fft, signals) of a reach, and of signals beside it."""
        n_hops = -((self._overlap - len(signals[0])) // self.hop)
        width = sum(signal.shape[1] for signal in signals)
        padded, first = np.zeros((n_hops * self.hop + self._overlap, width)), 0
        for signal in signals:
            padded[: len(signal), first : first + signal.shape[1]] = signal
            first += signal.shape[1]
        strides = self.hop * padded.strides[0], *padded.strides
        return np.ndarray((n_hops, self.n_fft, width), float, padded, 0, strides)

    def correlate(self, reach: Array, *signals: Array) -> Array:
        """Return the correlations' conjugate spectra (frequencies, signals, X)."""
        cut, n2 = self.cut(reach, *signals).copy(), reach.shape[1]
        cut[:, self.hop :, n2:] = 0
        spectra = scipy.fft.rfft(cut, axis=1).swapaxes(0, 1)
        return spectra[..., n2:].mT @ spectra[..., :n2].conj()


def convolve(
    X: Array, coef: Array, intercept: Array, mean: Array, window: Window
) -> Array:
    """Return the predictions for one recording, in its precision."""
    segments, n_targets = Segments(window), len(intercept)
    response = scipy.fft.rfft(as_double(coef), segments.n_fft).transpose(2, 0, 1).copy()
    level = intercept + mean @ coef.sum(axis=2)
    out = np.empty((len(X), n_targets), float_dtype(X))
    for times in segments.stretches(len(X), X.shape[1], n_targets):
        check_finite(X[times], "X", times.start)
        with np.errstate(over="ignore", invalid="ignore"):
            cut = segments.cut(window.reach(X, mean, times))
            spectra = scipy.fft.rfft(cut, axis=1).swapaxes(0, 1) @ response
            hops = scipy.fft.irfft(spectra, segments.n_fft, axis=0)[window.length - 1 :]
            fitted = hops.swapaxes(0, 1).reshape(-1, n_targets)
            out[times] = fitted[: times.stop - times.start] + level
    if not np.isfinite(out).all():
        raise ValueError(f"The predictions overflow {out.dtype}. Rescale X or y.")
    return out
