"""Sparse matrices and linear operators as input. Neither is ever made dense.

Compiled loops, SciPy's among them, trust the arrays of a sparse matrix and check no
bounds, so those arrays are checked here. An operator has its adjoint checked.
"""

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._common import Array, Data, NotFiniteError, float_dtype, warn
from ..solver import FlatTensor, OperatorTensor, SparseTensor, Tensor

# A relative mismatch below this may be the rounding of single precision.
_ROUNDING = 1e-3
# What operators raise if they were given no rmatvec.
_NO_ADJOINT = NotImplementedError, AttributeError, TypeError, RecursionError


def _native(array: Array, dtype: DTypeLike | None = None) -> Array:
    """Return a contiguous, aligned array in this machine's byte order."""
    return np.require(array, dtype or array.dtype.newbyteorder("="), ["C", "A"])


def _check_range(indices: Array, end: int, name: str, shape: tuple[int, ...]) -> None:
    if len(indices) and not 0 <= indices.min() <= indices.max() < end:
        raise ValueError(
            f"{name} has indices outside its shape {shape}. Build it anew."
        )


def _rebuilt(data: Data, name: str) -> scipy.sparse.sparray:
    """Return the same matrix on plain arrays whose indices have been checked."""
    if data.format not in ("csr", "csc", "bsr", "coo"):
        return _rebuilt(scipy.sparse.coo_array(data), name)
    values = _native(data.data, float_dtype(data.data))
    if data.format == "coo":
        for axis, end in zip(data.coords, data.shape, strict=True):
            _check_range(axis, end, name, data.shape)
        coords = tuple(map(_native, data.coords))
        return scipy.sparse.coo_array((values, coords), data.shape)
    shape = np.floor_divide(data.shape, getattr(data, "blocksize", 1))
    n_lines, width = shape[::-1] if data.format == "csc" else shape
    indices, starts = _native(data.indices), _native(data.indptr)
    if (
        len(starts) != n_lines + 1
        or starts[0]
        or starts[-1] > min(len(indices), len(values))
        or np.any(starts[1:] < starts[:-1])
    ):
        raise ValueError(
            f"{name} is no valid sparse matrix: its indptr must rise from 0 to the "
            "number of entries. Build it anew."
        )
    values, indices = values[: starts[-1]], indices[: starts[-1]]
    _check_range(indices, width, name, data.shape)
    kind = getattr(scipy.sparse, f"{data.format}_array")
    return kind((values, indices, starts), data.shape)


def read_sparse(data: Data, name: str) -> SparseTensor:
    """Return finite CSR rows of floats with no duplicates. Copy only if needed."""
    matrix, n3 = _rebuilt(data, name), None
    if matrix.ndim == 3:
        matrix, n3 = matrix.reshape(matrix.shape[0], -1), matrix.shape[2]
    matrix = scipy.sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if not (is_finite := np.isfinite(matrix.data)).all():
        entry = np.argmin(is_finite)
        row = int(np.searchsorted(matrix.indptr, entry, "right")) - 1
        place = np.unravel_index(matrix.indices[entry], data.shape[1:])
        raise NotFiniteError(name, (row, *map(int, place)), data.shape)
    return SparseTensor(matrix, n3)


def _is_sparse(dtype: DTypeLike | None) -> bool:
    return (
        isinstance(dtype, pd.SparseDtype)
        and not pd.isna(dtype.fill_value)
        and dtype.fill_value == 0
    )


def sparse_frame_values(frame: pd.DataFrame) -> scipy.sparse.sparray | None:
    """Return a frame as a sparse matrix if most columns are sparse, and else None."""
    if not isinstance(frame, pd.DataFrame):
        return None
    dtypes = list(frame.dtypes)
    if 2 * sum(map(_is_sparse, dtypes)) <= len(dtypes):
        return None
    kinds = {getattr(dtype, "subtype", dtype) for dtype in dtypes}
    if any(kind.kind not in "biuf" for kind in kinds):
        return None
    dtype = (
        np.float32 if {str(kind).lower() for kind in kinds} == {"float32"} else float
    )
    rows, values = [], []
    for _, column in frame.items():
        if _is_sparse(column.dtype):
            rows.append(column.array.sp_index.indices)
            values.append(column.array.sp_values)
        else:
            dense = column.to_numpy(dtype, na_value=np.nan)
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    arrays = np.concatenate(values, dtype=dtype), np.concatenate(rows), starts
    return scipy.sparse.csc_array(arrays, frame.shape)


def _probes(n: int, is_complex: bool, rng: np.random.Generator) -> Array:
    columns = rng.standard_normal((n, 2))
    return columns + 1j * rng.standard_normal((n, 2)) if is_complex else columns


