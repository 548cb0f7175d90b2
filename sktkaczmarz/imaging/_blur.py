"""Separable blur operators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.ndimage
from numpy.typing import ArrayLike

from .._common import (
    Array,
    as_numbers,
    check_allocation,
    check_between,
    check_count,
    check_finite,
    check_word,
)
from ._pixels import Levels, read_image, write_image

BOUNDARIES = ("renormalize", "reflect", "mirror", "nearest", "wrap", "constant")
# A limit on sigma, which bounds the time of a kernel that is 8 sigma long.
_WIDEST = 10_000


def check_boundary(boundary: str, others: tuple[str, ...] = ()) -> str:
    """Require the name of a rule for the edges."""
    return check_word(boundary, "boundary", (*others, *BOUNDARIES))


def _check_sigma(sigma: float) -> float:
    if (sigma := check_between(sigma, "sigma", 0, np.inf)) > _WIDEST:
        raise ValueError(
            f"sigma is {sigma:g}, but the limit is {_WIDEST:,}. Give the standard "
            "deviation of the blur in pixels."
        )
    return sigma


def gaussian_blur_operator(
    n: int, sigma: float, *, boundary: str = "renormalize"
) -> Array:
    """Return the matrix of a Gaussian blur along one axis.

    The kernel is cut off at four standard deviations. In the paper's image study, such
    a matrix is the first slice of the system tensor, and the other slices are zero.

    Parameters
    ----------
    n : int
        The number of pixels along the axis.
    sigma : float
        The standard deviation of the blur, in pixels.
    boundary : {"renormalize", "reflect", "mirror", "nearest", "wrap", "constant"}
        The treatment of the edges. The default, "renormalize", cuts the kernel off
        there and rescales it to a sum of 1. The others are the modes of
        ``scipy.ndimage.gaussian_filter``, where "constant" pads with zeros.

    Returns
    -------
    ndarray of shape (n, n)
        The blur matrix.

    Examples
    --------
    >>> from sktkaczmarz.imaging import gaussian_blur_operator
    >>> gaussian_blur_operator(3, sigma=0.5).round(2)
    array([[0.88, 0.12, 0.  ],
           [0.11, 0.79, 0.11],
           [0.  , 0.12, 0.88]])
    """
    n, sigma = check_count(n, "n"), _check_sigma(sigma)
    check_allocation(
        8.0 * n**2, f"A blur operator for n={n} pixels", "Process the image in tiles."
    )
    if check_boundary(boundary) != "renormalize":
        matrix = np.eye(n)
        return scipy.ndimage.gaussian_filter1d(matrix, sigma, 0, 0, matrix, boundary)
    offsets = np.arange(min(n, int(4 * sigma) + 1))
    kernel = np.zeros(n)
    kernel[offsets] = np.exp(-0.5 * (offsets / sigma) ** 2)
    matrix = scipy.linalg.toeplitz(kernel)
    matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix


def _check_operator(value: ArrayLike, name: str, n: int) -> Array:
    matrix = as_numbers(value, name)
    if matrix.ndim == 3 and not matrix[:, :, 1:].any():
        matrix = matrix[:, :, 0]
    if matrix.shape != (n, n) or np.iscomplexobj(matrix):
        raise ValueError(
            f"{name} must be a real matrix of shape ({n}, {n}) for this image, or a "
            f"tensor with that as its only non-zero slice, got shape {matrix.shape}. "
            "The row operator spans the height and the column operator the width."
        )
    check_finite(matrix, name)
    return np.ascontiguousarray(matrix, np.float64)


def given_operators(
    shape: tuple[int, ...],
    sigma: float | None,
    rows: ArrayLike | None,
    columns: ArrayLike | None,
) -> list[Array | None]:
    """Return the operators for the height and the width, or None where sigma serves."""
    if (sigma is None) == (rows is None or columns is None):
        raise ValueError(
            "Pass either sigma, or both row_operator and column_operator. With one "
            "operator and sigma, sigma gives the other. deblur also takes a psf."
        )
    if sigma is not None:
        _check_sigma(sigma)
    return [
        None if given is None else _check_operator(given, f"{axis}_operator", n)
        for given, axis, n in ((rows, "row", shape[0]), (columns, "column", shape[1]))
    ]


def operators(
    shape: tuple[int, ...], sigma: Any, given: Sequence[Array | None], boundary: str
) -> list[Array]:
    """Return both operators, with Gaussian ones for those not given."""
    return [
        gaussian_blur_operator(n, sigma, boundary=boundary)
        if matrix is None
        else matrix
        for n, matrix in zip(shape[:2], given, strict=True)
    ]


def blur(
    image: ArrayLike,
    sigma: float | None = None,
    *,
    row_operator: ArrayLike | None = None,
    column_operator: ArrayLike | None = None,
    boundary: str = "renormalize",
) -> Array:
    """Blur an image with a Gaussian, or with your own separable blur.

    Each colour becomes ``row_operator @ image @ column_operator.T``.

    Parameters
    ----------
    image : array-like of shape (height, width) or (height, width, channels)
        A grey or RGB image, with or without an alpha channel. It may hold integers or
        floats.
    sigma : float, optional
        The standard deviation of a Gaussian blur, in pixels.
    row_operator : array-like of shape (height, height), optional
        The matrix of your own vertical blur, to use instead of `sigma`.
    column_operator : array-like of shape (width, width), optional
        The matrix of your own horizontal blur, to use instead of `sigma`.
    boundary : {"renormalize", "reflect", "mirror", "nearest", "wrap", "constant"}
        How the Gaussian blur treats the edges. See :func:`gaussian_blur_operator`.

    Returns
    -------
    ndarray
        The blurred image, with the same shape, dtype and range. An alpha channel is
        left unchanged.

    Examples
    --------
    >>> import numpy as np
    >>> from sktkaczmarz.imaging import blur
    >>> blur(np.array([[0, 0, 255, 0, 0]], np.uint8), sigma=0.5)
    array([[  0,  27, 201,  27,   0]], dtype=uint8)
    """
    image, colours = read_image(image)
    levels = Levels.of(colours)
    given = given_operators(image.shape, sigma, row_operator, column_operator)
    for matrix in operators(image.shape, sigma, given, check_boundary(boundary)):
        colours = np.tensordot(matrix, colours, 1).swapaxes(0, 1)
    return write_image(colours, image, levels)
