"""The eigendecomposition of a large Hermitian matrix, with implicit eigenvectors."""

import numpy as np
import scipy.linalg

from ...._common import Array


def _decompose(diagonal: Array, beside: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and the eigenvectors of a tridiagonal matrix.

    Before SciPy 1.16, the first function's driver can fail on many equal eigenvalues.
    """
    try:
        return scipy.linalg.eigh_tridiagonal(diagonal, beside, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.eig_banded([diagonal, np.append(beside, 0)], lower=True)


class ImplicitEigenbasis:
    """One matrix, as reflectors and the real vectors of its tridiagonal form.

    Multiplying the two out is most of the time of `eigh`, and few columns need them.
    The methods are those of `_modes._Eigenbasis`, on a stack of one matrix.
    """

    def __init__(self, matrices: Array) -> None:
        (matrix,) = matrices
        self._is_complex = np.iscomplexobj(matrix)
        names = ("hetrd", "unmqr") if self._is_complex else ("sytrd", "ormqr")
        tridiagonalise, self._ormqr = scipy.linalg.get_lapack_funcs(names, (matrix,))
        # Its conjugate transpose is the matrix itself, in LAPACK's order.
        packed, diagonal, beside, self._scales, _ = tridiagonalise(
            matrix.conj().T, lower=True, lwork=32 * len(matrix), overwrite_a=True
        )
        self._reflectors = np.asfortranarray(packed[1:, :-1])
        del packed
        values, self._vectors = _decompose(diagonal, beside)
        self.values = values[None]

    @staticmethod
    def multiply(left: Array, right: Array) -> Array:
        gemm = scipy.linalg.get_blas_funcs("gemm", (left, right))
        a, b = right[0].T, left[0].T  # LAPACK's order is the transpose of ours.
        flip_a, flip_b = not a.flags.f_contiguous, not b.flags.f_contiguous
        a, b = a.T if flip_a else a, b.T if flip_b else b
        return gemm(1, a, b, trans_a=flip_a, trans_b=flip_b).T[None]

    @staticmethod
    def squares_of(R: Array) -> Array:
        name = "herk" if np.iscomplexobj(R) else "syrk"
        is_wide = R.shape[1] < R.shape[2]
        herk = scipy.linalg.get_blas_funcs(name, (R,))
        return herk(1, R[0].T, trans=2 if is_wide else 0, lower=True).T[None]

    def _reflect(self, columns: Array, trans: str) -> Array:
        tail = self._ormqr(
            "L",
            trans,
            self._reflectors,
            self._scales,
            columns[1:],
            64 * columns.shape[1] + 4160,
        )[0]
        return np.concatenate([columns[:1], tail])

    def _rotate(self, vectors: Array, columns: Array) -> Array:
        columns = np.ascontiguousarray(columns)  # As real pairs, if it is complex.
        return self.multiply(vectors[None], columns.view(float)[None])[0].view(
            columns.dtype
        )

    def enter(self, columns: Array) -> Array:
        reflected = self._reflect(columns[0], "C" if self._is_complex else "T")
        return self._rotate(self._vectors.T, reflected)[None]

    def leave(self, coordinates: Array) -> Array:
        return self._reflect(self._rotate(self._vectors, coordinates[0]), "N")[None]
