"""Proximal gradient steps with momentum: FISTA (Beck and Teboulle, 2009).

Coefficients are real tensors (n2, columns, n3), and all columns step together.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from ..._common import Array
from ..systems import System

# Gives A* (A x - b) as a tensor, and A x - b as (frequencies, rows, columns).
Gradient = Callable[[Array], tuple[Array, Array]]
Steps = Iterator[tuple[Array, Array]]

# Enough to find a largest eigenvalue that stands alone among a billion smaller ones.
_LANCZOS_STEPS = 12


def descend(
    gradient: Gradient,
    shrink: Callable[[Array], Array],
    step: Array | float,
    coef: Array,
    most_momentum: float = 1.0,
    loss: Callable[[Array], Array] | None = None,
) -> Steps:
    """Yield the coefficients and their residuals for ever, beginning with the start.

    `shrink` is the proximal map, and may overwrite its argument. `loss` gives each
    column's objective from the residuals. If that rises, the column's momentum starts
    anew, which prevents oscillation (O'Donoghue and Candès, 2015).
    """
    before, k, latest = None, np.zeros(1), np.full(1, np.inf)
    while True:
        ahead, missed = gradient(coef)
        yield coef, missed
        if loss is not None:
            k = np.where((value := loss(missed)) > latest, 0, k)
            latest = value
        ahead *= -step
        ahead += coef
        # The gradient step is linear, so momentum can act on it and spare a product.
        point = (
            np.zeros_like(ahead)
            if before is None
            else np.subtract(ahead, before, before)
        )
        point *= ((k - 1) / (k + 2)).clip(0, most_momentum)[:, None]
        point += ahead
        coef, before, k = shrink(point), ahead, k + 1


def gradient_of(
    system: System, targets: Array | None = None, mask: Array | None = None
) -> Gradient:
    """Return the gradient for these targets, without the rows that a mask holds out."""
    transform = system.transform
    is_plain = transform.n3 == 1 and transform.is_fft
    masked = {} if mask is None else {"mask": mask}

    def gradient(coef: Array) -> tuple[Array, Array]:
        x = coef[None, :, :, 0] if is_plain else transform.to_matrices(coef)
        pulled, missed = system.gradient(x, targets, **masked)
        if is_plain:
            return pulled[0, :, :, None], missed
        return transform.from_matrices(pulled), missed

    return gradient


def step_length(system: System, scale: Array | float = 1.0) -> float:
    """Return a safe step for A with its channels times `scale`, by Lanczos's method."""
    gradient = gradient_of(system, np.zeros_like(system.targets[..., :1]))
    v = np.random.default_rng(0).standard_normal((system.n2, 1, system.transform.n3))
    v, before, diagonal, beside = v / np.linalg.norm(v), 0 * v, [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        w = scale * gradient(scale * v)[0] - beside[-1] * before
        diagonal.append(np.vdot(w, v))
        w -= diagonal[-1] * v
        beside.append(float(np.linalg.norm(w)))
        if beside[-1] <= 1e-8 * max(diagonal):
            break
        before, v = v, w / beside[-1]
    # Lanczos's estimate is never above the largest eigenvalue, so leave a margin.
    return 0.95 / (scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1] or 1)