def _no_adjoint(name: str) -> ValueError:
    return ValueError(
        f"{name} is a linear operator with no adjoint, which a fit needs. Give it "
        "rmatvec, the product with its conjugate transpose."
    )


def with_real_unknowns(A: Tensor, B: Array) -> tuple[Tensor, Array]:
    """Return a system from real unknowns to complex data as a real one.

    The adjoint of such an operator returns real vectors for complex ones. The rows of
    the real system are the real parts, followed by any imaginary parts.
    """
    if not isinstance(A, OperatorTensor):
        return A, B
    operator, rng = A.matrix, np.random.default_rng(0)
    n1, n2 = operator.shape
    is_real = not np.imag(operator.matvec(rng.standard_normal(n2))).any()
    if is_real and A.dtype.kind != "c":
        return A, B
    try:
        pulled = operator.rmatvec(_probes(n1, True, rng)[:, 0])
    except _NO_ADJOINT as error:
        raise _no_adjoint("A") from error
    if np.imag(pulled).any():
        return A, B
    n_parts = 1 if is_real and not np.iscomplexobj(B) else 2

    def split(data: Array) -> Array:
        return np.concatenate([data.real, data.imag][:n_parts])

    def pull(parts: Array) -> Array:
        data = parts[:n1] + 1j * parts[n1:] if n_parts == 2 else parts + 0j
        return np.real(operator.rmatvec(data))

    real = LinearOperator(
        (n_parts * n1, n2),
        lambda x: split(np.asarray(operator.matvec(x))),
        pull,
        dtype=np.finfo(float_dtype(operator)).dtype,
    )
    return OperatorTensor(real, 1), split(B)


def with_checked_adjoint(A: Tensor, name: str) -> Tensor:
    """Require an operator to have an adjoint, and warn if that does not match it.

    An adjoint that is off by a constant factor, as some back-projectors are, is
    corrected.
    """
    if not isinstance(A, OperatorTensor):
        return A
    rng, operator = np.random.default_rng(0), A.matrix
    u, v = (_probes(n, A.dtype.kind == "c", rng) for n in operator.shape)
    forward = A.times(v)
    try:
        backward = A.adjoint_times(u)
    except _NO_ADJOINT as error:
        raise _no_adjoint(name) from error
    # The solver combines vectors with real numbers, so only the real parts must agree.
    left, right = (u.conj().T @ forward).real, (backward.conj().T @ v).real
    gap, size = np.linalg.norm(left - right), np.linalg.norm(forward)
    if gap <= _ROUNDING * size:
        return A
    # Both sides are ‖A v‖² here, so the quotient is steadier than with a random u.
    pulled = np.vdot(A.adjoint_times(forward), v).real
    if not pulled or not size:
        raise ValueError(
            f"One of the two products of {name} returns zeros and the other does not. "
            "Check that rmatvec is the conjugate transpose of matvec."
        )
    factor, words = size**2 / pulled, f"The adjoint of {name} does not match it"
    if (corrected := np.linalg.norm(left - factor * right)) < gap:
        gap = corrected
        words += f": it is off by a factor of {1 / factor:.4g}, which the fit corrects"
        matched = LinearOperator(
            operator.shape,
            operator.matvec,
            lambda u: factor * operator.rmatvec(u),
            dtype=operator.dtype,
        )
        A = OperatorTensor(matched, A.shape[2])
    if gap > _ROUNDING * size:
        words += (
            ". For random vectors u and v, the products <A v, u> and <v, A* u> should "
            f"be equal, but they differ by {gap / size:.2g} times their typical size, "
            "so the result may be wrong"
        )
    warn(f"{words}. Check that rmatvec is the conjugate transpose of matvec.")
    return A


def is_flat_matrix(data: Data) -> bool:
    """Tell whether the data is a SciPy sparse matrix, or acts as a linear operator."""
    if isinstance(data, np.ndarray):
        return False
    return scipy.sparse.issparse(data) or (
        hasattr(data, "shape") and callable(getattr(data, "matvec", None))
    )


def read_matrix(data: Data, name: str) -> FlatTensor:
    """Return a sparse matrix or an operator in the form that the solver takes."""
    shape = tuple(data.shape)
    if len(shape) < 2 or len(shape) > 3 or 0 in shape:
        raise ValueError(
            f"{name} must have shape (samples, features), with a minimum of 1 of each, "
            f"got shape {shape}. Reshape your data."
        )
    if not scipy.sparse.issparse(data):
        return OperatorTensor(aslinearoperator(data))
    return read_sparse(data, name)
