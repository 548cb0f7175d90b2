"""The paper's synthetic studies, and its printed figures from the authors' draws."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common import Array, Seed, check_nonnegative, energy
from ..algebra import t_product
from ..model_selection import tabulate
from ..theory import damped_horizon
from ._trials import (
    ILL_CONDITIONED,
    KNOWN_TARGET,
    PAPER_SHAPE,
    TRK,
    Replicate,
    Shape,
    against_trk,
    damped_method,
    trials,
)

_N_STEPS = 2000


def noiseless_convergence(
    *,
    max_iter: int = 1000,
    history_step: int = 1,
    n_trials: int = 1,
    shape: Shape = PAPER_SHAPE,
    system: object = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Run undamped TRK on a system with no noise.

    Parameters
    ----------
    max_iter : int, default=1000
        The number of row steps in each run.
    history_step : int, default=1
        The number of steps between two recorded rows.
    n_trials : int, default=1
        The number of times that the study is repeated, each with new random draws.
    shape : tuple of int, default=(20, 10, 5, 5)
        The numbers (n1, n2, n3, n4) of samples, channels, slices and targets.
    system : tuple, optional
        Your own system ``(X, y, coef_true)``, to use instead of a random one. X is
        taken to be free of noise, and y is recomputed from it.
    random_state : int, RandomState or Generator, default=0
        Seed for the systems and for the choice of rows.

    Returns
    -------
    DataFrame
        A table with one row for each recorded step. Its columns are ``trial``,
        ``iteration``, ``residual``, ``true_error`` and ``ls_error``.

    Examples
    --------
    >>> from sktkaczmarz.experiments import noiseless_convergence
    >>> bool(noiseless_convergence()["true_error"].iloc[-1] < 0.1)
    True
    """
    return semi_convergence(
        deltas=[0.0],
        max_iter=max_iter,
        history_step=history_step,
        n_trials=n_trials,
        shape=shape,
        system=system,
        random_state=random_state,
    ).drop(columns="delta")


