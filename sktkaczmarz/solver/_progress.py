"""Who follows a fit: a progress bar, and an observer that may end it."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Protocol

from tqdm.auto import tqdm

from .._common import Array
from ._settings import Settings


class Observer(Protocol):
    """Something outside the solver that follows a run, and may end it."""

    # Steps between two calls, or None for one call after each stage.
    interval: int | None

    def __call__(self, step: int, model: Callable[[], tuple[Array, Array]]) -> bool:
        """Return True to stop. `model` gives the present coefficients and intercept."""


def progress_bar(settings: Settings, method: str, total: int | None) -> Any:
    """Return a context manager that gives a progress bar, or None if not verbose."""
    if not settings.verbose:
        return nullcontext()
    return tqdm(total=total, desc=method, unit=" steps", unit_scale=True)


def show(bar: Any, n_steps: int, residual: float) -> None:
    """Move the bar on, if there is one."""
    if bar is not None:
        bar.set_postfix(residual=f"{residual:.4g}", refresh=False)
        bar.update(n_steps)
