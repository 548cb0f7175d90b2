"""Who follows a fit: the history, a progress bar, and callbacks that may end it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common import Array, Transform, energy
from ._compile import clock
from .systems import System, squares_by_target

# Takes the number of steps and a function that gives x. Returns True to end the fit.
Listener = Callable[[int, Callable[[], Array]], bool]


class Observer(Protocol):
    """Something outside the solver that follows a run, and may end it."""

    # Steps between two calls, or None for one call after each stage.
    interval: int | None

    def __call__(self, step: int, model: Callable[[], tuple[Array, Array]]) -> bool:
        """Return True to stop. `model` gives the present coefficients and intercept."""


class Stopwatch:
    """Times the fits in its context, without their compiling and their recording.

    Their histories gain the column "seconds".
    """

    def __init__(self) -> None:
        self._start = clock()

    def __enter__(self) -> Self:
        self._token = _STOPWATCH.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        _STOPWATCH.reset(self._token)

    def read(self) -> float:
        """Return the seconds so far."""
        return clock() - self._start

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out the time within this context."""
        seconds = self.read()
        yield
        self._start = clock() - seconds


_STOPWATCH: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


def not_timed() -> AbstractContextManager[None]:
    """Return a context for work that serves only the history."""
    stopwatch = _STOPWATCH.get()
    return stopwatch.paused() if stopwatch else nullcontext()


class Recorder:
    """Follows one run of any engine. Given only a transform, it just counts the steps.

    history_step  The steps between two rows of the history, "auto", or None for none.
    references    The x from which each error in the history is measured, by its name.
    recorded      The rows of the history's residuals, if the fit leaves some out.
    listener      Is shown x, every `interval` steps or else after each stage.
    label         The name of a progress bar, which counts up to `total`.

    x is always (frequencies, n2, n4). As a context manager, it closes the bar.
    """

    def __init__(
        self,
        transform: Transform,
        *,
        history_step: int | str | None = None,
        references: dict[str, Array] | None = None,
        recorded: Any = None,
        listener: Listener | None = None,
        interval: int | None = None,
        label: str | None = None,
        total: int | None = None,
    ) -> None:
        self.history_step, self.references = history_step, references or {}
        self.recorded, self.interval = recorded, interval
        self._parseval, self._listener = transform.parseval, listener
        self._label, self._total = label, total
        self._bar: Any = None
        self._rows: list[tuple[Array, Array]] = []
        self._stopwatch, self._stamps = _STOPWATCH.get(), list[tuple[int, float]]()
        self.n_shown = 0
        self.n_iter = -1  # Of the iterates that `step` has seen, the start being 0.
        self.is_watched = label is not None or listener is not None
        self.is_timed, self.was_stopped = self._stopwatch is not None, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def stride(self) -> int | None:
        """Return the steps on all rows between two rows of the history."""
        return 1 if isinstance(self.history_step, str) else self.history_step

    def advance(self, n_steps: int = 1, residual: float | None = None) -> None:
        """Count steps or products, and show them on the progress bar."""
        self.n_shown += n_steps
        if self._label is None:
            return
        if self._bar is None:
            from tqdm.auto import tqdm  # This warns in a notebook without widgets.

            self._bar = tqdm(
                total=self._total, desc=self._label, unit=" steps", unit_scale=True
            )
        if residual is not None:
            self._bar.set_postfix(residual=f"{residual:.4g}", refresh=False)
        self._bar.update(n_steps)

    def stamp(self, step: int) -> None:
        """Note the time at which this step was reached, if the fit is timed."""
        if self._stopwatch is not None:
            self._stamps.append((step, self._stopwatch.read()))

    def tell(self, x: Callable[[], Array]) -> bool:
        """Show x to the callbacks, and tell whether one of them wants to stop."""
        return self._listener is not None and bool(self._listener(self.n_shown, x))

    def report(self, x: Callable[[], Array]) -> bool:
        """Do the same during a run, which must end if the result is True."""
        self.was_stopped = self.was_stopped or self.tell(x)
        return self.was_stopped

    def step(self, residual: float, x: Array) -> bool:
        """Record and report the next iterate of steps on all rows, from the start."""
        self.n_iter += 1
        self.stamp(self.n_iter)
        if self.stride is not None and self.n_iter % self.stride == 0:
            with not_timed():
                self.record([self.n_iter], [residual], [x])
        if not self.n_iter:
            return False
        self.advance(1, residual)
        return self.report(lambda: x)

    def finish(self, system: System, x: Array) -> int:
        """Record the answer of those steps as the last row, and return their number."""
        if self.stride is not None:
            with not_timed():
                residual = np.sqrt(squares_by_target(system, x).sum())
                self.record([self.n_iter], [residual], [x])
        return self.n_iter

    def record(
        self,
        steps: Sequence[int] | Array,
        residuals: ArrayLike,
        iterates: Iterable[Array],
    ) -> None:
        """Add rows to the history. The iterates are read only if they are needed."""
        values = np.empty((len(steps), 1 + len(self.references)))
        values[:, 0] = residuals
        if self.references or self.recorded is not None:
            for row, x in zip(values, iterates, strict=True):
                squares = [energy(x - point) for point in self.references.values()]
                row[1:] = [np.sqrt(self._parseval @ part) for part in squares]
                if self.recorded is not None:
                    row[0] = np.sqrt(squares_by_target(self.recorded, x).sum())
        self.add_rows(np.asarray(steps), values)

    def add_rows(self, steps: Array, values: Array) -> None:
        """Add rows that hold the residual, and the distance from each reference."""
        self._rows.append((steps, values))

    def history(self, residual_unit: float = 1.0, unseen: float = 0.0) -> pd.DataFrame:
        """Return the table, with the residuals times their unit.

        `unseen` is the true error in channels that the engine was not given.
        """
        if not self._rows:
            return empty_history()
        steps, values = map(np.concatenate, zip(*self._rows, strict=True))
        names = ["residual", *self.references]
        values[:, 0] *= residual_unit
        if unseen and "true_error" in names:
            column = names.index("true_error")
            values[:, column] = np.hypot(values[:, column], unseen)
        if self._stopwatch is not None:
            # Steps in closed form have no stamps, since all are found at once.
            stamps = np.transpose(self._stamps or [(0, self._stopwatch.read())])
            values = np.column_stack([values, np.interp(steps, *stamps)])
            names.append("seconds")
        return history_table(steps, values, names)


@cache
def _columns(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)  # Making it takes longer than the rest of a small table.


def history_table(steps: Array, values: Array, names: Sequence[str]) -> pd.DataFrame:
    """Return the history, given its values (steps, names). A step's last row counts."""
    is_last = np.append(steps[1:] != steps[:-1], True)[: len(steps)]
    index = pd.Index(steps[is_last], name="iteration")
    return pd.DataFrame(
        values[is_last], index, _columns(tuple(names)).copy(), copy=False
    )


def empty_history() -> pd.DataFrame:
    """Return the history of a fit that recorded nothing."""
    return history_table(np.empty(0, np.int64), np.empty((0, 1)), ["residual"])
