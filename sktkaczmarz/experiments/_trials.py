"""Methods compared over trials. A trial is one system, and a seed for its rows."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from .._common import Array, Seed, as_tensor, check_count, generator, resolve_seed, warn
from .._solve import SolveResult, solve
from ..algebra import t_product
from ..datasets import make_tensor_system
from ..metrics import error_of, innermost, unwrapped
from ..model_selection import candidates_of, is_seed, tabulate
from ..solver import Stopwatch

Shape = tuple[int, int, int, int]
PAPER_SHAPE = (20, 10, 5, 5)
TRK = {"omega": 1.0, "lambda_scale": 0.0}
ILL_CONDITIONED = {"smallest_scale": 0.02, "n_active": 4, "coef_scale": 0.75}
KNOWN_TARGET = {"smallest_scale": 0.03, "n_active": 5}
_ERRORS = "residual", "true_error", "ls_error"
_COLUMNS = "method", "trial", "iteration", "seconds", *_ERRORS


def damped_method(
    omega: float, lambda_scale: float, noise_level: tuple[float, float]
) -> dict[str, object]:
    """Return the solver parameters of the paper's damped runs."""
    return {
        "omega": omega,
        "lambda_scale": lambda_scale,
        "lambda_floor": 1e-6,
        "noise_level": noise_level,
    }


class Replicate(NamedTuple):
    """Every run of one trial sees the same rows in the same order."""

    number: int
    X: Array
    y: Array
    coef_true: Array | None
    seed: int

    def run(self, max_iter: int, history_step: int, **method: Any) -> SolveResult:
        """Solve, recording every error that is known."""
        return solve(
            self.X,
            self.y,
            max_iter=check_count(max_iter, "max_iter"),
            history_step=check_count(history_step, "history_step"),
            coef_true=self.coef_true,
            track_ls_error=True,
            random_state=self.seed,
            **method,
        )

    def history(self, max_iter: int, history_step: int, **method: Any) -> pd.DataFrame:
        """Return the history of such a run."""
        return self.run(max_iter, history_step, **method).history

    def with_noise(self, delta: float) -> tuple["Replicate", Array, Array]:
        """Take X as clean, and return the trial with noise added, and that noise."""
        if self.coef_true is None:
            raise ValueError(
                "This study makes y from the solution: pass system=(X, y, coef_true)."
            )
        y, rng = t_product(self.X, self.coef_true), generator(self.seed, "noise")
        noise_X, noise_y = (delta * rng.standard_normal(a.shape) for a in (self.X, y))
        return self._replace(X=self.X + noise_X, y=y + noise_y), noise_X, noise_y


def trials(
    n_trials: int, shape: Shape, system: object, random_state: Seed, **recipe: Any
) -> Iterator[Replicate]:
    """Yield trials on fresh systems, or all on the user's own."""
    if np.shape(shape) != (4,):
        raise ValueError(f"shape must be (n1, n2, n3, n4), got {shape!r}.")
    if "n_active" in recipe:
        recipe["n_active"] = min(recipe["n_active"], shape[1])
    rng = generator(resolve_seed(random_state), "trials")
    for number in range(check_count(n_trials, "n_trials")):
        seed = resolve_seed(rng)
        made = (
            make_tensor_system(*shape, **recipe, random_state=seed)
            if system is None
            else system
        )
        X, y, truth = _unpack(made)
        truth = None if truth is None else as_tensor(truth, "coef_true")
        yield Replicate(number, as_tensor(X, "X"), as_tensor(y, "y"), truth, seed)


def _unpack(system: Any) -> tuple[Any, Any, Any]:
    if hasattr(system, "X") and hasattr(system, "y"):
        system = system.X, system.y, getattr(system, "coef_true", None)
    if not isinstance(system, tuple | list) or len(system) not in (2, 3):
        raise ValueError(
            "A system must be (X, y), (X, y, coef_true) or a result of "
            f"make_tensor_system, got {type(system).__name__}."
        )
    return system[0], system[1], system[2] if len(system) == 3 else None


