"""What row steps ask the spectral solver: a damping, and how good an iterate is."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._common import Array, Transform, energy
from .._settings import Settings
from ..whole import (
    Answer,
    Log,
    Plan,
    Shift,
    System,
    channel_scale_ratio,
    diagonal_shift,
    find_answer,
    strength_range,
    useful_row_steps,
)

# Under a stopping rule, more damping than this only makes the run longer.
_MOST_STRENGTH_UNDER_A_RULE = 30.0
_UNEQUAL_SCALES = 30.0


class Guide:
    """Works each thing out when it is first asked for, since fixed steps need none.

    `build` returns the fitted rows as a factor or products, and `held_out` the others.
    """

    def __init__(
        self,
        build: Callable[[], System],
        transform: Transform,
        settings: Settings,
        held_out: Callable[[], System] | None = None,
    ) -> None:
        self._build, self._held_out = build, held_out
        self._transform, self._settings = transform, settings
        self._uncapped = replace(settings, max_iter=None)  # It counts row steps.
        self.notes: list[str] = []

    @cached_property
    def system(self) -> System:
        """The fitted rows."""
        return self._build()

    @cached_property
    def held_out(self) -> System | None:
        """The rows that validation holds out."""
        return self._held_out() if self._held_out else None

    @cached_property
    def answer(self) -> Answer:
        """What the spectral solver gives under the same stopping rule."""
        transform, log = self._transform, Log(self._transform)
        return find_answer(self.system, transform, self._uncapped, log, self.held_out)

    @cached_property
    def plan(self) -> Plan:
        """The plan behind that answer, or else that of the default fit."""
        settings, transform = self._settings, self._transform
        is_named = not (settings.is_fixed or settings.seeks_limit)
        if is_named and self.answer.plan:
            answer = self.answer
        else:
            answer = find_answer(
                self.system, transform, settings.plain(), Log(transform)
            )
        assert answer.plan is not None
        self.notes += answer.notes
        return answer.plan

    @cached_property
    def variance(self) -> Array:
        """The squared error that noise leaves in each target's answer."""
        return self._transform.parseval @ self.plan.variance()

    def shift(self) -> Shift:
        """Return what `alpha` and `debias` add to the normal equations' diagonal."""
        return diagonal_shift(
            self._settings,
            self._transform,
            lambda: strength_range(self.system, self._transform, self._uncapped),
        )

    def strength(self, n_steps: int) -> float:
        """Return the damping, in mean row energies, that suits this many steps.

        A strength of s shortens steps by about 1 + s, and shorter steps bounce less.
        The spectrum says how many undamped steps are useful. omega is left out, or
        the damping would offset it and a sweep of omega would show nothing.
        """
        settings = self._settings
        if settings.stopping == "tol" or (
            settings.is_penalised and not settings.debias
        ):
            return 0.0
        reach = (
            n_steps
            * settings.block_size
            / useful_row_steps(self.plan.plain or self.plan)
        )
        if not settings.is_fixed:
            return min(max(reach / 8 - 1, 0.0), _MOST_STRENGTH_UNDER_A_RULE)
        return max((reach / 3 if settings.average or settings.debias else reach) - 1, 0)

    def is_far(self, x: Array) -> bool:
        """Compare slices with the answer, in predictions and in coefficients."""
        best, spectrum = self.answer.x, self.plan.modes.spectrum
        system, parseval = self.system, self._transform.parseval
        least = parseval @ system.squared_residual(best)  # Bounds may have raised it.
        noise = np.maximum(parseval @ self.plan.noise() * spectrum.n, least)
        targets = parseval @ system.target_squares()
        # Three times the noise doubles the error of a prediction.
        missed = parseval @ system.squared_residual(x) - least
        if np.any(missed > 3 * noise + 1e-4 * targets):
            return True
        # Where the answer is about zero, any x is far from it, so allow for bouncing.
        bounce = 9 * noise.sum() / (spectrum.strength.max() or 1)
        share = 0.01 if noise.sum() <= 1e-12 * targets.sum() else 0.5
        return bool(parseval @ (energy(x - best) - share * energy(best)) > bounce)

    def advice(self) -> str:
        """Name the likely cause of slow row steps, and the remedy."""
        advice = "Use solver='spectral'"
        if self._settings.lambda_scale != "auto":
            advice += ", or leave lambda_scale at 'auto'"
        if (ratio := channel_scale_ratio(self.plan)) > _UNEQUAL_SCALES:
            advice += (
                f". The channels' scales differ by a factor of {ratio:.2g}: if that is "
                "only their units, put TensorStandardScaler first"
            )
        return f"{advice}."
