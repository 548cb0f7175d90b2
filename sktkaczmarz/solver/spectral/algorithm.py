"""The default solver, for one real matrix A and one vector b.

`damped_fit` takes every step, where the real solver finds them in closed form, and the
tests hold that solver to this file. The real one also lets frequencies and targets
share their evidence, tries the channels in their own units, and ends at least squares
if there is no noise or a tall system determines it well.
"""

import numpy as np

from ..._common import Array
from ._path import SPACING, UPDATES, log_penalties
from ._posterior import DECISIVE, PINNED, SLOPES


def damped_fit(A: Array, b: Array) -> Array:
    """Return the step whose predictions are nearest to the expected signal in b."""
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    along, penalties = U.T @ b, np.exp(log_penalties(s**2))
    steps = damped_steps(A, b, penalties * UPDATES / (1 - np.exp(-SPACING)))[1:]
    signal = signal_shares(s**2, along, b, penalties) * along
    noise = (b @ b - signal @ along) / len(b)
    fitted = steps @ Vh.T * s
    loss = np.sum((fitted - signal) ** 2, axis=1) / (2 * noise)
    # Larger coefficients must earn their size, the more so the clearer the signal is.
    size = np.sum(steps**2, axis=1)
    clarity = np.max(size / (noise * np.sum((fitted / along / s) ** 2, axis=1)))
    price = DECISIVE * clarity / (clarity + PINNED)
    return steps[np.argmin(loss + price * np.log(size))]


def damped_steps(A: Array, b: Array, dampings: Array) -> Array:
    """Return the iterate after each damping, which gets a few updates on all rows."""
    x, steps = np.zeros(A.shape[1]), []
    for lam in dampings:
        for _ in range(UPDATES):
            x = x + A.T @ np.linalg.solve(A @ A.T + lam * np.eye(len(A)), b - A @ x)
        steps.append(x)
    return np.array(steps)


def signal_shares(squares: Array, along: Array, b: Array, penalties: Array) -> Array:
    """Return the expected share of signal in b along each singular vector.

    There b has the variance noise * (1 + (σ² / penalty)^slope). The result is the mean
    over the penalties and the slopes, weighted by their marginal likelihood.
    """
    n, outside = len(b), b @ b - along @ along
    shares, costs = [], []
    for slope in SLOPES:
        for penalty in penalties:
            spread = 1 + (squares / penalty) ** slope
            noise = (outside + np.sum(along**2 / spread)) / n
            costs.append((n * np.log(noise) + np.log(spread).sum()) / 2)
            shares.append(1 - 1 / spread)
    return np.average(shares, axis=0, weights=np.exp(min(costs) - np.array(costs)))
