"""The compiled row steps."""

from numba import uint64

from ..algebra._checks import Array
from ._compile import compiled, prefetch

_STEPS_AHEAD = 2


@compiled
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
                    prefetch(A, uint64(a_rows[s + _STEPS_AHEAD]), j)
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


@compiled
def fused_step_tiles(
    tiles: Array,
    n2: int,
    A: Array,
    a_rows: Array,
    prefetch_span: int,
    B: Array,
    b_rows: Array,
    gain: Array,
    x: Array,
    weight: Array,
    squares: Array,
    marks: Array,
    snapshots: Array,
    moves: Array,
) -> None:
    """Do what `step_tiles` does with every optional term off, a quarter faster.

    One visit to x applies the previous step and takes the next product. `moves`
    holds the steps not yet applied. The same loop applies the last one, so that
    rounding does not depend on where a block ends.
    """
    n = uint64(n2)
    last = len(a_rows) - 1
    for tile in range(len(tiles)):
        k, plane = uint64(tiles[tile, 0]), uint64(tiles[tile, 1])
        is_complex = tiles[tile, 2] == 2
        re = plane * n
        im = re + n
        fetch_end = min(im + n if is_complex else im, re + uint64(prefetch_span))
        mark = 0
        for s in range(last + 2):
            h, i = uint64(a_rows[max(s - 1, 0)]), uint64(a_rows[min(s, last)])
            for j in range(re, fetch_end, uint64(8)):
                prefetch(A, uint64(a_rows[min(s + _STEPS_AHEAD, last)]), j)
            is_marked = mark < len(marks) and marks[mark] == s - 1
            for offset in range(tiles[tile, 4] - tiles[tile, 3]):
                c = uint64(tiles[tile, 3] + offset)
                d_re, d_im = (moves[c, 0], moves[c, 1]) if s else (0.0, 0.0)
                fit_re = fit_im = minus = cross = 0.0
                if is_complex:
                    for j in range(n):
                        h_re, h_im = A[h, re + j], A[h, im + j]
                        a_re, a_im = A[i, re + j], A[i, im + j]
                        x_re = x[c, re + j] + h_re * d_re + h_im * d_im
                        x_im = x[c, im + j] + h_re * d_im - h_im * d_re
                        x[c, re + j], x[c, im + j] = x_re, x_im
                        fit_re += a_re * x_re
                        minus += a_im * x_im
                        fit_im += a_re * x_im
                        cross += a_im * x_re
                else:
                    for j in range(re, im):
                        x_re = x[c, j] + A[h, j] * d_re
                        fit_re += A[i, j] * x_re
                        x[c, j] = x_re
                if is_marked and c < uint64(snapshots.shape[1]):
                    for j in range(re, im + n if is_complex else im):
                        snapshots[mark, c, j] = x[c, j]
                if s > last:
                    continue
                r_re, r_im = minus - fit_re, -cross - fit_im
                if c < uint64(B.shape[2]):
                    r_re += B[uint64(b_rows[s]), plane, c]
                    if is_complex:
                        r_im += B[uint64(b_rows[s]), plane + uint64(1), c]
                squares[c, k] += weight[s] * (r_re * r_re + r_im * r_im)
                moves[c, 0], moves[c, 1] = gain[s, k] * r_re, gain[s, k] * r_im
            if is_marked:
                mark += 1
