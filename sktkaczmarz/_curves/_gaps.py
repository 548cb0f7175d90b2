"""Curves with gaps: their mean and scale, and the expected values of the gaps.

The entries of a standardised sample are taken to be jointly Gaussian, with a covariance
that depends only on the two channels and the lag. So it is one small matrix at each
frequency, which even a few samples determine.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from .._common import Array, adjoint, check_allocation, divide, energy

# The inverse covariance at each frequency is diag(d) - L L*. This is the pair (d, L),
# which is never larger than the data.
Precision = tuple[Array, Array]

# Squared singular values below this share of the largest are lost in a Gram matrix.
_RESOLVED = 1e-13
# The covariance and the gaps are estimated in turn. More rounds changed nothing.
_ROUNDS = 3


def equal_rows(rows: Array) -> Array:
    """Number the distinct rows of a matrix in the order in which they first appear."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])


def principal_axes(rows: Array) -> tuple[Array, Array]:
    """Return the squared singular values and right vectors, by the shorter side."""
    is_wide = rows.shape[-2] < rows.shape[-1]
    gram = rows @ adjoint(rows) if is_wide else adjoint(rows) @ rows
    values, vectors = np.linalg.eigh(gram)
    values = np.where(values > _RESOLVED * values[..., -1:], values, 0)
    if is_wide:
        vectors *= divide(1.0, np.sqrt(values), values > 0)[..., None, :]
        vectors = adjoint(rows) @ vectors
    return values, vectors


def interpolated(curves: Array) -> Array:
    """Fill gaps linearly along the last axis. A curve with no values becomes zero."""
    curves, positions = curves.copy(), np.arange(curves.shape[-1])
    for index in zip(*np.nonzero(np.isnan(curves).any(axis=-1)), strict=True):
        curve = curves[index]
        known = ~np.isnan(curve)
        curve[:] = known.any() and np.interp(positions, positions[known], curve[known])
    return curves


def standardised(curves: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return standardised curves, the mean curves, and the scale of each channel.

    A channel that does not vary between the samples has a scale of zero.
    """
    is_known = ~np.isnan(curves)
    counts = np.tensordot(weights, is_known, 1)
    # Dividing by the peak first keeps the squares of any units in range.
    peak = np.nanmax(abs(curves), axis=(0, 2))[:, None]
    values = divide(curves, peak, is_known & (peak > 0))
    mean = divide(np.tensordot(weights, values, 1), counts, counts > 0)
    squares = np.tensordot(weights, ((values - mean) * is_known) ** 2, 1)
    scale = np.sqrt(squares.sum(axis=1) / counts.sum(axis=1))[:, None]
    scale = peak * scale * (scale > 64 * np.finfo(float).eps)
    mean = peak * interpolated(np.where(counts > 0, mean, np.nan))
    return in_units(curves, mean, scale), mean, scale


def in_units(curves: Array, mean: Array, scale: Array) -> Array:
    """Subtract the mean curves and divide by the scales. Gaps stay."""
    return (curves - mean) / np.where(scale > 0, scale, np.inf)


def _precision(curves: Array, weights: Array, n_distinct: int) -> Precision:
    _, n2, n3 = curves.shape
    rows: Array = np.fft.rfft(curves).conj().transpose(2, 0, 1)
    rows = rows.real if n3 <= 2 else rows
    rows = rows * np.sqrt(weights / (weights.sum() * n3))[:, None]
    root = np.sqrt(energy(rows, 1) + 1e-6)
    values, vectors = principal_axes(rows / root[:, None])
    # Correlations from few samples are too strong, so add to their diagonal.
    ridge = 0.3 * (n2 / n_distinct + 1e-4)
    vectors *= np.sqrt(values / (values + ridge) / ridge)[:, None] / root[..., None]
    return 1 / (ridge * root**2), vectors


def _lag_table(precision: Precision, channels: Array, n3: int) -> Array:
    """Return the inverse covariance between these channels, for each lag."""
    diagonal, factor = (part[:, channels] for part in precision)
    matrices = diagonal[..., None] * np.eye(len(channels)) - factor @ adjoint(factor)
    return np.fft.irfft(matrices, n3, axis=0)


def _patterns(gaps: Array, precision: Precision) -> Iterator[tuple[Array, ...]]:
    """Yield the samples that share their gaps, and the channels and positions of those.

    Last comes the Cholesky factor of the inverse covariance of the gaps.
    """
    (_, n2, n3), samples = gaps.shape, np.flatnonzero(gaps.any(axis=(1, 2)))
    if not len(samples):
        return
    check_allocation(
        24.0 * gaps.sum(axis=(1, 2)).max() ** 2,
        "Filling the gaps in one sample of X",
        "Drop the samples that are mostly NaN, or use fewer positions.",
    )
    # With more channels than samples, a table of all pairs would outgrow the data.
    is_small = precision[1].shape[2] == n2
    table = _lag_table(precision, np.arange(n2), n3) if is_small else None
    kinds = equal_rows(gaps[samples])
    ends = np.cumsum(np.bincount(kinds))[:-1]
    for alike in np.split(samples[np.argsort(kinds)], ends):
        channel, position = np.nonzero(gaps[alike[0]])
        own, place = table, channel
        if own is None:
            channels, place = np.unique(channel, return_inverse=True)
            own = _lag_table(precision, channels, n3)
        block = own[position[:, None] - position, place[:, None], place]
        yield alike, channel, position, np.linalg.cholesky(block)


def filled(curves: Array, precision: Precision) -> Array:
    """Give each gap its expected value, given the other entries of its sample."""
    if not (gaps := np.isnan(curves)).any():
        return curves
    curves, (diagonal, factor) = np.where(gaps, 0, curves), precision
    spectra = np.fft.rfft(curves).T
    spectra = diagonal[..., None] * spectra - factor @ (adjoint(factor) @ spectra)
    gradient = np.fft.irfft(spectra.T, curves.shape[2])
    for alike, channel, position, root in _patterns(gaps, precision):
        where = alike, channel[:, None], position[:, None]
        curves[where] = -cho_solve((root, True), gradient[where], check_finite=False)
    return curves


def gap_errors(curves: Array, precision: Precision) -> Iterator[tuple[Array, Array]]:
    """Yield samples that share their gaps, and the independent errors of `filled`.

    The covariance of its error is the sum of the outer products of these curves.
    """
    for alike, channel, position, root in _patterns(np.isnan(curves), precision):
        errors = np.zeros((len(root), *curves.shape[1:]))
        errors[:, channel, position] = solve_triangular(
            root, np.eye(len(root)), lower=True
        )
        yield alike, errors


def completed(
    curves: Array, weights: Array, n_distinct: int
) -> tuple[Array, Precision]:
    """Return standardised curves with their gaps filled, and the model of the gaps."""
    whole = interpolated(curves)
    for _ in range(_ROUNDS if np.isnan(curves).any() else 1):
        precision = _precision(whole, weights, n_distinct)
        whole = filled(curves, precision)
    return whole, precision
