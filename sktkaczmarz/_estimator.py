"""The scikit-learn estimator."""

import math
import threading
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._base import TensorRegressor
from ._callbacks import CallbackSupportMixin, observe, with_callbacks
from ._common import Array, Basis, Data, Seed, check_basis, check_flag, is_lazy, warn
from ._inputs import (
    hold_alike,
    labelled_bounds,
    positions_as_given,
    read_weights,
    without_unused,
    write_values,
)
from ._state import all_or_nothing
from .solver import (
    PARAMETERS,
    Fit,
    Observer,
    OperatorTensor,
    Settings,
    Stream,
    Tensor,
    add_batch,
    check_settings,
    check_sides,
    fit_system,
    may_overflow,
    solve_stream,
    stream_after,
)

# The attributes that a fit sets, and the fields that they come from.
_RESULTS = {
    "coef_": "coef",
    "intercept_": "intercept",
    "solver_": "solver",
    "n_iter_": "n_iter",
    "stop_reason_": "stop_reason",
    "damping_": "damping",
    "lambda_scale_": "lambda_scale",
    "alpha_": "alpha",
    "noise_level_": "noise_level",
    "history_": "history",
}
# Held while results are exchanged, so that a reader in another thread that has solved
# an earlier state cannot put its results over a later batch.
_EXCHANGE = threading.Lock()


