"""A splitter that uses the whole system, and the histories of a search."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import BaseCrossValidator, ParameterGrid
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed

from ._base import TensorRegressor
from ._common import Array, Data, warn
from .metrics import final_regressor, warn_of_transformed_truth

__all__ = ["WholeSystemSplit", "search_history"]


class WholeSystemSplit(BaseCrossValidator):
    """A splitter with one split, in which every row is used both to train and to test.

    This is how the paper evaluates its method. It suits the true error and the
    least-squares error, which judge the coefficients. It does not measure how well a
    model predicts new data.

    Examples
    --------
    >>> from sktkaczmarz.model_selection import WholeSystemSplit
    >>> list(WholeSystemSplit().split([[1], [2], [3]]))
    [(array([0, 1, 2]), array([0, 1, 2]))]
    """

    def split(
        self, X: Data, y: Data | None = None, groups: ArrayLike | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield all rows as the training set and as the test set.

        Parameters
        ----------
        X : array-like
            The samples.
        y, groups : object
            These are ignored, and exist for compatibility with scikit-learn.

        Yields
        ------
        train, test : ndarray
            The indices of all rows.
        """
        n1 = X.shape[0] if hasattr(X, "shape") else len(X)
        yield np.arange(n1), np.arange(n1)

    def get_n_splits(
        self,
        X: Data | None = None,
        y: Data | None = None,
        groups: ArrayLike | None = None,
    ) -> int:
        """Return the number of splits, which is always 1.

        Parameters
        ----------
        X, y, groups : object
            These are ignored, and exist for compatibility with scikit-learn.

        Returns
        -------
        int
            The number of splits.
        """
        return 1


def parameter_label(value: object) -> Real | str:
    """Return a parameter's value as a number or a string, by which rows can group."""
    if isinstance(value, Real | str):
        return value
    return str(value.tolist() if isinstance(value, np.ndarray) else value)


def _candidates(search: BaseEstimator) -> list[dict[str, object]]:
    if hasattr(search, "cv_results_"):
        return search.cv_results_["params"]
    if hasattr(search, "param_grid"):
        return list(ParameterGrid(search.param_grid))
    raise ValueError(
        "search must be a GridSearchCV, or another search that has been fitted, got "
        f"{type(search).__name__}."
    )


def _history(
    model: BaseEstimator, X: Data, y: Data, may_fail: bool
) -> pd.DataFrame | Exception:
    """Fit one candidate, and return its history or what made it fail."""
    last = model[-1] if isinstance(model, Pipeline) else model
    if isinstance(last, TensorRegressor) and last.history_step is None:
        last.set_params(history_step="auto")
    try:
        model.fit(X, y)
    except Exception as error:
        if may_fail:
            return error
        raise
    if (regressor := final_regressor(model)) is None:
        raise ValueError(
            "The estimator of search must be a TensorKaczmarzRegressor or a "
            "SparseKaczmarzRegressor, or a pipeline that ends in one, got "
            f"{type(last).__name__}."
        )
    warn_of_transformed_truth(model)
    return regressor.history_.reset_index()


def search_history(search: BaseEstimator, X: Data, y: Data) -> pd.DataFrame:
    """Return the history of every candidate of a search, as one tidy table.

    A search keeps only its best estimator, so each candidate is fitted again, on all of
    `X` and `y`. Under :class:`WholeSystemSplit` and an integer ``random_state``, these
    are the fits that the search scored.

    Parameters
    ----------
    search : GridSearchCV or RandomizedSearchCV
        A search over a :class:`~sktkaczmarz.TensorKaczmarzRegressor` or a
        :class:`~sktkaczmarz.SparseKaczmarzRegressor`, or over a pipeline that ends in
        one. A grid search need not have been fitted. Its ``n_jobs`` and ``error_score``
        apply here too, so by default a candidate that fails is left out with a warning.
    X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
        The inputs.
    y : array-like of shape (n1, n4, n3), (n1, n4 * n3) or (n1,)
        The outputs.

    Returns
    -------
    DataFrame
        A table with one row for each recorded step of each candidate, which
        :class:`~sktkaczmarz.plot.HistoryDisplay` can draw. The column ``candidate``
        gives the row in ``cv_results_``. It is followed by a column for each parameter
        of the search, by ``iteration``, and by the columns of ``history_``. A parameter
        that is neither a number nor a string is converted to text.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sktkaczmarz import TensorKaczmarzRegressor
    >>> from sktkaczmarz.datasets import make_tensor_system
    >>> from sktkaczmarz.model_selection import search_history
    >>> s = make_tensor_system(noise_level=(0.01, 0.5), random_state=0)
    >>> model = TensorKaczmarzRegressor(
    ...     solver="kaczmarz", max_iter=50, coef_true=s.coef_true, random_state=0
    ... )
    >>> search = GridSearchCV(model, {"lambda_scale": [0, 3]})
    >>> history = search_history(search, s.X, s.y)
    >>> list(history), len(history)
    (['candidate', 'lambda_scale', 'iteration', 'residual', 'true_error'], 102)
    """
    candidates = _candidates(search)
    names = list(dict.fromkeys(name for candidate in candidates for name in candidate))
    models = [
        clone(search.estimator).set_params(**clone(candidate, safe=False))
        for candidate in candidates
    ]
    # In a list of grids, a candidate may leave a parameter as the estimator has it.
    settings = [model.get_params() for model in models]
    histories = Parallel(search.n_jobs)(
        delayed(_history)(model, X, y, search.error_score != "raise")
        for model in models
    )
    if all(isinstance(history, Exception) for history in histories):
        raise histories[0]
    tables = []
    for number, history in enumerate(histories):
        if isinstance(history, Exception):
            message = f"The candidate {candidates[number]} is left out: {history}"
            warn(message, FitFailedWarning)
            continue
        labels = {name: parameter_label(settings[number].get(name)) for name in names}
        table = history.assign(candidate=number, **labels)
        tables.append(table[["candidate", *names, *history]])
    return pd.concat(tables, ignore_index=True)
