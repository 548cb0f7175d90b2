"""A system whose rows stay in the chunks of Dask arrays.

Each task prepares one chunk as a local system and returns sums or an iterate.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import dask
import numpy as np

from ..algebra._checks import Array, check_finite
from ._factor import Factor, squeeze
from ._planes import Planes
from ._scan import weighted_mean
from ._selection import RowSequence
from ._system import Evaluation, LocalSystem, Means, Survey, System
from ._threads import Threads, thread_count

_FAN_IN = 8


class _Recipe(NamedTuple):
    planes: Planes
    means: Means | None
    n_jobs: int | None


class Chunk(NamedTuple):
    """The lazy blocks of one range of rows."""

    A: Any
    B: Any
    weights: Any
    first_row: int


def _names(first_row: int) -> tuple[str, str]:
    where = f"(in the chunk that starts at row {first_row})"
    return f"X {where}", f"y {where}"


def _count(
    A: Array, B: Array, weights: Array | None, first_row: int
) -> tuple[Any, ...]:
    """Return a chunk's used rows, their weight, and the weighted sums of A and B."""
    if weights is None:
        n_rows = total = len(A)
    else:
        check_finite(weights, "sample_weight", first_row)
        if (weights < 0).any():
            raise ValueError(f"sample_weight must be >= 0, got {weights.min()}.")
        n_rows, total = int(np.count_nonzero(weights)), weights.sum()
    if not n_rows:
        return 0, 0.0, 0.0, 0.0
    sums = (
        total * weighted_mean(np.asarray(block), weights, name)
        for block, name in zip((A, B), _names(first_row), strict=True)
    )
    return n_rows, total, *sums


def _on_chunk(
    function: Callable[..., Any],
    recipe: _Recipe,
    A: Array,
    B: Array,
    weights: Array | None,
    first_row: int,
    shared: tuple[Any, ...],
    *own: Any,
) -> Any:
    with Threads(thread_count(recipe.n_jobs)) as threads:
        system = LocalSystem(
            *(np.asarray(A), np.asarray(B), recipe.planes, threads),
            *(weights, recipe.means, _names(first_row)),
        )
        return function(system, *shared, *own)


def _describe(system: LocalSystem, selection: str) -> tuple[Any, ...]:
    peak_norm = RowSequence(system, selection, np.random.default_rng(0)).peak_norm()
    return system.target_energy, system.round_off, peak_norm, *system.survey()


def _add(*parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sum(terms) for terms in zip(*parts, strict=True))


def _merge(*parts: Factor) -> Factor:
    return squeeze(parts)


def _persist_on_cluster(*arrays: Any) -> tuple[Any, ...]:
    """Pin chunks to workers. The local scheduler rereads them, to save memory."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return arrays
    scheduler = dask.base.get_scheduler()
    is_cluster = isinstance(getattr(scheduler, "__self__", None), distributed.Client)
    return dask.persist(*arrays) if is_cluster else arrays


class ChunkedSystem(System):
    """Takes arrays with the same row chunks and a single chunk on the other axes."""

    def __init__(
        self,
        A: Any,
        B: Any,
        weights: Any,
        planes: Planes,
        centre: bool,
        selection: str,
        n_jobs: int | None,
    ) -> None:
        self.planes, self.n2, self.n4 = planes, A.shape[1], B.shape[1]
        starts = np.cumsum([0, *A.chunks[0][:-1]]).tolist()
        # Workers drop persisted chunks once the arrays themselves are collected.
        self._pinned = _persist_on_cluster(A, B, weights)
        blocks = [
            [None] * len(starts) if array is None else array.to_delayed().ravel()
            for array in self._pinned
        ]
        chunks = [Chunk(*parts) for parts in zip(*blocks, starts, strict=True)]
        counts = dask.compute(*(dask.delayed(_count)(*chunk) for chunk in chunks))
        self._chunks = [
            chunk for chunk, count in zip(chunks, counts, strict=True) if count[0]
        ]
        self.chunk_rows, chunk_weights = (
            np.array([count[i] for count in counts if count[0]]) for i in (0, 1)
        )
        self.n_rows, self.total_weight, sum_A, sum_B = _add(*counts)
        if not self.n_rows:
            raise ValueError(
                "sample_weight is all zero. Give at least one sample a positive weight."
            )
        self.means = (
            Means(sum_A / self.total_weight, sum_B / self.total_weight)
            if centre
            else None
        )
        self._recipe = dask.delayed(_Recipe(planes, self.means, n_jobs), traverse=False)

        described = dask.compute(*self.tasks(_describe, (selection,)))
        target, round_off, peak_norm, energy, peak_share = map(
            np.array, zip(*described, strict=True)
        )
        self.target_energy, self.round_off = float(target.sum()), float(round_off[0])
        self._survey = Survey(
            chunk_weights @ energy / self.total_weight, peak_share.max(axis=0)
        )
        # A chunk stands in for the whole once its mean energy is scaled to the whole's.
        own, whole = (
            energy @ planes.transform.parseval,
            self._survey.mean_energy @ planes.transform.parseval,
        )
        self.boost = np.divide(whole, own, out=np.zeros(len(own)), where=own > 0)
        self.shares = chunk_weights * own / max(chunk_weights @ own, 1e-300)
        self.peak_energy = ((self.boost * peak_norm)[:, None] * peak_share).max(axis=0)

    def tasks(
        self, function: Callable[..., Any], shared: tuple[Any, ...], *own: Any
    ) -> list[Any]:
        """Return a task for each chunk. Each of `own` holds one argument per chunk."""
        once = dask.delayed(shared, traverse=False)
        return [
            dask.delayed(_on_chunk)(function, self._recipe, *chunk, once, *arguments)
            for chunk, *arguments in zip(self._chunks, *own, strict=True)
        ]

    def reduce(self, tasks: list[Any], combine: Callable[..., Any] = _add) -> Any:
        """Combine results in a tree on the workers, and fetch only the last."""
        while len(tasks) > 1:
            groups = (tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN))
            tasks = [dask.delayed(combine)(*group) for group in groups]
        return tasks[0].compute()

    def survey(self) -> Survey:
        return self._survey

    def evaluate(
        self, x: Array, active: Array | None = None, ignore_targets: bool = False
    ) -> Evaluation:
        return Evaluation(
            *self.reduce(self.tasks(_evaluate, (x, active, ignore_targets)))
        )

    def factor(self, at_most: int | None = None) -> Factor:
        share = 1.0 if at_most is None else at_most / self.n_rows
        counts = np.ceil(share * self.chunk_rows).astype(int).tolist()
        return self.reduce(self.tasks(LocalSystem.factor, (), counts), _merge)


def _evaluate(system: LocalSystem, x: Array, *options: Any) -> Evaluation:
    # Arrays that crossed the network may be read-only.
    return system.evaluate(x.copy(), *options)
