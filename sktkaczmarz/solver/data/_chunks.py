"""Rows that stay in the chunks of Dask arrays. Tasks go to them, so they never travel.

Dask is optional, so it is imported only once its arrays have been seen.
"""

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ..._common import (
    NO_WEIGHT,
    Array,
    DaskArray,
    Delayed,
    Threads,
    as_double,
    as_numbers,
    check_weight_values,
    round_off_of,
    thread_count,
)
from ._planes import Planes
from ._prepared import PreparedRows, Survey
from ._samples import Means, Samples, Tally, count_rows
from ._scan import largest_magnitude, magnitude_problems, weighted_mean

# The results of this many chunks are merged in one task, which limits its memory.
_FAN_IN = 8


class Chunk(NamedTuple):
    """One range of rows."""

    A: Array
    B: Array
    weights: Array | None
    first_row: int

    @property
    def is_empty(self) -> bool:
        """Tell whether no row has any weight."""
        return not (len(self.A) if self.weights is None else self.weights.any())

    @property
    def names(self) -> tuple[str, str]:
        """Return names by which an error says which chunk it is in."""
        return _name("X", self.first_row), _name("y", self.first_row)

    def samples(
        self, planes: Planes, threads: Threads, centre: bool | Means | None
    ) -> Samples:
        """Return the rows."""
        return Samples(
            self.A, self.B, planes, threads, self.weights, centre, self.names, True
        )


def _name(array: str, first_row: int) -> str:
    return f"{array} (in the chunk that starts at row {first_row})"


def _load(
    A: DaskArray, B: DaskArray, weights: DaskArray | None, first_row: int
) -> Chunk:
    if weights is not None:
        weights = as_double(as_numbers(weights, "sample_weight"))
        check_weight_values(weights, first_row)
    A, B = as_numbers(A, _name("X", first_row)), as_numbers(B, _name("y", first_row))
    return Chunk(A, B, weights, first_row)


def _load_and_apply(function: Callable[[Chunk], object], *block: Any) -> object:
    return function(_load(*block))


def _cluster_client() -> Any:
    import dask

    distributed = sys.modules.get("distributed")
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if distributed and isinstance(owner, distributed.Client) else None


def _hold(collections: Sequence[DaskArray | Delayed]) -> list[Delayed]:
    """Have a cluster, if there is one, compute the collections and keep them."""
    if not (client := _cluster_client()):
        return list(collections)
    import dask
    import distributed

    with client.as_current():  # It need not be the default client.
        held = dask.persist(*collections)
        distributed.wait(held)
    return list(held)


def _beside(
    held: object,
    anchors: Sequence[DaskArray | Delayed],
    function: Callable[..., object],
    *columns: Iterable[object],
) -> list[Delayed]:
    """Return one task for each anchor, placed on a worker that holds it."""
    import dask

    client = _cluster_client()
    futures = client.futures_of(held) if client else []
    holders = client.who_has(futures) if futures else {}
    tasks = []
    for anchor, *arguments in zip(anchors, *columns, strict=True):
        workers = list(holders.get(anchor.key, ()))
        # A preference, not a rule: the worker may be gone by the time the task runs.
        place = {"workers": workers, "allow_other_workers": True} if workers else {}
        with dask.annotate(**place):
            tasks.append(dask.delayed(function)(*arguments))
    return tasks


def _on_blocks(
    function: Callable[..., object], arrays: Sequence[DaskArray]
) -> list[Delayed]:
    starts = np.cumsum([0, *arrays[0].chunks[0][:-1]]).tolist()
    # Unoptimised, so that X and y cut from one array share its reading.
    blocks = [
        [None] * len(starts) if array is None else array.to_delayed(False).ravel()
        for array in arrays
    ]
    return _beside(arrays[0], blocks[0], function, *blocks, starts)


def visit_once(
    function: Callable[[Chunk], object], *arrays: DaskArray | None
) -> list[Delayed]:
    """Return the tasks function(chunk) for X, y and the weights. Nothing is held."""
    return _on_blocks(partial(_load_and_apply, function), arrays)


class Chunks:
    """Chunks to visit many times, from arrays that are chunked alike, by rows alone.

    A cluster holds the chunks for as long as this object lives. The local scheduler
    reads them anew for each task, which keeps its memory small.
    """

    def __init__(self, A: DaskArray, B: DaskArray, weights: DaskArray | None) -> None:
        # Workers drop persisted blocks once the arrays themselves are collected.
        self.arrays = _hold([A, B, weights])
        self._chunks = _hold(_on_blocks(_load, self.arrays))

    def keep_only(self, is_kept: Sequence[bool]) -> None:
        """Forget the other chunks."""
        self._chunks = [
            c for c, keep in zip(self._chunks, is_kept, strict=True) if keep
        ]

    def tasks(
        self,
        function: Callable[..., object],
        shared: object = None,
        *own: Iterable[object],
    ) -> list[Delayed]:
        """Return the tasks function(chunk, shared, *own), with `own` by chunk."""
        import dask

        once = [dask.delayed(shared, traverse=False)] * len(self._chunks)
        return _beside(self._chunks, self._chunks, function, self._chunks, once, *own)


def gather(tasks: list[Delayed]) -> tuple[Any, ...]:
    """Fetch every task's result."""
    import dask

    return dask.compute(*tasks)


def combine(tasks: list[Delayed], function: Callable[..., object]) -> Any:
    """Combine results in a tree on the workers, and fetch only the last."""
    import dask

    while len(tasks) > 1:
        groups = (tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN))
        tasks = [dask.delayed(function)(*group) for group in groups]
    return gather(tasks)[0]


