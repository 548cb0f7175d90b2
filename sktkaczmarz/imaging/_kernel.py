"""Deblurring with any point spread function, by total variation."""

import math
from contextlib import AbstractContextManager
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import scipy.fft
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.linalg import lstsq
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._common import (
    Array,
    as_double,
    as_numbers,
    check_finite,
    divide,
    generator,
    thread_count,
    warn,
)
from ..solver import (
    OperatorTensor,
    Settings,
    VariationPath,
    VariationProblem,
    history_of,
    is_well_past,
    variation_problem,
)
from ._pixels import in_colours

# The penalty is chosen on a part with sides of this many pixels, or this many kernels.
_PART, _KERNELS_IN_PART = 256, 5
# A pixel may share its noise with those up to two steps away. It comes first itself.
# Fitted (benchmark: grainy_blur).
_SHIFTS = np.array(list(product((0, -1, 1, -2, 2), repeat=2)))
_SHIFTS = _SHIFTS[abs(_SHIFTS).sum(axis=1) <= 2]
# The noise's local size is measured over a square of this side. Fitted (benchmark:
# grainy_blur).
_WINDOW = 5
# The width of a gap's rim, and the share of the image's range by which a light's falls.
_RIM, _STEEP = 2, 0.1


def check_psf(psf: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return the kernel with a sum of one, since a blur keeps an image's brightness."""
    kernel = as_numbers(in_colours(psf), "psf")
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
    kernel = kernel / kernel.sum()
    if _is_centred_on_corner(kernel):
        warn(
            "psf seems to have its centre in a corner, as FFT codes make it, but "
            "deblur takes the middle for its centre. Pass numpy.fft.fftshift(psf)."
        )
    elif (share := _offset(kernel) * kernel.size) > 0.1:
        warn(
            f"psf seems to lie on a constant offset, which is {share:.0%} of its sum "
            "and would be taken for blur. Subtract the camera's dark level, or the "
            "mean of the edge of psf."
        )
    return kernel


def _is_centred_on_corner(kernel: Array) -> bool:
    """Tell whether a kernel that is not symmetric is far more compact once shifted."""
    down, across = (np.arange(n) - n // 2 for n in kernel.shape)
    squares = down[:, None] ** 2 + across**2
    given, shifted = (np.sum(k**2 * squares) for k in (kernel, np.fft.fftshift(kernel)))
    return shifted < given / 10 and not np.allclose(kernel, kernel[::-1, ::-1])


def _offset(kernel: Array) -> float:
    """Return the level of a flat edge far below the peak, where a blur would fall."""
    is_edge = np.ones(kernel.shape, bool)
    is_edge[1:-1, 1:-1] = False
    distances = np.hypot(*(np.argwhere(is_edge) - np.subtract(kernel.shape, 1) / 2).T)
    parts = np.array_split(kernel[is_edge][np.argsort(distances)], 2)
    if min(kernel.shape) < 5 or parts[0].mean() > 1.2 * parts[1].mean():
        return 0.0
    level = float(np.quantile(kernel[is_edge], 0.25))
    return level if kernel.max() > 3 * level else 0.0


def _camera(psf: Array, is_seen: Array, n_threads: int) -> LinearOperator:
    """Return the blur from a larger scene to the pixels (colours, height, width)."""
    seen, (down, across) = is_seen.shape, np.subtract(psf.shape, 1)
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

    camera = LinearOperator(
        (math.prod(seen), math.prod(scene)),
        partial(convolve, gain, scene, seen),
        partial(convolve, gain.conj(), seen, scene),
        dtype=float,
    )
    if is_seen.all():
        return camera
    return aslinearoperator(diags_array(is_seen.ravel().astype(float))) @ camera


def _typical_part(planes: Array, psf: Array) -> Array:
    """Return the part whose amount of detail is nearest to that of the whole image."""
    sides = np.minimum(planes.shape[1:], max(_PART, _KERNELS_IN_PART * max(psf.shape)))
    tops, lefts = (
        np.linspace(0, n - side, 2 * (n // side) + 1).astype(int)
        for n, side in zip(planes.shape[1:], sides, strict=True)
    )
    parts = [planes[:, i : i + sides[0], j : j + sides[1]] for i in tops for j in lefts]
    counts = np.array([np.count_nonzero(~np.isnan(part)) for part in parts])
    detail = [sum(np.nansum(np.diff(p, axis=a) ** 2) for a in (1, 2)) for p in parts]
    distances = abs(detail / counts.clip(1) - np.sum(detail) / counts.sum())
    return parts[np.where(2 * counts > counts.max(), distances, np.inf).argmin()]


def _where_blur_is_weak(rough: Array, psf: Array) -> Array:
    """Keep the frequencies of fourth differences that the blur passes least.

    Those hold the least detail. White noise keeps its variance.
    """
    size = rough.shape[1:]
    gain = abs(scipy.fft.rfft2(psf, size))
    kept = 1 / (1 + (gain / (np.quantile(gain, 0.1) + 1e-12)) ** 2) ** 2
    down, across = scipy.fft.fftfreq(size[0]), scipy.fft.rfftfreq(size[1])
    power = np.outer(np.sin(np.pi * down), np.sin(np.pi * across)) ** 8 + 1e-100
    kept /= np.sqrt(np.average(kept**2, weights=power))
    return scipy.fft.irfft2(scipy.fft.rfft2(rough) * kept, size)


def _noise_like(planes: Array, psf: Array, seed: int, n_columns: int) -> Array:
    """Return white perturbations with the local size of the noise, and its colours.

    The score needs the fit's response to the noise. To a quiet pixel, or to a copy of
    another colour, a plain perturbation would give as much say as to a noisy one.
    """
    is_seen = ~np.isnan(planes)
    nearest = ndimage.distance_transform_edt(~is_seen, (1e9, 1, 1), False, True)
    rough = np.nan_to_num(planes[tuple(nearest)])
    for axis in (1, 2):
        rough = ndimage.convolve1d(rough, [1, -4, 6, -4, 1], axis, mode="mirror")
    squares = np.sum(rough**2, axis=0)
    # Fine detail inflates the first measure, and noise from nearby the second.
    measures = squares, np.sum(_where_blur_is_weak(rough, psf) ** 2, axis=0)
    local = np.min([ndimage.uniform_filter(m, _WINDOW) for m in measures], 0).clip(0)
    shape = is_seen * rough * np.sqrt(divide(local, squares, squares > 0))
    shape = shape if shape.any() else 1.0 * is_seen
    shape *= np.sqrt(is_seen.sum() / np.sum(shape**2))
    signs = generator(seed, "twins").choice([-1, 1], (*squares.shape, n_columns))
    return (shape[..., None] * signs).reshape(1, -1, n_columns)


def _products(left: Array, right: Array, grid: tuple[int, ...], shifts: Array) -> Array:
    """Return the columns' mean inner product under each shift of the pixels."""
    left, right = (scipy.fft.rfft2(s.T.reshape(-1, *grid)) for s in (left, right))
    sums = scipy.fft.irfft2((left.conj() * right).sum(axis=1).mean(axis=0), grid[1:])
    return sums[shifts[..., 0] % grid[1], shifts[..., 1] % grid[2]]


def _best_alpha(path: VariationPath, seed: int, planes: Array, psf: Array) -> float:
    """Return the alpha with the least estimated prediction error.

    Generalised cross-validation gives the first choice. But in a photograph, neighbours
    share their noise, which that score takes for signal. Mallows' Cp allows for it: it
    adds to the squared residual twice the trace of J C, where J is the fit's Jacobian
    and C is the covariance of the noise. Near the best alpha, the residual has the
    covariance (I - J) C, which gives C.
    """
    alphas, squares, traces, covariances = [], list[float](), list[Array](), []
    grid, n_seen = planes.shape, np.count_nonzero(~np.isnan(planes))

    def by_gcv(correlations: Array) -> int:
        spare = np.maximum(n_seen - np.array(traces) @ correlations, 0.5)
        return int(np.argmin(squares / spare**2))

    probe = partial(_noise_like, planes, psf, seed)
    for stage, twins in path.with_twins(seed, False, False, probe):
        missed, signs = stage.missed[0, :, :1], twins.signs[0]
        response = twins.response(stage.missed)[0]
        own = _products(missed, missed, grid, _SHIFTS)
        left = _products(signs, signs - response, grid, _SHIFTS[:, None] - _SHIFTS)
        covariances.append(lstsq(left + left.T, 2 * own, lapack_driver="gelsy")[0])
        traces.append(_products(signs, response, grid, _SHIFTS))
        alphas.append(stage.alpha)
        squares.append(own[0])
        if is_well_past(first := by_gcv(np.eye(len(_SHIFTS))[0]), squares):
            break
    best = first
    # An earlier stage leaves more of the noise, and so measures it better.
    while (variance := covariances[best][0]) > 0:
        covariance = covariances[best].clip(-variance, variance)
        earlier = int(np.argmin(squares + 2 * np.array(traces) @ covariance))
        if earlier >= best:
            break
        best = earlier
    if best < first and variance > 0:
        # Cross-validation needs only the correlations, and they are better known.
        best = min(best, by_gcv(covariance / variance))
    return alphas[best]


def _lights(plane: Array) -> Array:
    """Return the gaps that are far brighter at their rim than beyond it, with the rim.

    Such a gap hides a saturated light. Its rim tells so little of a light so strong
    that the steps would not converge, and would spoil the rest of the image.
    """
    if not (is_gap := np.isnan(plane)).any():
        return is_gap
    labels, count = ndimage.label(is_gap)
    distance, nearest = ndimage.distance_transform_edt(~is_gap, return_indices=True)
    labels, ring = labels[tuple(nearest)], np.ceil(distance)
    with np.errstate(invalid="ignore"):  # Between close gaps, a ring may be empty.
        rim, beyond = (
            ndimage.mean(plane, labels * (ring == r), np.arange(count + 1))
            for r in (1, _RIM + 1)
        )
    is_light = rim - beyond > _STEEP * (np.nanmax(plane) - np.nanmin(plane))
    is_light &= np.bincount(labels[is_gap], minlength=count + 1) > _RIM**2
    return is_light[labels] & (ring <= _RIM)


def deconvolve(
    colours: Array, psf: Array, clip: bool, settings: Settings
) -> pd.DataFrame:
    """Deblur (height, width, colours) in place, and return the history.

    NaN marks a pixel that was not measured. A saturated light is left as it was seen.
    """
    planes = np.moveaxis(colours, 2, 0)
    is_light = np.array([_lights(plane) for plane in planes])
    lights = np.nan_to_num(planes[is_light], nan=np.nanmax(planes))
    planes[is_light] = np.nan
    bounds = np.array(min(np.nanmin(colours), 0) if clip else -np.inf), np.array(np.inf)

    def problem_of(seen: Array) -> AbstractContextManager[VariationProblem]:
        camera = _camera(psf, ~np.isnan(seen), thread_count(settings.n_jobs))
        scene = len(seen), *np.add(seen.shape[1:], psf.shape) - 1
        A, B = OperatorTensor(camera, 1), np.nan_to_num(seen).reshape(-1, 1, 1)
        return variation_problem(A, B, None, scene, bounds, settings)

    # A blur passes many low frequencies alike, so levelling would gain nothing.
    with problem_of(part := _typical_part(planes, psf)) as problem:
        alpha = _best_alpha(VariationPath(problem), settings.probe_seed, part, psf)
    with problem_of(planes) as problem:
        coef, rows = VariationPath(problem).down_to(alpha, problem.denoiser(1))
    (top, left), (height, width) = np.subtract(psf.shape, 1) // 2, planes.shape[1:]
    scene = coef.reshape(len(planes), height + len(psf) - 1, -1)
    planes[...] = scene[:, top : top + height, left : left + width]
    planes[is_light] = lights
    return history_of(rows)
