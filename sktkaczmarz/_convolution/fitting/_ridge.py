"""Ridge regression from normal equations, with a penalty from held-out blocks of time.

The marginal likelihood proposes a penalty, but it takes the residuals for white, and
real ones are not. Contiguous blocks are all but independent, whatever the noise.
"""

from typing import NamedTuple

import numpy as np

from ..._common import Array, divide
from ...solver import likeliest_penalties
from ._equations import Normal

# An eigenvalue below this share of the largest is round-off.
_ROUND_OFF = 1e-14

# The penalties that are tried, in e-folds above the likeliest. Coloured noise calls
# only for more, and a lower one that wins on so few blocks mostly wins by chance.
# Fitted (benchmark: ridge_filters).
_TRIED = np.arange(0, 10, 2.0)
# The blocks matter if holding them out raises the squared error by this factor. Fitted
# to recordings with one loud block, whose errors the shortcut misjudges.
_MATTERS = 2.0
# Conjugate gradients end once the squared residual has fallen to this share.
_TOLERANCE, _MOST_ITERATIONS = 1e-2, 25


class Estimate(NamedTuple):
    """Standardised filters (taps, targets), their variance, and each one's penalty."""

    x: Array
    variance: Array
    penalty: Array


def _diagonalised(gram: Array, root: Array | None = None) -> tuple[Array, Array]:
    """Return the basis for x = root @ z, and the eigenvalues as a column."""
    values, vectors = np.linalg.eigh(gram if root is None else root.T @ gram @ root)
    values *= values > _ROUND_OFF * np.sqrt(len(values)) * max(values[-1], 0)
    return vectors if root is None else root @ vectors, values[:, None]


class Ridge(NamedTuple):
    """Normal equations in the basis that makes both them and the prior diagonal."""

    vectors: Array
    values: Array  # A column.
    inside: Array  # Z' y in that basis.
    along: Array  # The squares of y along each vector,
    rest: Array  # those that no vector reaches,
    total: Array  # and all of them.
    n: float
    likeliest: Array  # Each target's penalty of greatest marginal likelihood.

    @classmethod
    def of(cls, normal: Normal, n: float, root: Array | None = None) -> "Ridge":
        """Decompose the equations of n rows. The penalty is ‖z‖², for x = root @ z."""
        vectors, values = _diagonalised(normal.gram, root)
        inside, total = (vectors.T @ normal.cross) * (values > 0), normal.total
        along = divide(inside**2, values, values > 0)
        rest = np.maximum(total - along.sum(axis=0), _ROUND_OFF * total)
        likeliest = likeliest_penalties(values[:, 0], along, rest, n)
        return cls(vectors, values, inside, along, rest, total, n, likeliest)

    def solution(self, penalty: Array) -> Array:
        """Return x, given a penalty for each target."""
        return self.vectors @ (self.inside / (self.values + penalty))

    def loss(self, penalty: Array) -> Array:
        """Return the squared residual plus the penalty, at the solution."""
        return self.rest + (self.along * (penalty / (self.values + penalty))).sum(
            axis=0
        )

    def cost(self) -> float:
        """Return minus twice the log marginal likelihood, at its best penalties."""
        fit = self.n * np.log(self.loss(self.likeliest) + 1e-300)
        return float(fit.sum() + np.log1p(self.values / self.likeliest).sum())

    def noise(self, penalty: Array) -> Array:
        """Return the variance of the residual."""
        share = self.values / (self.values + penalty)
        left = self.rest + (self.along * (1 - share) ** 2).sum(axis=0)
        return left / np.maximum(self.n - share.sum(axis=0), 1)

    def variance(self, penalty: Array) -> Array:
        """Return each coefficient's posterior variance, for noise of variance one."""
        return self.vectors**2 @ (1 / (self.values + penalty))


def given_ridge(normal: Normal, alpha: float, n: float) -> Estimate:
    """Solve (gram + alpha) x = cross."""
    # Scaled, so that the channels' units cost no digits.
    diagonal = normal.gram.diagonal() + alpha
    scale = divide(1.0, np.sqrt(np.abs(diagonal)), diagonal > 0)[:, None]
    gram = scale * normal.gram * scale.T
    np.einsum("ii->i", gram)[...] = diagonal > 0
    vectors, values = _diagonalised(gram)
    inverse = divide(1.0, values, values > 0)
    x = scale * (vectors @ (inverse * (vectors.T @ (scale * normal.cross))))
    variance = scale**2 * (vectors**2 @ inverse)
    freedom = np.count_nonzero(values) - alpha * variance.sum()
    noise = np.maximum(normal.squares(x), 0) / max(n - freedom, 1)
    return Estimate(x, noise * variance, np.full(len(noise), alpha))


class HeldOut(NamedTuple):
    """The filters under each target's best penalty, and their errors when held out."""

    x: Array
    penalty: Array
    errors: Array  # Squared, as (blocks, targets).


def _dots(a: Array, b: Array) -> Array:
    return np.vecdot(a, b)[..., None]


