"""Work in parts: blocks of rows that bound the memory, and threads that share them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController


def row_blocks(n_rows: int, row_size: int, size: int = 2**17) -> list[slice]:
    """Cut rows into consecutive blocks of about `size` numbers."""
    step = max(1, size // row_size)
    return [slice(i, min(i + step, n_rows)) for i in range(0, n_rows, step)]


Item = TypeVar("Item")
Output = TypeVar("Output")

# Below this many multiply-adds, waking a thread costs more than it saves.
_LEAST_SHARED_WORK = 3_000_000

_cores, _controller = cache(joblib.cpu_count), cache(ThreadpoolController)
_LIMITING = threading.Lock()


def thread_count(n_jobs: int | None) -> int:
    """Resolve n_jobs, within the share of the machine that an outer search left."""
    backend, configured = joblib.parallel.get_active_backend()
    # joblib's own count is for processes, and so is one inside a daemon.
    wanted = n_jobs or configured or 1
    if wanted < 0:
        wanted += _cores() + 1
    if wanted <= 1:
        return 1
    # Only loky tells each worker its share, through NUMBA_NUM_THREADS.
    has_share = (
        "NUMBA_NUM_THREADS" in os.environ
        and threading.current_thread() is threading.main_thread()
    )
    if backend.nesting_level and not has_share:
        return 1
    return min(wanted, int(os.environ.get("NUMBA_NUM_THREADS") or _cores()))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep the BLAS to one thread, unless another fit is doing so already.

    NumPy and SciPy each bring a BLAS, whose idle threads spin. Work that goes back and
    forth between them on small matrices takes three times as long with threads.
    """
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


class Threads:
    """A pool that lives for one fit, so that a forked child never inherits one."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> "Threads":
        return self

    def __exit__(self, *error: object) -> None:
        if self._pool is not None:
            self._pool.shutdown()

    def shares(self, work: float) -> int:
        """Return how many threads this many multiply-adds are worth."""
        return self.count if work >= _LEAST_SHARED_WORK else 1

    def map(
        self, function: Callable[[Item], Output], items: Sequence[Item]
    ) -> list[Output]:
        """Apply a function to at most `count` items, the first on this thread."""
        if len(items) <= 1:
            return [function(item) for item in items]
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.count - 1)
        futures = [self._pool.submit(function, item) for item in items[1:]]
        try:
            first = function(items[0])
        finally:
            wait(futures)
        return [first, *(future.result() for future in futures)]

    def each(
        self, function: Callable[[slice], Output], parts: Sequence[slice]
    ) -> list[Output]:
        """Apply a function to many parts, in rounds short enough to interrupt."""
        if self.count == 1 or len(parts) <= 2:
            return list(map(function, parts))
        outputs: list[Output] = []
        per_round = 16 * self.count
        for start in range(0, len(parts), per_round):
            batch = parts[start : start + per_round]
            size = -(-len(batch) // self.count)
            groups = [batch[i : i + size] for i in range(0, len(batch), size)]
            for done in self.map(lambda group: [function(p) for p in group], groups):
                outputs += done
        return outputs
