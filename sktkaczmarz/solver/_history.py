"""The per-iteration record. It watches a run and never influences it."""

from functools import cache, cached_property

import numpy as np
import pandas as pd

from ..algebra._checks import Array, as_tensor, check_allocation
from ._dispatch import NO_MARKS, step_cost
from ._factor import Factor
from ._settings import Settings
from ._system import System

# "auto" may always spend this many multiply-adds, and beyond it a third of the fit's.
_FREE_WORK = 12_000_000
_DENSE_RECORDS = 4096
_BUFFER_NUMBERS = 2**16


def as_iterate(value: object, name: str, system: System) -> Array:
    """Check coefficients given by the caller, and return them as a new iterate."""
    transform = system.planes.transform
    coef = as_tensor(value, name, (system.n2, system.n4, transform.n3))  # type: ignore[arg-type]
    if np.iscomplexobj(coef) and not transform.is_complex:
        raise ValueError(f"{name} is complex but the data is real. Pass {name}.real.")
    return system.planes.split(coef.swapaxes(0, 1), system.zeros(system.n4))


@cache
def _empty_frame() -> pd.DataFrame:
    return pd.DataFrame(
        {"residual": np.empty(0)}, pd.Index([], np.int64, name="iteration")
    )


class History:
    """Records nothing."""

    def __init__(self, system: System) -> None:
        self._no_snapshots = np.empty((0, system.n4, system.planes.count, system.n2))

    def room(self, step: int) -> float:
        """Return the most steps that the next block may take."""
        return np.inf

    def reserve(self, step: int, n_steps: int) -> tuple[Array, Array]:
        """Return which of the next steps to record, and where to copy their iterates."""
        return NO_MARKS, self._no_snapshots

    def note(self, step: int, x: Array, residual: float | None, source: System) -> None:
        """Offer the iterate at a checkpoint, with its residual on `source` if known."""

    def finish(self, step: int, x: Array) -> pd.DataFrame:
        """Record the answer and return the table."""
        return _empty_frame().copy()