def against_trk(
    study: Iterator[Replicate],
    damped: Mapping[str, object],
    max_iter: int,
    history_step: int,
) -> pd.DataFrame:
    """Run TRK and SD-TRK in pairs."""
    return tabulate(
        (
            {"method": name, "trial": trial.number},
            partial(trial.history, max_iter, history_step, **method),
        )
        for trial in study
        for name, method in (("TRK", TRK), ("SD-TRK", damped))
    )


class _Method(NamedTuple):
    """An unfitted estimator, its columns in the table, and what each trial must set."""

    model: BaseEstimator
    labels: dict[str, Any]
    seeds: dict[str, int | None]  # Its random_states, with their values if swept.


def _methods(methods: Any) -> list[_Method]:
    if hasattr(methods, "param_grid") or hasattr(methods, "cv_results_"):
        named = []
        for values, model in candidates_of(methods):
            words = [f"{k}={v}" for k, v in values.items() if not is_seed(k)]
            name = ", ".join(words) or type(model).__name__
            own = {f"param_{k}" if k in _COLUMNS else k: v for k, v in values.items()}
            named.append((model, {"method": name} | own))
    elif isinstance(methods, Mapping) and all(
        hasattr(m, "fit") for m in methods.values()
    ):
        named = [(clone(m, safe=False), {"method": k}) for k, m in methods.items()]
    else:
        named = []
    if not named:
        raise ValueError(
            "methods must be a GridSearchCV, or a mapping from names to estimators "
            f"such as {{'TRK': TensorKaczmarzRegressor()}}, got {methods!r}."
        )
    found = []
    for model, labels in named:
        names = filter(
            is_seed, model.get_params() if hasattr(model, "get_params") else ()
        )
        swept = {k: int(v) for k, v in labels.items() if isinstance(v, Integral)}
        found.append(_Method(model, labels, {k: swept.get(k) for k in names}))
    return found


def _for_trial(method: _Method, trial: int, coef_true: Array | None) -> BaseEstimator:
    """Return a copy of the estimator that has the trial's seed and records errors."""
    model = copy.deepcopy(method.model)
    seeds = {
        name: trial
        if swept is None
        else int(generator(swept, str(trial)).integers(2**32))
        for name, swept in method.seeds.items()
    }
    if seeds:
        model.set_params(**seeds)
    # A regressor after other steps sees other units, in which the errors are unknown.
    regressor = unwrapped(model)
    if getattr(regressor, "history_step", "auto") is not None:
        if hasattr(regressor, "track_ls_error"):
            regressor.track_ls_error = True
        if hasattr(regressor, "coef_true") and coef_true is not None:
            regressor.coef_true = coef_true
    return model


def _curve(model: BaseEstimator, seconds: float) -> pd.DataFrame:
    """Return a fitted estimator's history with its times, or else a row for its end."""
    regressor = innermost(model)
    history = pd.DataFrame(getattr(regressor, "history_", None))
    if "iteration" in history:
        history = history.set_index("iteration")
    if history.empty:
        n_iter = np.max(getattr(regressor, "n_iter_", None) or 0)
        history = pd.DataFrame(index=[int(n_iter)])
    elif regressor is not unwrapped(model):
        # Only a residual can be in the caller's units, and not if y was transformed.
        keeps_y = regressor is innermost(model, ["best_estimator_"])
        history = history.filter(["seconds", "residual"] if keeps_y else ["seconds"])
    if "seconds" in history:
        times = history["seconds"].to_numpy(float, copy=True)
    else:
        times = seconds * history.index.to_numpy() / (history.index[-1] or 1)
    times[times == times[-1]] = seconds
    return history.assign(seconds=times).rename_axis("iteration")


