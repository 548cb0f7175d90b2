"""Dense linear algebra on a stack of matrices, one for each frequency."""

import numpy as np

from ._checks import Array


def adjoint(slices: Array) -> Array:
    """Return the conjugate transpose of each matrix."""
    return slices.conj().swapaxes(-1, -2)


def energy(slices: Array, axis: int | tuple[int, ...] = (-2, -1)) -> Array:
    """Return sums of squared magnitudes, by default one for each matrix."""
    return np.sum(slices.real**2 + slices.imag**2, axis=axis)


def rank_cutoff(singular_values: Array, size: int) -> float:
    """Return the level below which a singular value is round-off.

    It is one level for all frequencies, as in the block-circulant matrix: a level
    per frequency would invert the round-off in an empty one.
    """
    # LAPACK runs in double precision, so in single only the input's rounding counts.
    growth = min(size, 16) if singular_values.dtype == np.float32 else size
    return float(singular_values.max() * growth * np.finfo(singular_values.dtype).eps)


def ridge_filter(
    singular_values: Array, alpha: Array | float, size: int, noise: float = 0.0
) -> Array:
    """Return s / (s**2 + alpha), and zero where s is round-off or below `noise`."""
    kept = singular_values > max(rank_cutoff(singular_values, size), noise)
    safe = np.where(kept, singular_values, 1)
    with np.errstate(over="ignore"):
        inverse = 1 / (safe + np.reshape(alpha, (-1, 1)) / safe)
    return np.where(kept, inverse, 0).astype(singular_values.dtype)


def least_squares(
    A: Array, B: Array, alpha: Array | float, size: int, noise: float = 0.0
) -> Array:
    """Return the minimum-norm ridge solution at each frequency."""
    n1, n2 = A.shape[1:]
    if n1 > 2 * n2 and B.shape[2] <= n2:
        # The triangular factor of [A, B] spares the SVD its tall left factor.
        factor = np.stack(
            [np.linalg.qr(np.hstack(pair), "r") for pair in zip(A, B, strict=True)]
        )
        A, B = factor[:, :n2, :n2], factor[:, :n2, n2:]
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    return adjoint(Vh) @ (
        ridge_filter(s, alpha, size, noise)[..., None] * (adjoint(U) @ B)
    )