def semi_convergence(
    *,
    deltas: Sequence[float] = (0.0, 1e-4, 1e-2),
    max_iter: int = 1000,
    history_step: int = 1,
    n_trials: int = 1,
    shape: Shape = PAPER_SHAPE,
    system: object = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Run undamped TRK on one system at several noise levels.

    Parameters
    ----------
    deltas : sequence of float, default=(0.0, 1e-4, 1e-2)
        The standard deviations of the noise to try. Each is used for both X and y.
    max_iter : int, default=1000
        The number of row steps in each run.
    history_step : int, default=1
        The number of steps between two recorded rows.
    n_trials : int, default=1
        The number of times that the study is repeated, each with new random draws.
    shape : tuple of int, default=(20, 10, 5, 5)
        The numbers (n1, n2, n3, n4) of samples, channels, slices and targets.
    system : tuple, optional
        Your own system ``(X, y, coef_true)``, to use instead of a random one. X is
        taken to be free of noise, and y is recomputed from it.
    random_state : int, RandomState or Generator, default=0
        Seed for the systems and for the choice of rows.

    Returns
    -------
    DataFrame
        A table with one row for each recorded step. Its columns are ``delta``,
        ``trial``, ``iteration``, ``residual``, ``true_error`` and ``ls_error``.

    Examples
    --------
    >>> from sktkaczmarz.experiments import semi_convergence
    >>> final = semi_convergence().query("iteration == 1000")
    >>> final["delta"].tolist(), final["true_error"].is_monotonic_increasing
    ([0.0, 0.0001, 0.01], True)
    """
    study = product(trials(n_trials, shape, system, random_state), deltas)
    fits = []
    for clean, delta in study:
        trial = clean.with_noise(check_nonnegative(delta, "Each of deltas"))[0]
        fit = partial(trial.history, max_iter, history_step, **TRK)
        fits.append(({"delta": delta, "trial": trial.number}, fit))
    return tabulate(fits)


def well_conditioned(
    *,
    noise_level: tuple[float, float] = (1e-3, 0.5),
    omega: float = 0.9,
    lambda_scale: float = 5.0,
    max_iter: int = 2000,
    history_step: int = 1,
    n_trials: int = 20,
    shape: Shape = PAPER_SHAPE,
    system: object = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Compare TRK and SD-TRK on Gaussian systems.

    Parameters
    ----------
    noise_level : pair of float, default=(1e-3, 0.5)
        The standard deviations (delta_A, delta_B) of the noise in X and in y. They also
        scale the damping.
    omega : float, default=0.9
        The relaxation of SD-TRK, which multiplies each step.
    lambda_scale : float, default=5.0
        The strength of the damping of SD-TRK.
    max_iter : int, default=2000
        The number of row steps in each run.
    history_step : int, default=1
        The number of steps between two recorded rows.
    n_trials : int, default=20
        The number of times that the study is repeated, each with new random draws.
    shape : tuple of int, default=(20, 10, 5, 5)
        The numbers (n1, n2, n3, n4) of samples, channels, slices and targets.
    system : tuple, optional
        Your own system, as ``(X, y)`` or ``(X, y, coef_true)``, to use in every trial
        instead of a random one.
    random_state : int, RandomState or Generator, default=0
        Seed for the systems and for the choice of rows.

    Returns
    -------
    DataFrame
        A table with one row for each recorded step. Its columns are ``method``,
        ``trial``, ``iteration``, ``residual``, ``true_error`` and ``ls_error``.

    Examples
    --------
    >>> from sktkaczmarz.experiments import well_conditioned
    >>> final = well_conditioned(n_trials=3).query("iteration == 2000")
    >>> print(final.groupby("method")["true_error"].mean().idxmin())
    SD-TRK
    """
    study = trials(n_trials, shape, system, random_state, noise_level=noise_level)
    return against_trk(
        study, damped_method(omega, lambda_scale, noise_level), max_iter, history_step
    )


def ill_conditioned(
    *,
    noise_level: tuple[float, float] = (0.01, 0.5),
    omega: float = 0.7,
    lambda_scale: float = 100.0,
    max_iter: int = 2000,
    history_step: int = 1,
    n_trials: int = 20,
    shape: Shape = PAPER_SHAPE,
    system: object = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Compare TRK and SD-TRK on ill-conditioned systems.

    The scales of the channels fall from 1 to 0.02. Only the first four channels have
    non-zero coefficients, whose standard deviation is 0.75.

    Parameters
    ----------
    noise_level : pair of float, default=(0.01, 0.5)
        The standard deviations (delta_A, delta_B) of the noise in X and in y. They also
        scale the damping.
    omega : float, default=0.7
        The relaxation of SD-TRK, which multiplies each step.
    lambda_scale : float, default=100.0
        The strength of the damping of SD-TRK.
    max_iter : int, default=2000
        The number of row steps in each run.
    history_step : int, default=1
        The number of steps between two recorded rows.
    n_trials : int, default=20
        The number of times that the study is repeated, each with new random draws.
    shape : tuple of int, default=(20, 10, 5, 5)
        The numbers (n1, n2, n3, n4) of samples, channels, slices and targets.
    system : tuple, optional
        Your own system, as ``(X, y)`` or ``(X, y, coef_true)``, to use in every trial
        instead of a random one.
    random_state : int, RandomState or Generator, default=0
        Seed for the systems and for the choice of rows.

    Returns
    -------
    DataFrame
        A table with one row for each recorded step. Its columns are ``method``,
        ``trial``, ``iteration``, ``residual``, ``true_error`` and ``ls_error``.

    Examples
    --------
    >>> from sktkaczmarz.experiments import ill_conditioned
    >>> final = ill_conditioned(n_trials=3).query("iteration == 2000")
    >>> print(final.groupby("method")["true_error"].mean().idxmin())
    SD-TRK
    """
    study = trials(
        n_trials,
        shape,
        system,
        random_state,
        noise_level=noise_level,
        **ILL_CONDITIONED,
    )
    return against_trk(
        study, damped_method(omega, lambda_scale, noise_level), max_iter, history_step
    )


def known_target(
    *,
    noise_level: tuple[float, float] = (0.01, 0.5),
    omega: float = 0.8,
    lambda_scale: float = 50.0,
    max_iter: int = 2000,
    history_step: int = 1,
    n_trials: int = 10,
    shape: Shape = PAPER_SHAPE,
    system: object = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Compare TRK and SD-TRK on the same rows of systems with a sparse solution.

    The scales of the channels fall from 1 to 0.03. Only the first five channels have
    non-zero coefficients, which are standard normal.

    Parameters
    ----------
    noise_level : pair of float, default=(0.01, 0.5)
        The standard deviations (delta_A, delta_B) of the noise in X and in y. They also
        scale the damping.
    omega : float, default=0.8
        The relaxation of SD-TRK, which multiplies each step.
    lambda_scale : float, default=50.0
        The strength of the damping of SD-TRK.
    max_iter : int, default=2000
        The number of row steps in each run.
    history_step : int, default=1
        The number of steps between two recorded rows.
    n_trials : int, default=10
        The number of times that the study is repeated, each with new random draws.
    shape : tuple of int, default=(20, 10, 5, 5)
        The numbers (n1, n2, n3, n4) of samples, channels, slices and targets.
    system : tuple, optional
        Your own system, as ``(X, y)`` or ``(X, y, coef_true)``, to use in every trial
        instead of a random one.
    random_state : int, RandomState or Generator, default=0
        Seed for the systems and for the choice of rows.

    Returns
    -------
    DataFrame
        A table with one row for each recorded step. Its columns are ``method``,
        ``trial``, ``iteration``, ``residual``, ``true_error`` and ``ls_error``.

    Examples
    --------
    >>> from sktkaczmarz.experiments import known_target
    >>> final = known_target(n_trials=3).query("iteration == 2000")
    >>> print(final.groupby("method")["true_error"].mean().idxmin())
    SD-TRK
    """
    study = trials(
        n_trials, shape, system, random_state, noise_level=noise_level, **KNOWN_TARGET
    )
    return against_trk(
        study, damped_method(omega, lambda_scale, noise_level), max_iter, history_step
    )


def long_run(
    *,
    noise_level: tuple[float, float] = (0.01, 0.5),
    omega: float = 0.7,
    lambda_scale: float = 100.0,
    max_iter: int = 200_000,
    history_step: int = 200,
    n_trials: int = 20,
    shape: Shape = PAPER_SHAPE,
    system: object = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Continue the ill-conditioned comparison far past the paper's last step.

    The error of SD-TRK then rises again, which shows that its low error in the paper
    comes from stopping early.

    Parameters
    ----------
    noise_level : pair of float, default=(0.01, 0.5)
        The standard deviations (delta_A, delta_B) of the noise in X and in y. They also
        scale the damping.
    omega : float, default=0.7
        The relaxation of SD-TRK, which multiplies each step.
    lambda_scale : float, default=100.0
        The strength of the damping of SD-TRK.
    max_iter : int, default=200_000
        The number of row steps in each run.
    history_step : int, default=200
        The number of steps between two recorded rows.
    n_trials : int, default=20
        The number of times that the study is repeated, each with new random draws.
    shape : tuple of int, default=(20, 10, 5, 5)
        The numbers (n1, n2, n3, n4) of samples, channels, slices and targets.
    system : tuple, optional
        Your own system, as ``(X, y)`` or ``(X, y, coef_true)``, to use in every trial
        instead of a random one.
    random_state : int, RandomState or Generator, default=0
        Seed for the systems and for the choice of rows.

    Returns
    -------
    DataFrame
        A table with one row for each recorded step. Its columns are ``method``,
        ``trial``, ``iteration``, ``residual``, ``true_error`` and ``ls_error``.

    Examples
    --------
    >>> from sktkaczmarz.experiments import long_run
    >>> damped = long_run(n_trials=1).query("method == 'SD-TRK'")
    >>> error = damped.set_index("iteration")["true_error"]
    >>> bool(error[200_000] > 3 * error[2000])
    True
    """
    study = trials(
        n_trials,
        shape,
        system,
        random_state,
        noise_level=noise_level,
        **ILL_CONDITIONED,
    )
    return against_trk(
        study, damped_method(omega, lambda_scale, noise_level), max_iter, history_step
    )


def noise_scaling(
    *,
    deltas: Sequence[float] = (0.0, 1e-3, 5e-3, 1e-2, 5e-2),
    omega: float = 0.9,
    lambda_scale: float = 5.0,
    max_iter: int = 1500,
    n_trials: int = 10,
    shape: Shape = PAPER_SHAPE,
    system: object = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Compare the final least-squares error of SD-TRK with the paper's estimate of it.

    Parameters
    ----------
    deltas : sequence of float, default=(0.0, 1e-3, 5e-3, 1e-2, 5e-2)
        The standard deviations of the noise to try. Each is used for both X and y.
    omega : float, default=0.9
        The relaxation of SD-TRK, which multiplies each step.
    lambda_scale : float, default=5.0
        The strength of the damping of SD-TRK.
    max_iter : int, default=1500
        The number of row steps in each run.
    n_trials : int, default=10
        The number of times that the study is repeated, each with new random draws.
    shape : tuple of int, default=(20, 10, 5, 5)
        The numbers (n1, n2, n3, n4) of samples, channels, slices and targets.
    system : tuple, optional
        Your own system ``(X, y, coef_true)``, to use instead of a random one. X is
        taken to be free of noise, and y is recomputed from it.
    random_state : int, RandomState or Generator, default=0
        Seed for the systems and for the choice of rows.

    Returns
    -------
    DataFrame
        A table with one row for each noise level ``delta`` and each ``trial``. The
        column ``ls_error`` is the mean over the last 100 steps, and ``damped_horizon``
        is the estimate.

    Examples
    --------
    >>> from sktkaczmarz.experiments import noise_scaling
    >>> table = noise_scaling(deltas=[0.01], n_trials=2)
    >>> (table["ls_error"] < table["damped_horizon"]).tolist()
    [True, True]
    """
    rows = []
    for clean, delta in product(trials(n_trials, shape, system, random_state), deltas):
        trial, *noise = clean.with_noise(check_nonnegative(delta, "Each of deltas"))
        # With no noise, the scale would multiply zero.
        method = damped_method(omega, lambda_scale if delta else 0, (delta, delta))
        result = trial.run(max_iter, 1, **method)
        late_error = result.history["ls_error"].iloc[-100:].mean()
        horizon = damped_horizon(trial.X, trial.y, noise[0], noise[1], result.damping)
        rows.append((delta, trial.number, late_error, horizon))
    return pd.DataFrame(rows, columns=["delta", "trial", "ls_error", "damped_horizon"])


def damping_ablation(
    *,
    omegas: Sequence[float] = (0.1, 0.4, 0.7, 1.0, 1.3, 1.6),
    lambda_scales: Sequence[float] = (0, 1, 10, 30, 100, 300, 1000),
    noise_level: tuple[float, float] = (0.01, 0.5),
    max_iter: int = 2000,
    n_trials: int = 20,
    shape: Shape = PAPER_SHAPE,
    system: object = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Try every pair of relaxation and damping on the ill-conditioned systems.

    Parameters
    ----------
    omegas : sequence of float, default=(0.1, 0.4, 0.7, 1.0, 1.3, 1.6)
        The values of the relaxation to try.
    lambda_scales : sequence of float, default=(0, 1, 10, 30, 100, 300, 1000)
        The strengths of the damping to try.
    noise_level : pair of float, default=(0.01, 0.5)
        The standard deviations (delta_A, delta_B) of the noise in X and in y. They also
        scale the damping.
    max_iter : int, default=2000
        The number of row steps in each run.
    n_trials : int, default=20
        The number of times that the study is repeated, each with new random draws.
    shape : tuple of int, default=(20, 10, 5, 5)
        The numbers (n1, n2, n3, n4) of samples, channels, slices and targets.
    system : tuple, optional
        Your own system, as ``(X, y)`` or ``(X, y, coef_true)``, to use in every trial
        instead of a random one.
    random_state : int, RandomState or Generator, default=0
        Seed for the systems and for the choice of rows.

    Returns
    -------
    DataFrame
        A table with one row for each ``omega``, ``lambda_scale`` and ``trial``. The
        other columns are the final ``residual``, ``true_error`` and ``ls_error``.

    Examples
    --------
    >>> from sktkaczmarz.experiments import damping_ablation
    >>> table = damping_ablation(omegas=[0.7], lambda_scales=[0, 100], n_trials=2)
    >>> print(table.groupby("lambda_scale")["true_error"].mean().idxmin())
    100
    """
    study = trials(
        n_trials,
        shape,
        system,
        random_state,
        noise_level=noise_level,
        **ILL_CONDITIONED,
    )
    table = tabulate(
        (
            {"omega": omega, "lambda_scale": scale, "trial": trial.number},
            partial(
                trial.history,
                max_iter,
                max_iter,
                **damped_method(omega, scale, noise_level),
            ),
        )
        for trial, omega, scale in product(study, omegas, lambda_scales)
    )
    return table[table.pop("iteration") == max_iter].reset_index(drop=True)


class _Study(NamedTuple):
    name: str
    seed: int
    n_trials: int
    weakest: float
    n_active: int
    coef_scale: float
    damped: dict[str, Any]
    n_last: int  # The iterates whose errors are averaged.
    printed: dict[str, tuple[float, float]]  # For TRK and SD-TRK.


_STUDIES = (
    _Study(
        "well-conditioned",
        7,
        20,
        1.0,
        10,
        1.0,
        damped_method(0.9, 5.0, (1e-3, 0.5)),
        1,
        {
            "true_error": (1.4214, 1.2020),
            "residual": (11.7462, 8.8521),
            "ls_error": (0.8755, 0.4017),
        },
    ),
    _Study(
        "ill-conditioned",
        7,
        20,
        0.02,
        4,
        0.75,
        damped_method(0.7, 100.0, (0.01, 0.5)),
        1,
        {"true_error": (12.1125, 2.1013)},
    ),
    _Study(
        "known target",
        25,
        10,
        0.03,
        5,
        1.0,
        damped_method(0.8, 50.0, (0.01, 0.5)),
        200,
        {"true_error": (10.9761, 2.9251)},
    ),
)


def _draw(study: _Study, rng: np.random.Generator) -> tuple[Replicate, Array]:
    """Return a system and its rows, drawn in the authors' order."""
    n1, n2, n3, n4 = PAPER_SHAPE
    A = rng.standard_normal((n1, n2, n3)) * np.geomspace(1, study.weakest, n2)[:, None]
    truth = np.zeros((n2, n4, n3))
    truth[: study.n_active] = study.coef_scale * rng.standard_normal(
        (study.n_active, n4, n3)
    )
    X, y = (
        clean + delta * rng.standard_normal(clean.shape)
        for clean, delta in zip(
            (A, t_product(A, truth)), study.damped["noise_level"], strict=True
        )
    )
    norms = energy(X)
    return Replicate(0, X, y, truth, 0), rng.choice(n1, _N_STEPS, p=norms / norms.sum())


def _errors(study: _Study) -> pd.DataFrame:
    """Return the mean of each error over the trials, by method."""
    master, rows = np.random.default_rng(study.seed), []
    for _ in range(study.n_trials):
        trial, order = _draw(
            study, np.random.default_rng(int(master.integers(0, 2**32 - 1)))
        )
        for name, method in (("TRK", TRK), ("SD-TRK", study.damped)):
            history = trial.run(_N_STEPS, 1, selection=order, **method).history
            rows.append(history.iloc[-study.n_last :].mean().rename(name))
    return pd.DataFrame(rows).groupby(level=0).mean()


def published_results() -> pd.DataFrame:
    """Run the paper's three synthetic comparisons on the authors' own random draws.

    The results are means over 20 trials at the last iterate. For the known target, they
    are means over 10 trials and the last 200 iterates.

    Returns
    -------
    DataFrame
        A table with one row for each of the ten numbers that the paper reports. The
        columns ``study``, ``method`` and ``measure`` identify the number, ``paper`` is
        its published value, and ``ours`` is the value computed here.

    Examples
    --------
    >>> from sktkaczmarz.experiments import published_results
    >>> table = published_results()
    >>> len(table), bool((table["ours"].round(4) == table["paper"]).all())
    (10, True)
    """
    rows = []
    for study in _STUDIES:
        errors = _errors(study)
        for measure, figures in study.printed.items():
            for method, paper in zip(("TRK", "SD-TRK"), figures, strict=True):
                rows.append(
                    (study.name, method, measure, paper, errors.loc[method, measure])
                )
    return pd.DataFrame(rows, columns=["study", "method", "measure", "paper", "ours"])