class Recorder(History):
    """Measures snapshots in batches, so that each costs a share of a matrix product."""

    def __init__(
        self,
        system: System,
        settings: Settings,
        reference: System,
        checkpoints_only: bool = False,
    ) -> None:
        super().__init__(system)
        self._system = system
        self._references: dict[str, Array] = {}
        if settings.coef_true is not None:
            self._references["true_error"] = as_iterate(
                settings.coef_true, "coef_true", system
            )
        self._is_auto = settings.history_step == "auto"
        self._thins = self._is_auto and (
            settings.max_iter is None or settings.stopping != "auto"
        )
        size = system.n4 * system.planes.count * system.n2
        self._stride = (
            2**62 if checkpoints_only else self._choose_stride(settings, size)
        )
        if settings.track_ls_error:
            self._references["ls_error"] = system.planes.from_coef(
                reference.least_squares()
            )
        self._buffer = np.empty(
            (max(1, _BUFFER_NUMBERS // size), *self._no_snapshots.shape[1:])
        )
        self._waiting: list[Array] = []
        self._n_waiting = self._n_measured = 0
        self._steps: list[Array] = []
        self._values: list[Array] = []

    def _choose_stride(self, settings: Settings, size: int) -> int:
        system, n_steps = self._system, settings.max_iter
        if not self._is_auto:
            check_allocation(
                32 * (n_steps or 0) / settings.history_step,
                f"The history of max_iter={n_steps} steps with "
                f"history_step={settings.history_step}",
                "Raise history_step, or set it to 'auto' or None.",
            )
            return settings.history_step
        record_cost = size * (system.n_rows / 4 + 4)
        n_steps = _DENSE_RECORDS if self._thins else n_steps
        fit_cost = n_steps * step_cost(system.planes, system.n2, system.n4)
        n_records = min(
            max(_FREE_WORK, fit_cost / 3) / record_cost, 1.25 * _DENSE_RECORDS
        )
        return int(np.ceil(n_steps / n_records))

    def _stride_at(self, step: int) -> int:
        """Double the stride as a run of unknown length doubles."""
        if not self._thins:
            return self._stride
        return self._stride << (step // (self._stride * _DENSE_RECORDS)).bit_length()

    def room(self, step: int) -> float:
        if self._n_waiting == len(self._buffer):
            self._flush()
        stride = self._stride_at(step)
        room = (len(self._buffer) - self._n_waiting) * stride
        span = stride * _DENSE_RECORDS
        return min(room, span - step % span)

    def reserve(self, step: int, n_steps: int) -> tuple[Array, Array]:
        stride = self._stride_at(step)
        first = stride - 1 - step % stride
        if first >= n_steps:
            return super().reserve(step, n_steps)
        marks = np.arange(first, n_steps, stride)
        self._waiting.append(step + 1 + marks)
        self._n_waiting += len(marks)
        return marks, self._buffer[self._n_waiting - len(marks) : self._n_waiting]

    def note(self, step: int, x: Array, residual: float | None, source: System) -> None:
        residual = residual if source is self._system else None
        is_free_extra = self._is_auto and residual is not None and self._stride > 1
        if step == 0 and not x.any():
            residual = np.sqrt(self._system.target_energy)
        if step == 0 or is_free_extra:
            self._flush()
            self._measure(np.array([step]), x[None], residual)

    def finish(self, step: int, x: Array) -> pd.DataFrame:
        self._flush()
        self._measure(np.array([step]), x[None], None)
        steps, values = np.concatenate(self._steps), np.concatenate(self._values)
        is_latest = np.append(steps[1:] != steps[:-1], True)
        index = pd.Index(steps[is_latest], name="iteration")
        return pd.DataFrame(values[is_latest], index, ["residual", *self._references])

    def _flush(self) -> None:
        if self._waiting:
            self._measure(
                np.concatenate(self._waiting), self._buffer[: self._n_waiting], None
            )
            self._waiting, self._n_waiting = [], 0

    def _measure(self, steps: Array, snapshots: Array, residual: float | None) -> None:
        values = np.empty((len(steps), 1 + len(self._references)))
        values[:, 0] = self._residuals(snapshots) if residual is None else residual
        for column, reference in enumerate(self._references.values(), 1):
            errors = (snapshots - reference).reshape(len(steps), -1)
            errors *= errors
            values[:, column] = np.sqrt(np.vecdot(errors, self._parseval))
        self._steps.append(steps)
        self._values.append(values)

    @cached_property
    def _parseval(self) -> Array:
        weights = self._system.planes.parseval[:, None]
        return np.broadcast_to(weights, self._buffer.shape[1:]).ravel()

    @cached_property
    def _factor(self) -> Factor:
        return self._system.factor()

    def _residuals(self, snapshots: Array) -> Array:
        system, planes = self._system, self._system.planes
        self._n_measured += len(snapshots)
        is_compact = system.n_rows >= 4 * system.n2 or system.size <= 2**18
        if not is_compact or self._n_measured <= 2 + 2 * system.n2 // system.n4:
            return np.array(
                [system.norm(system.evaluate(x).squares) for x in snapshots]
            )
        R, Z, rest, _ = self._factor
        columns = snapshots.reshape(-1, planes.count * system.n2)
        total = np.full(len(snapshots), rest @ planes.transform.parseval)
        for k, (first, width) in enumerate(
            zip(planes.first, planes.width, strict=True)
        ):
            matrix, targets = R[k].T, Z[k].T
            if width == 2:  # The complex product, written for planes side by side.
                matrix = np.vstack([matrix, 1j * matrix])
                matrix, targets = (
                    np.hstack([m.real, m.imag]) for m in (matrix, targets)
                )
            fitted = (
                columns[:, first * system.n2 : (first + width) * system.n2]
                @ matrix.real
            )
            misfit = fitted.reshape(len(snapshots), -1)
            misfit -= targets.real.ravel()
            total += planes.transform.parseval[k] * np.vecdot(misfit, misfit)
        return np.sqrt(total)


def make_history(
    system: System,
    settings: Settings,
    reference: System,
    checkpoints_only: bool = False,
) -> History:
    """Return the recorder that the settings ask for."""
    if settings.history_step is None:
        return History(system)
    return Recorder(system, settings, reference, checkpoints_only)
