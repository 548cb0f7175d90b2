"""Processor instructions that Numba does not emit: prefetches, and vector registers.

A sparse row is multiplied by four columns at once, in one vector register. Numba does
not vectorise across four neighbouring sums, and takes twice as long. Each intrinsic is
the plain function above it, which also serves when Numba is switched off.

A row of `dense` fills one cache line: four numbers to read, then four to add to.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .._common import Array
from ._compile import LANES

_VECTOR, _LANE = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
_FOUR = types.UniTuple(types.float64, LANES)
_FUSED = ["contract", "reassoc"]


def _vector(builder: ir.IRBuilder, numbers: Sequence[ir.Value]) -> ir.Value:
    vector = ir.Constant(_VECTOR, None)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, _LANE(lane))
    return vector


@contextmanager
def _each_entry(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: Sequence[ir.Value],
    side: int,
) -> Iterator[tuple[ir.Value, ir.Value]]:
    """Loop over the non-zeros. Give each value, and half of its row of `dense`."""
    kinds, (first, end) = signature.args, args[2:4]
    if any(kinds[i].layout != "C" for i in (0, 1, 4)):
        raise TypeError("This loop steps through memory, and needs contiguous arrays.")
    values, indices, dense = (
        context.make_array(kinds[i])(context, builder, args[i]).data for i in (0, 1, 4)
    )
    with cgutils.for_range(builder, end, start=first, intp=first.type) as loop:
        value, index = (
            builder.load(builder.gep(a, [loop.index])) for a in (values, indices)
        )
        value = context.cast(builder, value, kinds[0].dtype, types.float64)
        index = context.cast(builder, index, kinds[1].dtype, types.intp)
        half = builder.add(builder.add(index, index), index.type(side))
        row = builder.gep(builder.bitcast(dense, _VECTOR.as_pointer()), [half])
        yield _vector(builder, [value] * LANES), row


def _add_product(
    builder: ir.IRBuilder, address: ir.Value, left: ir.Value, right: ir.Value
) -> None:
    product = builder.fmul(left, right, flags=_FUSED)
    total = builder.fadd(builder.load(address, align=8), product, flags=_FUSED)
    builder.store(total, address, align=8)


def _plain_row_times(
    values: Array, indices: Array, first: int, end: int, dense: Array
) -> Array:
    return values[first:end] @ dense[indices[first:end], :LANES]


@intrinsic
def _row_times(
    typing: Context,
    values: types.Type,
    indices: types.Type,
    first: types.Type,
    end: types.Type,
    dense: types.Type,
) -> tuple[Signature, Callable[..., object]]:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        total = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None))
        with _each_entry(context, builder, signature, args, 0) as (value, row):
            _add_product(builder, total, value, builder.load(row, align=8))
        sums = builder.load(total)
        lanes = [builder.extract_element(sums, _LANE(lane)) for lane in range(LANES)]
        return context.make_tuple(builder, _FOUR, lanes)

    return _FOUR(values, indices, types.intp, types.intp, dense), generate


def _plain_add_row(
    values: Array,
    indices: Array,
    first: int,
    end: int,
    dense: Array,
    scales: tuple[float, ...],
) -> None:
    dense[indices[first:end], LANES:] += values[first:end, None].astype(float) * scales


@intrinsic
def _add_row(
    typing: Context,
    values: types.Type,
    indices: types.Type,
    first: types.Type,
    end: types.Type,
    dense: types.Type,
    scales: types.Type,
) -> tuple[Signature, Callable[..., object]]:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        args: Sequence[ir.Value],
    ) -> None:
        factors = _vector(builder, cgutils.unpack_tuple(builder, args[5]))
        with _each_entry(context, builder, signature, args, 1) as (value, row):
            _add_product(builder, row, value, factors)

    return types.void(values, indices, types.intp, types.intp, dense, _FOUR), generate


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


# An intrinsic exists only in compiled code, and a prefetch is safe to skip.
prefetch = (lambda *_: None) if config.DISABLE_JIT else _prefetch
row_times = _plain_row_times if config.DISABLE_JIT else _row_times
add_row = _plain_add_row if config.DISABLE_JIT else _add_row