class TensorKaczmarzRegressor(CallbackSupportMixin, TensorRegressor):
    r"""Regression under the t-product, by damped steps on all rows or on single rows.

    The model is ``y ≈ X * coef_ + intercept_``. X holds n1 samples. Each has n2 input
    signals (channels) of n3 values (slices), and y has n4 such output signals
    (targets). The t-product ``*`` convolves each channel with a filter and adds up the
    results. With one slice, this is linear regression.

    By default, the spectral solver takes damped steps on all samples at once, and stops
    before it fits the noise. With ``solver="kaczmarz"``, the fit takes *row steps*,
    which use one sample at a time. These are the steps of the spectrally damped tensor
    randomized Kaczmarz method (SD-TRK) [1]_.

    - **For most problems**, leave every parameter at its default. You may need
      `n_slices` for a flat X, `bounds` to limit the coefficients, `alpha` for a fixed
      penalty, or `screening` against outliers.
    - **To run the published algorithm**, set ``solver="kaczmarz"`` and
      ``fit_intercept=False``, and give `max_iter`, `noise_level` and a number for
      `lambda_scale`. `omega` and `lambda_floor` also affect the length of the steps.
    - **To sweep the damping**, set ``solver="kaczmarz"`` and `max_iter`. With neither,
      `omega` and `lambda_floor` do nothing, since no row steps are taken. Without
      `max_iter`, each run stops at its own best point, and the dampings look alike.
    - **For large data**, X may be a sparse matrix, a linear operator, a memory-mapped
      file or a Dask array, or you can pass it in batches to `partial_fit`.

    You get a warning if you set a parameter that the fit does not use. Read more in the
    :doc:`guide </damping-and-stopping>`.

    Parameters
    ----------
    solver : {"auto", "kaczmarz", "spectral"}, default="auto"
        The method of fitting. "kaczmarz" takes row steps, and "spectral" takes steps on
        all samples at once. "auto" takes row steps if you give `max_iter`, `block_size`
        or `extended`. So does a number for `lambda_scale`, unless the fit must reach
        the minimiser for `alpha` or `debias`, or must reach `tol` within `bounds` or on
        a noisy system. "auto" also tries row steps on a large, tall system that shows
        no noise. Otherwise it uses the spectral solver.
    omega : float or array-like of shape (n_steps,), default=1.0
        The relaxation, which multiplies each row step. It must lie between 0 and 2. An
        array is a schedule with one value for each step, whose last value goes on.
        Warm starts and `partial_fit` continue it.
    lambda_scale : float or "auto", default="auto"
        The strength of the damping, which shortens the row steps but does not penalise
        the solution. The Notes give the formula. With "auto", each frequency gets the
        damping whose expected error after `max_iter` steps at ``omega=1`` is least.
        That choice does not depend on `omega`, `lambda_floor` or `noise_level`.
    lambda_floor : float or array-like of shape (n3,), default=0.0
        A constant that is added to the damping of row steps. An array gives one for
        each frequency. The paper uses 1e-6.
    noise_level : pair of float or "auto", optional
        The standard deviations (delta_A, delta_B) of the noise in X and in y. A number
        for `lambda_scale` is multiplied by the sum of their squares, `debias` uses
        them, and ``stopping="discrepancy"`` requires them. "auto" estimates them from
        the rows that are fitted, as :func:`estimate_noise` does.
    max_iter : int, optional
        The number of row steps to take. If you name a `stopping` rule, or set
        ``solver="spectral"``, it is instead a cap on the iterations. If it is not
        given, both solvers stop by themselves.
    stopping : {"auto", "tol", "gcv", "discrepancy", "validation"}, default="auto"
        The rule that ends the fit.

        - "gcv" stops where the estimated prediction error is least. Despite the name,
          the default solver estimates it from a marginal likelihood.
        - "tol" stops once the relative residual is below `tol`.
        - "discrepancy" stops once the residual is as small as `noise_level` implies.
        - "validation" stops where the residual on held-out samples is least.
        - "auto" lets row steps run for exactly `max_iter` steps if that is given.
          Otherwise it means "tol" if you set `alpha`, or `debias` with given levels or
          with row steps, and "gcv" if you do not.
    tol : float, default=1e-6
        The relative residual at which a target counts as solved. It is raised to
        1e-14 if it is smaller, or to 1.2e-8 for float32 data. For the minimiser that
        `alpha` or `debias` defines, it applies to the residual of the normal equations
        instead. A fixed number of row steps does not use it.
    validation_fraction : float, optional
        The share of the samples that ``stopping="validation"`` holds out. If it is not
        given, the share is 0.2.
    average : bool or "auto", default="auto"
        Whether row steps return the mean of the second half of their iterates, instead
        of a single iterate. With "auto", they do so unless `max_iter` is given. Each
        row of `history_` then describes that mean at its own step.
    alpha : float or array-like of shape (n3,) or (n4,), default=0.0
        The ridge penalty. The fit then minimises ``‖X * coef - y‖² + alpha ‖coef‖²``.
        An array gives one penalty for each frequency. If there is only one slice, it
        gives one for each target, which needs the spectral solver. `alpha` cannot be
        combined with `extended` or with ``stopping="gcv"``.
    screening : {"iqr", "entries", "frequencies"} or float, optional
        The rule for gross errors in y. "iqr" leaves out the samples whose residual is
        more than 1.5 interquartile ranges above the third quartile. A number between 0
        and 1 keeps that share of the samples. "entries" replaces single outlying
        entries of y by predictions, and "frequencies" does so for single frequencies of
        each curve. The solver then runs on the repaired y. By default, y is used as it
        is.
    debias : bool, default=False
        Whether to undo the shrinkage of the coefficients that noise in X causes.
        Unless you give `noise_level` as a pair, the levels are estimated, and the
        correction stops before it fits the noise. It is not made, with a warning, if
        the noise is unequal, coloured or heavy-tailed. With given levels,
        ``stopping="gcv"`` selects that same correction, and the default is the exact
        corrected solution.
    weighting : {"auto", "frequency", "precision"}, default="auto"
        The meaning of the sample weights, which the fit needs in order to estimate the
        noise. With "frequency", a row of weight w stands for w independent samples,
        provided that there are more distinct samples than channels. With "precision",
        it is one sample whose variance is proportional to 1 / w, as for an average or a
        photon count. "auto" means "frequency" if all weights are whole numbers, and
        "precision" otherwise.
    bounds : pair (low, high), optional
        The lower and upper limits of `coef_`, such as ``(0, None)``. Each may be None,
        a number, an array that broadcasts to the shape of `coef_`, or a vector with one
        limit for each channel. Labelled limits are matched to the data by their labels.
        They do not apply to the intercept.
    selection : {"norm", "uniform", "shuffle", "cyclic"} or array-like, default="norm"
        The order in which row steps visit the samples. "norm" draws them at random in
        proportion to their squared norm, and "uniform" with equal chances. "shuffle"
        goes through all of them in a new random order each time, and "cyclic" in the
        given order. An array gives the indices to visit, and is repeated as needed.
    block_size : int, default=1
        The number of samples that each row step uses. They are consecutive in the order
        that `selection` gives.
    extended : bool, default=False
        Whether to take extended steps [3]_. Before each row step, these remove from y
        part of what X cannot explain, so that undamped steps converge to least squares
        even on a noisy system. They cannot be combined with `alpha`, `debias` or
        `bounds`, and need a dense X in `fit`.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform along the slices, which defines the t-product. See
        :func:`sktkaczmarz.algebra.t_product`.
    fit_intercept : bool, default=True
        Whether to fit `intercept_`, by centring X and y. The paper's systems have no
        intercept.
    n_slices : int, optional
        The number n3 of slices in a flat (2-D) X. If it is not given, a flat X has one
        slice.
    init : array-like of shape (n2, n4, n3), optional
        The coefficients from which the steps start, by default zero. A fit that stops
        early stays near them.
    warm_start : bool, default=False
        Whether `fit` continues the previous fit, from its `coef_` and from its place in
        the sequence of rows. This needs row steps with `max_iter`.
    history_step : int, "auto" or None, default="auto"
        The number of steps between two rows of `history_`. With "auto", a small fit
        records every step, and a longer one records at least 100. A large system may
        record fewer if only the residual is asked for, down to the start and the end.
        None records nothing.
    coef_true : array-like of shape (n2, n4, n3), optional
        The true coefficients, which add the column ``true_error`` to `history_`. They
        never influence the fit. They are compared directly with `coef_`, so after a
        scaler in a pipeline they must be in the scaled units.
    track_ls_error : bool, default=False
        Whether to add the column ``ls_error`` to `history_`, which is the distance from
        the least-squares solution. This costs one direct solve.
    n_jobs : int, optional
        The number of threads, in addition to those of NumPy's linear algebra. None
        means 1 and -1 means all cores, as in scikit-learn. The results do not depend on
        it.
    random_state : int, RandomState or Generator, optional
        Seed for the random choice of rows. Fits with the same integer draw the same
        rows, so a sweep compares dampings on equal terms.
    verbose : int, default=0
        The amount of feedback. A positive value shows a progress bar with the solver's
        name and the current residual.

    Attributes
    ----------
    coef_ : ndarray of shape (n2, n4, n3)
        The coefficients. ``coef_[c, j]`` is the filter from channel c to target j.
    intercept_ : ndarray of shape (n4, n3)
        The constant term, which is zero if `fit_intercept` is False.
    solver_ : str
        The solver that made `coef_`, either "kaczmarz" or "spectral".
    n_iter_ : int
        The number of steps that the last call to `fit` or `partial_fit` took.
    damping_ : ndarray of shape (n3,)
        The damping that the last step used at each frequency. With a fixed number of
        row steps, ``lambda_scale=0, lambda_floor=damping_`` repeats the fit.
    lambda_scale_ : float
        The number that row steps were given for `lambda_scale`. If the damping was
        chosen, it is the median over the frequencies of the number that would give it.
    alpha_ : ndarray of shape (n4,)
        For each target, the ridge penalty that would give as many degrees of freedom as
        the fit has. It is zero for least squares. If you set `alpha`, it equals that,
        and otherwise it is NaN after row steps.
    noise_level_ : pair of float or None
        The levels that the fit used, whether given or estimated.
    stop_reason_ : str
        Why the fit ended. This is the name of the `stopping` rule if that was met, and
        "max_iter" if the steps ran out first. It is "least_squares" if no solution can
        reach `tol`, "gcv" if the spectral solver could not meet "discrepancy", "batch"
        after `partial_fit`, and "callback" if a callback ended the fit.
    history_ : DataFrame
        The errors during the fit, indexed by ``iteration``. The columns are Frobenius
        norms: ``residual``, and on request ``true_error`` and ``ls_error``. The last
        row describes `coef_`.
    feature_importances_ : ndarray
        The norm of each channel's coefficients, repeated for each input feature that
        belongs to that channel.
    inlier_mask_ : ndarray of shape (n1,)
        Whether each sample was kept. It is present only if `screening` drops samples.
    outlier_mask_ : ndarray of bool, with the shape of y
        Whether each value was replaced. It is present only if `screening` is "entries"
        or "frequencies". For the latter, slice k stands for frequency k, as in
        `damping_`.
    n_features_in_ : int
        The length of the second axis of X in `fit`.
    feature_names_in_ : ndarray of str
        The column names of X in `fit`, if it had one level of them.

    See Also
    --------
    estimate_noise : The levels of the noise in X and in y, with a test of their model.
    solve : The same solvers as a function, which also takes complex tensors.
    SparseKaczmarzRegressor : The same model, for coefficients that are mostly zero.
    ConvolutionRegressor : Convolution over a long recording, without wrapping around.

    Notes
    -----
    A row step takes the inputs a and targets b of one sample, under the unnormalised
    FFT along the slices. At each frequency k, it updates the coefficients x by

    .. math::

        x \leftarrow x + \omega \, \frac{a^* (b - a x)}{a a^* + \lambda_k}

    The damping is

    .. math::

        \lambda_k = \lambda_\text{floor}
        + \lambda_\text{scale} \, (\delta_A^2 + \delta_B^2) \, e_k

    where :math:`e_k` is the mean of the squared norm :math:`a a^*` over the samples.
    Without `noise_level`, the term in brackets counts as 1. With ``omega=1`` and no
    damping, this is the tensor randomized Kaczmarz method (TRK) [2]_.

    References
    ----------
    .. [1] N. Lee and J. Choi, "A Spectrally Damped Tensor Randomized Kaczmarz Method
       for Doubly Noisy Tensor Systems". Their notebooks are at
       https://github.com/nahniee/sd-trk-experiments.
    .. [2] A. Ma and D. Molitor, "Randomized Kaczmarz for tensor linear systems", BIT
       Numerical Mathematics 62, 171-194, 2022.
    .. [3] A. Zouzias and N. Freris, "Randomized extended Kaczmarz for solving least
       squares", SIAM Journal on Matrix Analysis and Applications 34, 773-793, 2013.

    Examples
    --------
    >>> from sktkaczmarz import TensorKaczmarzRegressor
    >>> from sktkaczmarz.datasets import make_tensor_system
    >>> system = make_tensor_system(200, noise_level=(0.01, 0.5), random_state=0)
    >>> model = TensorKaczmarzRegressor(random_state=0).fit(system.X, system.y)
    >>> model.coef_.shape, model.stop_reason_
    ((10, 5, 5), 'gcv')
    >>> round(model.score(system.X, system.y), 2)
    0.99
    """

    _stream: Stream

    def __init__(
        self,
        *,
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
        weighting: str = "auto",
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        selection: str | ArrayLike = "norm",
        block_size: int = 1,
        extended: bool = False,
        basis: Basis = "fft",
        fit_intercept: bool = True,
        n_slices: int | None = None,
        init: ArrayLike | None = None,
        warm_start: bool = False,
        history_step: int | str | None = "auto",
        coef_true: ArrayLike | None = None,
        track_ls_error: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.solver = solver
        self.omega = omega
        self.lambda_scale = lambda_scale
        self.lambda_floor = lambda_floor
        self.noise_level = noise_level
        self.max_iter = max_iter
        self.stopping = stopping
        self.tol = tol
        self.validation_fraction = validation_fraction
        self.average = average
        self.alpha = alpha
        self.screening = screening
        self.debias = debias
        self.weighting = weighting
        self.bounds = bounds
        self.selection = selection
        self.block_size = block_size
        self.extended = extended
        self.basis = basis
        self.fit_intercept = fit_intercept
        self.n_slices = n_slices
        self.init = init
        self.warm_start = warm_start
        self.history_step = history_step
        self.coef_true = coef_true
        self.track_ls_error = track_ls_error
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @all_or_nothing
    @with_callbacks
    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The inputs, whose axes are the samples, the channels and the slices. X may
            also be a DataFrame with (channel, slice) columns, a DataArray, a sparse
            matrix, a linear operator, or a memory-mapped, Zarr or Dask array.
        y : array-like of shape (n1, n4, n3), (n1, n4 * n3) or (n1,)
            The outputs, whose axes are the samples, the targets and the slices. They
            may be labelled or lazy as X is, but must be dense.
        sample_weight : array-like of shape (n1,), optional
            The weights that multiply each sample's squared residual. `weighting` says
            how they affect the stop. Where a weight is zero, y may be NaN.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings = self._check_parameters()
        is_warm = self.warm_start and hasattr(self, "coef_")
        A, B = self._read(
            X, y, reset=True, keep_labels=is_warm, keep_sparse=not self.extended
        )
        settings = self._with_labels(settings, X)
        if is_warm:
            self._check_continues(self.coef_.shape, A, B, "warm_start=True")
        # A fit that stops by itself must see the path from its beginning.
        n_steps = settings.row_steps
        if self.warm_start and n_steps:
            settings = self._continued(settings)
        A, B, weights = hold_alike(A, B, sample_weight, X)
        self._basis = check_basis(settings.basis, A.shape[2])
        centre = bool(self.fit_intercept)
        n_counted = None if is_lazy(A) else n_steps
        with (
            positions_as_given(X=X, y=y),
            observe(self, n_counted, X, y, sample_weight) as observer,
        ):
            fit = fit_system(A, B, settings, weights, centre, ("X", "y"), observer)
            self._stream = stream_after(fit, settings.random_state)
            self._adopt(fit)
        if self.warm_start and not n_steps:
            warn(
                "warm_start has no effect: a fit that stops by itself always starts "
                "from the beginning. To continue from coef_, set solver='kaczmarz' "
                "and give max_iter, or call partial_fit."
            )
        self._warn_of_samples(len(A), sample_weight)
        return self

    @all_or_nothing
    @with_callbacks
    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Update the model with one batch of a stream, in constant memory.

        By default, the result is the same as that of `fit` on all the rows so far,
        whatever their order. With `bounds` it may stop at another step, since it cannot
        hold rows out. If you ask for row steps, each batch gets `max_iter` of them, or
        eight for each of its rows if that is not given. The batches should then come in
        random order.

        You cannot use a named `stopping` rule, `screening` or `extended`, because they
        need all the rows at once. `debias` works only with estimated levels and without
        row steps. To estimate the noise, the first batch needs enough rows by itself.

        Parameters
        ----------
        X : array-like of shape (n1, n2, n3) or (n1, n2 * n3)
            The inputs of the batch, which may be dense or sparse.
        y : array-like of shape (n1, n4, n3), (n1, n4 * n3) or (n1,)
            The outputs of the batch.
        sample_weight : array-like of shape (n1,), optional
            The weights of the samples, as in `fit`.

        Returns
        -------
        self
            The updated estimator.
        """
        settings = self._check_parameters()
        stream, before = getattr(self, "_stream", None), dict(vars(self))
        A, B = self._read(
            X,
            y,
            reset=stream is None,
            keep_labels=stream is not None,
            keep_sparse=not self.extended,
        )
        settings = self._with_labels(settings, X)
        if is_lazy(A) or is_lazy(B):
            raise ValueError(
                "partial_fit does not take Dask arrays. Pass them to fit, or compute "
                "each batch."
            )
        if isinstance(A, OperatorTensor):
            raise ValueError(
                "partial_fit needs the rows of X, but a linear operator gives only "
                "products. Pass it to fit, or pass a dense or sparse matrix."
            )
        basis = check_basis(settings.basis, A.shape[2])
        centre = bool(self.fit_intercept)
        if stream is not None:
            n2, n3 = self._X_layout["tensor_shape"]
            shape = n2, math.prod(self._y_layout["shape"]) // n3, n3
            self._check_continues(shape, A, B, "partial_fit")
            if not np.array_equal(basis, self._basis) or centre != bool(
                stream["means"]
            ):
                raise ValueError(
                    "basis and fit_intercept cannot change in the middle of a stream. "
                    "Set them back, or start again with fit or a clone."
                )
        weights = read_weights(sample_weight, X, len(A), may_be_zero=True)
        unit = stream["unit"] if stream else 1.0
        if weights is not None and not (weights / unit).any():
            if stream is None:  # It stays unfitted.
                self.__dict__ = before
            return self
        self._basis = basis
        B = without_unused(B, weights)
        with (
            positions_as_given(X=X, y=y),
            observe(self, settings.row_steps, X, y, sample_weight) as observer,
        ):
            fit, self._stream = add_batch(
                A, B, settings, weights, centre, stream, lambda: self.coef_, observer
            )
            if isinstance(fit, Fit):
                self._adopt(fit)
                return self
            self._exchange({"_unsolved": fit})
            is_watched = observer is not None or settings.verbose
            if stream is None or is_watched or may_overflow(fit.factor):
                self._solve_stream(observer)
        return self

    def _check_parameters(self) -> Settings:
        check_flag(self.fit_intercept, "fit_intercept")
        check_flag(self.warm_start, "warm_start")
        return check_settings(**{name: getattr(self, name) for name in PARAMETERS})

    def _with_labels(self, settings: Settings, X: Data) -> Settings:
        """Match labelled bounds to the channels, targets and slices of the data."""
        if settings.bounds is None or self.bounds is None:
            return settings
        sides = labelled_bounds(self.bounds, X, self._X_layout, self._y_layout)
        return replace(settings, bounds=check_sides(sides))

    def _continued(self, settings: Settings) -> Settings:
        """Return the settings with which row steps go on from the last fit, if any."""
        if not hasattr(self, "coef_"):
            return replace(settings, progress={})
        stream = self._stream
        if not isinstance(self.random_state, Integral):  # Each call draws a new seed.
            settings = replace(settings, random_state=stream["seed"])
        return replace(settings, init=self.coef_, progress=stream["progress"])

    def _check_continues(
        self, shape: tuple[int, ...], A: Tensor, B: Array, how: str
    ) -> None:
        needed = (A.shape[1], *B.shape[1:])
        if shape != needed:
            raise ValueError(
                f"{how} continues from coef_ of shape {shape}, but X of "
                f"shape {A.shape} and y of shape {B.shape} need shape {needed}. Pass "
                "data of the earlier shape, or call fit with warm_start=False."
            )

    def _exchange(self, state: dict[str, Any], expected: object = None) -> None:
        """Replace the results, unless the `expected` unsolved state has changed."""
        with _EXCHANGE:
            if expected is None or vars(self).get("_unsolved") is expected:
                self.__dict__.update(state)
                for name in {
                    *_RESULTS,
                    "_unsolved",
                    "inlier_mask_",
                    "outlier_mask_",
                } - set(state):
                    self.__dict__.pop(name, None)

    def _adopt(self, fit: Fit, expected: object = None) -> None:
        state = {name: getattr(fit, field) for name, field in _RESULTS.items()}
        if fit.inlier_mask is not None:
            state["inlier_mask_"] = fit.inlier_mask
        if fit.outlier_mask is not None:
            state["outlier_mask_"] = write_values(fit.outlier_mask, self._y_layout)
        self._exchange(state, expected)
        fit.warn()

    def _solve_stream(self, observer: Observer | None = None) -> dict[str, Any]:
        """Return all results of one moment, solving the stream first if need be."""
        with _EXCHANGE:
            state = dict(vars(self))
        if (unsolved := state.get("_unsolved")) is None:
            return state
        fit = solve_stream(unsolved, observer)
        self._adopt(fit, unsolved)
        return {name: getattr(fit, field) for name, field in _RESULTS.items()}

    def _model(self) -> tuple[Array, Array]:
        results = self._solve_stream()
        return results["coef_"], results["intercept_"]

    def __getattr__(self, name: str) -> Any:
        # A stream is solved only when its results are read, so small batches are cheap.
        if name in _RESULTS and name in (results := self._solve_stream()):
            return results[name]
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        pending = _RESULTS if "_unsolved" in vars(self) else ()
        return sorted({*super().__dir__(), *pending})

    def __getstate__(self) -> dict[str, Any]:
        self._solve_stream()  # A later release must find the answer, not work it out.
        return super().__getstate__()
