"""Both axes of a separable blur at once, with a penalty on roughness.

The blur's singular values are the products of those of its axes. Along a singular
value σ of roughness ρ, the image has the variance noise · (1 + σ² / (penalty·ρ^slope)).
The marginal likelihood chooses the penalty and the slope.

It also chooses the rule at the edges. Every rule is judged under one prior, on lines of
the image. The joint solution's own prior follows its operator, and so would count the
jump across a wrapped edge as rough.

The spectrum alone cannot always tell the noise. A mild blur leaves fine detail whose
spectrum is that of noise, but noise is everywhere and detail is not. JPEG's noise lies
in the low frequencies of the scene, but the jumps between its blocks give its size.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.special
import scipy.stats

from .._common import Array, divide, energy, row_blocks
from ._blur import BOUNDARIES, gaussian_blur_operator

# The side of the patches among which the flat ones are sought.
_PATCH = 8
# For white noise: the variance of a second difference along both axes, and the lowest
# decile of its mean square over a patch as a share of that variance.
_DIFFERENCE_GAIN, _DECILE_SHARE = 36.0, 0.6

_BLOCK = 8  # The side of a block of JPEG.
# The chance below which the blocks' pattern is not put down to the scene. Fitted
# (benchmark: textured_blur).
_SIGNIFICANT = 1e-3
# A first difference shows JPEG's jumps at 0.2 to 2.4 times their size, and those of a
# scene under a blur of 0.7 pixels at 3.6 times.
_SHARP = 3.0
# The variance of white noise that does the same harm, over the mean squared jump. On
# photographs at qualities of 20 to 90, half or twice this costs about 0.2 dB. Fitted
# (benchmark: gaussian_blur).
_NOISE_PER_JUMP = 0.7

# The spectra of photographs fall about as 1 / ρ, and those of smooth scenes faster.
# Fitted (benchmark: gaussian_blur).
_SLOPES = (1.0, 1.25, 1.5, 2.0)
# Squaring the operator leaves no digits for a smaller penalty.
_LOG_PENALTIES = np.arange(8, -27, -0.25)
# Limits on the size of the search for the penalty.
_SAMPLED_MODES, _BINS_PER_FOLD = 400, 8
# If some modes are weaker than this, they hold noise alone and give its level. Fitted
# (benchmark: gaussian_blur).
_MILD = 1e-5
# Else the flat parts give it. They may be texture, so a level above the likeliest is
# believed only up to this cost for each mode. Fitted (benchmark: textured_blur).
_PLAUSIBLE = 0.02

# Only the ends of a long line matter: this many pixels, or sigmas if that is more.
_EDGE_PIXELS, _EDGE_SIGMAS = 256, 64
_SAMPLED_LINES = 512


def _patches(plane: Array) -> Array:
    down, across = (n // _PATCH for n in plane.shape)
    return plane[: down * _PATCH, : across * _PATCH].reshape(
        down, _PATCH, across, _PATCH
    )


def unclipped_patches(colours: Array) -> Array:
    """Tell which patches have no pixel at the ends of the range, where noise is cut."""
    inner = colours[1:-1, 1:-1]
    is_cut = ((inner == colours.min()) | (inner == colours.max())).any(axis=2)
    return _patches(is_cut).sum(axis=(1, 3)) == 0


def flat_noise(plane: Array, is_usable: Array) -> float:
    """Return the noise variance, too high if no patch is flat, and zero if unknown."""
    if not is_usable.any():
        return 0.0
    strips = [
        plane[part.start * _PATCH : part.stop * _PATCH + 2]
        for part in row_blocks(len(is_usable), _PATCH * plane.shape[1])
    ]
    differences = (np.diff(np.diff(strip, 2, axis=0), 2, axis=1) for strip in strips)
    squares = np.vstack([(_patches(d) ** 2).mean(axis=(1, 3)) for d in differences])
    squares = squares[is_usable]
    squares = squares[squares > 0]
    if not len(squares):
        return 0.0
    return float(np.quantile(squares, 0.1)) / (_DIFFERENCE_GAIN * _DECILE_SHARE)


def _excess(lines: Array, order: int) -> Array:
    """Return squared jumps (blocks, phases), less those of half a block further on."""
    squares = (np.diff(lines, order, axis=0) ** 2).mean(axis=1)
    squares = squares[: len(squares) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    gain = math.comb(order - 1, order // 2) ** 2  # Of this difference, on a unit jump.
    return (squares - np.roll(squares, _BLOCK // 2, axis=1)) / gain


def compression_noise(plane: Array) -> float:
    """Return the noise variance that blocks reveal, at any offset. Zero if none do."""
    if min(plane.shape) < 3 * _BLOCK:
        return 0.0
    jumps, plain_jumps, at_edges = [], [], []
    for image in (plane, plane.T):
        lines = image[:, :: -(-image.shape[1] // _SAMPLED_LINES) | 1]
        excess = _excess(lines, 5)
        typical = np.median(excess, axis=0)
        jumps.append(typical.max())
        at_edges.append(excess[:, typical.argmax()])
        plain_jumps.append(np.median(_excess(lines[2:], 1)[:, typical.argmax()]))
    signs = np.concatenate(at_edges) > 0
    chance = _BLOCK**2 * scipy.stats.binom.sf(signs.sum() - 1, len(signs), 0.5)
    # A scene may have a grid of its own. Blur has spread its jumps over several pixels,
    # so they look far larger to a first difference than to a fifth.
    is_compressed = chance < _SIGNIFICANT and sum(plain_jumps) < _SHARP * sum(jumps)
    return _NOISE_PER_JUMP * float(min(jumps)) if is_compressed else 0.0


def _halves(top: Array) -> tuple[Array, Array]:
    """Decompose a matrix that mirroring leaves alone, from its top half of rows."""
    n, half = top.shape[1], top.shape[1] // 2
    values, vectors = [], np.zeros((n, n))
    for sign, size, first in ((1, n - half, 0), (-1, half, n - half)):
        scale = np.where(np.arange(size) < half, 1, np.sqrt(0.5))  # The middle pixel.
        part = top[:size, :size] + sign * top[:size, ::-1][:, :size]
        part *= scale
        part *= scale[:, None]
        squares, basis = np.linalg.eigh(part)
        del part
        basis *= scale[:, None] * np.sqrt(0.5)
        vectors[:size, first : first + size] = basis
        vectors[::-1][:size, first : first + size] += sign * basis
        values.append(squares)
        del basis
    return np.concatenate(values), vectors


def _dense(matrix: Array | scipy.sparse.csr_array) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def compact(matrix: Array) -> Array | scipy.sparse.csr_array:
    """Return a banded operator as a sparse one."""
    is_sparse = np.count_nonzero(matrix) < matrix.size // 16
    return scipy.sparse.csr_array(matrix) if is_sparse else matrix


class Axis:
    """The operator's squared singular values, and the roughness of each direction.

    A wide operator also reads equal margins beyond the two edges. Its directions are
    the smoothest that give its modes, since the shortest would fade to zero out there.
    """

    def __init__(self, operator: Array | scipy.sparse.csr_array) -> None:
        self._operator, (n, width) = operator, operator.shape
        self._margin = (width - n) // 2
        self.response = operator @ np.ones(width)  # To a flat image.
        lopsided = abs(operator - operator[::-1, ::-1]).max()
        is_mirrored = lopsided <= 1e-14 * abs(operator).max()
        rows = operator[: (n + 1) // 2 if is_mirrored else n]
        gram = (operator @ self._smooth(_dense(rows.T))).T
        # A Gaussian blur is the same from both ends, which saves three quarters.
        values, self._left = _halves(gram) if is_mirrored else np.linalg.eigh(gram)
        del gram
        self.roughness, sizes = np.empty((2, n))
        for part in row_blocks(n, width, 2**19):
            right = self._smooth(operator.T @ self._left[:, part])
            steps, sizes[part] = energy(np.diff(right, axis=0), 0), energy(right, 0)
            self.roughness[part] = divide(steps, sizes[part], sizes[part] > 0)
        values = np.maximum(values, 0)
        self._scale = divide(values, sizes, sizes > 0) if self._margin else np.ones(n)
        self.eigenvalues = values * self._scale

    def _smooth(self, lines: Array) -> Array:
        """Apply the covariance of a scene that is alike over the length of a margin."""
        if not self._margin:
            return lines
        bands = np.array([[-1], [2 + self._margin**-2.0]]).repeat(len(lines), axis=1)
        bands[1, [0, -1]] -= 1
        return scipy.linalg.solveh_banded(bands, lines, check_finite=False)

    def enter(self, lines: Array) -> None:
        """Express blurred lines (pixels, lines) along the modes, in place."""
        for part in row_blocks(lines.shape[1], len(lines), 2**20):
            lines[:, part] = self._left.T @ lines[:, part]

    def leave(self, weights: Array) -> None:
        """Replace weights by sharp lines: each direction times its singular value."""
        for part in row_blocks(weights.shape[1], len(weights), 2**20):
            blurred = self._left @ (self._scale[:, None] * weights[:, part])
            lines = self._smooth(self._operator.T @ blurred)
            weights[:, part] = lines[self._margin : self._margin + len(weights)]


class _Prior(NamedTuple):
    cost: float  # Minus the log likelihood for each mode.
    noise: float
    slope: float
    penalties: Array  # Falling, down to the likeliest.


def _components(colours: Array) -> Array:
    """Return the colour axes along which the image's detail is uncorrelated."""
    sample = np.diff(colours, axis=1).reshape(-1, colours.shape[2])
    return np.linalg.eigh(sample.T @ sample)[1].T


