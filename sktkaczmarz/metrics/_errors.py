"""The paper's error measures, as functions of arrays."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._common import Array, Basis, as_double, as_numbers, check_between, check_finite
from ..algebra import t_lstsq, t_product


def _norm(array: Array) -> float:
    # BLAS scales as it sums, so values near 1e±200 neither overflow nor vanish.
    return float(scipy.linalg.norm(as_double(array).ravel()))


def distance(left: ArrayLike, right: ArrayLike, names: tuple[str, str]) -> float:
    """Return the Frobenius norm of the difference of two arrays of one shape."""
    left, right = as_numbers(left, names[0]), as_numbers(right, names[1])
    if left.shape != right.shape:
        raise ValueError(
            f"{names[0]} and {names[1]} must have the same shape, got {left.shape} and "
            f"{right.shape}."
        )
    check_finite(left, names[0])
    check_finite(right, names[1])
    return _norm(as_double(left) - as_double(right))


def true_error(coef: ArrayLike, coef_true: ArrayLike) -> float:
    """Return the Frobenius distance from the true solution.

    Parameters
    ----------
    coef : array-like of shape (n2, n4, n3)
        The estimated coefficients.
    coef_true : array-like of shape (n2, n4, n3)
        The solution of the noiseless system.

    Returns
    -------
    float
        ``‖coef - coef_true‖``.

    Examples
    --------
    >>> from sktkaczmarz.metrics import true_error
    >>> true_error([[[3, 4]]], [[[0, 0]]])
    5.0
    """
    return distance(coef, coef_true, ("coef", "coef_true"))


def residual(
    A: ArrayLike, B: ArrayLike, coef: ArrayLike, *, basis: Basis = "fft"
) -> float:
    """Return the Frobenius norm of ``A * coef - B``.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        The observed system tensor.
    B : array-like of shape (n1, n4, n3)
        The observed right-hand side. If the model has an intercept, subtract it first.
    coef : array-like of shape (n2, n4, n3)
        The estimated coefficients.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product.

    Returns
    -------
    float
        The residual.

    Examples
    --------
    >>> from sktkaczmarz.metrics import residual
    >>> residual([[[1, 0]]], [[[4, 6]]], coef=[[[1, 2]]])
    5.0
    """
    shape, coef_shape = np.shape(A), np.shape(coef)
    if len(shape) == 3 and coef_shape[::2] != shape[1:]:
        raise ValueError(
            f"A has shape {shape}, so coef must have shape ({shape[1]}, n4, "
            f"{shape[2]}), got shape {coef_shape}. The order of arguments is (A, B, "
            "coef)."
        )
    return distance(t_product(A, coef, basis=basis), B, ("A * coef", "B"))


def ls_error(
    A: ArrayLike, B: ArrayLike, coef: ArrayLike, *, basis: Basis = "fft"
) -> float:
    """Return the Frobenius distance from the least-squares solution.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        The observed system tensor.
    B : array-like of shape (n1, n4, n3)
        The observed right-hand side.
    coef : array-like of shape (n2, n4, n3)
        The estimated coefficients.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product.

    Returns
    -------
    float
        ``‖coef - t_lstsq(A, B)‖``.

    Examples
    --------
    >>> from sktkaczmarz.metrics import ls_error
    >>> ls_error([[[2, 0]]], [[[6, 8]]], coef=[[[0, 0]]])
    5.0
    """
    return distance(
        coef, t_lstsq(A, B, basis=basis), ("coef", "the solution of A and B")
    )


def relative_error(estimate: ArrayLike, reference: ArrayLike) -> float:
    """Return the Frobenius distance from a reference, divided by the reference's norm.

    Parameters
    ----------
    estimate : array-like
        The array to judge, such as coefficients or an image.
    reference : array-like
        The correct values, which must have the same shape and not all be zero.

    Returns
    -------
    float
        ``‖estimate - reference‖ / ‖reference‖``.

    Examples
    --------
    >>> from sktkaczmarz.metrics import relative_error
    >>> relative_error([3, 5], [3, 4])
    0.2
    """
    error = distance(estimate, reference, ("estimate", "reference"))
    size = _norm(as_numbers(reference, "reference"))
    if not size:
        raise ValueError(
            "reference is all zero, so no error is relative to it. Use true_error."
        )
    return error / size


def psnr(
    estimate: ArrayLike, reference: ArrayLike, data_range: float | None = None
) -> float:
    """Return the peak signal-to-noise ratio in decibels.

    Parameters
    ----------
    estimate : array-like
        The image to judge.
    reference : array-like
        The clean image, of the same shape and on the same scale.
    data_range : float, optional
        The peak value. By default it is 255 for uint8, 65535 for uint16, and 1
        otherwise.

    Returns
    -------
    float
        The ratio, which is infinite if the images are equal.

    Examples
    --------
    >>> from sktkaczmarz.metrics import psnr
    >>> round(psnr([[0.6, 0.4]], [[0.5, 0.5]]), 1)
    20.0
    """
    estimate = as_numbers(estimate, "estimate")
    reference = as_numbers(reference, "reference")
    error = distance(estimate, reference, ("estimate", "reference"))
    if data_range is None:
        is_pixels = reference.dtype in (np.uint8, np.uint16)
        data_range = np.iinfo(reference.dtype).max if is_pixels else 1
        peaks = sorted(float(np.abs(image).max()) for image in (estimate, reference))
        if peaks[0] > 2 * data_range or (peaks[1] > 8 * data_range):
            raise ValueError(
                f"The images reach {peaks[1]:.4g}, far beyond the range of "
                f"{data_range} that dtype {reference.dtype} suggests. Pass data_range."
            )
    check_between(data_range, "data_range", 0, np.inf)
    if not error:
        return np.inf
    return float(20 * np.log10(data_range * np.sqrt(reference.size) / error))
