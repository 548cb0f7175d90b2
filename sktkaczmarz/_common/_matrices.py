"""Dense linear algebra on a stack of matrices, one for each frequency."""

import numpy as np
import scipy.linalg

from ._arrays import Array


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transpose of each matrix."""
    return matrices.conj().swapaxes(-1, -2)


def energy(matrices: Array, axis: int | tuple[int, ...] = (-2, -1)) -> Array:
    """Return sums of squared magnitudes, by default one for each matrix."""
    return np.sum(squared(matrices), axis=axis)


def squared(values: Array) -> Array:
    """Return squared magnitudes."""
    return values.real**2 + values.imag**2 if values.dtype.kind == "c" else values**2


def svd(matrices: Array, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    """Return U, s and Vh for a matrix, or for each of a stack.

    NumPy's divide-and-conquer method fails to converge on a few finite matrices. The
    slower QR iteration then takes over.
    """
    try:
        return np.linalg.svd(matrices, full_matrices)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrices).all():
            raise
    stack, shape = matrices.shape[:-2], matrices.shape[-2:]
    parts = [
        scipy.linalg.svd(matrix, full_matrices, lapack_driver="gesvd")
        for matrix in matrices.reshape(-1, *shape)
    ]
    U, s, Vh = (np.reshape(p, stack + p[0].shape) for p in zip(*parts, strict=True))
    return U, s, Vh


def rank_cutoff(singular_values: Array, size: int) -> float:
    """Return the level below which a singular value is round-off.

    It is one level for all frequencies, as in the block-circulant matrix: a level
    per frequency would invert the round-off in an empty one.
    """
    # LAPACK runs in double precision, so in single only the input's rounding counts.
    growth = min(size, 16) if singular_values.dtype == np.float32 else size
    return float(singular_values.max() * growth * np.finfo(singular_values.dtype).eps)


def ridge_filter(singular_values: Array, alpha: Array | float, size: int) -> Array:
    """Return s / (s**2 + alpha), and zero where s is round-off."""
    kept = singular_values > rank_cutoff(singular_values, size)
    safe = np.where(kept, singular_values, 1)
    with np.errstate(over="ignore"):
        inverse = 1 / (safe + np.reshape(alpha, (-1, 1)) / safe)
    return np.where(kept, inverse, 0).astype(singular_values.dtype)


def least_squares(A: Array, B: Array, alpha: Array | float, size: int) -> Array:
    """Return the minimum-norm ridge solution at each frequency."""
    n1, n2 = A.shape[1:]
    if n1 > 2 * n2 and B.shape[2] <= n2:
        # The triangular factor of [A, B] spares the SVD its tall left factor.
        factor = np.stack(
            [np.linalg.qr(np.hstack(pair), "r") for pair in zip(A, B, strict=True)]
        )
        A, B = factor[:, :n2, :n2], factor[:, :n2, n2:]
    U, s, Vh = svd(A)
    inverse = ridge_filter(s, alpha, size)
    x = adjoint(Vh) @ (inverse[..., None] * (adjoint(U) @ B))
    # A singular value may be small only because a channel's units are.
    is_kept = s > rank_cutoff(s, size)
    if is_kept.all() or not is_kept.any():
        return x
    units = np.abs(A).max(axis=(0, 1)).astype(float)
    units[units == 0] = units.max()
    U, s, Vh = svd(A / units)
    ranks = np.sum(s > rank_cutoff(s.astype(A.real.dtype), size), axis=1)
    for k in np.flatnonzero(ranks > is_kept.sum(axis=1)):
        rank, penalty = ranks[k], np.broadcast_to(alpha, len(A))[k]
        targets = adjoint(U[k, :, :rank]) @ B[k]
        x[k] = _in_units(s[k, :rank], Vh[k, :rank], units, targets, penalty)
    return x


def _in_units(s: Array, Vh: Array, units: Array, B: Array, alpha: float) -> Array:
    """Return the ridge solution of least norm for diag(s) Vh diag(units)."""
    order = np.argsort(-units)  # QR keeps small rows accurate if they come last.
    Q, R, pivots = scipy.linalg.qr(
        (units * Vh * s[:, None])[:, order].conj().T, mode="economic", pivoting=True
    )
    # With x = Q y, the columns of this system are graded, and can be scaled away.
    stacked = np.vstack([adjoint(R), np.sqrt(alpha) * np.eye(len(s))])
    norms = np.abs(stacked).max(axis=0)
    y = np.linalg.lstsq(stacked / norms, np.vstack([B[pivots], 0 * B]), rcond=0)[0]
    return (Q @ (y / norms[:, None]))[np.argsort(order)]


def divide(top: Array | float, bottom: Array, where: Array) -> Array:
    """Divide where asked, and give zero elsewhere."""
    return np.divide(
        top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=where
    )