def _sample(modes: Array) -> tuple[slice, ...]:
    return tuple(slice(0, n, -(-n // _SAMPLED_MODES)) for n in modes.shape)


def _spectrum(axes: Sequence[Axis], down: slice, across: slice) -> tuple[Array, Array]:
    """Return the eigenvalues and the roughness of some modes."""
    rows, columns = axes
    # Give a flat image the roughness of the longest wave, or it would have no penalty.
    least = (np.pi / max(len(rows.eigenvalues), len(columns.eigenvalues))) ** 2
    return (
        np.outer(rows.eigenvalues[down], columns.eigenvalues[across]),
        np.add.outer(rows.roughness[down], columns.roughness[across]) + least,
    )


def _analyse(plane: Array, axes: Sequence[Axis]) -> tuple[float, Array]:
    """Return the flat image that explains most, and the rest along the modes."""
    rows, columns = axes
    size = (rows.response @ rows.response) * (columns.response @ columns.response)
    modes = plane.copy()
    level = rows.response @ modes @ columns.response / size if size else 0.0
    for part in row_blocks(len(modes), modes.shape[1]):
        modes[part] -= level * np.outer(rows.response[part], columns.response)
    rows.enter(modes)
    columns.enter(modes.T)
    return level, modes


def likelihood_costs(
    gains: Array, counts: Array, sums: Array, noise: float | None = None
) -> tuple[Array, Array]:
    """Return minus the log likelihood of each penalty, and its likeliest noise.

    At each gain there are `counts` modes, whose squares add up to `sums`. A `noise`
    that is given is used for all.
    """
    spread, n = 1 + gains * np.exp(-_LOG_PENALTIES[:, None]), counts.sum()
    left = (1 / spread) @ sums
    variance = noise or left / n + 1e-300
    costs = (left / variance + n * np.log(variance) + np.log(spread) @ counts) / 2
    return costs, left / n


def _likeliest(
    modes: Array, axes: Sequence[Axis], noise: float | None = None
) -> _Prior:
    """Return the likeliest prior, for this noise variance if it is known."""
    down, across = _sample(modes)
    eigenvalues, roughness = (a.ravel() for a in _spectrum(axes, down, across))
    squares = modes[down, across].ravel() ** 2
    log_eigenvalues, log_roughness = np.log(eigenvalues + 1e-30), np.log(roughness)
    priors = []
    for slope in _SLOPES:
        # Modes with about the same gain are pooled, which makes each penalty cheap.
        bins = np.rint(_BINS_PER_FOLD * (log_eigenvalues - slope * log_roughness))
        lowest = bins.min()
        bins = (bins - lowest).astype(int)
        counts, sums = np.bincount(bins), np.bincount(bins, squares)
        gains = np.exp((lowest + np.arange(len(counts))) / _BINS_PER_FOLD)
        costs, levels = likelihood_costs(gains, counts, sums, noise)
        best = costs.argmin()
        penalties = np.exp(_LOG_PENALTIES[: best + 1])
        priors.append(_Prior(costs[best] / len(bins), levels[best], slope, penalties))
    return min(priors, key=lambda prior: prior.cost)


def _restore_plane(
    plane: Array,
    axes: Sequence[Axis],
    is_usable: Array | None,
    least_noise: float,
    record: bool,
) -> Array:
    """Deblur in place. Return the squared residual at each penalty, if asked to."""
    noise = None if is_usable is None else flat_noise(plane, is_usable)
    level, modes = _analyse(plane, axes)
    prior = _likeliest(modes, axes)
    if noise:
        known = _likeliest(modes, axes, noise)
        if noise < prior.noise or known.cost < prior.cost + _PLAUSIBLE:
            prior = known
    if prior.noise < least_noise:
        prior = _likeliest(modes, axes, least_noise)
    squares = np.zeros(len(prior.penalties))
    for part in row_blocks(len(modes), modes.shape[1]):
        eigenvalues, roughness = _spectrum(axes, part, slice(None))
        roughness **= prior.slope
        for step, penalty in enumerate(prior.penalties if record else ()):
            squares[step] += energy(
                modes[part] / (1 + eigenvalues / (penalty * roughness))
            )
        modes[part] /= eigenvalues + prior.penalties[-1] * roughness
    axes[0].leave(modes)
    axes[1].leave(modes.T)
    np.add(modes, level, out=plane)
    return squares


def restore(colours: Array, axes: Sequence[Axis], record: bool) -> pd.DataFrame:
    """Deblur in place. Return the residual as the penalty falls, if asked to."""
    unit = max(colours.max(), -colours.min()) or 1.0
    components = _components(colours[:: -(-len(colours) // 256)] / unit)
    weakest = [axis.eigenvalues.min() / (axis.eigenvalues.max() or 1) for axis in axes]
    is_usable = unclipped_patches(colours) if np.prod(weakest) > _MILD else None
    blocks = row_blocks(len(colours), colours[0].size)
    for part in blocks:
        colours[part] = colours[part] / unit @ components.T
    # Brightness shows the blocks best. Colour is compressed harder, in wider blocks.
    least_noise = compression_noise(colours[..., -1])
    paths = [
        _restore_plane(p, axes, is_usable, least_noise, record)
        for p in colours.transpose(2, 0, 1)
    ]
    for part in blocks:
        colours[part] = colours[part] @ components * unit
    # Each colour stays at its own last penalty while the others go on.
    squares = pd.concat(map(pd.Series, paths), axis=1).ffill().sum(axis=1)
    return (unit * squares**0.5).rename_axis("iteration").to_frame("residual")


def _ends(lines: Array, length: int) -> Array:
    """Shorten the first axis to its two ends, faded smoothly into each other."""
    if len(lines) <= length:
        return lines
    share = scipy.special.ndtr(np.linspace(-8, 8, length))[:, None]
    return (1 - share) * lines[:length] + share * lines[-length:]


def _operator(n: int, sigma: float, boundary: str | None) -> Array:
    """With no rule, the scene goes on past the edges, as it does in a photograph."""
    if boundary is not None:
        return gaussian_blur_operator(n, sigma, boundary=boundary)
    margin = min(int(4 * sigma + 0.5), n)
    matrix = gaussian_blur_operator(n + 2 * margin, sigma, boundary="nearest")
    return matrix[margin : margin + n]


def _cost(lines: Array, operator: Array) -> float:
    """Return minus the log likelihood of lines that are blurred random walks."""
    n = operator.shape[1]
    steps = 2 * np.sin(np.pi / 2 * np.arange(n).clip(0.25) / n)
    blurred = scipy.fft.dct(operator, norm="ortho") / steps
    gains, modes = np.linalg.eigh(blurred @ blurred.T)
    counts, sums = np.full(len(gains), lines.shape[1]), energy(modes.T @ lines, axis=1)
    return likelihood_costs(np.maximum(gains, 0), counts, sums)[0].min()


def likeliest_operators(
    colours: Array, sigma: float, given: Sequence[Array | None]
) -> list[Array]:
    """Return both operators. Those not given are Gaussian, under the likeliest rule."""
    rules, length = (*BOUNDARIES, None), max(_EDGE_PIXELS, int(_EDGE_SIGMAS * sigma))
    costs, span = np.zeros(len(rules)), np.ptp(colours)
    for image, matrix in zip((colours, colours.swapaxes(0, 1)), given, strict=True):
        if matrix is None and span and len(image) > 2:
            lines = image[:, :: -(-image.shape[1] // _SAMPLED_LINES)].mean(axis=2)
            lines = _ends(lines / span, length)
            costs += [
                _cost(lines, _operator(len(lines), sigma, rule)) for rule in rules
            ]
    return [
        _operator(n, sigma, rules[costs.argmin()]) if matrix is None else matrix
        for n, matrix in zip(colours.shape[:2], given, strict=True)
    ]
