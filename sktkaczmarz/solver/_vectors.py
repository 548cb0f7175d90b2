"""The functions of `_intrinsics`, which need Numba, without importing it yet."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from ._compile import _Deferred


def _intrinsic(name: str) -> Callable[..., Any]:
    return _Deferred(lambda: getattr(import_module("._intrinsics", __package__), name))


prefetch, row_times, add_row = map(_intrinsic, ("prefetch", "row_times", "add_row"))
