"""Deblurring with any point spread function, by total variation."""

import math
from contextlib import AbstractContextManager
from functools import partial

import numpy as np
import pandas as pd
import scipy.fft
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .._common import Array, as_double, as_numbers, check_finite, thread_count
from ..solver import (
    OperatorTensor,
    Settings,
    VariationPath,
    VariationProblem,
    history_of,
    is_well_past,
    variation_problem,
)

# The penalty is chosen on a part with sides of this many pixels, or this many kernels.
_PART, _KERNELS_IN_PART = 256, 5
_SHIFTS = [(0, 0), (0, 1), (1, 0), (1, 1), (1, -1), (0, -1), (-1, 0), (-1, -1), (-1, 1)]
# The fit absorbs part of the noise, so its residual underrates the correlation.
_UNDERRATED = 1.5


def check_psf(psf: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return the kernel with a sum of one, since a blur keeps an image's brightness."""
    kernel = as_numbers(psf, "psf")
    if kernel.ndim != 2 or not kernel.size or np.iscomplexobj(kernel):
        raise ValueError(
            f"psf must be a real 2-D array, got shape {kernel.shape} and dtype "
            f"{kernel.dtype}. For a horizontal blur, pass one row: psf[None, :]."
        )
    if np.any(np.greater(kernel.shape, shape[:2])):
        raise ValueError(
            f"psf has shape {kernel.shape}, which is larger than the image's "
            f"{shape[:2]}. Crop psf, or check the order of the arguments."
        )
    check_finite(kernel := as_double(kernel), "psf")
    if abs(kernel.sum()) <= 1e-6 * np.abs(kernel).sum():
        raise ValueError(
            "psf sums to zero, so it is no blur. Pass the image of one point of light, "
            "or use reconstruct for any other operator."
        )
    return kernel / kernel.sum()


def _camera(psf: Array, seen: tuple[int, ...], n_threads: int) -> LinearOperator:
    """Return the blur from a larger scene to the pixels (colours, height, width)."""
    down, across = np.subtract(psf.shape, 1)
    scene = seen[0], seen[1] + down, seen[2] + across
    size = [scipy.fft.next_fast_len(n, real=True) for n in scene[1:]]
    # Shifted so that the pixels that the kernel covers whole come first.
    padded = np.pad(psf, [(0, n - m) for n, m in zip(size, psf.shape, strict=True)])
    gain = scipy.fft.rfft2(np.roll(padded, (-down, -across), (0, 1)))

    def convolve(
        by: Array, given: tuple[int, ...], wanted: tuple[int, ...], pixels: Array
    ) -> Array:
        spectrum = scipy.fft.rfft2(pixels.reshape(given), size, workers=n_threads)
        spectrum *= by
        blurred = scipy.fft.irfft2(spectrum, size, overwrite_x=True, workers=n_threads)
        return blurred[:, : wanted[1], : wanted[2]].ravel()

    return LinearOperator(
        (math.prod(seen), math.prod(scene)),
        partial(convolve, gain, scene, seen),
        partial(convolve, gain.conj(), seen, scene),
        dtype=float,
    )


def _typical_part(planes: Array, psf: Array) -> Array:
    """Return the part whose amount of detail is nearest to that of the whole image."""
    sides = np.minimum(planes.shape[1:], max(_PART, _KERNELS_IN_PART * max(psf.shape)))
    tops, lefts = (
        np.linspace(0, n - side, 2 * (n // side) + 1).astype(int)
        for n, side in zip(planes.shape[1:], sides, strict=True)
    )
    parts = [planes[:, i : i + sides[0], j : j + sides[1]] for i in tops for j in lefts]
    detail = np.array(
        [sum(np.sum(np.diff(p, axis=a) ** 2) for a in (1, 2)) for p in parts]
    )
    return parts[np.abs(detail - detail.mean()).argmin()]


def _shifted_products(left: Array, right: Array, grid: tuple[int, ...]) -> Array:
    """Return the columns' mean inner product under each of _SHIFTS."""
    left, right = left.reshape(*grid, -1), right.reshape(*grid, -1)
    products = [np.vdot(left, np.roll(right, shift, (1, 2))) for shift in _SHIFTS]
    return np.array(products) / left.shape[-1]


def _best_alpha(path: VariationPath, seed: int, grid: tuple[int, ...]) -> float:
    """Return the alpha with the least generalised cross-validation score.

    In a photograph, neighbouring pixels share their noise, which that score takes for
    signal. So each shift adds to the degrees of freedom: its correlation, times the
    shifted trace of the fit's Jacobian (Francisco-Fernández and Opsomer, 2005). The
    correlations are those of the residual, beyond what the fit itself causes.
    """
    alphas, squares, traces, excess = [], list[float](), list[Array](), []

    def best_under(correlations: Array) -> int:
        freedom = np.array(traces) @ np.append(
            1, _UNDERRATED * correlations[1:].clip(0)
        )
        return int(np.argmin(squares / np.maximum(math.prod(grid) - freedom, 0.5) ** 2))

    for stage, twins in path.with_twins(seed, holds_out=False, waits=False):
        missed, signs = stage.missed[0, :, :1], twins.signs[0]
        traces.append(_shifted_products(signs, twins.response(stage.missed), grid))
        own = _shifted_products(missed, missed, grid)
        left = _shifted_products(signs, signs, grid) - traces[-1]
        excess.append(own / (own[0] or 1) - left / max(left[0], 0.5))
        alphas.append(stage.alpha)
        squares.append(own[0])
        if is_well_past(best := best_under(np.zeros(len(_SHIFTS))), squares):
            break
    # An earlier stage leaves more of the noise, and so measures it better.
    while (earlier := best_under(excess[best])) < best:
        best = earlier
    return alphas[best]


def deconvolve(
    colours: Array, psf: Array, clip: bool, settings: Settings
) -> pd.DataFrame:
    """Deblur (height, width, colours) in place, and return the history."""
    planes = np.moveaxis(colours, 2, 0)
    bounds = np.array(min(colours.min(), 0) if clip else -np.inf), np.array(np.inf)

    def problem_of(seen: Array) -> AbstractContextManager[VariationProblem]:
        A = OperatorTensor(_camera(psf, seen.shape, thread_count(settings.n_jobs)), 1)
        scene = len(seen), *np.add(seen.shape[1:], psf.shape) - 1
        B = seen.reshape(-1, 1, 1)
        return variation_problem(A, B, None, scene, bounds, settings)

    # A blur passes many low frequencies alike, so levelling would gain nothing.
    with problem_of(part := _typical_part(planes, psf)) as problem:
        alpha = _best_alpha(VariationPath(problem), settings.probe_seed, part.shape)
    with problem_of(planes) as problem:
        coef, rows = VariationPath(problem).down_to(alpha, problem.denoiser(1))
    (top, left), (height, width) = np.subtract(psf.shape, 1) // 2, planes.shape[1:]
    scene = coef.reshape(len(planes), height + len(psf) - 1, -1)
    planes[...] = scene[:, top : top + height, left : left + width]
    return history_of(rows)
