"""The proximal map of total variation within bounds.

The method is Beck and Teboulle's (IEEE Transactions on Image Processing, 2009).
Total variation is the sum over the pixels of the length of the gradient, taken by
forward differences that are zero at the far edges. Components, such as colours, share
one length.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..._common import Array, Threads, divide, energy, row_blocks
from .._compile import compiled
from .._settings import Bounds


class Optimality(NamedTuple):
    """How an image x and a dual p stand to the conditions for a minimiser."""

    variation: float  # TV(x)
    slack: float  # TV(x) - <D x, p>, which is zero for a minimiser.
    gradient: Array  # That of the Lagrangian, or zero where a bound blocks a descent.


@compiled
def _subtract_divergence(
    z: Array, cut: float, dual: Array, strides: Array, low: Array, high: Array, x: Array
) -> None:
    """Set x to z - cut * D* dual, within bounds. All are (..., lines, last axis)."""
    width = z.shape[2]
    for c in range(len(z)):
        for line in range(z.shape[1]):
            out, along = x[c, line], dual[-1, c, line]
            out[0] = along[0]
            for i in range(1, width):
                out[i] = along[i] - along[i - 1]
            for axis, stride in enumerate(strides):
                here = dual[axis, c, line]
                # Where this reaches back across an edge, the dual is zero.
                before = dual[axis, c, line - stride]
                for i in range(width):
                    out[i] += here[i] - before[i]
            given, least, most = z[c, line], low[c, line], high[c, line]
            for i in range(width):
                out[i] = min(max(given[i] + cut * out[i], least[i]), most[i])


@compiled
def _ascend(x: Array, rate: float, dual: Array, strides: Array, sizes: Array) -> None:
    """Add rate * D x to the dual, and shorten each pixel's vector to length one."""
    width = x.shape[2]
    scale = np.empty(width)
    for line in range(x.shape[1]):
        scale[:] = 0
        for c in range(len(x)):
            here, along = x[c, line], dual[-1, c, line]
            for i in range(width - 1):
                along[i] += rate * (here[i + 1] - here[i])
                scale[i] += along[i] ** 2
            for axis, stride in enumerate(strides):
                if line // stride % sizes[axis] < sizes[axis] - 1:
                    across, after = dual[axis, c, line], x[c, line + stride]
                    for i in range(width):
                        across[i] += rate * (after[i] - here[i])
                        scale[i] += across[i] ** 2
        for i in range(width):
            scale[i] = 1 / np.sqrt(max(scale[i], 1.0))
        for axis in range(len(dual)):
            for c in range(len(x)):
                vector = dual[axis, c, line]
                for i in range(width):
                    vector[i] *= scale[i]


@compiled
def _denoise(
    z: Array,
    cut: float,
    dual: Array,
    strides: Array,
    sizes: Array,
    low: Array,
    high: Array,
    x: Array,
    n_steps: int,
) -> None:
    """Take steps on the dual, and set x to the image that belongs to it."""
    _subtract_divergence(z, cut, dual, strides, low, high, x)
    has_momentum = n_steps > 2  # It starts anew in each call, and needs time to pay.
    now, before = dual.reshape(-1), dual.reshape(-1)[: dual.size * has_momentum].copy()
    for k in range(n_steps if cut else 0):
        # Plain steps converge below 1 / (2 * axes * cut). Momentum halves that.
        rate = 1 / ((4.0 if has_momentum else 2.2) * len(dual) * cut)
        _ascend(x, rate, dual, strides, sizes)
        for i in range(len(before) if k < n_steps - 1 else 0):
            now[i], before[i] = now[i] + k / (k + 3) * (now[i] - before[i]), now[i]
        _subtract_divergence(z, cut, dual, strides, low, high, x)


class Denoiser:
    """Minimises ½ ‖x - z‖² + cut * TV(x) within bounds, for each column of z.

    `shape` is (components, *image). A few steps on the dual problem are enough, since
    each call starts where the last one ended.
    """

    def __init__(
        self, shape: tuple[int, ...], bounds: Bounds, threads: Threads, n_columns: int
    ) -> None:
        self._sizes, self._threads = np.array(shape[1:-1], np.int64), threads
        self._strides = self._sizes[::-1].cumprod()[::-1] // self._sizes
        lines = shape[0], math.prod(shape[1:-1]), shape[-1]
        self._bounds = [
            np.broadcast_to(side, shape).reshape(lines).copy() for side in bounds
        ]
        self._duals = np.zeros((n_columns, len(shape) - 1, *lines))
        self._shape = shape

    def __call__(self, coef: Array, cut: float, n_steps: int) -> Array:
        """Overwrite and return coefficients (pixels, columns, 1)."""

        def denoise(column: slice) -> None:
            dual = self._duals[column.start]
            z = np.ascontiguousarray(coef[:, column]).reshape(dual.shape[1:])
            x = np.empty_like(z)
            _denoise(
                z, cut, dual, self._strides, self._sizes, *self._bounds, x, n_steps
            )
            coef[:, column] = x.reshape(-1, 1, 1)

        self._threads.each(denoise, row_blocks(len(self._duals), 1, 1))
        return coef

    def optimality(self, coef: Array, slope: Array, alpha: float) -> Optimality:
        """Compare one image with the latest dual, given the slope of its data term."""
        x, dual = coef.reshape(self._shape), self._duals[0].reshape(-1, *self._shape)
        squares, aligned, gradient = np.zeros(x.shape[1:]), 0.0, slope.reshape(x.shape)
        for axis, part in enumerate(dual, 1):
            change = np.diff(x, axis=axis, append=x.take([-1], axis))
            squares += energy(change, 0)
            aligned += np.vdot(change, part)
            gradient = gradient - alpha * np.diff(part, axis=axis, prepend=0)
        low, high = (side.reshape(x.shape) for side in self._bounds)
        is_blocked = np.where(gradient > 0, x <= low, x >= high)
        variation = np.sqrt(squares).sum()
        return Optimality(variation, variation - aligned, gradient * ~is_blocked)


def dual_change(gradient: Array) -> float:
    """Return the root mean square of the least p whose D* p is the centred `gradient`.

    The cosine transform diagonalises D* D.
    """
    axes = range(1, gradient.ndim)
    waves = np.ix_(*(np.arange(n) / n for n in gradient.shape[1:]))
    eigenvalues = np.asarray(sum(2 - 2 * np.cos(np.pi * wave) for wave in waves))
    squares = energy(scipy.fft.dctn(gradient, axes=axes, norm="ortho"), 0)
    return math.sqrt(divide(squares, eigenvalues, eigenvalues > 0).mean())
