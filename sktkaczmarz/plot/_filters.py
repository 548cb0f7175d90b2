"""Filters against their lags."""

from collections.abc import Sequence
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._base import TensorRegressor, fitted_layouts
from .._common import Array, Transform
from .._convolution import ConvolutionRegressor, fitted_targets
from .._curves import CurveRegressor
from .._inputs import coef_axes
from ..metrics import basis_of
from ._style import (
    COLOURS,
    DASHES,
    Axes,
    add_legend,
    axes,
    fitted_regressor,
    prefer_ticks,
)

_MOST_LABELS = 12
_MARKERS = ".xs"  # With the colours and the dashes, enough for that many looks.


class FilterDisplay:
    """A plot of the filter from each channel to each target, against the lag.

    Parameters
    ----------
    coef : array-like of shape (channels, targets, lags)
        The ``coef_`` of a fitted estimator.
    lags : array-like of shape (lags,)
        The lag of each coefficient, such as the ``lags_`` of that estimator.
    channel_names, target_names : sequence, optional
        The names for the legend. There is no legend if there are more than twelve
        curves.
    coef_std : array-like of shape (channels, targets, lags), optional
        The standard errors ``coef_std_``. Each curve gets a band of 1.96 standard
        errors on both sides, which contains about 95% of the true values if the model
        and the prior suit the data.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds those axes.
    lines_ : list of matplotlib Line2D
        The curves, ordered by channel and then by target.
    bands_ : list of matplotlib PolyCollection
        The error bands of those curves, if there are any.

    Examples
    --------
    >>> from sktkaczmarz.plot import FilterDisplay
    >>> display = FilterDisplay([[[0, 1, 0.5]]], [-1, 0, 1], channel_names=["rain"])
    >>> display.plot().lines_[0].get_label()
    'rain'
    """

    def __init__(
        self,
        coef: ArrayLike,
        lags: ArrayLike,
        *,
        channel_names: Sequence[object] | Array | None = None,
        target_names: Sequence[object] | Array | None = None,
        coef_std: ArrayLike | None = None,
    ) -> None:
        self.coef = coef
        self.lags = lags
        self.channel_names = channel_names
        self.target_names = target_names
        self.coef_std = coef_std

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, ax: Axes | None = None
    ) -> Self:
        """Draw the filters of a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            Any fitted regressor of this library, or a pipeline or search that ends in
            one. The filter of a t-product wraps around, so the second half of it is
            drawn at negative lags. A `CurveRegressor` shows only its first stage.
        ax : matplotlib Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        FilterDisplay
            The display.
        """
        kinds = TensorRegressor, CurveRegressor, ConvolutionRegressor
        regressor = fitted_regressor(estimator, *kinds)
        if not isinstance(regressor, ConvolutionRegressor):
            n3 = regressor.coef_.shape[2]
            names = getattr(regressor, "feature_names_in_", None)
            channels, targets, _ = coef_axes(names, *fitted_layouts(regressor))
            lags = np.arange(n3)
            if Transform(n3, basis_of(regressor)).is_fft:
                lags -= (n3 - 1) // 2
            display = cls(
                regressor.coef_[..., lags],
                lags,
                channel_names=channels,
                target_names=targets,
            ).plot(ax)
            if isinstance(regressor, CurveRegressor):
                display.ax_.set_title("First stage, without the effects by position")
            return display
        return cls(
            regressor.coef_,
            regressor.lags_,
            channel_names=getattr(regressor, "feature_names_in_", None),
            target_names=fitted_targets(regressor),
            coef_std=getattr(regressor, "coef_std_", None),
        ).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the filters, with a colour for each channel and a dash for each target.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        self
            The display.
        """
        coef, lags = np.asarray(self.coef), np.asarray(self.lags)
        if coef.ndim != 3 or coef.shape[2:] != lags.shape:
            raise ValueError(
                "coef must have shape (channels, targets, lags) and lags shape "
                f"(lags,), got {coef.shape} and {lags.shape}."
            )
        if self.coef_std is not None and np.shape(self.coef_std) != coef.shape:
            raise ValueError(
                f"coef_std must have the shape {coef.shape} of coef, got "
                f"{np.shape(self.coef_std)}."
            )
        channels, targets = (
            [f"{letter}{i}" for i in range(n)] if names is None else names
            for names, letter, n in zip(
                (self.channel_names, self.target_names), "xy", coef.shape, strict=False
            )
        )
        self.ax_ = ax = axes(ax)
        self.figure_, self.lines_, self.bands_ = ax.figure, [], []
        for (c, channel), (j, target) in product(
            enumerate(channels), enumerate(targets)
        ):
            look = c // len(COLOURS) + j // len(DASHES)
            self.lines_ += ax.plot(
                lags,
                coef[c, j],
                DASHES[j % len(DASHES)],
                marker=_MARKERS[look % 3] if look or len(lags) <= 64 else None,
                markevery=-(-len(lags) // 64),
                color=COLOURS[c % len(COLOURS)],
                label=f"{channel} → {target}" if len(targets) > 1 else str(channel),
            )
            if self.coef_std is not None:
                half = 1.96 * np.asarray(self.coef_std)[c, j]
                style = {
                    "color": self.lines_[-1].get_color(),
                    "alpha": 0.2,
                    "linewidth": 0,
                }
                self.bands_.append(
                    ax.fill_between(lags, coef[c, j] - half, coef[c, j] + half, **style)
                )
        prefer_ticks(ax, integer=True)
        ax.set(xlabel="lag in samples", ylabel="coefficient")
        ax.grid(alpha=0.25)
        if len(self.lines_) <= _MOST_LABELS:
            add_legend(ax, self.lines_)
        return self
