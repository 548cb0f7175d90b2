"""The compiled row steps, and the tiles in which threads share them."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..._common import Array
from .._compile import frozen, inlined, uint64, uncounted
from .._vectors import prefetch
from ..data import Planes, PreparedRows, Rows

# A row is fetched from memory this many steps before it is used.
_STEPS_AHEAD = 3

NO_MARKS = np.empty(0, np.int64)
NO_TARGETS = Rows(np.empty((0, 0, 0)), NO_MARKS)

# The columns of one tile stay in cache for a whole block of steps.
_TILE_NUMBERS = 16384
# What one call of a short inner loop costs, in multiply-adds.
_LOOP_OVERHEAD = 60


@inlined
def _visit(
    A: Array,
    x: Array,
    h: int,
    i: int,
    c: int,
    re: int,
    n: int,
    is_complex: bool,
    d_re: float,
    d_im: float,
    support: Array | None,
) -> tuple[float, float]:
    """Add conj(A[h]) d to x[c], and return A[i] x[c], in one visit to x if possible.

    The planes start at `re` and `re + n`. A row is zero outside its `support`.
    """
    fit_re = fit_im = minus = cross = 0.0
    if support is not None:
        low, high = re + uint64(support[h, 0]), re + uint64(support[h, 1])
        for j in range(low, high):
            x[c, j] += A[h, j] * d_re
        if is_complex:
            for j in range(low, high):
                x[c, j] += A[h, j + n] * d_im
                x[c, j + n] += A[h, j] * d_im - A[h, j + n] * d_re
        low, high = re + uint64(support[i, 0]), re + uint64(support[i, 1])
        for j in range(low, high):
            fit_re += A[i, j] * x[c, j]
        if is_complex:
            for j in range(low, high):
                fit_re -= A[i, j + n] * x[c, j + n]
                fit_im += A[i, j] * x[c, j + n] + A[i, j + n] * x[c, j]
        return fit_re, fit_im
    im = re + n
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
    return fit_re - minus, fit_im + cross


@uncounted
def step_tiles(
    tiles: Array,
    squares: Array,
    fits: Array,
    n2: int,
    A: Array,
    a_rows: Array,
    prefetch_span: int,
    B: Array,
    b_rows: Array,
    gain: Array,
    x: Array,
    weight: Array,
    parseval: Array,
    marks: Array,
    snapshots: Array,
    support: Array | None,
    slack: tuple[Array, Array, Array] | None,
    pull: tuple[Array, Array] | None,
    total: Array | None,
) -> None:
    """Take one row step for each entry of `a_rows`, on each tile.

    A tile is (frequency, first plane, planes, first column, end column). Tiles are
    independent, so any thread may take any of them. One step on one column is

        r = b - a x;  x += conj(a) * gain * r

    The last four arguments add terms, which are compiled away when they are None:

        r -= penalty * slack;  slack += gain * r    (values, rows, penalty)
        x = keep * x + drift, before its move       (keep, drift)
        total += x

    While x moves, it is multiplied by the next row, and `fits` keeps that a x. Columns
    beyond those of B have b = 0. Indices are unsigned, since wrap-around checks block
    vectorisation.
    """
    n, last = uint64(n2), len(a_rows) - 1
    for tile in range(len(tiles)):
        k, plane = uint64(tiles[tile, 0]), uint64(tiles[tile, 1])
        is_complex = tiles[tile, 2] == 2
        next_plane = plane + uint64(1)
        re = plane * n
        end = re + uint64(tiles[tile, 2]) * n
        fetch_end = min(end, re + uint64(prefetch_span))
        i, mark = uint64(a_rows[0]), 0
        for c in range(uint64(tiles[tile, 3]), uint64(tiles[tile, 4])):
            fits[c, 0], fits[c, 1] = _visit(
                A, x, i, i, c, re, n, is_complex, 0.0, 0.0, support
            )
        for s in range(last + 1):
            i, following = uint64(a_rows[s]), uint64(a_rows[min(s + 1, last)])
            for j in range(re, fetch_end, uint64(8)):
                prefetch(A, (uint64(a_rows[min(s + _STEPS_AHEAD, last)]), j))
            is_marked = mark < len(marks) and marks[mark] == s
            for offset in range(tiles[tile, 4] - tiles[tile, 3]):
                # Reread, or LLVM checks all columns for overlap at once, finds some,
                # and takes the scalar path.
                c = uint64(tiles[tile, 3] + offset)
                r_re, r_im = -fits[c, 0], -fits[c, 1]
                if c < uint64(B.shape[2]):
                    r_re += B[uint64(b_rows[s]), plane, c]
                    if is_complex:
                        r_im += B[uint64(b_rows[s]), next_plane, c]
                squares[c] += weight[s] * parseval[k] * (r_re * r_re + r_im * r_im)
                g = gain[s, k]
                if slack is not None:
                    row, penalty = uint64(slack[1][s]), slack[2][s, k]
                    r_re -= penalty * slack[0][row, plane, c]
                    slack[0][row, plane, c] += g * r_re
                    if is_complex:
                        r_im -= penalty * slack[0][row, next_plane, c]
                        slack[0][row, next_plane, c] += g * r_im
                if pull is not None:
                    keep = pull[0][k]
                    for j in range(re, end):
                        x[c, j] = keep * x[c, j] + pull[1][c, j]
                d_re, d_im = g * r_re, g * r_im
                fits[c, 0], fits[c, 1] = _visit(
                    A, x, i, following, c, re, n, is_complex, d_re, d_im, support
                )
                if total is not None:
                    for j in range(re, end):
                        total[c, j] += x[c, j]
                if is_marked:
                    for j in range(re, end):
                        snapshots[mark, c, j] = (
                            x[c, j] if total is None else total[c, j]
                        )
            if is_marked:
                mark += 1


# A ridge penalty in a block of steps: all values u, the rows, and their penalties.
SlackTerms = tuple[Array, Array, Array]


class Record(NamedTuple):
    """What a block of steps leaves behind besides x.

    Each iterate is added to `total`. After the steps `marks`, `snapshots` gets a copy
    of that total, or of x if there is none.
    """

    total: Array | None = None
    marks: Array = NO_MARKS
    snapshots: Array = NO_TARGETS.planes

    def add(self, x: Array, step: int) -> None:
        """Record the iterate after this step of the block."""
        if self.total is not None:
            np.add(self.total, x, out=self.total)
        if len(self.marks):
            self.snapshots[self.marks == step] = x if self.total is None else self.total


def step_cost(planes: Planes, n2: int, n_columns: int) -> int:
    """Estimate one step in multiply-adds. Limits use it so as not to read a clock."""
    per_column = n2 * int(np.sum(planes.width**2)) + _LOOP_OVERHEAD * planes.n_freq
    return n_columns * per_column


@lru_cache(16)
def _tiles(
    planes: Planes, n2: int, span: int, n_columns: int, n_groups: int
) -> list[Array]:
    """Cut the (frequency, column) pairs into runs of equal cost, then tiles."""
    per_tile = max(1, _TILE_NUMBERS // (2 * n2))
    if 4 * span < n2:  # A banded row costs more to fetch than to use.
        per_tile = max(per_tile, 16)
    k, column = np.divmod(np.arange(planes.n_freq * n_columns), n_columns)
    cost = span * planes.width[k] ** 2 + _LOOP_OVERHEAD
    middle = (np.cumsum(cost) - cost / 2) / cost.sum()
    cuts = np.searchsorted(middle, np.arange(1, n_groups) / n_groups)
    is_first = column % per_tile == 0
    is_first[cuts[cuts < len(k)]] = True
    firsts = np.flatnonzero(is_first)
    k, start = k[firsts], column[firsts]
    end = start + np.diff(firsts, append=len(column))
    tiles = np.column_stack([k, planes.first[k], planes.width[k], start, end])
    groups = np.split(tiles.astype(np.int64), np.searchsorted(firsts, cuts))
    return [group for group in groups if len(group)]


def flat(array: Array) -> Array:
    """Return a view with the planes and the channels on one axis."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])


