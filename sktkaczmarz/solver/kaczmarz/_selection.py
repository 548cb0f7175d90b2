"""Rules that say which row each step uses."""

import zlib
from collections.abc import Callable, Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ..._common import Array
from .._compile import compiled
from .._settings import Position
from ..data import PreparedRows

# The rows that are drawn at once: enough to hide the call, and few enough for the
# cache.
_LEAST_DRAW, _LARGEST_DRAW = 2048, 2**16


class _Supply(NamedTuple):
    """An endless supply of rows, and how often each one comes, up to a factor."""

    batches: Iterator[Array]
    frequency: Array


@compiled
def _invert_cdf(cdf: Array, guide: Array, draws: Array, rows: Array) -> None:
    """Map uniform draws to rows. The guide table replaces a binary search."""
    for s in range(len(draws)):
        row = guide[int(draws[s] * (len(guide) - 1))]
        while cdf[row] <= draws[s]:
            row += 1
        rows[s] = row


def _draws(mass: Array, rng: np.random.Generator) -> Iterator[Array]:
    cdf = np.cumsum(mass)
    cdf /= cdf[-1]
    # A power of two makes the scaling exact, so no bucket starts past its row.
    n_buckets = 1 << min(len(cdf).bit_length() + 1, 18)
    guide = np.cumsum(np.bincount(np.ceil(cdf * n_buckets).astype(np.int64)))
    size = _LEAST_DRAW
    while True:
        rows = np.empty(size, np.int64)
        _invert_cdf(cdf, guide, rng.random(size), rows)
        yield rows
        size = min(2 * size, _LARGEST_DRAW)


def _uniform(system: PreparedRows, rng: np.random.Generator) -> _Supply:
    mass = (
        np.broadcast_to(1.0, system.samples.n1)
        if system.samples.weights is None
        else system.samples.weights
    )
    return _Supply(_draws(mass, rng), mass)


def _norm(system: PreparedRows, rng: np.random.Generator) -> _Supply:
    mass = (
        system.norms
        if system.samples.weights is None
        else system.norms * system.samples.weights
    )
    return _Supply(_draws(mass, rng), mass) if mass.any() else _uniform(system, rng)


def _in_order(system: PreparedRows, order: Array) -> _Supply:
    batch = np.tile(order, -(-_LEAST_DRAW // len(order)))
    visits = np.bincount(order, minlength=system.samples.n1).astype(np.float64)
    return _Supply(repeat(batch), visits)


def _cyclic(system: PreparedRows, rng: np.random.Generator) -> _Supply:
    return _in_order(system, system.samples.used_rows())


def _shuffle(system: PreparedRows, rng: np.random.Generator) -> _Supply:
    supply = _cyclic(system, rng)
    sweeps = next(supply.batches).reshape(-1, system.n_rows)
    batches = (rng.permuted(batch, axis=1).ravel() for batch in repeat(sweeps))
    return supply._replace(batches=batches)


RULES: dict[str, Callable[[PreparedRows, np.random.Generator], _Supply]] = {
    "norm": _norm,
    "uniform": _uniform,
    "shuffle": _shuffle,
    "cyclic": _cyclic,
}


def is_drawn(selection: str | Array) -> bool:
    """Tell whether the rows are drawn independently, and so by their weights."""
    return isinstance(selection, str) and selection in ("norm", "uniform")


def peak_energy(system: PreparedRows, selection: str | Array) -> Array:
    """Return a bound on a row's energy times its importance, at each frequency."""
    sequence = RowSequence(system, selection, np.random.default_rng(0))
    return sequence.peak_norm() * system.survey().peak_share


class RowSequence:
    """The rows of one run. They do not depend on how many are taken at a time.

    Given the `position` of an earlier sequence with the same selection and seed, it
    goes on from there.
    """

    def __init__(
        self,
        system: PreparedRows,
        selection: str | Array,
        rng: np.random.Generator,
        position: Position | None = None,
    ) -> None:
        self._system, self._rng = system, rng
        self._is_drawn = is_drawn(selection)
        if isinstance(selection, str):
            self._supply = RULES[selection](system, rng)
        else:
            self._supply = _in_order(system, selection)
        self._unit = self._supply.frequency.sum() / system.total_weight
        self._largest_weight = (
            1.0 if system.samples.weights is None else system.samples.weights.max()
        )
        self._pending, self._batch_size = np.empty(0, np.int64), 0
        self._state = rng.bit_generator.state  # Before the latest batch was drawn.
        # What the sequence is: the rule and the seed, or the order given.
        self._name = (
            f"{selection} {self._state['state']}"
            if isinstance(selection, str)
            else zlib.crc32(selection.tobytes())
        )
        if position is not None and position["name"] == self._name:
            self._state = rng.bit_generator.state = position["state"]
            self.take(position["taken"])

    def take(self, n_steps: int) -> Array:
        """Return the next rows."""
        parts, available = [self._pending], len(self._pending)
        while available < n_steps:
            self._state = self._rng.bit_generator.state
            parts.append(next(self._supply.batches))
            self._batch_size = len(parts[-1])
            available += self._batch_size
        rows = np.concatenate(parts) if len(parts) > 1 else parts[0]
        self._pending = rows[n_steps:]
        return rows[:n_steps]

    def position(self) -> Position:
        """Return how far the sequence has got, as plain data."""
        taken = self._batch_size - len(self._pending)
        return {"name": self._name, "state": self._state, "taken": taken}

    def importance(self, rows: Array) -> Array:
        """Return factors that make a mean over steps the weighted mean over rows."""
        return (
            self._unit
            * self._system.samples.weights_of(rows)
            / self._supply.frequency[rows]
        )

    def peak_norm(self) -> float:
        """Return the largest squared row norm once scaled by its importance."""
        visited = self._supply.frequency > 0
        scaled = np.divide(
            self._system.norms,
            self._supply.frequency,
            np.zeros(len(visited)),
            where=visited,
        )
        if self._system.samples.weights is not None:
            scaled *= self._system.samples.weights
        return float(self._unit * scaled.max())

    def step_weights(self, rows: Array) -> Array | None:
        """Return step lengths that carry the sample weights, if the rule does not."""
        if self._is_drawn or self._system.samples.weights is None:
            return None
        return self._system.samples.weights[rows] / self._largest_weight
