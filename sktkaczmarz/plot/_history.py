"""Curves of errors over steps."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._base import TensorRegressor
from .._convolution import ConvolutionRegressor
from ..metrics import warn_of_transformed_truth
from ._style import (
    COLOURS,
    DASHES,
    Axes,
    axes,
    colours,
    fitted_regressor,
    is_seed,
    label_of,
    text_of,
)

_METRICS = ("true_error", "residual", "ls_error")
# A legend with more entries than this would hide curves, and stands beside the axes.
_MOST_INSIDE = 6


def _swept(table: pd.DataFrame) -> list[str]:
    """Return the parameters that tell a search's curves apart, most varied first."""
    others = {"candidate", "iteration", *_METRICS}
    counts = {
        name: table[name].nunique()
        for name in table
        if name not in others and not is_seed(name)
    }
    return sorted(
        (name for name in counts if counts[name] > 1), key=lambda n: -counts[n]
    )


def _trials(group: pd.DataFrame, metric: str) -> pd.Series:
    """Return the values of all trials by step.

    A search's fits may record other steps, or stop sooner. A fit that has stopped keeps
    its last value, so that the mean does not jump there.
    """
    if "candidate" not in group:
        return group.set_index("iteration")[metric]
    runs = group.pivot(index="iteration", columns="candidate", values=metric)
    return runs.interpolate("index").stack().droplevel("candidate")


def _styles(keys: list[tuple[Any, ...]]) -> list[tuple[Any, str]]:
    """Return a colour and a dash for each curve: one for each of two parameters."""
    levels = [list(dict.fromkeys(values)) for values in zip(*keys, strict=True)]
    if len(levels) == 2 and len(levels[1]) <= len(DASHES):
        palette = colours(len(levels[0]))
        return [
            (palette[levels[0].index(a)], DASHES[levels[1].index(b)]) for a, b in keys
        ]
    return list(zip(colours(len(keys)), cycle(DASHES)))


def _words(name: str, value: object, is_search: bool) -> str:
    if isinstance(value, str) and not is_search:
        return value
    return f"{name.rpartition('__')[2]} = {text_of(value)}"


class HistoryDisplay:
    """A plot of errors against the number of steps.

    If there are several trials, each curve is their mean, and a band spans their 10th
    to 90th percentile.

    Parameters
    ----------
    history : DataFrame
        The ``history_`` of a fitted estimator, or a table from
        :mod:`sktkaczmarz.experiments` or from
        :func:`~sktkaczmarz.model_selection.search_history`. Each candidate of a search
        gets a curve, and candidates that differ only in ``random_state`` count as
        trials of one curve.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds those axes.
    lines_ : list of matplotlib Line2D
        The curves of the errors, followed by those of any bounds.

    Examples
    --------
    >>> from sktkaczmarz.experiments import ill_conditioned
    >>> from sktkaczmarz.plot import HistoryDisplay
    >>> display = HistoryDisplay(ill_conditioned(n_trials=3)).plot(metrics="true_error")
    >>> [line.get_label() for line in display.lines_]
    ['TRK', 'SD-TRK']
    """

    def __init__(self, history: pd.DataFrame) -> None:
        self.history = history

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, ax: Axes | None = None, **options: Any
    ) -> Self:
        """Draw the history of a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor, or a pipeline or search that ends in one.
        ax : matplotlib Axes, optional
            The axes to draw on. By default, a new figure is made.
        **options
            Further arguments for :meth:`plot`.

        Returns
        -------
        HistoryDisplay
            The display.
        """
        kinds = TensorRegressor, ConvolutionRegressor
        history = fitted_regressor(estimator, *kinds).history_
        warn_of_transformed_truth(estimator)
        return cls(history).plot(ax=ax, **options)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        metrics: str | Sequence[str] | None = None,
        by: str | None = None,
        bounds: Mapping[str, Any] | None = None,
    ) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. By default, a new figure is made.
        metrics : str or sequence of str, optional
            The names of the columns to draw. By default, all the errors are drawn. For
            a search, the default is the true error if it is present, and otherwise the
            residual.
        by : str, optional
            The name of a column whose values each get their own curve. By default it is
            "method" or "delta" if there is such a column. For a search, the default is
            all its parameters.
        bounds : dict, optional
            Theoretical bounds to draw, as a mapping from labels to results of
            :mod:`sktkaczmarz.theory`. Those bound the squared error, so their square
            roots are drawn. A plain number is drawn as a horizontal line.

        Returns
        -------
        self
            The display.
        """
        table = (
            self.history if "iteration" in self.history else self.history.reset_index()
        )
        if table.empty:
            raise ValueError(
                "The history is empty. Fit with a history_step other than None."
            )
        metrics = [metrics] if isinstance(metrics, str) else metrics
        is_search, present = "candidate" in table, [m for m in _METRICS if m in table]
        metrics = metrics or (present[:1] if is_search else present)
        labels = [name for name in ("method", "delta") if name in table][:1]
        labels = [by] if by else _swept(table) if is_search else labels
        if absent := {"iteration", *metrics, *labels} - set(table):
            raise ValueError(
                f"The history has no column {sorted(absent)}, only {list(table)}. "
                "true_error needs coef_true, and ls_error needs track_ls_error=True."
            )
        is_own_figure = ax is None
        self.ax_ = ax = axes(ax)
        self.figure_, self.lines_ = ax.figure, []
        groups = list(table.groupby(labels, sort=False)) if labels else [((), table)]
        styles = _styles([key for key, _ in groups])
        for (key, group), (colour, dash) in zip(groups, styles, strict=True):
            names = [_words(*pair, is_search) for pair in zip(labels, key, strict=True)]
            for m, metric in enumerate(metrics):
                is_named = len(metrics) > 1 or not labels
                self._draw(
                    _trials(group, metric).groupby("iteration"),
                    ", ".join([*names, label_of(metric)] if is_named else names),
                    colour if len(groups) > 1 else COLOURS[m % len(COLOURS)],
                    DASHES[m % len(DASHES)] if len(metrics) > 1 else dash,
                )
        steps = np.unique(table["iteration"])
        for (label, bound), dash in zip((bounds or {}).items(), cycle(DASHES[::-1])):
            level = (
                np.sqrt(bound.curve(steps))
                if hasattr(bound, "curve")
                else np.full(len(steps), bound)
            )
            self.lines_ += ax.plot(steps, level, dash, color="black", label=label)
        ylabel = label_of(metrics[0]) if len(metrics) == 1 else "Frobenius norm"
        is_positive = (table[list(metrics)] > 0).any(axis=None)
        ax.set(xlabel="steps", ylabel=ylabel, yscale="log" if is_positive else "linear")
        ax.grid(alpha=0.25)
        if len(self.lines_) > _MOST_INSIDE:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
            if is_own_figure:
                ax.figure.set_figwidth(1.4 * ax.figure.get_figwidth())
        else:
            ax.legend()
        return self

    def _draw(self, values: Any, label: str, colour: Any, dash: str) -> None:
        mean = values.mean()
        self.lines_ += self.ax_.plot(mean.index, mean, dash, color=colour, label=label)
        if values.size().max() > 1:
            low, high = values.quantile(0.1), values.quantile(0.9)
            self.ax_.fill_between(
                mean.index, low, high, color=colour, alpha=0.2, linewidth=0
            )
