"""The exact errors of SD-TRK, as root mean squares over the draws of the rows.

At one frequency, row a is drawn with the chance p, and its gain is g = 1 / (‖a‖² + λ).
The draw is independent of the iterate, so the iterate's mean m and its covariance C,
summed over the targets, follow a closed recursion. With r = b - a m and H = Σ p g a* a,

    move = ω Σ p g a* r
    m ← m + move
    C ← C - ω (H C + C H) + ω² Σ p g² (a C a* + ‖r‖²) a* a - move move*

The code works in the eigenvectors of H, where products with H are scalings.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.exceptions import ConvergenceWarning

from .._common import (
    Array,
    Basis,
    Transform,
    adjoint,
    as_double,
    as_tensor,
    check_count,
    check_omega,
    check_system,
    check_word,
    divide,
    energy,
    is_number,
    round_off_of,
    row_blocks,
    svd,
    warn,
)
from ..algebra import t_lstsq

# The most multiply-adds of one call, which take a minute or two.
_MOST_WORK = 1e12
# Measured in multiply-adds: NumPy's overhead in one step, and its passes over an entry.
_STEP_OVERHEAD, _PER_ENTRY = 300_000, 80
# What the decomposition and the limit cost, in steps.
_START_STEPS, _LIMIT_STEPS = 20, 100


class _Moments(NamedTuple):
    """The state after some steps, which run along the first axis."""

    moved: Array  # The mean less the start (steps, frequencies, modes, targets).
    variance: Array  # The trace of C (steps, frequencies).
    squares: Array  # The expected squared residual (steps, frequencies).


class _Eigenrows(NamedTuple):
    """The system at each frequency, in the eigenvectors of H and less its start."""

    rows: Array  # (frequencies, n1, modes)
    targets: Array  # (frequencies, n1, n4)
    vectors: Array  # (frequencies, modes, n2)
    rates: Array  # The eigenvalues of H (frequencies, modes).
    is_mode: Array  # Which of them are more than round-off.
    pull: Array  # Σ p g a* b (frequencies, modes, n4)
    kicks: Array  # p g² (frequencies, n1)


def _in_eigenvectors(
    a: Array, b: Array, chances: Array, gains: Array, round_off: float
) -> _Eigenrows:
    root = np.sqrt(chances * gains)
    _, s, vectors = svd(root[..., None] * a)
    rows = a @ adjoint(vectors)
    # Round-off is relative to the strongest frequency, which the gains would hide.
    sizes = np.sqrt(energy(rows * (gains > 0)[..., None], axis=1))
    is_mode = (sizes > round_off * sizes.max()) & (s > 0)
    pull = adjoint(rows) @ (root[..., None] ** 2 * b)
    return _Eigenrows(rows, b, vectors, s**2, is_mode, pull, chances * gains**2)


def _along_rows(rows: Array, C: Array) -> Array:
    """Return a C a* for each row a."""
    return np.einsum("...j,...j->...", (rows @ C).view(float), rows.view(float))


def _steps(system: _Eigenrows, omegas: Array) -> Iterator[_Moments]:
    """Yield the moments before each step, in blocks.

    The mean does not depend on C, so a whole block of it is found at once.
    """
    rows, rates, pull = system.rows, system.rates, system.pull
    kick = adjoint(rows) * system.kicks[:, None]
    pair_rates = rates[:, :, None] + rates[:, None]
    C = np.zeros(pair_rates.shape, rows.dtype)
    # Along each eigenvector, the next move is `left` times the pull, and all the moves
    # so far are `gone` times it.
    left, gone = np.ones((1, *rates.shape)), np.zeros((1, *rates.shape))
    for block in row_blocks(len(omegas), system.targets.size + C.size):
        omega = omegas[block, None, None]
        left = np.cumprod(np.concatenate([left[-1:], 1 - omega * rates]), axis=0)
        gone = np.cumsum(np.concatenate([gone[-1:], omega * left[:-1]]), axis=0)
        moved = gone[:-1, ..., None] * pull
        moves = (omega * left[:-1])[..., None] * pull
        squares = energy(system.targets - rows @ moved, axis=-1)
        keep, drift = 1 - omega[..., None] * pair_rates, moves @ adjoint(moves)
        covariances = np.empty_like(drift)
        for t, weight in enumerate(omegas[block] ** 2):
            covariances[t] = C
            squares[t] += _along_rows(rows, C)
            C = keep[t] * C + kick @ (weight * squares[t, ..., None] * rows) - drift[t]
            C = (C + adjoint(C)) / 2  # Round-off that is not Hermitian could grow.
        variance = np.einsum("tkii->tk", covariances).real
        yield _Moments(moved, variance, squares.sum(axis=-1))


def _settled(
    rows: Array, rates: Array, kicks: Array, squares: Array
) -> tuple[float, float]:
    """Return the limits of the trace of C and of the squared residual, at a frequency.

    `kicks` is ω p g², and `squares` holds each row's ‖r‖². In the limit C is linear in
    the rows' expected squared residuals, and these are linear in C. The equations for
    them are symmetric, with eigenvalues between 1 - ω / 2 and 1.
    """
    root, pair_rates = np.sqrt(kicks), rates[:, None] + rates

    def covariance(scaled: Array) -> Array:
        return adjoint(rows) @ ((root * scaled)[:, None] * rows) / pair_rates

    equations = LinearOperator(
        (len(rows), len(rows)),
        lambda scaled: scaled - root * _along_rows(rows, covariance(scaled)),
        dtype=float,
    )
    unit = np.max(root * squares) or 1.0  # Its square may overflow.
    scaled, has_failed = cg(equations, root * squares / unit, rtol=1e-14, maxiter=10**4)
    if has_failed:
        warn(
            "The limit is only approximate, because omega is too near 2. Lower it.",
            ConvergenceWarning,
        )
    C = unit * covariance(scaled)
    return float(np.trace(C).real), float(np.sum(squares + _along_rows(rows, C)))


def _limit(system: _Eigenrows, omega: float) -> _Moments:
    """Return the moments after infinitely many steps."""
    moved = divide(1.0, system.rates, system.is_mode)[..., None] * system.pull
    squares = energy(system.targets - system.rows @ moved, axis=-1)
    settled = np.array(
        [
            _settled(
                system.rows[k].compress(used, axis=1),
                system.rates[k, used],
                omega * system.kicks[k],
                squares[k],
            )
            for k, used in enumerate(system.is_mode)
        ]
    )
    return _Moments(moved[None], settled[None, :, 0], settled[None, :, 1])


def _squared_distances(system: _Eigenrows, goal: Array, moments: _Moments) -> Array:
    """Return the expected squared distance from a goal, given less the start."""
    inside = system.vectors @ goal
    outside = energy(goal - adjoint(system.vectors) @ inside)
    return energy(moments.moved - inside) + outside + moments.variance


def _check_steps(max_iter: float, A: Array, B: Array, transform: Transform) -> int:
    """Return max_iter, or zero for the limit. Refuse a call that would be too slow."""
    is_limit = not is_number(max_iter) and np.isscalar(max_iter) and max_iter == np.inf
    n_steps = 0 if is_limit else check_count(max_iter, "max_iter, unless np.inf,")
    (n1, n2, _), n4 = A.shape, B.shape[1]
    rank, products = min(n1, n2), 1 if transform.is_real.all() else 4
    per_mode = products * transform.n_freq * n1 * rank
    passes = _PER_ENTRY * transform.n_freq * n1 * (rank + n4 + 2)
    step = per_mode * (2 * rank + n4) + passes + _STEP_OVERHEAD
    start = per_mode * 2 * n2 * _START_STEPS
    if (work := start + step * (n_steps or _LIMIT_STEPS)) <= _MOST_WORK:
        return n_steps
    most = int((_MOST_WORK - start) / step)
    remedy = "Use a smaller system, or average the errors of a few fits."
    if n_steps and most >= _LIMIT_STEPS:
        remedy = f"Lower max_iter to {most:,}, or set it to np.inf for the limit alone."
    raise ValueError(
        f"max_iter={max_iter} on A of shape {A.shape} would take {work:.2g} "
        f"multiply-adds, above the limit of {_MOST_WORK:.0g}. {remedy}"
    )


def expected_errors(
    A: ArrayLike,
    B: ArrayLike,
    coef_true: ArrayLike | None = None,
    *,
    max_iter: float,
    omega: ArrayLike = 1.0,
    damping: ArrayLike = 0.0,
    selection: str = "norm",
    init: ArrayLike | None = None,
    basis: Basis = "fft",
) -> pd.DataFrame:
    """Compute the exact errors of SD-TRK, as root mean squares over the random rows.

    The system and its noise are fixed, and only the draws of the rows are random. The
    result describes a fit with ``lambda_scale=0, lambda_floor=damping``, and with no
    intercept, weights or averaging. `A` may have any shape and rank.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3)
        The observed system tensor, real or complex.
    B : array-like of shape (n1, n4, n3)
        The observed right-hand side.
    coef_true : array-like of shape (n2, n4, n3), optional
        The coefficients from which the true error is measured.
    max_iter : int or np.inf
        The number of steps. With ``np.inf``, only the limit is computed.
    omega : float or array-like of shape (n_steps,), default=1.0
        The relaxation, which must lie between 0 and 2. An array is a schedule with one
        value for each step, whose last value goes on.
    damping : float or array-like of shape (n3,), default=0.0
        The damping at each frequency, such as a fitted ``damping_``.
    selection : {"norm", "uniform"}, default="norm"
        Whether rows are drawn in proportion to their squared norm, or with equal
        chances.
    init : array-like of shape (n2, n4, n3), optional
        The coefficients from which the steps start, by default zero.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product.

    Returns
    -------
    DataFrame
        A row for each ``iteration`` from 0 to `max_iter`, or one row for the limit. The
        columns ``residual``, ``ls_error`` and, with `coef_true`, ``true_error`` are the
        root mean squares of those in ``history_``. The column ``spread`` is the root
        mean square distance of the iterate from its own mean. So the squared bias is
        ``true_error**2 - spread**2``.

    Raises
    ------
    ValueError
        If the call would take more than 1e12 multiply-adds, which is a minute or two.
        A step takes about ``4 * n1 * n3 * min(n1, n2)**2``.

    Examples
    --------
    Two rows ask for 1 and for 3. Each step jumps to one of the two.

    >>> from sktkaczmarz.theory import expected_errors
    >>> expected_errors([[[1]], [[1]]], [[[1]], [[3]]], max_iter=2).round(2)
               residual  ls_error  spread
    iteration
    0              3.16       2.0     0.0
    1              2.00       1.0     1.0
    2              2.00       1.0     1.0
    """
    A, B = as_tensor(A, "A"), as_tensor(B, "B")
    check_system(A, B)
    shape = A.shape[1], B.shape[1], A.shape[2]
    start = np.zeros(shape) if init is None else as_tensor(init, "init", shape)
    goals = {}
    if coef_true is not None:
        goals["true_error"] = as_tensor(coef_true, "coef_true", shape)
    transform = Transform.of(basis, A, B, start, *goals.values())
    schedule = np.atleast_1d(check_omega(omega))
    lam = transform.per_frequency(damping, "damping")
    check_word(selection, "selection", ("norm", "uniform"))
    n_steps = _check_steps(max_iter, A, B, transform)
    goals["ls_error"] = t_lstsq(A, B, basis=basis)

    matrices = transform.to_double_matrices
    a, x, norms = matrices(A), matrices(start), energy(as_double(A), axis=(1, 2))
    mass = norms if selection == "norm" and norms.any() else np.ones(len(A))
    energies = energy(a, axis=2)
    is_filled = energies > transform.empty_share(A.dtype) * norms
    gains = divide(1.0, energies + lam[:, None], is_filled)
    system = _in_eigenvectors(
        a, matrices(B) - a @ x, mass / mass.sum(), gains, round_off_of(A.dtype)
    )
    distances = {
        name: partial(_squared_distances, system, matrices(goal) - x)
        for name, goal in goals.items()
    }
    steps = np.arange(n_steps + 1) if n_steps else np.array([np.inf])
    blocks = (
        _steps(system, schedule.take(steps, mode="clip"))
        if n_steps
        else iter([_limit(system, schedule[-1])])
    )
    squares = [
        np.stack([m.squares, *(f(m) for f in distances.values()), m.variance], axis=1)
        @ transform.parseval
        for m in blocks
    ]
    return pd.DataFrame(
        np.sqrt(np.maximum(np.concatenate(squares), 0)),
        pd.Index(steps, name="iteration"),
        ["residual", *goals, "spread"],
    )
