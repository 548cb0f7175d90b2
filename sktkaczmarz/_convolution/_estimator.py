"""The estimator for continuous recordings."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._common import (
    NO_WEIGHT,
    Array,
    Data,
    check_between,
    check_finite,
    check_flag,
    check_nonnegative,
    is_word,
    warn,
)
from .._inputs import track_features
from .._state import VersionedPickle, all_or_nothing
from ..solver import empty_history
from ._tracking import MOST_TRACKED_TAPS, StepLength, Tracker, new_tracker, track
from ._trials import Trial, Window, convolve
from .fitting import MOST_FITTED_TAPS, MOST_SMOOTH_TAPS, Filters, fit_filters
from .recordings import (
    Clock,
    TargetForm,
    check_not_swapped,
    check_size,
    check_width,
    follow_clock,
    read_clocks,
    read_lags,
    read_signals,
    read_targets,
    split_trials,
    write_signals,
    write_trials,
)


class ConvolutionRegressor(VersionedPickle, RegressorMixin, BaseEstimator):
    r"""Multichannel linear convolution over a window of lags, with no tuning.

    The estimator fits a filter from each input signal (channel) c to each output signal
    (target) j. With W for `coef_` and b for `intercept_`, the model is

    .. math::

        y_{t,j} \approx b_j + \sum_c \sum_l W_{c,j,l} \, X_{t-l,c}

    where l runs over `lags_`. Before and after a recording, X is taken to be at its
    mean. `fit` finds the filters that suit whole recordings, while `partial_fit`
    follows filters that drift over time, by steps of SD-TRK [1]_. Read more in the
    :doc:`guide </recordings>`.

    Parameters
    ----------
    lags : pair of int or of time spans, default=(0, 0)
        The first and the last lag of the window, both included. A negative lag looks
        ahead in time. If X has a time index, they may be time spans such as "2D". The
        number of channels times the number of lags may be up to 8,192 in `fit`, and up
        to 65,536 in `partial_fit`.
    alpha : float or "auto", default="auto"
        The strength of the penalty in `fit`. With "auto", the channels are
        standardised, and the strength for each target is chosen by cross-validation
        over five blocks of time.
    prior : {"auto", "smooth", "ridge"}, default="auto"
        The kind of filters that `fit` expects. "smooth" expects filters that are smooth
        and die away [2]_, and learns how smooth they are and which channels matter.
        "ridge" treats all coefficients alike, and with a number for `alpha` it equals
        scikit-learn's ``Ridge`` on the lagged inputs. "auto" means "smooth" if `alpha`
        is "auto" and channels times lags is at most 1,024, and "ridge" otherwise.
    fit_intercept : bool, default=True
        Whether to fit a constant term. If False, `intercept_` and `mean_` are zero.
    omega : float, default=0.5
        The relaxation, which multiplies each step of `partial_fit`. It must lie between
        0 and 2.
    lambda_scale : float, default=1.0
        The strength of the damping, which shortens the steps of `partial_fit`. At
        frequency k, the damping is ``lambda_floor + lambda_scale * e_k``. Here e_k is
        the mean squared norm of the blocks of X so far, under the unnormalised FFT.
    lambda_floor : float, default=0.0
        A constant that is added to that damping at every frequency.

    Attributes
    ----------
    coef_ : ndarray of shape (channels, targets, lags)
        The filters, in the units of the data.
    coef_std_ : ndarray of shape (channels, targets, lags)
        The standard errors of the filters, which are valid if the model and the prior
        suit the data. They are present only after `fit`.
    intercept_ : ndarray of shape (targets,)
        The constant term.
    lags_ : ndarray of shape (lags,)
        All the lags of the window, counted in samples.
    mean_ : ndarray of shape (channels,)
        The mean of X in training, over the samples whose weight is not zero.
    alpha_ : ndarray of shape (targets,)
        The penalty for each target, which is present only after `fit`. It is the
        variance of the noise, divided by the mean prior variance of the coefficients of
        the scaled channels. Under the smooth prior, it describes the smooth fit before
        any ridge is mixed in.
    scale_ : ndarray of shape (channels,)
        The numbers by which `fit` divided the channels. They are the standard
        deviations, or ones for ridge with a given `alpha`. They are present only after
        `fit`.
    history_ : DataFrame
        The errors during the last call to `partial_fit`. The column ``residual`` holds
        the norm of each block's residual before its step. The index, ``iteration``,
        counts the blocks of all calls.
    n_features_in_ : int
        The number of channels.
    feature_names_in_ : ndarray of str
        The names of the channels, if X had any.

    See Also
    --------
    TensorKaczmarzRegressor : Circular convolution, over many periodic samples.

    References
    ----------
    .. [1] N. Lee and J. Choi, "A Spectrally Damped Tensor Randomized Kaczmarz Method
       for Doubly Noisy Tensor Systems". Their notebooks are at
       https://github.com/nahniee/sd-trk-experiments.
    .. [2] T. Chen, H. Ohlsson and L. Ljung, "On the estimation of transfer functions,
       regularizations and Gaussian processes - Revisited", Automatica 48, 1525-1535,
       2012.

    Examples
    --------
    >>> import numpy as np
    >>> from sktkaczmarz import ConvolutionRegressor
    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> y = np.convolve(x, [0.5, 2, -1])[:1000]
    >>> ConvolutionRegressor(lags=(0, 2)).fit(x, y).coef_.round(2)
    array([[[ 0.5,  2. , -1. ]]])
    """

    n_features_in_: int
    _y_form: TargetForm
    _clock: tuple[Any, ...]
    _tracker: Tracker

    def __init__(
        self,
        lags: tuple[Any, Any] = (0, 0),
        *,
        alpha: float | str = "auto",
        prior: str = "auto",
        fit_intercept: bool = True,
        omega: float = 0.5,
        lambda_scale: float = 1.0,
        lambda_floor: float = 0.0,
    ) -> None:
        self.lags = lags
        self.alpha = alpha
        self.prior = prior
        self.fit_intercept = fit_intercept
        self.omega = omega
        self.lambda_scale = lambda_scale
        self.lambda_floor = lambda_floor

    @all_or_nothing
    def fit(self, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the filters to whole recordings.

        Parameters
        ----------
        X : array-like of shape (time, channels) or (time,), or a list of them
            The inputs, as an array, a memory-mapped file, a DataFrame or a Series. A
            list holds several recordings (trials), which may differ in length, and an
            array of shape (trials, time, channels) is read as such a list. A gap in the
            index also starts a new trial. An index of dates must have a regular step,
            but it may skip holidays or be rounded, as 30 Hz is to milliseconds.
        y : array-like of shape (time, targets) or (time,), or a list of them
            The outputs, in the same form as X.
        sample_weight : array-like of shape (time,), or a list of them, optional
            The weights of the samples of y. Where a weight is zero, y may be NaN.

        Returns
        -------
        self
            The fitted estimator.
        """
        alpha, _, centre = self._check_parameters()
        self._point_out_idle(
            ("omega", "lambda_scale", "lambda_floor"),
            "on fit, because only the steps of partial_fit use it. Set it with "
            "set_params after fit, and before you call partial_fit.",
        )
        signals = self._read(X, reset=True)
        trials, self._y_form = self._pair(X, signals, y, sample_weight, None)
        clock, breaks = read_clocks(X, y, signals, Clock())
        trials = [
            piece for t, at in zip(trials, breaks, strict=True) for piece in t.cut(at)
        ]
        window = Window(*read_lags(self.lags, clock.step))
        check_size(
            [trial.X for trial in trials], window, MOST_FITTED_TAPS, is_whole=True
        )
        check_not_swapped(*trials[0][:2], sum(map(len, signals)), window.length, True)
        is_small = window.length * self.n_features_in_ <= MOST_SMOOTH_TAPS
        is_smooth = self.prior == "smooth" or (
            self.prior == "auto" and alpha is None and is_small
        )
        filters, self.coef_std_, self.alpha_, self.scale_ = fit_filters(
            trials, window, alpha, is_smooth, centre
        )
        tracker = new_tracker(window, filters, trials)
        return self._adopt(filters, tracker, empty_history(), window, clock)

    @all_or_nothing
    def partial_fit(
        self, X: Data, y: Data, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Update the filters from the next stretch of one recording.

        The signal is cut into blocks with as many samples as there are lags, but at
        least 16, and each block gets one SD-TRK step. Samples that do not fill a block
        are kept for the next call. After `fit`, this method starts from the fitted
        filters, and takes X to continue the last trial.

        Parameters
        ----------
        X : array-like of shape (time, channels) or (time,)
            The next inputs, of any length.
        y : array-like of shape (time, targets) or (time,)
            The next outputs.
        sample_weight : array-like of shape (time,), optional
            The weights of the samples of y. Each residual is multiplied by its weight
            over the largest weight so far.

        Returns
        -------
        self
            The updated estimator.
        """
        _, settings, centre = self._check_parameters()
        if all(getattr(data, "shape", ())[:1] == (0,) for data in (X, y)):
            return self
        is_new = not hasattr(self, "coef_")
        signals = self._read(X, reset=is_new)
        if len(signals) > 1:
            raise ValueError(
                f"partial_fit follows one recording, but X is a list of {len(signals)} "
                "trials. Pass one stretch at a time, or call fit."
            )
        known = Clock() if is_new else Clock(*self._clock)
        clock = follow_clock(split_trials(X)[0][0], len(signals[0]), known)
        window = Window(*read_lags(self.lags, clock.step))
        form = None if is_new else self._y_form
        (stretch,), self._y_form = self._pair(X, signals, y, sample_weight, form)
        check_size(signals, window, MOST_TRACKED_TAPS, is_whole=False)
        if is_new:
            n2, n4 = stretch.X.shape[1], stretch.y.shape[1]
            filters = Filters(
                np.zeros((n2, n4, window.length)), np.zeros(n4), np.zeros(n2)
            )
            self._tracker = new_tracker(window, filters, [])
            check_not_swapped(*stretch[:2], len(stretch.X), window.length, False)
            self._point_out_idle(
                ("alpha", "prior"),
                "on partial_fit, whose steps have no penalty. Call fit to use it.",
            )
        elif window != self._window() or (self.mean_.any() and not centre):
            raise ValueError(
                "lags and fit_intercept cannot change in the middle of a recording. "
                "Set them back, or start again with fit or a clone."
            )
        else:
            filters = self._filters()
        for name in ("alpha_", "scale_", "coef_std_"):
            self.__dict__.pop(name, None)
        tracked = track(filters, self._tracker, stretch, window, settings, centre)
        return self._adopt(*tracked, window, clock)

    def predict(self, X: Data) -> Data:
        """Convolve X with the filters.

        X is taken to be a whole recording. To predict a stretch from the middle of one,
        include the neighbouring samples that the window of lags needs.

        Parameters
        ----------
        X : array-like of shape (time, channels) or (time,), or a list of them
            The inputs, of any length.

        Returns
        -------
        ndarray, Series or DataFrame, or a list of them
            The predictions, in the form that y had in `fit` and with the index of X.
        """
        pairs = zip(self._convolve(X, None)[1], split_trials(X)[0], strict=True)
        return write_trials(
            [write_signals(v, self._y_form, like) for v, like in pairs], X
        )

    def score(self, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> float:
        """Return R² over all trials together, averaged over the targets.

        Parameters
        ----------
        X, y, sample_weight : array-like, or lists of them
            The inputs, the true outputs and their weights, as in `fit`.

        Returns
        -------
        float
            The coefficient of determination.
        """
        signals, predicted = self._convolve(X, y)
        trials, _ = self._pair(X, signals, y, sample_weight, self._y_form)
        observed = np.concatenate([trial.targets_at(slice(None)) for trial in trials])
        weights = np.concatenate([trial.weights_at(slice(None)) for trial in trials])
        check_finite(observed, "y")
        if not weights.any():
            raise ValueError(NO_WEIGHT)
        return float(
            r2_score(
                observed,
                np.concatenate(predicted),
                sample_weight=weights / weights.max(),
            )
        )

    def _check_parameters(self) -> tuple[float | None, StepLength, bool]:
        alpha = None
        if not is_word(self.alpha, "auto"):
            alpha = check_nonnegative(self.alpha, "alpha, unless 'auto',")
        if not any(is_word(self.prior, word) for word in ("auto", "smooth", "ridge")):
            raise ValueError(
                f"prior must be 'auto', 'smooth' or 'ridge', got {self.prior!r}."
            )
        if self.prior == "smooth" and alpha == 0:
            raise ValueError(
                "alpha=0 switches the prior off. Raise it, or use prior='ridge'."
            )
        settings = StepLength(
            omega=check_between(self.omega, "omega", 0, 2),
            lambda_scale=check_nonnegative(self.lambda_scale, "lambda_scale"),
            lambda_floor=check_nonnegative(self.lambda_floor, "lambda_floor"),
        )
        return alpha, settings, check_flag(self.fit_intercept, "fit_intercept")

    def _point_out_idle(self, names: tuple[str, ...], reason: str) -> None:
        defaults = ConvolutionRegressor()
        for name in names:
            if getattr(self, name) != getattr(defaults, name):
                warn(f"{name} has no effect {reason}")

    def _read(self, X: Data, reset: bool) -> list[Array]:
        """Return each trial of X."""
        signals = []
        for number, trial in enumerate(split_trials(X)[0]):
            if reset and not number:
                signals.append(read_signals(trial, "X"))
                track_features(self, trial, {"shape": signals[0].shape[1:]}, reset=True)
            else:
                signals.append(
                    read_signals(trial, "X", vars(self).get("feature_names_in_"))
                )
            check_width(signals[-1], self.n_features_in_, "X", type(self).__name__)
        return signals

    def _pair(
        self,
        X: Data,
        signals: list[Array],
        y: Data,
        sample_weight: ArrayLike | None,
        form: TargetForm | None,
    ) -> tuple[list[Trial], TargetForm]:
        trials, form = read_targets(
            y, sample_weight, X, signals, form, type(self).__name__
        )
        return [Trial(*trial) for trial in trials], form

    def _convolve(self, X: Data, y: Data) -> tuple[list[Array], list[Array]]:
        """Return the trials and their predictions, which do not reach across gaps."""
        check_is_fitted(self, "coef_")
        signals, predictions = self._read(X, reset=False), []
        breaks = read_clocks(X, y, signals, Clock(*self._clock))[1]
        for signal, at in zip(signals, breaks, strict=True):
            parts = [
                convolve(x, *self._filters(), self._window())
                for x in np.split(signal, at)
            ]
            predictions.append(np.concatenate(parts) if len(at) else parts[0])
        return signals, predictions

    def _filters(self) -> Filters:
        return Filters(self.coef_, self.intercept_, self.mean_)

    def _window(self) -> Window:
        return Window(int(self.lags_[0]), int(self.lags_[-1]))

    def _adopt(
        self,
        filters: Filters,
        tracker: Tracker,
        history: pd.DataFrame,
        window: Window,
        clock: Clock,
    ) -> Self:
        self.coef_, self.intercept_, self.mean_ = filters
        self.lags_: Array = np.arange(window.first, window.last + 1)
        self.history_, self._tracker, self._clock = history, tracker, tuple(clock)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def fitted_targets(regressor: ConvolutionRegressor) -> Array | None:
    """Return the names of the targets in the fit, if they had any."""
    return regressor._y_form["names"]
