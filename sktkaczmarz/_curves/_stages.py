"""The two stages on standardised curves: a t-product, and a ridge on what it leaves."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from .._common import Array, Transform, adjoint, divide, energy, silenced
from ._gaps import Precision, patterns, principal_axes
from ._samples import Curves

# As shares of the largest squared singular value. The last one switches the stage off.
PENALTIES = np.append(np.logspace(-8, 2, 21), np.inf)


class Design(NamedTuple):
    """The flat columns of the inputs, centred and along their principal axes."""

    curves: Curves
    centre: Array
    axes: Array
    values: Array  # The squared singular values.
    scores: Array  # The samples along the axes.

    @classmethod
    def of(cls, curves: Curves) -> "Design":
        """Decompose the inputs."""
        flat = curves.X.reshape(len(curves.X), -1)
        flat = flat - (centre := curves.mean(flat))
        values, axes = principal_axes(np.sqrt(curves.weights)[:, None] * flat)
        return cls(curves, centre, axes, values, flat @ axes * (values > 0))

    def gains(self, mixture: Array) -> Array:
        """Return the mean of 1 / (σ² + penalty), for each axis and target."""
        penalties, shares = mixture.T
        return (shares / (self.values[:, None, None] + penalties)).sum(axis=1)

    def spare(self, gains: Array) -> Array:
        """Return one minus each sample's leverage, for each column of gains.

        A residual divided by this is the error of a fit without that sample.
        """
        copies, weights = self.curves.copies, self.curves.weights
        own = np.bincount(copies, weights)[copies, None]
        return (1 - own * (self.scores**2 @ gains + 1 / weights.sum())).clip(1e-12)


class Stages(NamedTuple):
    """Both fits. The second predicts ``flat X @ axes @ coef + offset``."""

    first: Any
    axes: Array
    coef: Array
    offset: Array

    def second(self, X: Array) -> Array:
        """Return what the second stage adds to the prediction."""
        scores = X.reshape(len(X), -1) @ self.axes
        return np.tensordot(scores, self.coef, 1) + self.offset

    def predict(self, X: Array) -> Array:
        """Return the prediction of both stages."""
        return self.first.predict(X) + self.second(X)

    def effects(self, columns: Array) -> tuple[Array, Array]:
        """Return the response of each stage to an impulse in these flat columns."""
        n3 = self.coef.shape[2]
        transform = Transform(n3, getattr(self.first, "basis", "fft"))
        impulses = 1.0 * (columns[:, None, None] % n3 == np.arange(n3))
        filters = transform.forward(self.first.coef_[columns // n3])
        first = transform.inverse(transform.forward(impulses) * filters)
        return first, np.tensordot(self.axes[columns], self.coef, 1)

    def gap_variance(self, gaps: Array, is_seen: Array, precision: Precision) -> Array:
        """Return what its gaps add to the variance of each sample's prediction.

        A column that the fit has never seen adds nothing: its error is in every sample.
        """
        variance = np.zeros((len(gaps), *self.offset.shape))
        for alike, columns, root in patterns(gaps, precision):
            effects = np.add(*self.effects(columns)).reshape(len(columns), -1)
            effects *= is_seen[columns, None]
            errors = solve_triangular(root, effects, lower=True, check_finite=False)
            variance[alike] = energy(errors, 0).reshape(self.offset.shape)
        return variance


def fit_stages(
    estimator: Any,
    design: Design,
    y: Array,
    is_known: Array | None,
    mixture: Array | None = None,
) -> tuple[Stages, Array, Array]:
    """Return both fits to complete targets, their residuals, and the mixture used."""
    curves = design.curves
    first = copy(estimator).fit(curves.X, y, sample_weight=curves.sample_weight)
    residuals = y - first.predict(curves.X)
    residuals -= (offset := curves.mean(residuals))
    inside = np.tensordot(design.scores.T * curves.weights, residuals, 1)
    if mixture is None:
        mixture = _mixture(design, inside, residuals, is_known)
    coef = design.gains(mixture)[..., None] * inside
    offset -= np.tensordot(design.centre @ design.axes, coef, 1)
    residuals -= np.tensordot(design.scores, coef, 1)
    return Stages(first, design.axes, coef, offset), residuals, mixture


def trial_fit(estimator: Any, *arguments: Any) -> tuple[Stages, Array, Array]:
    """Do the same with no history or warnings, which the final fit gives."""
    quiet = copy(estimator)
    quiet.history_step, quiet.verbose = None, 0
    with silenced():
        return fit_stages(quiet, *arguments)


def _held_out_squares(
    design: Design, inside: Array, residuals: Array, is_known: Any, gains: Array
) -> Array:
    """Return the squared error of fits without each group, by penalty and target."""
    curves, root = design.curves, np.sqrt(design.curves.weights)[:, None]
    blocks, squares = [], []
    if not np.array_equal(curves.groups, curves.copies):
        order = np.argsort(curves.groups, kind="stable")
        sizes = np.bincount(curves.groups)[curves.groups[order]]
        scores = root * np.c_[design.scores, np.ones(len(root))]
        members = (order[sizes == size].reshape(-1, size) for size in np.unique(sizes))
        blocks = [(rows, *np.linalg.qr(scores[rows])) for rows in members]
    for gain, spare in zip(gains.T, design.spare(gains).T, strict=True):
        missed = np.tensordot(design.scores, gain[:, None, None] * inside, 1)
        missed -= residuals
        flat = missed.reshape(len(missed), -1)
        flat *= root if blocks else root / spare[:, None]
        # A group's errors are its residuals over one minus its block of the hat matrix.
        for rows, Q, R in blocks:
            hat = R * np.append(gain, 1 / curves.weights.sum()) @ adjoint(R)
            rest = (1 + 1e-12) * np.eye(hat.shape[1]) - hat
            flat[rows] += Q @ np.linalg.solve(rest, hat @ (adjoint(Q) @ flat[rows]))
        errors = flat.reshape(missed.shape)
        errors *= is_known
        squares.append(np.einsum("ijk,ijk->j", errors, errors))
    return np.array(squares)


def _mixture(
    design: Design, inside: Array, residuals: Array, is_known: Array | None
) -> Array:
    """Give each penalty a share by the likelihood of its held-out errors.

    With few samples the best penalty is uncertain, and a mixture predicts better. It
    also changes smoothly with the data, so that the rounds that clean y can settle.
    """
    curves, penalties = design.curves, PENALTIES * (design.values[-1] or 1)
    gains = 1 / (design.values[:, None] + penalties)
    errors = _held_out_squares(design, inside, residuals, is_known, gains)
    # A smooth residual curve is worth fewer independent values than it has positions.
    rows = (np.sqrt(curves.weights)[:, None, None] * residuals).swapaxes(0, 1)
    rows = rows if rows.shape[1] < rows.shape[2] else adjoint(rows)
    overlap, n_distinct = energy(rows @ adjoint(rows)), curves.groups.max() + 1
    n_values = n_distinct * divide(energy(rows) ** 2, overlap, overlap > 0)
    shares = softmax(-n_values / 2 * np.log(errors + np.finfo(float).tiny), 0)
    return np.stack(np.broadcast_arrays(penalties, shares.T), axis=2)
