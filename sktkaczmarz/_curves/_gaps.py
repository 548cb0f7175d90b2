"""Gaps in curves: their expected values, and the errors of those.

The entries of a standardised sample are taken to be jointly Gaussian. Their covariance
mixes two estimates. The stationary one depends only on the two channels and the lag. It
is one small matrix at each frequency, which even a few samples determine. The samples'
own covariance knows the positions, and has no higher rank than there are samples.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from .._common import Array, adjoint, check_allocation, divide, energy, equal_rows
from ._samples import Curves, first_copies

# The inverse of the stationary covariance is diag(d) - L L* at each frequency. That of
# the mixture is less by F F'. This is (d, L, F), and none is larger than the data.
Precision = tuple[Array, Array, Array]

# Squared singular values below this share of the largest are lost in a Gram matrix.
_RESOLVED = 1e-13
# Correlations from few samples are too strong, so their diagonal gets this much for
# each channel per sample. Fitted (benchmark: gappy_curves).
_RIDGE = 0.3
# The stationary covariance counts as one of these numbers of samples. The grid sets
# only the resolution.
_STRENGTHS = np.logspace(-2, 4, 19)
# That number is chosen on at most this many samples, which bounds the time.
_ENOUGH = 128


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


def _stationary(rows: Array, n_distinct: int) -> tuple[Array, Array]:
    """Return (d, L), from curves that are scaled by the roots of their shares."""
    _, n2, n3 = rows.shape
    rows = np.fft.rfft(rows, norm="ortho").conj() if n3 > 1 else rows
    rows = (rows.real if n3 <= 2 else rows).transpose(2, 0, 1)
    root = np.sqrt(energy(rows, 1) + 1e-6)  # An empty frequency needs an inverse too.
    values, vectors = principal_axes(rows / root[:, None])
    ridge = _RIDGE * (n2 / n_distinct + 1e-4)
    vectors *= np.sqrt(values / (values + ridge) / ridge)[:, None] / root[..., None]
    return 1 / (ridge * root**2), vectors


def _times(curves: Array, diagonal: Array, factor: Array) -> Array:
    """Multiply each sample by the inverse stationary covariance, and flatten it."""
    spectra = np.fft.rfft(curves).T
    spectra = np.ascontiguousarray(spectra if np.iscomplexobj(factor) else spectra.real)
    spectra = diagonal[..., None] * spectra - factor @ (adjoint(factor) @ spectra)
    return np.fft.irfft(spectra.T, curves.shape[2]).reshape(len(curves), -1)


def _strength(curves: Curves) -> float:
    """Return the strength under which two held-out runs of samples are likeliest."""
    firsts = first_copies(curves.copies)
    some = firsts[:: -(-len(firsts) // _ENOUGH)]
    X, is_new = curves.X[some], curves.folds()[some] % 2 == 1
    if is_new.all() or not is_new.any():
        return _STRENGTHS[-1]
    weights = np.bincount(curves.copies, curves.weights)[curves.copies[some]]
    shares, n_seen = weights / weights[~is_new].sum(), len(X[~is_new])
    rows = X - np.tensordot(shares[~is_new], X[~is_new], 1)
    rows *= np.sqrt(shares)[:, None, None]
    inverse = _stationary(rows[~is_new], n_seen)
    gram = _times(rows, *inverse) @ rows.reshape(len(rows), -1).T
    values, vectors = np.linalg.eigh(gram[np.ix_(~is_new, ~is_new)])
    along = energy(gram[np.ix_(is_new, ~is_new)] @ vectors, 0)
    odds = _STRENGTHS[:, None] / n_seen
    share, values = (odds / (1 + odds))[:, 0], values.clip(0)
    squares = gram.diagonal()[is_new].sum() - (along / (values + odds)).sum(axis=1)
    volume = X[0].size * np.log(share) + np.log1p(values / odds).sum(axis=1)
    return _STRENGTHS[np.argmin(squares / share + shares[is_new].sum() * volume)]


def _precision(curves: Curves) -> Precision:
    X, n_distinct = curves.X, curves.copies.max() + 1
    rows = X * np.sqrt(curves.weights / curves.weights.sum())[:, None, None]
    diagonal, factor = _stationary(rows, n_distinct)
    flat = rows.reshape(len(X), -1)
    if X.shape[2] == 1:  # With one position, the two estimates are the same.
        return diagonal, factor, np.zeros((X[0].size, 0))
    if len(flat) > (size := X[0].size):  # Fewer rows have the same covariance.
        gram = flat.T @ flat
        flat = np.linalg.cholesky(gram + _RESOLVED * size * np.eye(size)).T
    odds = _strength(curves) / n_distinct
    # Woodbury's identity, for (odds * stationary + own) / (1 + odds).
    pulled = _times(flat.reshape(-1, *X.shape[1:]), diagonal, factor)
    root = np.linalg.cholesky(pulled @ flat.T + odds * np.eye(len(flat)))
    own = solve_triangular(root, pulled, lower=True, check_finite=False).T
    gain = 1 + 1 / odds
    return gain * diagonal, gain**0.5 * factor, gain**0.5 * own


def _lag_table(precision: Precision, channels: Array, n3: int) -> Array:
    """Return the inverse stationary covariance between these channels, for each lag."""
    diagonal, factor = (part[:, channels] for part in precision[:2])
    matrices = diagonal[..., None] * np.eye(len(channels)) - factor @ adjoint(factor)
    return np.fft.irfft(matrices, n3, axis=0)


def patterns(gaps: Array, precision: Precision) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the samples that share their gaps, and the flat columns of those gaps.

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
        columns = np.flatnonzero(gaps[alike[0]])
        (place, position), lags = np.divmod(columns, n3), table
        if lags is None:
            channels, place = np.unique(place, return_inverse=True)
            lags = _lag_table(precision, channels, n3)
        block = lags[position[:, None] - position, place[:, None], place]
        own = precision[2][columns]
        yield alike, columns, np.linalg.cholesky(block - own @ own.T)


def filled(curves: Array, precision: Precision) -> Array:
    """Give each gap its expected value, given the other entries of its sample."""
    if not (gaps := np.isnan(curves)).any():
        return curves
    flat, own = np.where(gaps, 0, curves).reshape(len(curves), -1), precision[2]
    gradient = _times(flat.reshape(curves.shape), *precision[:2]) - flat @ own @ own.T
    for alike, columns, root in patterns(gaps, precision):
        where = alike, columns[:, None]
        flat[where] = -cho_solve((root, True), gradient[where], check_finite=False)
    return flat.reshape(curves.shape)


def completed(curves: Curves) -> tuple[Curves, Precision]:
    """Return curves with their gaps filled, and the model of the gaps.

    Each fold is filled from the others, since a sample would confirm any filling of
    itself. A second pass is no more accurate on real curves.
    """
    whole, folds = curves._replace(X=interpolated(curves.X)), curves.folds()
    for fold in np.unique(folds[np.isnan(curves.X).any(axis=(1, 2))]):
        others = _precision(whole.take(folds != fold))
        whole.X[folds == fold] = filled(curves.X[folds == fold], others)
    return whole, _precision(whole)
