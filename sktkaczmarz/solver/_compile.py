"""How inner loops are compiled.

Each is a plain function that releases the GIL, because Numba's own
threading does not survive fork or concurrent fits. Nothing checks bounds.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .._common import Array

# Sums may be reordered, which vectorises them. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def _try_to_save(save: Callable[..., None], *args: Any) -> None:
    with suppress(OSError):
        save(*args)


def compiled(function: Callable[..., None], **options: Any) -> Callable[..., None]:
    """Compile on first use, and cache the result if there is somewhere to put it."""
    try:
        loop = njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # No cache directory is writable.
        return njit(**_OPTIONS, **options)(function)
    # Numba has no option to go on when a cache fills up or turns read-only later.
    if save := getattr(getattr(loop, "_cache", None), "save_overload", None):
        loop._cache.save_overload = partial(_try_to_save, save)
    return loop


def uncounted(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a loop that allocates nothing, without Numba's reference counts.

    Counting the optional arrays at every step would double a short step's time.
    """
    return compiled(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile into each caller."""
    return njit(forceinline=True, _nrt=False, **_OPTIONS)(function)


def frozen(array: Array) -> Array:
    """Return a read-only view, so that read-only input needs no second compilation."""
    view = array.view()
    view.flags.writeable = False
    return view


@intrinsic
def _prefetch(
    typing_context: Context, matrix: types.Type, index: types.Type
) -> tuple[Signature, Callable[..., object]]:
    """Ask the processor to start loading matrix[index] into its outer caches."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        args: Sequence[ir.Value],
    ) -> None:
        array = context.make_array(matrix)(context, builder, args[0])
        place = cgutils.unpack_tuple(builder, args[1])
        address = cgutils.get_item_pointer(context, builder, matrix, array, place)
        byte_pointer, flag = cgutils.voidptr_t, ir.IntType(32)
        function = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [byte_pointer, flag, flag, flag]),
            "llvm.prefetch.p0",
        )
        builder.call(
            function,
            [builder.bitcast(address, byte_pointer), flag(0), flag(1), flag(1)],
        )

    return types.void(matrix, index), generate


# An intrinsic exists only in compiled code, and a hint is safe to skip.
prefetch = (lambda *_: None) if config.DISABLE_JIT else _prefetch
