"""The one loop that drives every kind of fit."""

from collections.abc import Callable
from typing import Any, Protocol

from tqdm.auto import tqdm

from ..algebra._checks import Array
from ._history import History
from ._steppers import Stepper
from ._stopping import Rule


class Observer(Protocol):
    """Something outside the solver that follows a run, and may end it."""

    # Steps between two calls, or None for one call after each stage.
    interval: int | None

    def __call__(self, step: int, model: Callable[[], tuple[Array, Array]]) -> bool:
        """Return True to stop. `model` gives the present coefficients and intercept."""


class Run:
    """The step count, record and display that the phases of one fit share."""

    def __init__(
        self,
        history: History,
        limit: int,
        bar: Any = None,
        observer: Observer | None = None,
    ) -> None:
        self.history, self.limit = history, limit
        self._bar, self._observer = bar, observer
        self.step = 0
        self.was_stopped = False

    def drive(self, stepper: Stepper, rule: Rule) -> None:
        """Take stages of steps until the rule, the limit or the observer ends them."""
        while True:
            self.history.note(self.step, stepper)
            if (
                rule.is_met(stepper, self.step)
                or self.step >= self.limit
                or self.was_stopped
            ):
                return
            end = self.step + stepper.begin_stage(self.step, self.limit - self.step)
            while self.step < end and not self.was_stopped:
                self._block(stepper, end)
            stepper.end_stage()
            if self._observer is not None and self._observer.interval is None:
                self._report(self._observer, stepper)

    def _block(self, stepper: Stepper, end: int) -> None:
        observer = self._observer
        interval = observer.interval if observer is not None else None
        n_steps = int(
            min(end - self.step, stepper.room(), self.history.room(self.step))
        )
        if interval:
            n_steps = min(n_steps, interval - self.step % interval)
        stepper.advance(n_steps, *self.history.reserve(self.step, n_steps))
        self.step += n_steps
        if self._bar is not None:
            self._bar.set_postfix(residual=f"{stepper.residual:.4g}", refresh=False)
            self._bar.update(n_steps)
        if (
            observer is not None
            and interval
            and (self.step % interval == 0 or self.step == self.limit)
        ):
            self._report(observer, stepper)

    def _report(self, observer: Observer, stepper: Stepper) -> None:
        self.was_stopped = observer(
            self.step, lambda: stepper.system.model(stepper.current())
        )


def progress_bar(total: int | None) -> Any:
    """Return a progress bar, to be used as a context manager."""
    return tqdm(total=total, desc="SD-TRK", unit=" steps", unit_scale=True)
