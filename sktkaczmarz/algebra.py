"""Linear algebra under the t-product, for real and complex tensors."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._common import (
    Array,
    Basis,
    Transform,
    adjoint,
    as_numbers,
    as_tensor,
    check_allocation,
    check_count,
    check_system,
    least_squares,
    rank_cutoff,
    refuses_overflow,
    ridge_filter,
    svd,
)

__all__ = [
    "bcirc",
    "fold",
    "t_identity",
    "t_inv",
    "t_lstsq",
    "t_pinv",
    "t_product",
    "t_svd",
    "t_tls",
    "t_transpose",
    "unfold",
]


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


class TensorSVD(NamedTuple):
    """The factors of ``A = U * S * t_transpose(V)``."""

    U: Array
    S: Array
    V: Array


def t_svd(
    A: ArrayLike, *, full_matrices: bool = False, basis: Basis = "fft"
) -> TensorSVD:
    """Factor a tensor as ``U * S * t_transpose(V)``.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        A real or complex tensor. If it is real, so are its factors.
    full_matrices : bool, default=False
        Whether to make U and V square. By default they have min(n1, n2) columns.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product. See :func:`t_product`.

    Returns
    -------
    namedtuple
        The factors ``(U, S, V)``. U and V have orthonormal columns under the t-product,
        and every slice of S is diagonal.

    Examples
    --------
    >>> import numpy as np
    >>> from sktkaczmarz.algebra import t_product, t_svd, t_transpose
    >>> A = np.random.default_rng(0).normal(size=(4, 2, 3))
    >>> U, S, V = t_svd(A)
    >>> np.allclose(t_product(t_product(U, S), t_transpose(V)), A)
    True
    """
    A = as_tensor(A, "A")
    transform = Transform.of(basis, A)
    factors = []
    for matrix, is_real in zip(
        transform.to_matrices(A), transform.is_real, strict=True
    ):
        # A complex SVD may give a real slice complex phases, which irfft would drop.
        U, s, Vh = svd(matrix.real if is_real else matrix, full_matrices)
        S = np.zeros((U.shape[1], len(Vh)), matrix.dtype)
        np.fill_diagonal(S, s)
        factors.append((U, S, adjoint(Vh)))
    return TensorSVD(
        *(transform.from_matrices(np.stack(f)) for f in zip(*factors, strict=True))
    )


@refuses_overflow
def t_pinv(A: ArrayLike, *, basis: Basis = "fft") -> Array:
    """Return the Moore-Penrose pseudoinverse under the t-product.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        A real or complex tensor of any rank.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product. See :func:`t_product`.

    Returns
    -------
    ndarray of shape (n2, n1, n3)
        The pseudoinverse.

    Examples
    --------
    >>> from sktkaczmarz.algebra import t_pinv
    >>> t_pinv([[[1, 1]]])
    array([[[0.25, 0.25]]])
    """
    return _invert(as_tensor(A, "A"), basis, need_full_rank=False)


@refuses_overflow
def t_inv(A: ArrayLike, *, basis: Basis = "fft") -> Array:
    """Return the inverse under the t-product.

    Parameters
    ----------
    A : array-like of shape (n, n, n3)
        A real or complex tensor.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product. See :func:`t_product`.

    Returns
    -------
    ndarray of shape (n, n, n3)
        The inverse.

    Raises
    ------
    numpy.linalg.LinAlgError
        If `A` is singular at some frequency.

    Examples
    --------
    >>> from sktkaczmarz.algebra import t_inv
    >>> t_inv([[[3, 1]]])
    array([[[ 0.375, -0.125]]])
    """
    A = as_tensor(A, "A")
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"A must have square slices, got shape {A.shape}. Use t_pinv.")
    return _invert(A, basis, need_full_rank=True)


def _invert(A: Array, basis: Basis, need_full_rank: bool) -> Array:
    transform = Transform.of(basis, A)
    U, s, Vh = svd(transform.to_matrices(A))
    inverse = ridge_filter(s, 0.0, max(A.shape))
    if need_full_rank and not inverse.all():
        raise np.linalg.LinAlgError(
            f"A is singular at frequency {np.argmin(inverse[:, -1])}. Use t_pinv."
        )
    return transform.from_matrices(adjoint(Vh) @ (inverse[..., None] * adjoint(U)))


@refuses_overflow
def t_lstsq(
    A: ArrayLike, B: ArrayLike, alpha: ArrayLike = 0, *, basis: Basis = "fft"
) -> Array:
    """Minimise ``‖A * X - B‖² + alpha ‖X‖²`` directly.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        The system tensor, which may be real or complex and of any rank.
    B : array-like of shape (n1, n4, n3)
        The right-hand side.
    alpha : float or array-like of shape (n3,), default=0
        The ridge penalty. An array gives one for each frequency.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product. See :func:`t_product`.

    Returns
    -------
    ndarray of shape (n2, n4, n3)
        The minimiser. If there are several, it is the one with the least norm. A
        channel that is tiny only because of its units is not mistaken for zero.

    Examples
    --------
    >>> from sktkaczmarz.algebra import t_lstsq
    >>> t_lstsq([[[1, 0]], [[1, 0]]], [[[0, 2]], [[1, 4]]])
    array([[[0.5, 3. ]]])
    """
    transform, A_hat, B_hat = _transform_system(A, B, basis)
    penalty = transform.per_frequency(alpha, "alpha")
    size = max(*A_hat.shape[1:], transform.n3)
    return transform.from_matrices(least_squares(A_hat, B_hat, penalty, size))


def t_tls(A: ArrayLike, B: ArrayLike, *, basis: Basis = "fft") -> Array:
    """Solve ``A * X ≈ B`` by total least squares.

    This finds the smallest joint change to `A` and `B` after which the system has an
    exact solution. It suits noise of equal size in both. If the noise has the standard
    deviations delta_A and delta_B, multiply `B` by delta_A / delta_B first, and divide
    the result by the same factor.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        The system tensor. At each frequency, it must either have full column rank or be
        zero.
    B : array-like of shape (n1, n4, n3)
        The right-hand side.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product. See :func:`t_product`.

    Returns
    -------
    ndarray of shape (n2, n4, n3)
        The solution, which is zero at the frequencies where `A` is zero.

    Raises
    ------
    numpy.linalg.LinAlgError
        If there is no unique solution.

    Examples
    --------
    >>> from sktkaczmarz.algebra import t_tls
    >>> t_tls([[[2]], [[1]]], [[[1]], [[2]]])  # least squares gives 0.8
    array([[[1.]]])
    """
    transform, A_hat, B_hat = _transform_system(A, B, basis)
    n1, n2 = A_hat.shape[1:]
    if n1 < n2:
        raise ValueError(
            f"t_tls needs at least as many rows as columns, but A has {n1} rows and "
            f"{n2} columns. Use t_lstsq."
        )
    size = max(n1, transform.n3)
    s = np.linalg.svd(A_hat, compute_uv=False)
    cutoff = rank_cutoff(s, size)
    X_hat = np.zeros((len(s), n2, B_hat.shape[2]), np.result_type(A_hat, B_hat))
    for k in np.flatnonzero(s[:, 0] > cutoff):
        joint = np.hstack([A_hat[k], B_hat[k]])
        signal = svd(joint)[2][:n2]
        if s[k, -1] <= cutoff or np.linalg.matrix_rank(signal[:, :n2]) < n2:
            raise np.linalg.LinAlgError(
                f"Total least squares has no unique solution at frequency {k}: A is "
                "rank deficient there, or unrelated to B. Use t_lstsq."
            )
        X_hat[k] = np.linalg.solve(signal[:, :n2], signal[:, n2:])
    return transform.from_matrices(X_hat)


def _transform_system(
    A: ArrayLike, B: ArrayLike, basis: Basis
) -> tuple[Transform, Array, Array]:
    A, B = as_tensor(A, "A"), as_tensor(B, "B")
    check_system(A, B)
    transform = Transform.of(basis, A, B)
    return transform, transform.to_matrices(A), transform.to_matrices(B)
