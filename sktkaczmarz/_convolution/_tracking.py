"""SD-TRK as an adaptive filter.

An overlap-save segment of X is one row of a t-product system. Each gets one step,
after which the filter is cut back to its window.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd
import scipy.fft
from sklearn.exceptions import ConvergenceWarning

from .._common import Array, row_blocks, squared, warn
from ..solver import history_table, step_gain
from ._trials import Trial, Window, check_trials
from .fitting import Filters

MOST_TRACKED_TAPS = 2**16
_LEAST_HOP = 16  # Shorter blocks would be mostly overhead. Both are limits of size.
# The intercept follows the mean residual of about this many blocks. Fitted (benchmark:
# tracking).
_LEVEL_MEMORY = 32
# A ratio of energies beyond any ordinary swing: of input after silence, or of a
# residual that has run away. Fitted (benchmark: tracking).
_LEAP = 100.0
# A leap that is over within this many samples, and the blocks that reach them, is a
# click. Fitted (benchmark: tracking).
_CLICK = 128
# Input is quiet at this many times less than its mean energy. Its steps are then short.
# Fitted (benchmark: tracking).
_QUIET = 30.0
# A filter explains y if it leaves at most this share of its squares. Fitted (benchmark:
# tracking).
_UNEXPLAINED = 0.9
_SAMPLED_SEGMENTS = 24  # A limit of size.


class Tracker(TypedDict):
    """Plain arrays and numbers, because it is pickled with the estimator."""

    past: Array  # The samples of X that the window still reaches.
    waiting: tuple[Array, Array, Array]  # X, y and weights that fill no block yet.
    n_seen: int
    blocks: int
    heard: float  # In samples of the largest weight.
    energy: Array | float
    heaviest: float
    loudest: float
    missed: float  # The squares of the residual in a recent block,
    size: float  # and those of y.
    skipped: int
    rival: "tuple[tuple[Array, ...], Tracker, float] | None"  # See `challenged`.


def _sizes(window: Window) -> tuple[int, int]:
    """Return the samples in a block, and the length of its segment's FFT."""
    hop = max(window.length, _LEAST_HOP)
    return hop, scipy.fft.next_fast_len(hop + window.length, real=True)


