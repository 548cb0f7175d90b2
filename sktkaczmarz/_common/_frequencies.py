"""The transform that turns a tensor into one matrix for each frequency.

The t-product is then a product of matrices, and the functions here work on all of
them at once.
"""

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import ArrayLike

from ._arguments import Array, as_double, as_numbers, check_nonnegative

Basis = str | ArrayLike


def round_off_of(dtype: np.dtype) -> float:
    """Return the relative size below which an entry of this type means nothing."""
    return 2.4e-7 if dtype.type in (np.float32, np.complex64) else 2e-13


class Transform:
    """A basis for tubes of length n3, with the bookkeeping of its frequencies.

    For real data the FFT keeps n3 // 2 + 1 frequencies. `multiplicity` counts the
    mirrored ones twice, and `parseval` turns energies per frequency into a squared
    Frobenius norm.
    """

    def __init__(self, n3: int, basis: Basis = "fft", is_complex: bool = False) -> None:
        self.n3 = n3
        self.basis = check_basis(basis, n3)
        self.is_complex = is_complex
        self.is_fft = isinstance(self.basis, str) and self.basis == "fft"
        self.is_halved = self.is_fft and not is_complex
        self.n_freq = n3 // 2 + 1 if self.is_halved else n3
        self.multiplicity = np.ones(self.n_freq)
        if self.is_halved:
            self.multiplicity[1 : (n3 + 1) // 2] = 2
        self.is_real = (self.multiplicity == 1) & (not is_complex)
        self.energy_gain = n3 if self.is_fft else 1
        self.parseval = self.multiplicity / self.energy_gain

    @classmethod
    def of(cls, basis: Basis, *tensors: Array) -> "Transform":
        """Return the transform that suits these tensors."""
        return cls(tensors[0].shape[2], basis, any(map(np.iscomplexobj, tensors)))

    def forward(self, tubes: Array) -> Array:
        """Transform the last axis."""
        if not isinstance(self.basis, str):
            return tubes @ self.basis.T.astype(tubes.real.dtype)
        if self.is_halved and self.n3 == 1 and tubes.dtype.kind == "f":
            return tubes + 0j  # Many times faster than a transform of length one.
        if not self.is_fft:
            return scipy.fft.dct(tubes, norm="ortho")
        return scipy.fft.rfft(tubes) if self.is_halved else scipy.fft.fft(tubes)

    def inverse(self, spectrum: Array) -> Array:
        """Undo `forward`."""
        if self.is_halved:
            return scipy.fft.irfft(spectrum, self.n3) if self.n3 > 1 else +spectrum.real
        if self.is_fft:
            return scipy.fft.ifft(spectrum)
        if not self.is_complex:
            spectrum = spectrum.real
        if isinstance(self.basis, str):
            return scipy.fft.idct(spectrum, norm="ortho")
        return spectrum @ self.basis.astype(spectrum.real.dtype)

    def to_matrices(self, tensor: Array) -> Array:
        """Return one matrix for each frequency, stacked on the first axis."""
        return np.ascontiguousarray(self.forward(tensor).transpose(2, 0, 1))

    def from_matrices(self, matrices: Array) -> Array:
        """Undo `to_matrices`."""
        return np.ascontiguousarray(self.inverse(matrices.transpose(1, 2, 0)))

    def real_if_all(self, matrices: Array) -> Array:
        """Drop the imaginary parts if every frequency is real, and so has none."""
        return matrices.real if self.is_real.all() else matrices

    def to_double_matrices(self, tensor: Array) -> Array:
        """Return matrices in double precision, as real numbers if they all can be."""
        matrices = self.to_matrices(as_double(tensor))
        if self.is_real.all():
            return np.ascontiguousarray(matrices.real)
        return matrices.astype(complex, copy=False)

    def empty_share(self, dtype: np.dtype) -> float:
        """Return the share of a row's squared norm that is round-off at a frequency."""
        # A tube rounded to float32 spreads its error evenly; an FFT's own can pile up.
        pile_up = 1 if dtype.type in (np.float32, np.complex64) else self.n3
        return round_off_of(dtype) ** 2 * pile_up * self.energy_gain / self.n3

    def mirror(self, values: Array) -> Array:
        """Spread one value for each kept frequency over all n3."""
        if not self.is_halved:
            return values.copy()
        k = np.arange(self.n3)
        return values[np.minimum(k, self.n3 - k)]

    def per_frequency(self, value: object, name: str) -> Array:
        """Check a number >= 0, or one for each slice, and keep those in use."""
        if np.isscalar(value) or value is None:
            return np.full(self.n_freq, check_nonnegative(value, name))
        values = as_numbers(value, name)
        if values.shape not in ((), (self.n3,)):
            raise ValueError(
                f"{name} must be a number or one number per slice, shape "
                f"({self.n3},), got shape {values.shape}."
            )
        if np.iscomplexobj(values) or not np.all(np.isfinite(values) & (values >= 0)):
            raise ValueError(f"{name} must be finite and >= 0, got {values}.")
        values = np.broadcast_to(values, self.n3).astype(np.float64)
        kept = values[: self.n_freq]
        if not np.allclose(self.mirror(kept), values, rtol=1e-9, atol=0):
            raise ValueError(
                f"{name}={values} would make the solution of a real system complex. "
                f"Frequencies k and n3 - k mirror each other: make {name}[k] equal "
                f"to {name}[{self.n3} - k]."
            )
        return kept


def check_basis(basis: Basis, n3: int) -> str | Array:
    """Return the name of a transform, or a copy of an orthogonal matrix."""
    if isinstance(basis, str) and basis in ("fft", "dct"):
        return basis
    if basis is None or np.isscalar(basis):
        raise ValueError(
            f"basis must be 'fft', 'dct' or an orthogonal matrix, got {basis!r}."
        )
    matrix = as_numbers(basis, "basis")
    if matrix.shape != (n3, n3) or np.iscomplexobj(matrix):
        raise ValueError(
            f"basis must be a real matrix of shape ({n3}, {n3}), one row for each "
            f"slice, got shape {matrix.shape} and dtype {matrix.dtype}."
        )
    tolerance = 1e-5 if matrix.dtype == np.float32 else 1e-8
    matrix = matrix.astype(np.float64)
    defect = np.abs(matrix @ matrix.T - np.eye(n3)).max()
    if not defect <= tolerance:
        raise ValueError(
            f"basis must be orthogonal, but basis @ basis.T is {defect:.2g} away "
            "from the identity. Orthonormalise it with numpy.linalg.qr."
        )
    return matrix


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
    basis, triangle = np.linalg.qr(stacked / norms)
    y = scipy.linalg.solve_triangular(triangle, adjoint(basis[: len(s)]) @ B[pivots])
    return (Q @ (y / norms[:, None]))[np.argsort(order)]


def divide(top: Array | float, bottom: Array, where: Array) -> Array:
    """Divide where asked, and give zero elsewhere."""
    return np.divide(
        top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=where
    )
