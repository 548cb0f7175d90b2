"""The paper's printed figures, from the authors' own random draws."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common import Array, energy
from ..algebra import t_product
from ._trials import PAPER_SHAPE, TRK, Replicate, damped_method

_N_STEPS = 2000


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
