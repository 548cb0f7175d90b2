"""A score over one or two parameters of a search."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._common import Array
from ..model_selection import parameter_label
from ._style import COLOURS, Axes, axes, is_seed, label_of, text_of


class AblationDisplay:
    """A heat map of a score over two parameters, or a curve over one.

    The best value is outlined. In the heat map, darker cells are better.

    Parameters
    ----------
    table : DataFrame or Series
        The values to draw. A DataFrame has one parameter on each axis, as the result of
        ``pivot_table`` does. A Series is indexed by a single parameter.
    label : str, default="error"
        The name of the values, for the colour bar or the vertical axis.
    lower_is_better : bool, default=True
        Whether the best value is the lowest one.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds those axes.
    im_ : matplotlib AxesImage or None
        The heat map, if there are two parameters.
    line_ : matplotlib Line2D or None
        The curve, if there is one parameter.

    Examples
    --------
    >>> from sktkaczmarz.experiments import damping_ablation
    >>> from sktkaczmarz.plot import AblationDisplay
    >>> runs = damping_ablation(n_trials=1)
    >>> table = runs.pivot_table("true_error", "omega", "lambda_scale")
    >>> AblationDisplay(table, label="true error").plot().ax_.get_xlabel()
    'lambda_scale'
    """

    def __init__(
        self,
        table: pd.DataFrame | pd.Series,
        *,
        label: str = "error",
        lower_is_better: bool = True,
    ) -> None:
        self.table = table
        self.label = label
        self.lower_is_better = lower_is_better

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        x: str | None = None,
        y: str | None = None,
        score: str | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw the mean test scores of a fitted ``GridSearchCV``.

        The scores are averaged over ``random_state`` if that is in the grid. If the
        search has parameters that are on neither axis, each cell shows the best score
        over those.

        Parameters
        ----------
        estimator : GridSearchCV
            A fitted search.
        x, y : str, optional
            The names of the parameters for the two axes. You may leave out the prefix
            of a pipeline step. By default they are "lambda_scale" and "omega" if the
            search has those, and otherwise the one or two parameters that it varies.
        score : str, optional
            The name of the scorer to draw. By default it is the one used to refit, or
            else the first. Scores named ``neg_*`` are drawn as positive errors.
        ax : matplotlib Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        AblationDisplay
            The display.
        """
        if not hasattr(estimator, "cv_results_"):
            check_is_fitted(estimator)
            raise ValueError(
                "estimator must be a fitted GridSearchCV, got "
                f"{type(estimator).__name__}."
            )
        results = estimator.cv_results_
        scores = [
            key.removeprefix("mean_test_")
            for key in results
            if key.startswith("mean_test_")
        ]
        score = score or (estimator.refit if estimator.refit in scores else scores[0])
        if score not in scores:
            raise ValueError(f"score must be one of {scores}, got {score!r}.")
        table = _best_scores(results["params"], results[f"mean_test_{score}"], x, y)
        name = estimator.scoring if isinstance(estimator.scoring, str) else score
        is_error = name.startswith("neg_")
        label = label_of(name.removeprefix("neg_"))
        return cls(
            -table if is_error else table, label=label, lower_is_better=is_error
        ).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the heat map or the curve.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        self
            The display.
        """
        values = self.table.to_numpy(float)
        if np.isnan(values).all():
            raise ValueError(
                "Every score is NaN. Search with error_score='raise' to see why."
            )
        self.ax_ = axes(ax)
        self.figure_ = self.ax_.figure
        self.im_: Any = None
        self.line_: Any = None
        is_wide = bool(np.nanmax(values) > 5 * np.nanmin(values) > 0)
        best = int((np.nanargmin if self.lower_is_better else np.nanargmax)(values))
        draw = self._draw_curve if values.ndim == 1 else self._draw_map
        draw(self.ax_, values, best, is_wide)
        return self

    def _draw_curve(self, ax: Axes, values: Array, best: int, is_wide: bool) -> None:
        (self.line_,) = ax.plot(values, "o-", color=COLOURS[0])
        ax.plot(
            best, values[best], "o", color=COLOURS[1], markersize=14, fillstyle="none"
        )
        _label_axis(ax.xaxis, self.table.index)
        ax.set(ylabel=self.label, yscale="log" if is_wide else "linear")
        ax.grid(alpha=0.25)

    def _draw_map(self, ax: Axes, values: Array, best: int, is_wide: bool) -> None:
        self.im_ = ax.imshow(
            values,
            cmap="cividis" if self.lower_is_better else "cividis_r",
            norm="log" if is_wide else "linear",
            origin="lower",
            aspect="auto",
        )
        for (row, column), value in np.ndenumerate(values):
            is_dark = np.isfinite(value) and sum(self.im_.to_rgba(value)[:3]) < 1.5
            ax.text(
                column,
                row,
                f"{value:.3g}",
                ha="center",
                va="center",
                color="white" if is_dark else "black",
            )
        row, column = np.unravel_index(best, values.shape)
        corners = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) * 0.47
        ax.plot(column + corners[0], row + corners[1], color="white", linewidth=2)
        _label_axis(ax.xaxis, self.table.columns)
        _label_axis(ax.yaxis, self.table.index)
        bar = self.figure_.colorbar(self.im_, ax=ax, label=self.label, format="%.3g")
        if is_wide:
            bar.set_ticks(np.geomspace(np.nanmin(values), np.nanmax(values), 5))
            bar.minorticks_off()


def _label_axis(axis: Any, index: pd.Index) -> None:
    axis.set_ticks(range(len(index)), [text_of(value) for value in index])
    axis.set_label_text(index.name)


def _parameter(candidates: list[dict[str, object]], key: str) -> pd.Categorical:
    """Return one parameter of each candidate, with numbers in order and words last."""
    values = [parameter_label(c.get(key, "default")) for c in candidates]
    return pd.Categorical(
        values, sorted(set(values), key=lambda v: (isinstance(v, str), v))
    )


def _matches(keys: Iterable[str], name: str) -> list[str]:
    return [key for key in keys if key == name or key.endswith(f"__{name}")]


def _axes_of(runs: pd.DataFrame, x: str | None, y: str | None) -> dict[str, str]:
    """Return the parameter of the x axis and of any y axis, each with its label."""
    chosen = {}
    for axis, name in (("x", x), ("y", y)):
        if name is not None and len(found := _matches(runs, name)) != 1:
            raise ValueError(
                f"{name!r} does not name one parameter of the search, which has "
                f"{sorted(runs)}. Choose the axes with x and y."
            )
        if name is not None:
            chosen[axis] = found[0], name
    for axis, name in (("x", "lambda_scale"), ("y", "omega")):
        found = _matches(set(runs) - {key for key, _ in chosen.values()}, name)
        if axis not in chosen and len(found) == 1:
            chosen[axis] = found[0], name
    taken = {key for key, _ in chosen.values()}
    left = [key for key in runs if key not in taken and runs[key].nunique() > 1]
    left = [key for key in left if not is_seed(key)] or ([] if chosen else left)
    free = [axis for axis in "xy" if axis not in chosen]
    if free and (len(left) > len(free) or not (left or chosen)):
        raise ValueError(
            f"The search varies {len(left) + len(chosen)} of its parameters "
            f"{sorted(runs)}, and the display draws one or two. Choose the axes with x "
            "and y."
        )
    for axis, key in zip(free, left, strict=False):
        chosen[axis] = key, key
    return dict(chosen[axis] for axis in sorted(chosen))


def _best_scores(
    candidates: list[dict[str, object]], scores: Array, x: str | None, y: str | None
) -> pd.DataFrame | pd.Series:
    """Return the mean over seeds, at its best over the parameters not on an axis."""
    keys = dict.fromkeys(key for candidate in candidates for key in candidate)
    runs = pd.DataFrame({key: _parameter(candidates, key) for key in keys})
    labels = _axes_of(runs, x, y)
    settings = [runs[key] for key in runs if key in labels or not is_seed(key)]
    means = pd.Series(scores).groupby(settings, observed=True).mean()
    best = means.groupby(list(labels), observed=False).max()
    best = best.rename_axis(list(labels.values()))
    return best if len(labels) == 1 else best.unstack(0)
