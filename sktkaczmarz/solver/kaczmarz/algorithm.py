"""Algorithm 1 of Lee and Choi: spectrally damped tensor randomized Kaczmarz.

`sd_trk` is the definition, in the paper's symbols. `_kernel` takes the same steps fast,
and the tests hold it to this file.
"""

from collections.abc import Iterable

import numpy as np

from ..._common import Array, divide


def sd_trk(
    A: Array, B: Array, X: Array, rows: Iterable[int], lam: Array, omega: float
) -> Array:
    """Return the iterate after one step on each of `rows`, from the start X.

    A is (n1, n2, n3), B is (n1, n4, n3), X is (n2, n4, n3), and lam is (n3,).
    """
    A_hat, B_hat, X_hat = np.fft.fft(A), np.fft.fft(B), np.fft.fft(X)
    for i in rows:
        for k in range(A.shape[2]):
            a, b = A_hat[i, :, k], B_hat[i, :, k]
            gain = step_gain(omega, np.sum(np.abs(a) ** 2), lam[k])
            X_hat[:, :, k] -= gain * np.outer(a.conj(), a @ X_hat[:, :, k] - b)
    return np.fft.ifft(X_hat)


def step_gain(omega: Array | float, energy: Array | float, lam: Array | float) -> Array:
    """Return omega / (‖a‖² + lambda), and zero for an empty row."""
    return divide(omega, np.add(energy, lam), np.greater(energy, 0))


def damping(
    lambda_floor: Array, lambda_scale: float, noise: float, mean_energy: Array
) -> Array:
    """Return lambda at each frequency, where `noise` is delta_A² + delta_B²."""
    return lambda_floor + lambda_scale * noise * mean_energy


def mean_row_energy(A: Array) -> Array:
    """Return the mean of ‖a‖² over the rows, at each frequency."""
    return np.sum(np.abs(np.fft.fft(A)) ** 2, axis=(0, 1)) / len(A)


def sample_rows(A: Array, T: int, rng: np.random.Generator) -> Array:
    """Draw T rows, each with a chance in proportion to its squared norm."""
    norms = np.sum(np.abs(A) ** 2, axis=(1, 2))
    return rng.choice(len(A), T, p=norms / norms.sum())