def run_kernel(
    system: PreparedRows,
    A: Rows,
    B: Rows,
    gain: Array,
    weight: Array,
    x: Array,
    record: Record,
    slack: SlackTerms | None = None,
    pull: tuple[Array, Array] | None = None,
) -> Array:
    """Take the steps. Return each column's squared residuals, summed with `weight`."""
    planes, span, threads = system.planes, system.span, system.samples.threads
    A_flat, (total, marks, snapshots) = frozen(flat(A.planes)), record
    step = partial(
        step_tiles,
        n2=system.n2,
        A=A_flat,
        a_rows=A.at,
        prefetch_span=512 if A_flat.nbytes > 2**20 and A.support is None else 0,
        B=frozen(B.planes),
        b_rows=B.at,
        gain=gain,
        x=flat(x),
        weight=weight,
        parseval=planes.transform.parseval,
        marks=marks,
        snapshots=snapshots.reshape(*snapshots.shape[:2], x[0].size),
        support=A.support,
        slack=slack,
        pull=None if pull is None else (pull[0], flat(pull[1])),
        total=None if total is None else flat(total),
    )
    n_groups = threads.shares(step_cost(planes, span, len(x)) * len(A.at))
    jobs = [
        (tiles, np.zeros(len(x)), np.empty((len(x), 2)))
        for tiles in _tiles(planes, system.n2, span, len(x), n_groups)
    ]
    threads.map(lambda job: step(*job), jobs)
    return np.sum([job[1] for job in jobs], axis=0)
