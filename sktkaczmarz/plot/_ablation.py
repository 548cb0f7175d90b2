"""A heat map of a score over two parameters."""

from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ._style import axes, label_of


class AblationDisplay:
    """A score over two parameters, with the best cell outlined and darker better.

    Parameters
    ----------
    table : DataFrame
        One value for each pair, with a parameter on each axis, as from ``pivot_table``.
    label : str, default="error"
        What the values are.
    lower_is_better : bool, default=True
        Which end is best.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    im_ : matplotlib AxesImage
        The heat map.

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
        self, table: pd.DataFrame, *, label: str = "error", lower_is_better: bool = True
    ) -> None:
        self.table = table
        self.label = label
        self.lower_is_better = lower_is_better

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        x: str = "lambda_scale",
        y: str = "omega",
        score: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the mean test scores of a fitted ``GridSearchCV``.

        Each cell shows the best score over any other parameters of the search.

        Parameters
        ----------
        estimator : GridSearchCV
            A fitted search.
        x, y : str, default="lambda_scale", "omega"
            Parameters for the axes. A pipeline's prefix may be left out.
        score : str, optional
            A scorer's name, by default the one used to refit, or else the first.
            Scores named ``neg_*`` are drawn as positive errors.
        ax : matplotlib Axes, optional
            Where to draw.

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
        runs = pd.DataFrame(
            {name: _parameter(results["params"], name) for name in (y, x)}
        )
        table = runs.assign(score=results[f"mean_test_{score}"]).pivot_table(
            "score", y, x, "max", dropna=False, observed=False
        )
        name = estimator.scoring if isinstance(estimator.scoring, str) else score
        is_error = name.startswith("neg_")
        label = label_of(name.removeprefix("neg_"))
        return cls(
            -table if is_error else table, label=label, lower_is_better=is_error
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the heat map.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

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
        self.ax_ = ax = axes(ax)
        self.figure_ = ax.figure
        is_wide = np.nanmax(values) > 5 * np.nanmin(values) > 0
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
        best = (np.nanargmin if self.lower_is_better else np.nanargmax)(values)
        row, column = np.unravel_index(best, values.shape)
        corners = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) * 0.47
        ax.plot(column + corners[0], row + corners[1], color="white", linewidth=2)
        for axis, index in (
            (ax.xaxis, self.table.columns),
            (ax.yaxis, self.table.index),
        ):
            axis.set_ticks(range(len(index)), [_tick(value) for value in index])
            axis.set_label_text(index.name)
        bar = self.figure_.colorbar(self.im_, ax=ax, label=self.label, format="%.3g")
        if is_wide:
            bar.set_ticks(np.geomspace(np.nanmin(values), np.nanmax(values), 5))
            bar.minorticks_off()
        return self


def _tick(value: Any) -> str:
    return f"{value:g}" if isinstance(value, Real) else str(value)


def _parameter(candidates: list[dict[str, Any]], name: str) -> pd.Categorical:
    """Return one parameter of each candidate, with numbers in order and words last."""
    keys = {key for candidate in candidates for key in candidate}
    matches = [key for key in keys if key == name or key.endswith(f"__{name}")]
    if len(matches) != 1:
        raise ValueError(
            f"{name!r} does not name one parameter of the search, which has "
            f"{sorted(keys)}. Choose the axes with x and y."
        )
    values = [candidate.get(matches[0], "default") for candidate in candidates]
    values = [value if isinstance(value, Real) else str(value) for value in values]
    return pd.Categorical(
        values, sorted(set(values), key=lambda v: (isinstance(v, str), v))
    )
