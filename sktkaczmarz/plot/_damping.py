"""The damping at each frequency."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._base import TensorRegressor
from ._style import COLOURS, Axes, axes, fitted_regressor, prefer_log, prefer_ticks


class DampingDisplay:
    """A plot of the damping at each frequency.

    Parameters
    ----------
    damping : array-like of shape (n3,)
        The ``damping_`` of a fitted estimator.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds those axes.
    line_ : matplotlib Line2D
        The curve.

    Examples
    --------
    >>> from sktkaczmarz.plot import DampingDisplay
    >>> DampingDisplay([40.0, 3.0, 1.0, 3.0]).plot().ax_.get_yscale()
    'log'
    """

    def __init__(self, damping: ArrayLike) -> None:
        self.damping = damping

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, ax: Axes | None = None
    ) -> Self:
        """Draw the damping of a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor, or a pipeline or search that ends in one.
        ax : matplotlib Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        DampingDisplay
            The display.
        """
        return cls(fitted_regressor(estimator, TensorRegressor).damping_).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the damping, on a logarithmic axis if it spans a wide range.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        self
            The display.
        """
        values = np.asarray(self.damping, float)
        self.ax_ = ax = axes(ax)
        self.figure_ = ax.figure
        (self.line_,) = ax.plot(
            values, "o-" if len(values) <= 48 else "-", color=COLOURS[0]
        )
        prefer_ticks(ax, integer=True)
        if values.max() > 10 * values.min() > 0:
            prefer_log(ax, "y")
        elif ax.get_yscale() == "linear":
            ax.set_ylim(0, 1.1 * values.max() or 1)
        ax.set(xlabel="frequency k", ylabel=r"damping $\lambda_k$")
        ax.grid(alpha=0.25)
        return self
