"""The noise of a blurred image, where its spectrum alone cannot tell.

A mild blur leaves fine detail whose spectrum is that of noise. But noise is everywhere,
and detail is not.

JPEG compression leaves noise too.
It lies in the same low frequencies as a blurred scene, so the spectrum takes it for
detail. But each block of 8 × 8 pixels has an error of its own, and the jumps between
blocks give its size.
"""

import math

import numpy as np
import scipy.stats

from .._common import Array, row_blocks

_PATCH = 8
# For white noise: the variance of a second difference along both axes, and the lowest
# decile of its mean square over a patch as a share of that variance.
_DIFFERENCE_GAIN, _DECILE_SHARE = 36.0, 0.6

_BLOCK, _SAMPLED_LINES = 8, 512
# The chance below which the blocks' pattern is not put down to the scene.
_SIGNIFICANT = 1e-3
# A first difference shows JPEG's jumps at 0.2 to 2.4 times their size, and those of a
# scene under a blur of 0.7 pixels at 3.6 times.
_SHARP = 3.0
# The variance of white noise that does the same harm, over the mean squared jump. On
# photographs at qualities of 20 to 90, half or twice this costs about 0.2 dB.
_NOISE_PER_JUMP = 0.7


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
