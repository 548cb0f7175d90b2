"""Linear operators as input: the check of the adjoint, and real unknowns."""

import warnings

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._common import Array, float_dtype
from ..solver import OperatorTensor, Tensor

# A relative mismatch below this may be the rounding of single precision.
_ROUNDING = 1e-3
# What operators raise if they were given no rmatvec.
_NO_ADJOINT = NotImplementedError, AttributeError, TypeError, RecursionError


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
    warnings.warn(
        f"{words}. Check that rmatvec is the conjugate transpose of matvec.",
        stacklevel=4,
    )
    return A
