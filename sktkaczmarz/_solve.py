"""The solver and the estimate of the noise, as plain functions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._common import Array, Basis, Data, Seed, check_flag
from ._inputs import (
    by_labels,
    hold_alike,
    positions_as_given,
    read_tensors,
    read_X,
    read_y,
    system_axes,
)
from .solver import NoiseEstimate, check_settings, fit_system, noise_of


@dataclass(frozen=True, eq=False)
class SolveResult:
    """What :func:`sktkaczmarz.solve` returns."""

    coef: Array
    n_iter: int
    damping: Array
    stop_reason: str
    history: pd.DataFrame
    solver: str
    noise_level: tuple[float, float] | None = None
    inlier_mask: Array | None = None
    outlier_mask: Array | None = None


def _scaled(
    pair: tuple[float, float] | None, factor: float
) -> tuple[float, float] | None:
    return pair and (float(factor * pair[0]), float(factor * pair[1]))


def solve(
    A: Data,
    B: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    solver: str = "auto",
    omega: ArrayLike = 1.0,
    lambda_scale: float | str = "auto",
    lambda_floor: ArrayLike = 0.0,
    noise_level: tuple[float, float] | str | None = None,
    max_iter: int | None = None,
    stopping: str = "auto",
    tol: float = 1e-6,
    validation_fraction: float | None = None,
    average: bool | str = "auto",
    alpha: ArrayLike = 0.0,
    screening: str | float | None = None,
    debias: bool = False,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    selection: str | ArrayLike = "norm",
    block_size: int = 1,
    extended: bool = False,
    basis: Basis = "fft",
    init: ArrayLike | None = None,
    history_step: int | str | None = "auto",
    coef_true: ArrayLike | None = None,
    track_ls_error: bool = False,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> SolveResult:
    """Solve ``A * X ≈ B``, by damped steps on all rows or on one row at a time.

    By default, the spectral solver takes steps on all rows at once, and stops before it
    fits the noise. With ``solver="kaczmarz"``, it takes the row steps of the spectrally
    damped tensor randomized Kaczmarz method (SD-TRK).

    This function fits the same model as :class:`TensorKaczmarzRegressor`, which
    explains the parameters in full. It differs in that it fits no intercept, and also
    takes complex tensors. X is the unknown here, so `A` corresponds to the estimator's
    X, and `B` to its y.

    Parameters
    ----------
    A : array-like of shape (n1, n2, n3) or (n1, n2), sparse matrix or operator
        The system, which may be real or complex. A matrix is read as a system with one
        slice, and so is anything that ``scipy.sparse.linalg.aslinearoperator`` accepts.
        If an operator's adjoint returns real vectors for complex data, the unknowns are
        taken to be real. The result has the floating-point precision of `A`.
    B : array-like of shape (n1, n4, n3), or for a matrix (n1, n4) or (n1,)
        The right-hand side, which may be real or complex.
    sample_weight : array-like of shape (n1,), optional
        The weight of each row, which should be proportional to the inverse of the
        variance of its noise. Where a weight is zero, `B` may be NaN.
    solver : {"auto", "kaczmarz", "spectral"}, default="auto"
        The method of solving. "auto" normally uses the spectral solver, but takes row
        steps if you give `max_iter` or another parameter that asks for them.
    omega, lambda_scale, lambda_floor, noise_level
        The relaxation and the damping, which together set the length of a row step.
        `omega` may be an array with one value for each step, and `noise_level` may be
        "auto".
    max_iter, stopping, tol, validation_fraction, average
        The number of steps, the rule that ends them, and whether to return their mean.
    alpha, screening, debias, bounds
        A ridge penalty, the removal of outliers, a correction for noise in `A`, and
        limits on the unknowns.
    selection, block_size, extended
        The order of the rows, and the block and extended variants of a step.
    basis, init
        The transform that defines the t-product, and the starting point of the steps.
    history_step, coef_true, track_ls_error
        How often the history records the errors, and which errors it records.
    n_jobs, random_state, verbose
        The number of threads, the seed for the choice of rows, and whether to show a
        progress bar.

    Returns
    -------
    result
        An object with the attributes ``coef``, ``n_iter``, ``damping``,
        ``stop_reason``, ``history``, ``solver``, ``noise_level``, ``inlier_mask`` and
        ``outlier_mask``, which correspond to the estimator's fitted attributes. The
        last three are None where they do not apply. ``coef`` has the shape (n2, n4,
        n3), so if `B` is a vector, ``coef.ravel()`` is the solution vector.

    Examples
    --------
    >>> import numpy as np
    >>> from sktkaczmarz import solve
    >>> from sktkaczmarz.datasets import make_tensor_system
    >>> system = make_tensor_system(random_state=0)
    >>> result = solve(system.X, system.y, random_state=0)
    >>> result.stop_reason, np.allclose(result.coef, system.coef_true, atol=1e-4)
    ('tol', True)
    """
    given = {k: v for k, v in locals().items() if k not in ("A", "B", "sample_weight")}
    system, tensor, weights = read_tensors(
        A, B, sample_weight, keep_sparse=not extended
    )

    axes = system_axes(A, B, system.shape[2])

    def as_coef(value: Any, name: str) -> Any:
        """Give the axes of the result to a vector or a matrix of all the unknowns."""
        value = by_labels(value, axes, name)
        is_flat = np.ndim(B) < 3 and np.shape(value) == (
            system.shape[1],
            *np.shape(B)[1:],
        )
        return np.reshape(value, (-1, *tensor.shape[1:])) if is_flat else value

    given |= {
        "init": as_coef(init, "init"),
        "coef_true": as_coef(coef_true, "coef_true"),
    }
    if isinstance(bounds, tuple | list):
        given["bounds"] = tuple(as_coef(side, "bounds") for side in bounds)
    settings = replace(check_settings(**given), weighting="precision")
    # If each complex row became two real ones, they share its noise.
    share = np.sqrt(np.shape(A)[0] / len(system))
    settings = replace(settings, noise_level=_scaled(settings.noise_level, share))
    with positions_as_given(A=A, B=B, init=init, coef_true=coef_true):
        fit = fit_system(system, tensor, settings, weights)
    fit.warn()
    outliers = fit.outlier_mask
    if outliers is not None and np.ndim(B) < 3:
        outliers = outliers.reshape(np.shape(B))
    return SolveResult(
        fit.coef,
        fit.n_iter,
        fit.damping,
        fit.stop_reason,
        fit.history,
        fit.solver,
        _scaled(fit.noise_level, 1 / share),
        fit.inlier_mask,
        outliers,
    )


def estimate_noise(
    X: Data,
    y: Data,
    *,
    sample_weight: ArrayLike | None = None,
    fit_intercept: bool = True,
    n_slices: int | None = None,
    basis: Basis = "fft",
) -> NoiseEstimate:
    """Estimate the noise in X and in y, and test whether it follows the paper's model.

    In that model, y is a t-product of the clean X, and each array has white noise of
    one level. Every frequency and target then has the same two levels but other
    coefficients, which tells the levels apart. So it needs several slices or targets,
    and more rows than channels and targets together. The data is read once. Read more
    in the :ref:`guide <noise-levels>`.

    Parameters
    ----------
    X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
        The inputs, in any form that :class:`TensorKaczmarzRegressor` takes.
    y : array-like of shape (n1, n4, n3) or (n1, n4 * n3)
        The outputs.
    sample_weight : array-like of shape (n1,), optional
        The weights of the samples. Whole numbers are repeat counts. Other weights are
        inverse variances, and the levels are then those of a row of the mean weight.
    fit_intercept : bool, default=True
        Whether y has a constant term.
    n_slices : int, optional
        The number n3 of slices in a flat (2-D) X.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform along the slices, which defines the t-product.

    Returns
    -------
    estimate
        An object with three attributes. ``noise_level`` is the pair (delta_A, delta_B)
        of standard deviations, where delta_A is zero unless the data rules out a clean
        X. ``intervals`` holds a 95% confidence interval (low, high) for each.
        ``p_value`` is that of the model. You get a warning if it is below 0.001, if the
        residuals have heavy tails, or if the data cannot tell noise in X from coloured
        noise in y.

    Examples
    --------
    >>> from sktkaczmarz import estimate_noise
    >>> from sktkaczmarz.datasets import make_tensor_system
    >>> system = make_tensor_system(2000, noise_level=(0.1, 0.5), random_state=0)
    >>> estimate = estimate_noise(system.X, system.y)
    >>> [round(level, 1) for level in estimate.noise_level], estimate.p_value > 0.001
    ([0.1, 0.5], True)
    """
    centre = check_flag(fit_intercept, "fit_intercept")
    A, layout = read_X(X, n_slices)
    A, B, weights = hold_alike(A, read_y(y, X, A, layout)[0], sample_weight, X)
    with positions_as_given(X=X, y=y):
        return noise_of(A, B, basis, weights, centre)