class LazySamples(NamedTuple):
    """Dask arrays that are chunked alike, by rows alone, and have not been read."""

    A: DaskArray
    B: DaskArray
    weights: DaskArray | None
    planes: Planes
    centre: bool
    n_jobs: int | None


class _Job(NamedTuple):
    function: Callable[..., object]
    arguments: tuple[object, ...]
    planes: Planes
    means: Means | None
    n_jobs: int | None


def _count(chunk: Chunk, _: None) -> tuple[int | float | Array, ...]:
    """Return a chunk's used rows, their weight, and the weighted sums of A and B."""
    weights = np.ones(len(chunk.A)) if chunk.weights is None else chunk.weights
    if not weights.any():
        return 0, 0.0, 0.0, 0.0
    sums = (
        weights.sum() * weighted_mean(block, chunk.weights, name)
        for block, name in zip((chunk.A, chunk.B), chunk.names, strict=True)
    )
    return int(np.count_nonzero(weights)), weights.sum(), *sums


def _largest(chunk: Chunk, _: None) -> list[float]:
    sides = zip((chunk.A, chunk.B), chunk.names, strict=True)
    return [largest_magnitude(*side) for side in sides]


def _on_chunk(chunk: Chunk, job: _Job, *own: object) -> object:
    with Threads(thread_count(job.n_jobs)) as threads:
        samples = chunk.samples(job.planes, threads, job.means)
        return job.function(samples, *job.arguments, *own)


def _describe(samples: Samples) -> tuple[Array, Array, Array]:
    rows = PreparedRows(samples)
    return rows.target_sizes, *rows.survey()


def _evaluate(samples: Samples, x: Array, with_gradient: bool) -> tuple[Array, Array]:
    return PreparedRows(samples).evaluate(x, with_gradient)


def _add(*parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(reduce(add, terms) for terms in zip(*parts, strict=True))


class ChunkedRows:
    """The chunks that have any weight, all centred on the means of the whole."""

    def __init__(self, samples: LazySamples) -> None:
        A, B, weights, planes, centre, n_jobs = samples
        self.transform = planes.transform
        self.planes, self.n2, self.n4 = planes, A.shape[1], B.shape[1]
        self._chunks, self._n_jobs = Chunks(A, B, weights), n_jobs
        A, B, weights = self._chunks.arrays
        self.samples = samples._replace(A=A, B=B, weights=weights)
        self.round_off, self.span = round_off_of(A.dtype), self.n2
        counts = gather(self._chunks.tasks(_count))
        self.n_rows, self.total_weight, *sums = _add(*counts)
        if not self.n_rows:
            raise ValueError(NO_WEIGHT)
        self.means = Means(*(s / self.total_weight for s in sums)) if centre else None
        self._chunks.keep_only([count[0] > 0 for count in counts])
        sizes = np.max(gather(self._chunks.tasks(_largest)), axis=0)
        for size, name, side in zip(sizes, "Xy", (A, B), strict=True):
            for message in magnitude_problems(size, name, side.dtype):
                raise ValueError(message)
        self.chunk_rows, self.chunk_weights = np.transpose(
            [count[:2] for count in counts if count[0]]
        )

    def _tasks(
        self,
        function: Callable[..., object],
        shared: tuple[object, ...],
        *own: Iterable[object],
    ) -> list[Delayed]:
        job = _Job(function, shared, self.planes, self.means, self._n_jobs)
        return self._chunks.tasks(_on_chunk, job, *own)

    def visit(self, function: Callable[..., object], *shared: Any) -> tuple[Any, ...]:
        """Return function(chunk's samples, *shared) for each chunk."""
        return gather(self._tasks(function, shared))

    def add_up(
        self,
        function: Callable[..., object],
        shared: tuple[object, ...],
        *own: Iterable[object],
    ) -> tuple[Any, ...]:
        """Sum function(chunk's samples, *shared, *own), with `own` given by chunk."""
        return combine(self._tasks(function, shared, *own), _add)

    @cached_property
    def _described(self) -> list[Array]:
        return list(map(np.array, zip(*self.visit(_describe), strict=True)))

    @property
    def target_sizes(self) -> Array:
        """Return the weighted squared norm of each centred target."""
        return self._described[0].sum(axis=0)

    @property
    def chunk_energies(self) -> Array:
        """Return the mean row energy, by chunk and frequency."""
        return self._described[1]

    def count(self) -> Tally:
        """Return how much evidence the rows hold. This takes a pass."""
        tallies = (tally for tally, _ in self.visit(count_rows))
        return reduce(partial(Tally.plus, n2=self.n2), tallies)

    def survey(self) -> Survey:
        """Return the energy statistics of A."""
        mean = self.chunk_weights @ self.chunk_energies / self.total_weight
        return Survey(mean, self._described[2].max(axis=0))

    def evaluate(self, x: Array, with_gradient: bool = True) -> tuple[Array, ...]:
        """Return squared residuals (columns, frequencies), and A* (B - A x)."""
        return self.add_up(_evaluate, (x, with_gradient))


# The rows as they were given, and as row steps need them.
AnySamples = Samples | LazySamples
RowSystem = PreparedRows | ChunkedRows


def rows_of(samples: AnySamples) -> RowSystem:
    """Return the rows, ready for row steps."""
    if isinstance(samples, LazySamples):
        return ChunkedRows(samples)
    return PreparedRows(samples)