def _mean_energy(trials: Sequence[Trial], window: Window, mean: Array) -> Array | float:
    """Return the mean energy by frequency, of segments spread over what was fitted."""
    (hop, n_fft), ends = _sizes(window), np.cumsum([len(trial.X) for trial in trials])
    places = np.arange(0, ends[-1], max(hop, ends[-1] // _SAMPLED_SEGMENTS))
    segments = []
    for place, number in zip(
        places, np.searchsorted(ends, places, "right"), strict=True
    ):
        X, _, weights = trials[number]
        times = slice(start := place - ends[number] + len(X), start + hop)
        if weights is None or weights[times].all():
            segments.append(window.reach(X, mean, times).T)
    if not segments:
        return 0.0
    return squared(np.fft.rfft(segments, n_fft)).sum(axis=1).mean(axis=0)


def new_tracker(window: Window, filters: Filters, fitted: Sequence[Trial]) -> Tracker:
    """Return the state before the first block, after a fit to these trials if any.

    It knows the energy of their input, or a quiet start would count as loud.
    """
    n2, n4, _ = filters.coef.shape
    past = fitted[-1].X if fitted else np.empty((0, n2))
    n_seen = sum(len(trial.X) for trial in fitted)
    energy = _mean_energy(fitted, window, filters.mean) if fitted else 0.0
    return {
        "past": np.array(
            past[len(past) - min(len(past), max(window.last, 0)) :], float
        ),
        "waiting": (np.empty((0, n2)), np.empty((0, n4)), np.empty(0)),
        "n_seen": n_seen,
        "blocks": 0,
        "heard": float(n_seen if np.any(energy) else 0),
        "energy": energy,
        "heaviest": 0.0,
        "loudest": 0.0,
        "missed": 0.0,
        "size": 0.0,
        "skipped": 0,
        "rival": None,
    }


class StepLength(NamedTuple):
    """The estimator's parameters of these names."""

    omega: float
    lambda_scale: float
    lambda_floor: float


def _recent_mean(mean: float, value: float) -> float:
    return mean + (value - mean) / (_LEVEL_MEMORY if mean else 1)


class _Learner:
    """The filters and the running statistics, moved on one block at a time."""

    def __init__(
        self,
        filters: Filters,
        state: Tracker,
        window: Window,
        settings: StepLength,
        centre: bool,
    ) -> None:
        self.coef = filters.coef.copy()
        self.mean = filters.mean
        self.state = state.copy()
        self._window, self._settings, self._centre = window, settings, centre
        self.hop, self._n_fft = _sizes(window)
        self._valid = slice(window.length - 1, window.length - 1 + self.hop)
        self._padded = np.zeros((self.coef.shape[1], self._n_fft))
        self._intercept = filters.intercept
        self.has_diverged = self._is_quiet = False

    def filters(self) -> Filters:
        """Return the model as it stands."""
        return Filters(self.coef, self._intercept, self.mean)

    def _is_click(self, energy: float, size: float) -> bool:
        """Tell whether to skip a block whose input or output has leapt.

        One click would swamp the mean energy, and so damp every later step. Only a
        filter that has been explaining y can afford to wait and see if the leap lasts.
        """
        state = self.state
        has_leapt = energy > _LEAP * np.sum(state["energy"]) > 0
        has_leapt |= size > _LEAP * state["size"] > 0
        state["skipped"] = state["skipped"] + 1 if has_leapt else 0
        is_working = state["missed"] <= _UNEXPLAINED * state["size"]
        # A click may straddle two blocks, and the window of a third still reaches it.
        return is_working and 0 < state["skipped"] <= 3 + _CLICK // self.hop

    def step(self, X: Array, times: slice, y: Array, weights: Array) -> float:
        """Learn from one block. Return the norm of its residual before the step."""
        state, settings = self.state, self._settings
        state["blocks"] += 1
        if not weights.any():
            return 0.0
        usual, mean = self._intercept + self.mean @ self.coef.sum(axis=2), self.mean
        if self._centre:
            mean = mean + (X[times] - mean).sum(axis=0) / (state["n_seen"] + self.hop)
        a = np.fft.rfft(self._window.reach(X, mean, times).T, self._n_fft)
        response = np.einsum("ck,cjk->jk", a, np.fft.rfft(self.coef, self._n_fft))
        level = self._intercept + mean @ self.coef.sum(axis=2)
        signal = y.T - usual[:, None]
        error = (
            y.T - level[:, None] - np.fft.irfft(response, self._n_fft)[:, self._valid]
        )
        if weights.max() > state["heaviest"] > 0:
            state["heard"] *= state["heaviest"] / weights.max()
        state["heaviest"] = max(state["heaviest"], weights.max())
        lengths, row_energy = weights / state["heaviest"], squared(a).sum(axis=0)
        squares, size = (
            (part * part).sum(axis=0) @ lengths for part in (error, signal)
        )
        residual = math.sqrt(squares) * math.sqrt(state["heaviest"])
        self._is_quiet = bool(_QUIET * row_energy.sum() < np.sum(state["energy"]))
        if not (weight := lengths.sum()) or self._is_click(row_energy.sum(), size):
            return residual
        self.mean, state["n_seen"] = mean, state["n_seen"] + self.hop
        state["missed"] = _recent_mean(state["missed"], squares)
        state["size"] = _recent_mean(state["size"], size)
        if squares > size and row_energy.sum() > _LEAP * np.sum(state["energy"]) > 0:
            # What it learnt while the input was all but silent was noise.
            self.coef[...], level, error = 0, usual, signal
        else:
            state["loudest"] = max(state["loudest"], size)
            self.has_diverged |= bool(squares > _LEAP * state["loudest"])
        state["heard"] += weight
        share = weight / state["heard"]
        state["energy"] = state["energy"] + share * (row_energy - state["energy"])
        if self._centre:
            rate = max(share, lengths.mean() / _LEVEL_MEMORY)
            shift = rate / weight * (error @ lengths)
            level, error = level + shift, error - shift[:, None]
        damping = settings.lambda_floor + settings.lambda_scale * state["energy"]
        gain = step_gain(
            settings.omega,
            row_energy * (row_energy > 1e-26 * row_energy.max()),
            damping,
        )
        self._padded[:, self._valid] = error * lengths
        move = (gain * a.conj())[:, None] * np.fft.rfft(self._padded)
        self.coef += np.fft.irfft(move, self._n_fft)[..., : self._window.length]
        self._intercept = level - self.mean @ self.coef.sum(axis=2)
        return residual

    def challenged(self, residual: float, *block: Any) -> "_Learner":
        """Return the learner to go on with, after a step on this block.

        A loud start swamps the mean energy, and damps every later step. A pause in
        speech looks the same, and must stay damped. So during a quiet stretch a rival
        starts afresh, and takes over if it predicts y better.
        """
        state = self.state
        if not self._is_quiet:
            state["rival"] = None
            return self
        if (stored := state["rival"]) is None:
            zeros = Filters(0 * self.coef, 0 * self._intercept, 0 * self.mean)
            stored = zeros, new_tracker(self._window, zeros, []), 0.0
        filters, own, missed = stored
        rival = _Learner(
            Filters(*filters), own, self._window, self._settings, self._centre
        )
        rival.state["heaviest"] = state["heaviest"]
        rival.step(*block)
        missed = _recent_mean(missed, residual**2 / state["heaviest"])
        own = rival.state
        if own["blocks"] > _LEVEL_MEMORY and own["missed"] < _UNEXPLAINED * min(
            missed, own["size"]
        ):
            own["blocks"] = state["blocks"]
            return rival
        state["rival"] = tuple(rival.filters()), own, missed
        return self


def track(
    filters: Filters,
    state: Tracker,
    stretch: Trial,
    window: Window,
    settings: StepLength,
    centre: bool,
) -> tuple[Filters, Tracker, pd.DataFrame]:
    """Learn from every block that the next stretch completes. The rest waits."""
    check_trials([stretch], is_part=state["n_seen"] > 0)
    learner = _Learner(filters, state, window, settings, centre)
    past, waiting, residuals = state["past"], state["waiting"], []
    behind, ahead, hop = max(window.last, 0), max(-window.first, 0), learner.hop
    for part in row_blocks(len(stretch.X), 1, max(2**14, hop)):
        new = stretch.X[part], stretch.targets_at(part), stretch.weights_at(part)
        X, y, weights = map(np.concatenate, zip(waiting, new, strict=True))
        X, start, used = np.concatenate([past, X]), len(past), 0
        with np.errstate(over="ignore", invalid="ignore"):
            while used + hop + ahead <= len(y):
                block = slice(used, used + hop)
                times = slice(start + used, start + used + hop)
                residuals.append(learner.step(X, times, y[block], weights[block]))
                if weights[block].any():
                    learner = learner.challenged(
                        residuals[-1], X, times, y[block], weights[block]
                    )
                used += hop
        past = X[max(start + used - behind, 0) : start + used].copy()
        waiting = X[start + used :].copy(), y[used:].copy(), weights[used:].copy()
    remedy = "Raise lambda_scale, or lower omega."
    if not np.isfinite(learner.coef).all():
        raise ValueError(f"The adaptive filter diverged until it overflowed. {remedy}")
    if learner.has_diverged:
        warn(
            "The adaptive filter diverged: the residual of one block was over ten "
            f"times as large as any block of y. {remedy}",
            ConvergenceWarning,
        )
    steps = state["blocks"] + np.arange(len(residuals))
    history = history_table(steps, np.reshape(residuals, (-1, 1)), ["residual"])
    return (
        learner.filters(),
        learner.state | {"past": past, "waiting": waiting},
        history,
    )