def _timed_history(
    method: _Method, trial: int, X: Any, y: Any, coef_true: Any
) -> pd.DataFrame:
    """Fit one method once. Errors that it does not record are measured at its end."""
    if coef_true is not None and np.ndim(coef_true) < 3:  # A system of one slice.
        coef_true = np.reshape(coef_true, (len(coef_true), -1, 1))
    model = _for_trial(method, trial, coef_true)
    with Stopwatch() as stopwatch:
        model.fit(X, y)
    history = _curve(model, stopwatch.read())
    for name in _ERRORS:
        if name in history or (name == "true_error" and coef_true is None):
            continue
        values = np.full(len(history), np.nan)
        try:
            values[-1] = error_of(name, model, X, y, coef_true)
        except ValueError as error:
            if name == "residual":
                raise
            warn(f"{name} is not known for {method.labels['method']!r}: {error}")
        history[name] = values
    return history


def compare(
    methods: Mapping[str, BaseEstimator] | BaseEstimator,
    systems: Iterable[object],
    *,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Fit each method once to each system, and return all errors as one tidy table.

    Each system is one *trial*. Its number replaces the ``random_state`` of every
    method, so all methods draw the same rows within a trial, and other rows in the
    next. If a search sweeps ``random_state``, each value gives further draws. Read more
    in the :doc:`guide </studies>`.

    Parameters
    ----------
    methods : dict or GridSearchCV
        A mapping from names to estimators, or a search whose candidates are the
        methods. A grid search need not have been fitted, and its folds and scorers are
        not used. Any estimator with a ``coef_`` that
        :func:`~sktkaczmarz.metrics.make_scorers` accepts can take part. If it has a
        ``history_``, as a DataFrame indexed by the iteration, it gets a row for each
        row of that. Otherwise it gets one row. Its parameters ``coef_true`` and
        ``track_ls_error`` are set for it, if it has them.
    systems : iterable
        Results of :func:`~sktkaczmarz.datasets.make_tensor_system`, or tuples
        ``(X, y)`` or ``(X, y, coef_true)``.
    n_jobs : int, optional
        The number of fits that run at once, as in scikit-learn. Only the times depend
        on it.
    verbose : int, default=0
        The amount of feedback. A positive value prints how many fits are done.

    Returns
    -------
    DataFrame
        A table that :class:`~sktkaczmarz.plot.HistoryDisplay` can draw. Its columns are
        ``method``, the parameters of a search, ``trial``, ``iteration``, ``seconds``,
        ``residual``, ``true_error`` if a system has ``coef_true``, and ``ls_error``. An
        error that a method does not record is given only in its last row. ``seconds``
        is the time since the start of the fit, without the time that this library
        spends on compiling and on the history.

    See Also
    --------
    sktkaczmarz.model_selection.search_history : The curves of a search on one system.

    Examples
    --------
    >>> from sktkaczmarz import TensorKaczmarzRegressor
    >>> from sktkaczmarz.datasets import make_tensor_system
    >>> from sktkaczmarz.experiments import compare
    >>> systems = (
    ...     make_tensor_system(noise_level=(0, 1), random_state=i) for i in range(3)
    ... )
    >>> methods = {
    ...     "TRK": TensorKaczmarzRegressor(max_iter=2000, lambda_scale=0),
    ...     "SD-TRK": TensorKaczmarzRegressor(max_iter=2000, lambda_scale=3),
    ... }
    >>> final = compare(methods, systems).query("iteration == 2000")
    >>> print(final.groupby("method")["true_error"].mean().idxmin())
    SD-TRK
    """
    listed = _methods(methods)
    if hasattr(systems, "X") or not isinstance(systems, Iterable):
        raise ValueError("systems must be an iterable of systems. Pass [system].")
    numbered = enumerate(map(_unpack, systems))
    if (first := next(numbered, None)) is None:
        raise ValueError("systems is empty. Pass at least one system.")
    fits = (
        (
            method.labels | {"trial": trial},
            partial(_timed_history, method, trial, *system),
        )
        for trial, system in chain([first], numbered)
        for method in listed
    )
    may_fail = getattr(methods, "error_score", "raise") != "raise"
    table = tabulate(fits, n_jobs, verbose, may_fail)
    known = [*listed[0].labels, *(name for name in _COLUMNS[1:] if name in table)]
    return table[[*known, *table.columns.difference(known, sort=False)]]