def _times(rows: Array, matrix: Array) -> Array:
    """Multiply the rows of all blocks by one matrix, in one product."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(rows.shape)


def _without_each_block(ridge: Ridge, blocks: Normal, penalties: Array) -> Array:
    """Return the solutions (blocks, penalties, targets, taps) that leave out a block.

    They are in the basis of `ridge`. Each differs little from the solution of all
    blocks, so conjugate gradients converge in a few steps.
    """
    V, diagonal = ridge.vectors, ridge.values.T + penalties.reshape(-1, 1)
    z = np.tile(ridge.inside.T, (len(penalties), 1)) / diagonal
    cross = np.tile(blocks.cross.mT, (len(penalties), 1))
    residual = _times(z @ V.T @ blocks.gram - cross, V)
    residual *= ridge.values.T > 0
    direction = residual / diagonal
    progress, z = _dots(residual, direction), np.tile(z, (len(residual), 1, 1))
    wanted = _TOLERANCE * progress
    for _ in range(_MOST_ITERATIONS):
        bend = diagonal * direction
        bend -= _times(_times(direction, V.T) @ blocks.gram, V)
        curvature = _dots(direction, bend)
        length = divide(progress, curvature, curvature > 0)
        z += length * direction
        bend *= length
        residual -= bend
        scaled, before = np.divide(residual, diagonal, out=bend), progress
        progress = _dots(residual, scaled)
        if (progress <= wanted).all():
            break
        direction *= divide(progress, before, before > 0)
        direction += scaled
    return z.reshape(len(z), *penalties.shape, -1)


def _errors(x: Array, blocks: Normal) -> Array:
    """Return each block's squared errors, for x (blocks, penalties, targets, taps)."""
    fitted = (x.reshape(len(x), -1, x.shape[-1]) @ blocks.gram).reshape(x.shape)
    fitted -= 2 * blocks.cross.mT[:, None]
    return np.vecdot(fitted, x) + blocks.total[:, None]


def _held_out_errors(
    ridge: Ridge, fitted: Normal, scored: Normal, penalties: Array
) -> Array:
    """Return the squared errors (blocks, penalties, targets) of the held-out blocks.

    Where no block matters much, a larger penalty shrinks the solution without one as it
    shrinks that of all. Then the first penalty's solutions give the others.
    """
    z = _without_each_block(ridge, fitted, penalties[:1])
    kept = ridge.values.T * (1 - 1 / len(z))
    z = z * ((kept + penalties[0, :, None]) / (kept + penalties[..., None]))
    errors = _errors(_times(z, ridge.vectors.T), scored)
    in_sample = scored.squares(ridge.solution(penalties[0])).sum(axis=0)
    if (errors[:, 0].sum(axis=0) > _MATTERS * in_sample).any():
        z = _without_each_block(ridge, fitted, penalties)
        errors = _errors(_times(z, ridge.vectors.T), scored)
    return errors


def hold_out(ridge: Ridge, fitted: Normal, scored: Normal) -> HeldOut:
    """Return each target's best penalty on held-out blocks.

    `ridge` is that of all the `fitted` blocks. `scored` holds the same samples, perhaps
    without their filter.
    """
    likeliest = ridge.likeliest
    errors = _held_out_errors(
        ridge, fitted, scored, np.outer(np.exp(_TRIED), likeliest)
    )
    # Differences that are round-off must not move the penalty.
    totals = errors.sum(axis=0) + 1e-12 * scored.total.sum(axis=0) * _TRIED[:, None]
    best, targets = totals.argmin(axis=0), np.arange(len(likeliest))
    # The lowest point of the parabola through the best and its neighbours.
    middle = best.clip(1, len(_TRIED) - 2)
    left, centre, right = (totals[middle + step, targets] for step in (-1, 0, 1))
    bend = left - 2 * centre + right
    shift = divide(left - right, 2 * bend, (bend > 0) & (middle == best))
    penalty = likeliest * np.exp(_TRIED[best] + _TRIED[1] * shift)
    return HeldOut(ridge.solution(penalty), penalty, errors[:, best, targets])


def colour_factor(ridge: Ridge, blocks: Normal, fit: HeldOut) -> Array:
    """Return how many times more the blocks disagree than under white noise."""
    pulls = ridge.vectors.T @ (blocks.cross - blocks.gram @ fit.x)
    diagonal = ridge.values + fit.penalty
    scatter = ((pulls - pulls.mean(axis=0)) ** 2 / diagonal).sum(axis=(0, 1))
    freedom = (ridge.values / diagonal).sum(axis=0)
    expected = ridge.noise(fit.penalty) * freedom * (1 - 1 / len(pulls))
    return np.maximum(divide(scatter, expected, expected > 0), 1)


def ridge_estimate(ridge: Ridge, blocks: Normal) -> Estimate:
    """Return ridge filters, with the penalties that held-out blocks choose."""
    fit = hold_out(ridge, blocks, blocks)
    noise = ridge.noise(fit.penalty) * colour_factor(ridge, blocks, fit)
    return Estimate(fit.x, noise * ridge.variance(fit.penalty), fit.penalty)
