"""The compiled inner loops.

Everything here is a plain function that releases the GIL, because Numba's own
threading does not survive fork or concurrent fits. Nothing checks bounds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from ..algebra._checks import Array

# Sums may be reordered, which vectorises them. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_STEPS_AHEAD = 2


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No cache directory is writable.
        return njit(**_OPTIONS)(function)


def frozen(array: Array) -> Array:
    """Return a read-only view, so that read-only input needs no second compilation."""
    view = array.view()
    view.flags.writeable = False
    return view


@intrinsic
def _prefetch(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Ask the processor to start loading matrix[row, column] into its outer caches."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array = context.make_array(matrix)(context, builder, args[0])
        address = cgutils.get_item_pointer(context, builder, matrix, array, args[1:])
        byte_pointer, flag = cgutils.voidptr_t, ir.IntType(32)
        prefetch = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [byte_pointer, flag, flag, flag]),
            "llvm.prefetch.p0",
        )
        builder.call(
            prefetch,
            [builder.bitcast(address, byte_pointer), flag(0), flag(1), flag(1)],
        )

    return types.void(matrix, row, column), generate


@_compiled
def step_tiles(
    tiles: Array,
    n2: int,
    A: Array,
    a_rows: Array,
    support: Array,
    prefetch_span: int,
    B: Array,
    b_rows: Array,
    gain: Array,
    x: Array,
    out: Array,
    weight: Array,
    squares: Array,
    slack: Array,
    slack_rows: Array,
    penalty: Array,
    keep: Array,
    drift: Array,
    total: Array,
    marks: Array,
    snapshots: Array,
) -> None:
    """Take one row step for each entry of `a_rows`, on each tile.

    A tile is (frequency, first plane, planes, first column, end column). Tiles are
    independent, so any thread may take any of them. One step on one column is

        r = b - a x - penalty * slack;  slack += gain * r
        out = keep * out + drift + conj(a) * gain * r;  total += out

    With `out` the same array as `x` this is Kaczmarz. With another it sums the
    gradient. An empty array switches its term off, and columns beyond those of B
    have b = 0. Indices are unsigned, since wrap-around checks block vectorisation.
    """
    n = uint64(n2)
    n_steps = len(a_rows)
    for tile in range(len(tiles)):
        k = uint64(tiles[tile, 0])
        plane = uint64(tiles[tile, 1])
        is_complex = tiles[tile, 2] == 2
        next_plane = plane + uint64(1)
        re = plane * n
        im = re + n
        end = im + n if is_complex else im
        fetch_end = min(end, re + uint64(prefetch_span))
        mark = 0
        for s in range(n_steps):
            i = uint64(a_rows[s])
            if s + _STEPS_AHEAD < n_steps:
                j = re
                while j < fetch_end:
                    _prefetch(A, uint64(a_rows[s + _STEPS_AHEAD]), j)
                    j += uint64(8)
            low, high = uint64(0), n
            if len(support):
                low, high = uint64(support[i, 0]), uint64(support[i, 1])
            is_marked = mark < len(marks) and marks[mark] == s
            for offset in range(tiles[tile, 4] - tiles[tile, 3]):
                # Reread, or LLVM checks all columns for overlap at once, finds some,
                # and takes the scalar path.
                c = uint64(tiles[tile, 3] + offset)
                r_re = r_im = 0.0
                if is_complex:
                    minus = cross = 0.0
                    for j in range(low, high):
                        a_re, a_im = A[i, re + j], A[i, im + j]
                        x_re, x_im = x[c, re + j], x[c, im + j]
                        r_re += a_re * x_re
                        minus += a_im * x_im
                        r_im += a_re * x_im
                        cross += a_im * x_re
                    r_re, r_im = minus - r_re, -cross - r_im
                else:
                    for j in range(low, high):
                        r_re += A[i, re + j] * x[c, re + j]
                    r_re = -r_re
                if c < uint64(B.shape[2]):
                    row = uint64(b_rows[s])
                    r_re += B[row, plane, c]
                    if is_complex:
                        r_im += B[row, next_plane, c]
                squares[c, k] += weight[s] * (r_re * r_re + r_im * r_im)
                g = gain[s, k]
                if len(slack):
                    row = uint64(slack_rows[s])
                    r_re -= penalty[s, k] * slack[row, plane, c]
                    slack[row, plane, c] += g * r_re
                    if is_complex:
                        r_im -= penalty[s, k] * slack[row, next_plane, c]
                        slack[row, next_plane, c] += g * r_im
                if len(drift):
                    factor = keep[k]
                    for j in range(re, end):
                        out[c, j] = factor * out[c, j] + drift[c, j]
                d_re, d_im = g * r_re, g * r_im
                if is_complex:
                    for j in range(low, high):
                        a_re, a_im = A[i, re + j], A[i, im + j]
                        x_re, x_im = out[c, re + j], out[c, im + j]
                        out[c, re + j] = x_re + a_re * d_re + a_im * d_im
                        out[c, im + j] = x_im + a_re * d_im - a_im * d_re
                else:
                    for j in range(low, high):
                        out[c, re + j] += A[i, re + j] * d_re
                if len(total):
                    for j in range(re, end):
                        total[c, j] += out[c, j]
                if is_marked and c < uint64(snapshots.shape[1]):
                    for j in range(re, end):
                        snapshots[mark, c, j] = out[c, j]
            if is_marked:
                mark += 1


@_compiled
def invert_cdf(cdf: Array, guide: Array, draws: Array, rows: Array) -> None:
    """Map uniform draws to rows. The guide table replaces a binary search."""
    for s in range(len(draws)):
        row = guide[int(draws[s] * (len(guide) - 1))]
        while cdf[row] <= draws[s]:
            row += 1
        rows[s] = row


@_compiled
def transform_rows(
    tensor: Array,
    rows: Array,
    mean: Array,
    matrix: Array,
    scratch: Array,
    out: Array,
    energy: Array,
) -> None:
    """Gather, centre and transform rows in one visit, and sum each plane's squares.

    `mean` is (slices, channels), and `scratch` holds two arrays of that shape.
    """
    n2, n3 = uint64(tensor.shape[1]), uint64(tensor.shape[2])
    tubes, planes = scratch[0], scratch[1]
    for s in range(len(rows)):
        i = uint64(rows[s])
        for t in range(n3):
            for j in range(n2):
                tubes[t, j] = tensor[i, j, t] - mean[t, j]
        np.dot(matrix, tubes, planes)
        for plane in range(n3):
            total = 0.0
            for j in range(n2):
                value = planes[plane, j]
                out[s, plane, j] = value
                total += value * value
            energy[s, plane] = total


@_compiled
def add_squared_distances(
    points: Array, centre: Array, weight: Array, out: Array
) -> None:
    """Add each row's weighted squared distance from the centre to `out`."""
    for i in range(len(points)):
        total = 0.0
        for j in range(len(centre)):
            gap = points[i, j] - centre[j]
            total += weight[j] * gap * gap
        out[i] += total
