"""An estimator that runs a researcher's own generator of iterates."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice, repeat
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import TensorRegressor
from .._common import (
    Array,
    Basis,
    Data,
    Seed,
    Transform,
    as_numbers,
    as_tensor,
    check_count,
    check_nonnegative,
    energy,
    is_lazy,
    warn,
)
from .._inputs import positions_as_given, write
from .._state import all_or_nothing
from ..algebra import t_lstsq, t_product
from ..solver import (
    FlatTensor,
    Settings,
    check_settings,
    empty_history,
    history_table,
    noise_of,
    not_timed,
    seconds_so_far,
)
from ._problem import MatrixProblem

# The parameters that mean what they do in the main estimator.
_SHARED = (
    "omega",
    "lambda_floor",
    "noise_level",
    "basis",
    "coef_true",
    "track_ls_error",
    "history_step",
    "random_state",
)
# By default, every step is recorded while that takes no more multiply-adds than this.
# A curve gets between these numbers of points, as in the main estimator.
_FREE_WORK, _POINTS = 50_000_000, (128, 5120)
# Without a history, the iterate is checked for divergence after this many steps.
_UNCHECKED_STEPS = 256


class _History:
    """The errors of some iterates, measured off the clock."""

    def __init__(
        self, problem: MatrixProblem, goals: dict[str, Array], stride: int
    ) -> None:
        self._problem, self._goals, self.stride = problem, goals, stride
        self._steps: list[int] = []
        self._rows: list[list[float]] = []

    def record(self, step: int, x: Array) -> None:
        """Add a row. An iterate that has diverged gets infinite errors."""
        problem, seconds = self._problem, seconds_so_far()
        with not_timed():
            gaps = [problem.B - problem.A @ x, *(x - g for g in self._goals.values())]
            errors = np.sqrt([problem.parseval @ energy(gap) for gap in gaps])
            errors[np.isnan(errors)] = np.inf
            self._steps.append(step)
            self._rows.append([*errors, *([] if seconds is None else [seconds])])

    def table(self) -> pd.DataFrame:
        """Return the rows as `history_`."""
        values, names = np.array(self._rows), ["residual", *self._goals, "seconds"]
        return history_table(np.array(self._steps), values, names[: values.shape[1]])


def _is_finite(x: Array) -> bool:
    """Tell whether x is a number, and small enough for its errors to be squared."""
    return bool(np.vdot(x, x).real < 1e280)


def _run(
    iterates: Iterator[Array],
    problem: MatrixProblem,
    omegas: Iterator[float],
    history: _History | None,
) -> tuple[Array, int]:
    """Take one iterate for each omega, and return the last, or NaN if they diverge."""
    x, step = problem.start, 0
    shape, stride = x.shape, history.stride if history else _UNCHECKED_STEPS
    if history:
        history.record(0, x)
    for omega in omegas:
        problem.omega = omega
        try:
            x = next(iterates)
        except StopIteration:
            break
        except (ValueError, FloatingPointError):  # NumPy's solvers may refuse NaN.
            if _is_finite(x):
                raise
            break
        step += 1
        if not isinstance(x, np.ndarray) or x.shape != shape:
            found = (
                f"shape {x.shape}" if isinstance(x, np.ndarray) else type(x).__name__
            )
            raise ValueError(
                f"func must yield arrays of shape {shape}, like problem.start, with "
                f"one matrix for each frequency. At step {step} it yielded {found}. "
                "Use problem.to_matrices on a tensor."
            )
        if step % stride == 0:
            if history:
                history.record(step, x)
            if not _is_finite(x):
                break
    if not _is_finite(x):
        x = np.nan * x
    if history:
        history.record(step, x)
    return x, step


class CustomMethod(TensorRegressor):
    """An estimator that runs your own iterative method, written as a generator.

    The generator gets a *problem*, and yields the iterate after each step. The
    estimator records the history, so the method works with
    :func:`~sktkaczmarz.experiments.compare`, the scorers, searches and displays. It
    fits no intercept. Read more in the :doc:`guide </studies>`.

    Parameters
    ----------
    func : callable
        A generator function, which is called as ``func(problem, **kw_args)``. It yields
        arrays like ``problem.start``, and may change them in place. The fit ends after
        `max_iter` of them, or sooner if the generator ends or diverges.
    kw_args : dict, optional
        Further arguments for `func`.
    max_iter : int, default=2000
        The most steps to take.
    omega : float or array-like of shape (n_steps,), default=1.0
        The relaxation in ``problem.step``, between 0 and 2. An array is a schedule with
        one value for each iterate, whose last value goes on.
    lambda_scale : float, default=0.0
        The damping in ``problem.step`` that is in proportion to each frequency's
        energy, as in :class:`~sktkaczmarz.TensorKaczmarzRegressor`.
    lambda_floor : float or array-like of shape (n3,), default=0.0
        A constant that is added to the damping. An array gives one for each frequency.
    noise_level : pair of float or "auto", optional
        The standard deviations of the noise in X and in y. `lambda_scale` is multiplied
        by the sum of their squares. "auto" estimates them.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product.
    coef_true : array-like of shape (n2, n4, n3), optional
        The true coefficients, whose distance from the iterate goes into `history_`.
    track_ls_error : bool, default=False
        Whether `history_` also holds the distance from the least-squares solution.
    history_step : int, "auto" or None, default="auto"
        The number of steps between two rows of `history_`. None records nothing.
    random_state : int, RandomState or Generator, optional
        Seed for ``problem.rows`` and ``problem.rng``.

    Attributes
    ----------
    coef_ : ndarray of shape (n2, n4, n3)
        The last iterate. It is NaN if the method diverged, and you get a warning.
    intercept_ : ndarray of shape (n4, n3)
        Zeros.
    n_iter_ : int
        The number of iterates that the generator yielded.
    damping_ : ndarray of shape (n3,)
        The damping of ``problem.step`` at each frequency.
    noise_level_ : pair of float or None
        The noise levels that were given or estimated.
    history_ : DataFrame
        The errors by ``iteration``, as for the main estimator.

    Notes
    -----
    The problem has these attributes, where f counts the frequencies. For real data, the
    FFT leaves out those that mirror others.

    ``A``, ``B``
        The data as read-only matrices, of shapes (f, n1, n2) and (f, n1, n4).
    ``start``
        A new iterate of zeros, of shape (f, n2, n4).
    ``rows``
        An endless iterator over the rows that SD-TRK draws with the same seed.
    ``step(x, i)``
        The move that SD-TRK would make from x on row i.
    ``omega``, ``damping``, ``gains``
        The parts of that move: the relaxation of the present step, the damping of shape
        (f,), and ``1 / (‖a‖² + damping)`` for each row a, of shape (f, n1).
    ``rng``
        A NumPy generator, which does not disturb ``rows``.
    ``to_matrices(tensor)``, ``from_matrices(matrices)``
        The transform from a tensor (m, n, n3) to matrices (f, m, n), and back.
    ``parseval``
        The f weights that add the matrices' squared norms up to that of the tensor.

    Examples
    --------
    >>> from sktkaczmarz.datasets import make_tensor_system
    >>> from sktkaczmarz.experiments import CustomMethod
    >>> def heavy_ball(problem, beta=0.3):
    ...     x = before = problem.start
    ...     for i in problem.rows:
    ...         x, before = x + problem.step(x, i) + beta * (x - before), x
    ...         yield x
    >>> s = make_tensor_system(random_state=0)
    >>> model = CustomMethod(heavy_ball, kw_args={"beta": 0.2}, random_state=0)
    >>> round(model.fit(s.X, s.y).score(s.X, s.y), 6)
    1.0
    """

    def __init__(
        self,
        func: Callable[..., Iterator[Array]],
        *,
        kw_args: Mapping[str, Any] | None = None,
        max_iter: int = 2000,
        omega: ArrayLike = 1.0,
        lambda_scale: float = 0.0,
        lambda_floor: ArrayLike = 0.0,
        noise_level: tuple[float, float] | str | None = None,
        basis: Basis = "fft",
        coef_true: ArrayLike | None = None,
        track_ls_error: bool = False,
        history_step: int | str | None = "auto",
        random_state: Seed = None,
    ) -> None:
        self.func = func
        self.kw_args = kw_args
        self.max_iter = max_iter
        self.omega = omega
        self.lambda_scale = lambda_scale
        self.lambda_floor = lambda_floor
        self.noise_level = noise_level
        self.basis = basis
        self.coef_true = coef_true
        self.track_ls_error = track_ls_error
        self.history_step = history_step
        self.random_state = random_state

    @property
    def n_slices(self) -> None:
        """None, since a flat X is always read as one slice."""
        return None

    @all_or_nothing
    def fit(self, X: Data, y: Data) -> Self:
        """Run the generator.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2)
            The inputs, dense and in memory. An array may be complex.
        y : array-like of shape (n1, n4, n3), (n1, n4) or (n1,)
            The outputs.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings = check_settings(**{name: getattr(self, name) for name in _SHARED})
        n_steps = check_count(self.max_iter, "max_iter")
        scale = check_nonnegative(self.lambda_scale, "lambda_scale")
        A, B = self._tensors(X, y)
        transform, levels = Transform.of(self.basis, A, B), settings.noise_level
        if settings.estimates_noise:
            levels = noise_of(A, B, self.basis, None, False).noise_level
        scale *= replace(settings, noise_level=levels).noise_factor
        floor = transform.per_frequency(self.lambda_floor, "lambda_floor")
        problem = MatrixProblem(A, B, transform, floor, scale, settings.random_state)
        with not_timed():
            history = self._history(problem, A, B, settings)
        schedule = np.atleast_1d(settings.omega).tolist()
        omegas = islice(chain(schedule, repeat(schedule[-1])), n_steps)
        with np.errstate(over="ignore", invalid="ignore"):
            x, self.n_iter_ = _run(self._iterates(problem), problem, omegas, history)
            self.coef_ = problem.from_matrices(x)
        with not_timed():
            self.history_ = history.table() if history else empty_history()
        self.intercept_, self._basis = np.zeros(B.shape[1:]), transform.basis
        self.damping_, self.noise_level_ = transform.mirror(problem.damping), levels
        if np.isnan(self.coef_).any():
            warn(
                f"func diverged within {self.n_iter_:,} steps, so coef_ is NaN and the "
                "errors are infinite. Shorten its steps.",
                ConvergenceWarning,
            )
        return self

    def predict(self, X: ArrayLike) -> Data:
        """Return ``X * coef_``.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2)
            The inputs, in any form that `fit` takes.

        Returns
        -------
        ndarray or DataFrame
            The predictions, in the layout that y had in `fit`.
        """
        check_is_fitted(self, "coef_")
        if np.isnan(self.coef_).any():
            raise ValueError("func diverged, so it cannot predict. Shorten its steps.")
        if not (np.iscomplexobj(self.coef_) or np.iscomplexobj(X)):
            return super().predict(X)
        A = np.atleast_3d(as_numbers(X, "X"))
        return write(t_product(A, self.coef_, basis=self._basis), self._y_layout, X)

    def _tensors(self, X: Data, y: Data) -> tuple[Array, Array]:
        """Return X and y as dense tensors. The readers take only real parts."""
        given = X, y
        X, y = (np.real(side) if np.iscomplexobj(side) else side for side in given)
        sides = self._read(X, y, reset=True, keep_labels=False, keep_sparse=False)
        if isinstance(sides[0], FlatTensor) or any(map(is_lazy, sides)):
            raise ValueError(
                "CustomMethod needs X and y as dense arrays in memory. Convert a "
                "sparse matrix with toarray(), and a Dask array with compute()."
            )
        with positions_as_given(X=X, y=y):
            A, B = (
                as_tensor(
                    np.reshape(side, read.shape) if np.iscomplexobj(side) else read,
                    name,
                )
                for side, read, name in zip(given, sides, "Xy", strict=True)
            )
        return A, B

    def _iterates(self, problem: MatrixProblem) -> Iterator[Array]:
        if not callable(self.func) or not isinstance(self.kw_args, Mapping | None):
            raise ValueError(
                "func must be a generator function, and kw_args a dict or None, got "
                f"{self.func!r} and {self.kw_args!r}."
            )
        iterates = self.func(problem, **(self.kw_args or {}))
        if not isinstance(iterates, Iterator):
            raise ValueError(
                "func must yield its iterates, but it returned "
                f"{type(iterates).__name__}. Put 'yield x' after each step."
            )
        return iterates

    def _history(
        self, problem: MatrixProblem, A: Array, B: Array, settings: Settings
    ) -> _History | None:
        """Return an empty history, if one is wanted."""
        stride, goals = settings.history_step, {}
        if stride is None:
            for name in sorted(settings.changed & {"coef_true", "track_ls_error"}):
                warn(
                    f"{name} has no effect: it only adds to the history, and "
                    "history_step=None records none. Leave history_step at 'auto'."
                )
            return None
        if self.coef_true is not None:
            shape = A.shape[1], *B.shape[1:]
            goals["true_error"] = as_tensor(self.coef_true, "coef_true", shape)
        if self.track_ls_error:
            goals["ls_error"] = t_lstsq(A, B, basis=self.basis)
        if isinstance(stride, str):
            n_points = np.clip(_FREE_WORK / (A.size * B.shape[1]), *_POINTS)
            stride = int(np.ceil(self.max_iter / n_points))
        matrices = {name: problem.to_matrices(goal) for name, goal in goals.items()}
        return _History(problem, matrices, stride)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        return tags
