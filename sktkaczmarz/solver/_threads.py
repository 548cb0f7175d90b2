"""Python threads for work that releases the GIL."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import joblib
import numba

Item = TypeVar("Item")
Output = TypeVar("Output")

# Below this many multiply-adds, waking a thread costs more than it saves.
_LEAST_SHARED_WORK = 3_000_000


def thread_count(n_jobs: int | None) -> int:
    """Resolve n_jobs, within the share of the machine that an outer search left."""
    wanted = joblib.effective_n_jobs(n_jobs)  # type: ignore[arg-type]
    if wanted <= 1:
        return 1
    is_nested = bool(joblib.parallel.get_active_backend()[0].nesting_level)
    if is_nested and threading.current_thread() is not threading.main_thread():
        return 1
    # joblib sets NUMBA_NUM_THREADS in each worker process to that worker's share.
    return min(wanted, numba.config.NUMBA_NUM_THREADS)


class Threads:
    """A pool that lives for one fit, so that a forked child never inherits one."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> "Threads":
        return self

    def __exit__(self, *error: Any) -> None:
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
            return [function(part) for part in parts]
        outputs: list[Output] = []
        per_round = 16 * self.count
        for start in range(0, len(parts), per_round):
            batch = parts[start : start + per_round]
            size = -(-len(batch) // self.count)
            groups = [batch[i : i + size] for i in range(0, len(batch), size)]
            for done in self.map(lambda group: [function(p) for p in group], groups):
                outputs += done
        return outputs


def row_blocks(n_rows: int, row_size: int, size: int = 2**17) -> list[slice]:
    """Cut rows into consecutive blocks of about `size` numbers."""
    step = max(1, size // row_size)
    return [slice(i, min(i + step, n_rows)) for i in range(0, n_rows, step)]
