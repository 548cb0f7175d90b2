"""How inner loops are compiled.

Each is a plain function that releases the GIL, because Numba's own threading does not
survive fork or concurrent fits. Nothing checks bounds.

Importing Numba takes a quarter of a second, and a dense default fit runs no compiled
loop. So Numba is imported only when the first loop is called.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from hashlib import sha256
from importlib.resources import files
from typing import Any

import numpy as np

from .._common import Array

# The columns that one vector register holds.
LANES = 4
# Makes an index unsigned in a compiled loop, which spares the check for wrap-around.
uint64: Any = np.uint64
# Sums may be reordered, which vectorises them. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# A loop may take constants and other loops only from these files and from its own.
_SHARED_FILES = ("_compile.py", "_intrinsics.py", "_vectors.py")

_compiling = threading.local()


def clock() -> float:
    """Return the time in seconds, less what this thread has spent on compiling."""
    return time.perf_counter() - getattr(_compiling, "seconds", 0.0)


def _off_the_clock(function: Callable[..., Any], *args: Any) -> Any:
    before = clock()
    try:
        return function(*args)
    finally:
        _compiling.seconds = time.perf_counter() - before


class _Deferred:
    """Stands for a function that `build` makes when it is first needed."""

    def __init__(self, build: Callable[[], Callable[..., Any]]) -> None:
        self._build = build

    @cached_property
    def function(self) -> Callable[..., Any]:
        return _off_the_clock(self._build)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def _try_cache(cache: Any, access: Callable[..., Any], *args: Any) -> Any:
    """Load or save a loop. If that fails, empty its cache, so that it is compiled."""
    try:
        return access(*args)
    except Exception:  # Unpickling a damaged file can raise any error.
        with suppress(OSError):
            cache.flush()
        return None


def _guard_cache(cache: Any) -> None:
    """Keep a loop's cache from running old code, and from ending a fit.

    Numba has no options for this. It watches only the file that holds the loop.
    """
    cache.load_overload = partial(_try_cache, cache, cache.load_overload)
    cache.save_overload = partial(_try_cache, cache, cache.save_overload)
    shared = b"".join(
        (files(__package__) / name).read_bytes() for name in _SHARED_FILES
    )
    index = cache._cache_file
    index._source_stamp = index._source_stamp, sha256(shared).digest()


def _jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    from numba import njit

    # Numba finds the loops that this one calls among its globals, and needs real ones.
    for name in function.__code__.co_names:
        if isinstance(called := function.__globals__.get(name), _Deferred):
            function.__globals__[name] = called.function
    try:
        loop = njit(**_OPTIONS, **options)(function)
    except RuntimeError:  # No cache directory is writable.
        loop = njit(**_OPTIONS, **options | {"cache": False})(function)
    if hasattr(loop, "compile"):  # It has none if Numba is switched off.
        loop.compile = partial(_off_the_clock, loop.compile)
    # The loop may have no cache, and a frozen program has no source files.
    with suppress(AttributeError, OSError):
        _guard_cache(loop._cache)
    return loop


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    """Compile on first use, and cache the result if there is somewhere to put it."""
    return _Deferred(partial(_jit, function, cache=True))


def uncounted(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a loop that allocates nothing, without Numba's reference counts.

    Counting the optional arrays at every step would double a short step's time.
    """
    return _Deferred(partial(_jit, function, cache=True, _nrt=False))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile into each caller."""
    return _Deferred(partial(_jit, function, forceinline=True, _nrt=False))


def frozen(array: Array) -> Array:
    """Return a read-only view, so that read-only input needs no second compilation."""
    view = array.view()
    view.flags.writeable = False
    return view
