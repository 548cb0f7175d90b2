"""What row steps ask the spectral solver: a damping, and how good an iterate is."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._common import Array, divide, energy
from .._report import LIMITS, Answer, Goal, Recorder
from .._settings import Settings, check_bounds
from ..data import AnySamples, Samples
from ..proximal import bounded_answer, is_within
from ..spectral import (
    SPACING,
    Modes,
    Plan,
    Shift,
    diagonal_shift,
    eigenvalue_range,
    spectral_plan,
    weights_notes,
)
from ..systems import (
    System,
    describe_channels,
    exact_system,
    scale_ratio,
    squares_by_target,
    with_weighting,
)

# Under a stopping rule, more damping than this only makes the run longer.
_MOST_DAMPING_UNDER_A_RULE = 30.0
_UNEQUAL_SCALES = 30.0


class SpectralReference:
    """Works each thing out when it is first asked for, since fixed steps need none.

    `rows` are the fitted rows, and `held_out` those that validation holds out.
    """

    def __init__(
        self,
        rows: AnySamples,
        settings: Settings,
        goal: Goal,
        held_out: Samples | None = None,
    ) -> None:
        self._rows, self._held_out = rows, held_out
        self._transform, self._settings, self._goal = (
            rows.planes.transform,
            settings,
            goal,
        )
        self._uncapped = replace(settings, max_iter=None)  # It counts row steps.
        self.notes: list[str] = []

    @cached_property
    def system(self) -> System:
        """The fitted rows, as a factor or products."""
        return with_weighting(exact_system(self._rows), self._settings.weighting)

    @cached_property
    def held_out(self) -> System | None:
        """The rows that validation holds out."""
        return exact_system(self._held_out) if self._held_out else None

    @cached_property
    def _unbounded(self) -> Plan:
        """The spectral solver's plan under the same stopping rule."""
        silent = Recorder(self._transform)
        return spectral_plan(
            self.system, self._uncapped, self._goal, silent, self.held_out
        )

    @cached_property
    def answer(self) -> Answer:
        """What the spectral solver gives under that rule, within any bounds."""
        settings, silent = self._uncapped, Recorder(self._transform)
        if settings.bounds:
            return bounded_answer(
                self.system, settings, self._goal, silent, self.held_out
            )
        return Answer(self._unbounded.answer(), self._unbounded.reason)

    @cached_property
    def plan(self) -> Plan:
        """The plan behind that answer, or else that of the default fit."""
        settings, transform = self._settings, self._transform
        has_plan = self._goal not in ("steps", *LIMITS)
        bounds = check_bounds(settings, (self.system.n2, self.system.n4), transform)
        if has_plan and bounds:
            has_plan = is_within(
                transform.from_matrices(self._unbounded.answer()), bounds
            )
        if has_plan:
            plan = self._unbounded
        else:
            plan = spectral_plan(
                self.system, settings.plain(), "gcv", Recorder(transform)
            )
        self.notes += weights_notes(plan, settings.weighting)
        return plan

    @cached_property
    def variance(self) -> Array:
        """The squared error that noise leaves in each target's answer."""
        return self._transform.parseval @ self.plan.variance()

    def shift(self) -> Shift:
        """Return what `alpha` and `debias` add to the normal equations' diagonal."""
        return diagonal_shift(
            self._settings,
            self._transform,
            lambda: eigenvalue_range(self.system, self._uncapped),
        )

    def relative_damping(self, n_steps: int) -> float:
        """Return the damping, in mean row energies, that suits this many steps.

        A value of s shortens steps by about 1 + s, and shorter steps bounce less.
        The spectrum says how many undamped steps are useful. omega is left out, or
        the damping would offset it and a sweep of omega would show nothing.
        """
        settings = self._settings
        if settings.stopping == "tol" or (
            np.any(settings.alpha) and not settings.debias
        ):
            return 0.0
        useful = _useful_row_steps(self.plan.plain or self.plan)
        reach = n_steps * settings.block_size / useful
        if self._goal != "steps":
            return min(max(reach / 8 - 1, 0.0), _MOST_DAMPING_UNDER_A_RULE)
        return max((reach / 3 if settings.average or settings.debias else reach) - 1, 0)

    def is_far(self, x: Array) -> bool:
        """Compare x with the answer, in predictions and in coefficients."""
        best, spectrum = self.answer.x, self.plan.modes.spectrum
        system, parseval = self.system, self._transform.parseval
        least = squares_by_target(system, best)  # Bounds may have raised it.
        noise = np.maximum(parseval @ self.plan.noise() * spectrum.n, least)
        targets = squares_by_target(system)
        # Three times the noise doubles the error of a prediction.
        missed = squares_by_target(system, x) - least
        if np.any(missed > 3 * noise + 1e-4 * targets):
            return True
        # Where the answer is about zero, any x is far from it, so allow for bouncing.
        bounce = 9 * noise.sum() / (spectrum.eigenvalues.max() or 1)
        share = 0.01 if noise.sum() <= 1e-12 * targets.sum() else 0.5
        return bool(parseval @ (energy(x - best) - share * energy(best)) > bounce)

    def advice(self) -> str:
        """Name the likely cause of slow row steps, and the remedy."""
        advice = "Use solver='spectral'"
        if self._settings.lambda_scale != "auto":
            advice += ", or leave lambda_scale at 'auto'"
        if (ratio := _channel_scale_ratio(self.plan)) > _UNEQUAL_SCALES:
            advice += (
                f". The channels' scales differ by a factor of {ratio:.2g}. If that is "
                "only because of their units, scale them with TensorStandardScaler"
            )
        return f"{advice}."


def _channel_scale_ratio(plan: Plan) -> float:
    """Return how many times larger the largest channel is than the smallest."""
    if isinstance(plan.modes, Modes):
        return scale_ratio(plan.modes.sizes)
    return scale_ratio(np.sqrt(describe_channels(plan.modes.system)[0]))


def _useful_row_steps(plan: Plan) -> float:
    """Return how many undamped row steps go as far as the data rewards.

    On average, T of them leave exp(-T σ² / ‖A‖²) of the residual along σ. The risk is
    Cp, at the noise level that the plan leaves.
    """
    spectrum = plan.modes.spectrum
    eigenvalues, count, rank = spectrum.eigenvalues, spectrum.counts, spectrum.rank
    if not rank.any():
        return np.inf
    noise, totals = plan.noise(), spectrum.energy.sum(axis=1) + spectrum.rest
    if spectrum.n * noise.sum() <= 1e-12 * totals.sum():
        return np.inf
    weights = divide(spectrum.width[:, None], noise, noise > 1e-24 * totals.max(axis=0))
    signal = (spectrum.energy @ weights[..., None])[..., 0]
    rate = divide(
        eigenvalues, (count * eigenvalues).sum(axis=1)[:, None], eigenvalues > 0
    )
    steps = np.exp(np.arange(-2, 4 - np.log(rate[rate > 0].min()), SPACING / 2))
    remains = np.exp(-steps[:, None, None] * rate)
    columns = (weights * noise).sum(axis=1)
    risk = (remains**2 * signal).sum(axis=(1, 2))
    risk += 2 * ((1 - remains) * count).sum(axis=2) @ columns
    # Take the first number of steps whose risk is nearly the least. The risk of a
    # well-conditioned system levels off early, and its exact minimum would ask for too
    # little damping.
    return float(steps[np.argmax(risk <= risk.min() + 0.005 * rank @ columns)])
