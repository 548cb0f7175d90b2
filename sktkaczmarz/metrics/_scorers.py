"""Scorers for GridSearchCV and its kin."""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.utils.metadata_routing import MetadataRequest

from .._common import (
    Array,
    Basis,
    Data,
    Transform,
    as_numbers,
    as_tensor,
    check_basis,
    mean_score,
)
from .._inputs import (
    Layout,
    flat_pair,
    hold_alike,
    is_labelled,
    read_weights,
    read_X,
    read_y,
    without_unused,
)
from ..algebra import t_lstsq, t_product
from ..solver import FlatTensor, least_squares_reference, predict
from ._equivalent import (
    basis_of,
    coef_tensor,
    equivalent_coef,
    has_diverged,
    innermost,
    prediction_layouts,
    warn_of_transformed_truth,
)
from ._errors import distance

Scorer = Callable[..., float]


class WeightedScorer:
    """A picklable scorer, for a function of (estimator, X, y, sample_weight)."""

    def __init__(self, name: str, function: Scorer, takes_weights: bool = True) -> None:
        self.__name__ = name  # scikit-learn's displays label their axis with it.
        self._function, self._takes_weights = function, takes_weights
        # None makes a search raise an error for weights that were not asked for.
        self._requests: dict[str, bool | str | None] = (
            {"sample_weight": None} if takes_weights else {}
        )

    def __call__(
        self,
        estimator: BaseEstimator,
        X: Data,
        y: Data,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        if sample_weight is not None and not self._takes_weights:
            raise TypeError(f"{self} takes no sample_weight. Leave it out.")
        return self._function(estimator, X, y, sample_weight)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether to take the weights under metadata routing, or by which name."""
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "set_score_request needs metadata routing. Enable it with "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        self._request({"sample_weight": sample_weight})  # Refuses a bad value now.
        self._requests = {"sample_weight": sample_weight}
        return self

    def _request(self, requests: dict[str, bool | str | None]) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        for param, alias in requests.items():
            request.score.add_request(param=param, alias=alias)
        return request

    def get_metadata_routing(self) -> MetadataRequest:
        """Return what the scorer asks of a router."""
        return self._request(self._requests)

    def _accept_sample_weight(self) -> bool:
        # Without routing, a weighted search calls this on every scorer in a dict.
        return self._takes_weights

    def __repr__(self) -> str:
        return f"<scorer {self.__name__}>"


def _predict(estimator: BaseEstimator, X: Data) -> Data:
    """Return the predictions of an estimator, even one that has only coefficients."""
    if hasattr(estimator, "predict") or not hasattr(estimator, "coef_"):
        return estimator.predict(X)
    coef = coef_tensor(estimator)
    transform = Transform(coef.shape[2], basis_of(estimator))
    intercept = np.resize(getattr(estimator, "intercept_", 0.0), coef.shape[1:])
    return predict(read_X(X, transform.n3)[0], coef, intercept, transform)


def _paired(
    estimator: BaseEstimator, X: Data, y: Data, sample_weight: ArrayLike | None
) -> tuple[Array, Array, Array | None]:
    """Return the targets, their predictions and the weights."""
    observed, predicted = flat_pair(
        y, _predict(estimator, X), X, prediction_layouts(estimator)
    )
    weights = read_weights(sample_weight, X, len(observed), True)
    return without_unused(observed, weights), predicted, weights


def _neg_residual(
    estimator: BaseEstimator, X: Data, y: Data, sample_weight: ArrayLike | None
) -> float:
    if has_diverged(estimator):
        return -np.inf
    observed, predicted, weights = _paired(estimator, X, y, sample_weight)
    observed = np.where(np.isnan(observed), predicted, observed)
    root = 1.0 if weights is None else np.sqrt(weights)[:, None]
    return -distance(root * observed, root * predicted, ("y", "the prediction"))


def _without_nan(A: Array, B: Array) -> Array:
    """Mark the samples that have no gaps. Only a dense system may have any."""
    if isinstance(A, FlatTensor):
        return np.ones(len(B), bool)
    return np.asarray(~(np.isnan(A).any(axis=(1, 2)) | np.isnan(B).any(axis=(1, 2))))


class _System:
    """The system that scorers were made for, with its least-squares solutions."""

    def __init__(self, X: Data, y: Data, coef_true: ArrayLike | None) -> None:
        self._X, self._y = X, y
        self._solutions: dict[tuple[int, str | bytes, bool], Array] = {}
        self._layouts: dict[int, tuple[Layout, Layout]] = {}
        self._coef_true = (
            None if coef_true is None else as_tensor(coef_true, "coef_true").copy()
        )

    def solve_ahead(self) -> None:
        """Check coef_true, and solve now so that parallel workers need not."""
        X, y = self._X, self._y
        n3, tensor = None, read_X(X)[0]
        if tensor.shape[2] > 1 or is_labelled(X) or len(np.shape(X)) == 3:
            n3 = tensor.shape[2]
        elif np.ndim(y) == 3 or self._coef_true is not None:
            n3 = np.shape(y if self._coef_true is None else self._coef_true)[2]
        if n3 is None or isinstance(tensor, FlatTensor):
            return  # The solution of a large system may be slow, so it waits.
        if not _without_nan(*self._read(n3)).any():
            return  # It has none, but the other scorers work.
        for centre in (False, True):
            shape = self._least_squares(n3, "fft", centre).shape
        if self._coef_true is not None:
            as_tensor(self._coef_true, "coef_true", shape)

    def _read(self, n3: int) -> tuple[Array, Array]:
        A, X_layout = read_X(self._X, n3)
        B, y_layout = read_y(self._y, self._X, A, X_layout)
        self._layouts[n3] = X_layout, y_layout
        A = A if isinstance(A, FlatTensor) else as_numbers(A, "X")
        return hold_alike(A, B, None, self._X)[:2]

    def _least_squares(self, n3: int, basis: Basis, centre: bool) -> Array:
        basis = check_basis(basis, n3)
        key = n3, basis if isinstance(basis, str) else basis.tobytes(), centre
        if key not in self._solutions:
            A, B = self._read(n3)
            if (is_whole := _without_nan(A, B)).any() and not is_whole.all():
                A, B = A[is_whole], B[is_whole]
            self._solutions[key] = least_squares_reference(A, B, basis, centre)
        return self._solutions[key]

    def _coef(self, estimator: BaseEstimator, X: Data) -> tuple[Array, BaseEstimator]:
        regressor = innermost(estimator)
        n3, truth = coef_tensor(regressor).shape[2], self._coef_true
        if truth is not None and n3 != truth.shape[2]:
            raise ValueError(
                f"{type(regressor).__name__} has no coefficient tensor with the "
                f"{truth.shape[2]} slices of coef_true, since its coef_ has shape "
                f"{np.shape(regressor.coef_)}. Score it with neg_residual or "
                "tensor_scorer."
            )
        if n3 not in self._layouts:
            try:
                self._read(n3)
            except ValueError as error:
                raise ValueError(
                    "The estimator has no coefficient tensor in the original units: "
                    f"it has {n3} slice(s), which do not fit the scorers' data. {error}"
                ) from error
        return equivalent_coef(estimator, regressor, X, *self._layouts[n3]), regressor

    # The weights of the scored rows have no bearing on an error of the coefficients.
    def neg_true_error(
        self,
        estimator: BaseEstimator,
        X: Data,
        y: Data,
        sample_weight: ArrayLike | None,
    ) -> float:
        assert self._coef_true is not None
        if has_diverged(estimator):
            return -np.inf
        names = "the estimator's coefficients", "coef_true"
        coef, regressor = self._coef(estimator, X)
        if np.array_equal(
            np.asarray(getattr(regressor, "coef_true", None)), self._coef_true
        ):
            warn_of_transformed_truth(estimator)
        return -distance(coef, self._coef_true, names)

    def neg_ls_error(
        self,
        estimator: BaseEstimator,
        X: Data,
        y: Data,
        sample_weight: ArrayLike | None,
    ) -> float:
        if has_diverged(estimator):
            return -np.inf
        coef, regressor = self._coef(estimator, X)
        has_intercept = np.any(getattr(regressor, "intercept_", 0))
        centre = bool(getattr(regressor, "fit_intercept", has_intercept))
        reference = self._least_squares(coef.shape[2], basis_of(regressor), centre)
        return -distance(
            coef, reference, ("the estimator's coefficients", "those of X and y")
        )


def make_scorers(
    X: ArrayLike, y: ArrayLike, coef_true: ArrayLike | None = None
) -> dict[str, Scorer]:
    """Make scorers for the true error, the residual and the least-squares error.

    The scorers accept any estimator whose ``coef_`` has the shape (n2, n4, n3), or with
    one slice the shape that scikit-learn's linear models give it. They also accept a
    pipeline that ends in one, and report its errors in the units of `X` and `y`. If a
    pipeline as a whole is not a t-product, the true error and the least-squares error
    raise a ValueError.

    Parameters
    ----------
    X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
        The inputs of the whole system. Every fold's least-squares error is measured
        from the unweighted solution of this system, with the basis and the intercept of
        the estimator being scored. Samples with NaN are left out of that solution.
    y : array-like of shape (n1, n4, n3) or (n1, n4 * n3)
        The outputs of the whole system. The residual leaves out NaN.
    coef_true : array-like of shape (n2, n4, n3), optional
        The true coefficients, if they are known.

    Returns
    -------
    dict
        The scorers, to pass as ``scoring``. ``neg_residual`` scores the predictions on
        the test rows, and ``neg_ls_error`` scores the coefficients. So does
        ``neg_true_error``, which is present only if `coef_true` is given.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sktkaczmarz import TensorKaczmarzRegressor
    >>> from sktkaczmarz.datasets import make_tensor_system
    >>> from sktkaczmarz.metrics import make_scorers
    >>> from sktkaczmarz.model_selection import WholeSystemSplit
    >>> s = make_tensor_system(noise_level=(0.01, 0.5), random_state=0)
    >>> search = GridSearchCV(
    ...     TensorKaczmarzRegressor(max_iter=2000, fit_intercept=False, random_state=0),
    ...     {"lambda_scale": [0, 3]},
    ...     scoring=make_scorers(s.X, s.y, s.coef_true),
    ...     refit="neg_true_error",
    ...     cv=WholeSystemSplit(),
    ... )
    >>> search.fit(s.X, s.y).best_params_
    {'lambda_scale': 3}
    """
    system = _System(X, y, coef_true)
    system.solve_ahead()
    scorers: dict[str, Scorer] = {
        "neg_true_error": system.neg_true_error,
        "neg_residual": _neg_residual,
        "neg_ls_error": system.neg_ls_error,
    }
    if coef_true is None:
        del scorers["neg_true_error"]
    return {name: WeightedScorer(name, function) for name, function in scorers.items()}


def _complex_error(
    name: str, estimator: BaseEstimator, X: Data, y: Data, coef_true: ArrayLike | None
) -> float:
    """Return an error on plain complex arrays, which scikit-learn's readers refuse."""
    regressor = innermost(estimator)
    coef, basis = coef_tensor(regressor), basis_of(regressor)
    A, B = (np.reshape(side, (len(side), -1, coef.shape[2])) for side in (X, y))
    if name == "residual":
        fitted = t_product(A, coef, basis=basis) + getattr(regressor, "intercept_", 0)
        return distance(B, fitted, ("y", "the prediction"))
    goal = t_lstsq(A, B, basis=basis) if name == "ls_error" else coef_true
    return distance(coef, np.asarray(goal), ("the estimator's coefficients", name))


def error_of(
    name: str, estimator: BaseEstimator, X: Data, y: Data, coef_true: ArrayLike | None
) -> float:
    """Return a fitted estimator's "residual", "true_error" or "ls_error"."""
    if np.iscomplexobj(X) or np.iscomplexobj(y):
        return _complex_error(name, estimator, X, y, coef_true)
    if name == "residual":
        return -_neg_residual(estimator, X, y, None)
    return -getattr(_System(X, y, coef_true), f"neg_{name}")(estimator, X, y, None)


class _Predictions(RegressorMixin, BaseEstimator):
    """Hands ready predictions to a scikit-learn scorer, as its X."""

    def predict(self, X: Array) -> Array:
        return X


def _flat_score(
    name: str,
    estimator: BaseEstimator,
    X: Data,
    y: Data,
    sample_weight: ArrayLike | None,
) -> float:
    observed, predicted, sample_weight = _paired(estimator, X, y, sample_weight)
    # These metrics take one output only, so each value counts as a sample.
    if name.endswith(("max_error", "deviance")):
        if sample_weight is not None:
            sample_weight = np.repeat(sample_weight, observed.shape[1])
        observed, predicted = observed.reshape(-1, 1), predicted.reshape(-1, 1)

    def metric(observed: Array, predicted: Array, **weights: Array) -> float:
        return get_scorer(name)(_Predictions(), predicted, observed, **weights)

    return mean_score(metric, observed, predicted, sample_weight)


def tensor_scorer(name: str) -> Scorer:
    """Make a scikit-learn regression scorer work on 3-D targets.

    Parameters
    ----------
    name : str
        The name of a scorer, such as "r2" or "neg_mean_absolute_error". Each pair of a
        target and a slice counts as one output. NaN in y is left out.

    Returns
    -------
    callable
        A scorer with the signature ``(estimator, X, y, sample_weight=None)``. It takes
        weights if the metric does, and has ``set_score_request``.

    Examples
    --------
    >>> from sktkaczmarz import TensorKaczmarzRegressor
    >>> from sktkaczmarz.datasets import make_tensor_system
    >>> from sktkaczmarz.metrics import tensor_scorer
    >>> s = make_tensor_system(random_state=0)
    >>> model = TensorKaczmarzRegressor(random_state=0).fit(s.X, s.y)
    >>> tensor_scorer("neg_mean_absolute_error")(model, s.X, s.y) > -1e-4
    True
    """
    if name not in get_scorer_names():
        raise ValueError(
            f"name must be a scikit-learn scorer, such as 'r2', got {name!r}."
        )
    # In scikit-learn 1.7, a scorer's routing does not list the weights it takes.
    takes_weights = get_scorer(name)._accept_sample_weight()
    return WeightedScorer(name, partial(_flat_score, name), takes_weights)
