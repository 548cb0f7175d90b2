"""Dask tasks that go to the chunks, so that the chunks never travel."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask
import numpy as np

from ..algebra._checks import Array

_FAN_IN = 8


class Chunk(NamedTuple):
    """One range of rows."""

    A: Array
    B: Array
    weights: Array | None
    first_row: int


def _load(A: Any, B: Any, weights: Array | None, first_row: int) -> Chunk:
    return Chunk(np.asarray(A), np.asarray(B), weights, first_row)


def _cluster_client() -> Any:
    distributed = sys.modules.get("distributed")
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if distributed and isinstance(owner, distributed.Client) else None


class Chunks:
    """Takes arrays with the same row chunks and a single chunk on the other axes.

    A cluster holds the chunks for as long as this object lives. The local scheduler
    reads them anew for each task, which keeps its memory small.
    """

    def __init__(self, A: Any, B: Any, weights: Any) -> None:
        self._client = _cluster_client()
        # Workers drop persisted blocks once the arrays themselves are collected.
        self._arrays = dask.persist(A, B, weights) if self._client else (A, B, weights)
        starts = np.cumsum([0, *A.chunks[0][:-1]]).tolist()
        blocks = [
            [None] * len(starts) if array is None else array.to_delayed().ravel()
            for array in self._arrays
        ]
        if self._client:
            sys.modules["distributed"].wait(self._arrays[0])
        self._chunks = self._beside(self._arrays[0], blocks[0], _load, *blocks, starts)
        if self._client:
            self._chunks = list(dask.persist(*self._chunks))
            sys.modules["distributed"].wait(self._chunks)

    def _beside(
        self,
        held: Any,
        anchors: Sequence[Any],
        function: Callable[..., Any],
        *columns: Any,
    ) -> list[Any]:
        """Return one task for each anchor, placed on a worker that holds it."""
        holders = {}
        if self._client:
            holders = self._client.who_has(self._client.futures_of(held))
        tasks = []
        for anchor, *arguments in zip(anchors, *columns, strict=True):
            with _prefer(holders.get(anchor.key)):
                tasks.append(dask.delayed(function)(*arguments))
        return tasks

    def keep_only(self, is_kept: Sequence[bool]) -> None:
        """Forget the other chunks."""
        self._chunks = [
            c for c, keep in zip(self._chunks, is_kept, strict=True) if keep
        ]

    def tasks(
        self, function: Callable[..., Any], shared: Any = None, *own: Any
    ) -> list[Any]:
        """Return the tasks function(chunk, shared, *own), with `own` by chunk."""
        once = [dask.delayed(shared, traverse=False)] * len(self._chunks)
        return self._beside(
            self._chunks, self._chunks, function, self._chunks, once, *own
        )


@contextmanager
def _prefer(workers: Sequence[str] | None) -> Iterator[None]:
    # A preference, not a rule: the worker may be gone by the time the task runs.
    with dask.annotate(
        **({"workers": list(workers), "allow_other_workers": True} if workers else {})
    ):
        yield


def gather(tasks: list[Any]) -> tuple[Any, ...]:
    """Fetch every task's result."""
    return dask.compute(*tasks)


def reduce(tasks: list[Any], combine: Callable[..., Any]) -> Any:
    """Combine results in a tree on the workers, and fetch only the last."""
    while len(tasks) > 1:
        groups = (tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN))
        tasks = [dask.delayed(combine)(*group) for group in groups]
    return gather(tasks)[0]
