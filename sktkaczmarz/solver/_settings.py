"""The solver's parameters, checked one by one and in combination."""

import warnings
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np

from ..algebra._checks import (
    check_between,
    check_count,
    check_noise_level,
    check_nonnegative,
    is_number,
)
from ._selection import check_selection

STOPPING_RULES = ("auto", "tol", "gcv", "discrepancy", "validation")
_DEFAULT_VALIDATION_FRACTION = 0.2


@dataclass(frozen=True)
class Settings:
    """The parameters that `solve` and the estimator share."""

    omega: Any = 1.0
    lambda_scale: Any = "auto"
    lambda_floor: Any = 0.0
    noise_level: Any = None
    max_iter: Any = None
    stopping: Any = "auto"
    tol: Any = 1e-6
    validation_fraction: Any = None
    average: Any = "auto"
    alpha: Any = 0.0
    screening: Any = None
    debias: Any = False
    selection: Any = "norm"
    basis: Any = "fft"
    init: Any = None
    history_step: Any = "auto"
    coef_true: Any = None
    track_ls_error: Any = False
    n_jobs: Any = None
    random_state: Any = None
    verbose: Any = 0

    @property
    def is_penalised(self) -> bool:
        """Tell whether the goal is something other than least squares."""
        return self.debias or bool(np.any(self.alpha))

    @property
    def noise_factor(self) -> float:
        """Return the factor delta_A² + delta_B² of the damping rule."""
        if self.noise_level is None:
            return 1.0
        return self.noise_level[0] ** 2 + self.noise_level[1] ** 2


PARAMETERS = tuple(field.name for field in fields(Settings))


def check_flag(value: Any, name: str) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def resolve_seed(random_state: Any) -> int:
    """Reduce any scikit-learn random_state to the one integer that seeds a fit."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        source: Any = np.random if random_state is None else random_state
        return int(source.randint(2**63, dtype=np.int64))
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    raise ValueError(
        "random_state must be None, an integer >= 0, a numpy Generator or a "
        f"RandomState, got {random_state!r}."
    )


def generator(seed: int, purpose: str) -> np.random.Generator:
    """Return a stream of its own for each purpose, so none disturbs the rows."""
    return np.random.default_rng([seed, *purpose.encode()])


def check_settings(**given: Any) -> Settings:
    """Check all that can be checked without the data."""
    p = {**vars(Settings()), **given}
    p["omega"] = check_between(p["omega"], "omega", 0, 2)
    p["tol"] = check_nonnegative(p["tol"], "tol")
    p["selection"] = check_selection(p["selection"])
    if not _is(p["lambda_scale"], "auto"):
        p["lambda_scale"] = check_nonnegative(
            p["lambda_scale"], "lambda_scale, unless 'auto',"
        )
    if p["noise_level"] is not None:
        p["noise_level"] = check_noise_level(p["noise_level"])
    if p["max_iter"] is not None:
        p["max_iter"] = check_count(p["max_iter"], "max_iter, unless None,")
    if p["history_step"] is not None and not _is(p["history_step"], "auto"):
        p["history_step"] = check_count(
            p["history_step"], "history_step, unless 'auto' or None,"
        )
    if not any(_is(p["stopping"], rule) for rule in STOPPING_RULES):
        raise ValueError(
            f"stopping must be one of {STOPPING_RULES}, got {p['stopping']!r}."
        )
    if _is(p["average"], "auto"):
        p["average"] = p["max_iter"] is None
    p["average"] = check_flag(p["average"], "average, unless 'auto',")
    for name in ("debias", "track_ls_error"):
        p[name] = check_flag(p[name], name)
    screening = p["screening"]
    if not (
        screening is None
        or _is(screening, "iqr")
        or (is_number(screening) and 0 < screening < 1)
    ):
        raise ValueError(
            f"screening must be None, 'iqr' or a quantile in (0, 1), got {screening!r}."
        )
    if p["n_jobs"] is not None and (
        not isinstance(p["n_jobs"], Integral) or not p["n_jobs"]
    ):
        raise ValueError(
            f"n_jobs must be None or a non-zero integer, got {p['n_jobs']!r}."
        )
    if not isinstance(p["verbose"], bool):
        check_count(p["verbose"], "verbose", minimum=0)
    if p["validation_fraction"] is not None:
        check_between(p["validation_fraction"], "validation_fraction", 0, 1)
    elif p["stopping"] == "validation":
        p["validation_fraction"] = _DEFAULT_VALIDATION_FRACTION
    p["random_state"] = resolve_seed(p["random_state"])
    settings = Settings(**p)
    _check_combination(settings)
    return settings


def _check_combination(settings: Settings) -> None:
    if settings.noise_level is None and (
        settings.debias or settings.stopping == "discrepancy"
    ):
        option = "debias=True" if settings.debias else "stopping='discrepancy'"
        raise ValueError(
            f"{option} needs the size of the noise. Pass noise_level=(delta_A, "
            "delta_B)."
        )
    if settings.debias and settings.stopping not in ("auto", "tol"):
        raise ValueError(
            f"debias=True cannot be combined with stopping={settings.stopping!r}: that "
            "rule favours the shrunken fit that debiasing undoes. Use stopping='auto'."
        )
    if settings.stopping == "gcv" and settings.is_penalised:
        raise ValueError(
            "alpha cannot be combined with stopping='gcv', which counts the degrees of "
            "freedom of an unpenalised fit. Set alpha=0, or use stopping='auto' or "
            "'validation'."
        )
    if settings.validation_fraction is not None and settings.stopping != "validation":
        warnings.warn(
            "validation_fraction has no effect unless stopping='validation'.",
            stacklevel=4,
        )
    if settings.history_step is None and (
        settings.coef_true is not None or settings.track_ls_error
    ):
        warnings.warn(
            "coef_true and track_ls_error have no effect with history_step=None, which "
            "records nothing.",
            stacklevel=4,
        )
