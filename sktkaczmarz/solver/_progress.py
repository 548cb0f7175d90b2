"""Who follows a fit: a progress bar, an observer that may end it, and a history."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from tqdm import tqdm

from .._common import Array, Transform, energy
from ._result import empty_history, history_table
from ._settings import Settings
from .systems import System


class Observer(Protocol):
    """Something outside the solver that follows a run, and may end it."""

    # Steps between two calls, or None for one call after each stage.
    interval: int | None

    def __call__(self, step: int, model: Callable[[], tuple[Array, Array]]) -> bool:
        """Return True to stop. `model` gives the present coefficients and intercept."""


def progress_bar(
    settings: Settings, method: str, total: int | None
) -> AbstractContextManager[tqdm | None]:
    """Return a context manager that gives a progress bar, or None if not verbose."""
    if not settings.verbose:
        return nullcontext()
    # Importing this warns in a notebook without widgets, so it waits for the first bar.
    from tqdm import auto

    return auto.tqdm(total=total, desc=method, unit=" steps", unit_scale=True)


def show(bar: tqdm | None, n_steps: int, residual: float) -> None:
    """Move the bar on, if there is one."""
    if bar is not None:
        bar.set_postfix(residual=f"{residual:.4g}", refresh=False)
        bar.update(n_steps)


class Log:
    """Follows one fit.

    `listener` takes the step and a function that gives x, and returns True to stop.
    `stride` is the history's, or None for no history. Errors are measured from the
    `references`, and residuals on the `recorded` rows if those are not the fitted ones.
    """

    def __init__(
        self,
        transform: Transform,
        bar: tqdm | None = None,
        listener: Callable[[int, Callable[[], Array]], bool] | None = None,
        stride: int | None = None,
        references: dict[str, Array] | None = None,
        recorded: System | None = None,
    ) -> None:
        self._parseval, self._bar, self._listener = transform.parseval, bar, listener
        self.stride, self._references = stride, references or {}
        self._recorded = recorded
        self.is_watched = bar is not None or listener is not None
        self.was_stopped = False
        self.n_iter = -1  # Of the steps that `step` has seen.
        self.n_shown = 0
        self._rows: list[tuple[Array, Array]] = []

    def advance(self) -> None:
        """Count one step or product."""
        self.n_shown += 1
        if self._bar is not None:
            self._bar.update()

    def report(self, residual: float, x: Callable[[], Array]) -> bool:
        """Show the present answer. Return True if a callback ends the fit."""
        show(self._bar, 0, residual)
        if self._listener is not None and not self.was_stopped:
            self.was_stopped = bool(self._listener(self.n_shown, x))
        return self.was_stopped

    def step(self, residual: float, x: Array) -> bool:
        """Record and show the next iterate of an iteration, the start included."""
        self.n_iter += 1
        if self.stride is not None and self.n_iter % self.stride == 0:
            self.record([self.n_iter], [residual], [x])
        if not self.n_iter:
            return False
        self.advance()
        return self.report(residual, lambda: x)

    def record(
        self,
        steps: Sequence[int] | Array,
        residuals: ArrayLike,
        iterates: Iterable[Array],
    ) -> None:
        """Add rows to the history. The iterates are read only if they are needed."""
        values = np.empty((len(steps), 1 + len(self._references)))
        values[:, 0] = residuals
        if self._references or self._recorded is not None:
            for row, x in zip(values, iterates, strict=True):
                squares = [energy(x - point) for point in self._references.values()]
                row[1:] = [np.sqrt(self._parseval @ part) for part in squares]
                if self._recorded is not None:
                    missed = self._recorded.squared_residual(x).sum(axis=1)
                    row[0] = np.sqrt(self._parseval @ missed)
        self._rows.append((np.asarray(steps), values))

    def history(self) -> pd.DataFrame:
        """Return the table."""
        if not self._rows:
            return empty_history()
        steps, values = map(np.concatenate, zip(*self._rows, strict=True))
        return history_table(steps, values, ["residual", *self._references])
