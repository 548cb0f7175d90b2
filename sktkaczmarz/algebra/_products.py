"""The t-product and the operations that define it."""

import numpy as np
from numpy.typing import ArrayLike

from .._common import (
    Array,
    Basis,
    Transform,
    as_numbers,
    as_tensor,
    check_allocation,
    check_count,
    refuses_overflow,
)


@refuses_overflow
def t_product(A: ArrayLike, B: ArrayLike, *, basis: Basis = "fft") -> Array:
    """Multiply two tensors with the t-product.

    This is a matrix product whose entries are the vectors along the third axis (tubes).
    By default, two tubes are multiplied by circular convolution.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        The left factor, which may be real or complex.
    B : array-like of shape (n2, n4, n3)
        The right factor, which may be real or complex.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform along the third axis, after which tubes are multiplied entry by
        entry. "fft" gives circular convolution, and "dct" is the orthonormal DCT-II. An
        orthogonal matrix M transforms a tube t to ``M @ t``.

    Returns
    -------
    ndarray of shape (n1, n4, n3)
        The product.

    Examples
    --------
    >>> from sktkaczmarz.algebra import t_product
    >>> t_product([[[1, 2, 3, 4]]], [[[0, 1, 0, 0]]])  # a delay of one slice
    array([[[4., 1., 2., 3.]]])
    """
    A, B = as_tensor(A, "A"), as_tensor(B, "B")
    if A.shape[1] != B.shape[0] or A.shape[2] != B.shape[2]:
        raise ValueError(
            f"A has shape {A.shape}, so B must have shape "
            f"({A.shape[1]}, n4, {A.shape[2]}), got shape {B.shape}."
        )
    transform = Transform.of(basis, A, B)
    return transform.from_matrices(transform.to_matrices(A) @ transform.to_matrices(B))


def t_transpose(A: ArrayLike, *, basis: Basis = "fft") -> Array:
    """Return the conjugate transpose under the t-product.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        A real or complex tensor.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product. See :func:`t_product`. Under "fft",
        the transpose also reverses the order of slices 1 to n3 - 1.

    Returns
    -------
    ndarray of shape (n2, n1, n3)
        The adjoint of `A`.

    Examples
    --------
    >>> from sktkaczmarz.algebra import t_transpose
    >>> t_transpose([[[1, 2, 3, 4]]])
    array([[[1., 4., 3., 2.]]])
    """
    A = as_tensor(A, "A")
    order = np.arange(A.shape[2])
    if Transform.of(basis, A).is_fft:
        order = -order
    return np.ascontiguousarray(A.transpose(1, 0, 2)[:, :, order].conj())


def t_identity(n: int, n3: int, *, basis: Basis = "fft") -> Array:
    """Return the identity tensor.

    Parameters
    ----------
    n : int
        The number of rows, and of columns.
    n3 : int
        The number of slices.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product. See :func:`t_product`.

    Returns
    -------
    ndarray of shape (n, n, n3)
        The tensor whose t-product with any other leaves that one unchanged.

    Examples
    --------
    >>> from sktkaczmarz.algebra import t_identity
    >>> t_identity(1, 3)
    array([[[1., 0., 0.]]])
    """
    n, n3 = check_count(n, "n"), check_count(n3, "n3")
    transform = Transform(n3, basis)
    tube = np.eye(1, n3)[0] if transform.is_fft else transform.inverse(np.ones(n3))
    return np.eye(n)[:, :, None] * tube


def bcirc(A: ArrayLike) -> Array:
    """Build the block-circulant matrix of a tensor.

    Multiplying by this matrix is equivalent to the t-product, so it is useful for
    checking results on small tensors. A matrix above 4 GiB is refused.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        A real or complex tensor.

    Returns
    -------
    ndarray of shape (n1 * n3, n2 * n3)
        The matrix whose block (i, j) is slice (i - j) mod n3.

    Examples
    --------
    >>> from sktkaczmarz.algebra import bcirc
    >>> bcirc([[[1, 2, 3]]])
    array([[1., 3., 2.],
           [2., 1., 3.],
           [3., 2., 1.]])
    """
    A = as_numbers(A, "A")
    if A.ndim == 3:
        check_allocation(
            A.size * A.shape[2] * (16 if np.iscomplexobj(A) else 8),
            f"bcirc of A with shape {A.shape}",
            "Use t_product or t_lstsq, which never form this matrix.",
        )
    A = as_tensor(A, "A")
    n1, n2, n3 = A.shape
    column = unfold(A)
    matrix = np.empty((n1 * n3, n2 * n3), A.dtype)
    for j in range(n3):
        matrix[:, j * n2 : (j + 1) * n2] = np.roll(column, j * n1, axis=0)
    return matrix


def unfold(A: ArrayLike) -> Array:
    """Stack the frontal slices of a tensor on top of each other.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        A real or complex tensor.

    Returns
    -------
    ndarray of shape (n1 * n3, n2)
        The matrix whose rows are those of slice 0, then those of slice 1, and so on.

    Examples
    --------
    >>> from sktkaczmarz.algebra import unfold
    >>> unfold([[[1, 2], [3, 4]]])
    array([[1., 3.],
           [2., 4.]])
    """
    A = as_tensor(A, "A")
    return A.transpose(2, 0, 1).copy().reshape(-1, A.shape[1])


def fold(matrix: ArrayLike, n3: int) -> Array:
    """Turn a stack of slices back into a tensor, which undoes :func:`unfold`.

    Parameters
    ----------
    matrix : array-like of shape (n1 * n3, n2)
        The slices, stacked on top of each other.
    n3 : int
        The number of slices.

    Returns
    -------
    ndarray of shape (n1, n2, n3)
        The tensor.

    Examples
    --------
    >>> from sktkaczmarz.algebra import fold
    >>> fold([[1, 3], [2, 4]], 2)
    array([[[1., 2.],
            [3., 4.]]])
    """
    matrix, n3 = as_numbers(matrix, "matrix"), check_count(n3, "n3")
    if matrix.ndim != 2 or len(matrix) % n3 or matrix.size == 0:
        raise ValueError(
            f"matrix must be 2-D with a number of rows that n3={n3} divides, "
            f"got shape {matrix.shape}."
        )
    slices = matrix.reshape(n3, -1, matrix.shape[1])
    return as_tensor(slices.transpose(1, 2, 0).copy(), "matrix")
