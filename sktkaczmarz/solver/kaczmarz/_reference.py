"""What row steps ask the spectral solver: a damping, and how good an iterate is."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._common import Array, energy, squared
from .._report import LIMITS, Answer, Goal, Recorder, median_scale
from .._settings import Settings, check_bounds, check_coef
from ..data import AnySamples, RowSystem, Samples
from ..proximal import bounded_answer, is_within
from ..spectral import (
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
from ._damping import Choice, Steps, aim_of, choose_damping, target_weights

# A warning names the channels' scales if they differ by this factor, which makes row
# steps a thousand times slower on the smallest.
_UNEQUAL_SCALES = 30.0
FAR = (
    "The row steps ended far from a good answer, as judged by the spectral solver's "
    "fit to the same data."
)
_SCHEDULE_ADVICE = (
    "lambda_scale='auto' chooses the damping for omega=1, so a decaying schedule makes "
    "the steps too short. Set lambda_scale=0, or leave omega at 1."
)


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
        has_plan = self._goal in ("gcv", "validation")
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

    def damping(
        self, rows: RowSystem, steps: Steps, lengths: Sequence[int], shift: Shift
    ) -> Choice:
        """Return the automatic damping, for a run of one of these lengths.

        Only debiasing needs any on the way to a limit, since its steps never settle.
        """
        settings, has_alpha = self._settings, bool(np.any(self._settings.alpha))
        needs_none = settings.stopping == "tol" or (has_alpha and not settings.debias)
        if needs_none or not settings.chooses_damping:
            return Choice(np.zeros(self._transform.n_freq))
        plan = self.plan.plain or self.plan
        if settings.threshold:
            steps = steps._replace(pace=steps.pace * self._share_above_threshold())
        start = None
        if settings.init is not None:
            shape = rows.n2, rows.n4
            coef = check_coef(settings.init, "init", shape, self._transform)
            start = self._transform.to_matrices(coef) - plan.start
        aim = aim_of(plan, shift.values, has_alpha or self._goal in LIMITS, start)
        choice = choose_damping(aim, steps, lengths)
        # Products only estimate the energy. A factor has it, which spares a pass.
        is_exact = isinstance(plan.modes, Modes)
        energy = plan.mean_energy() if is_exact else rows.survey().mean_energy
        scale = median_scale(choice.damping, settings.noise_factor, energy)
        return choice._replace(scale=scale)

    def _share_above_threshold(self) -> float:
        """Return the share of a typical entry of Z that the threshold leaves."""
        squares = squared(self._transform.from_matrices(self.plan.answer()))
        if self._settings.sparsity == "channels":
            squares = squares.sum(axis=(1, 2))
        size = float(np.sqrt(squares.mean()))
        return size / (size + self._settings.threshold)

    def schedule_warnings(self, x: Array, choice: Choice) -> list[str]:
        """Return a warning if a decaying omega has left x far short of the answer."""
        if not (_decays(self._settings) and choice.damping.any()):
            return []
        system, transform = self.system, self._transform
        weights = target_weights(self.plan)
        free = best = (self.plan.plain or self.plan).answer()
        if bounds := check_bounds(self._settings, (system.n2, system.n4), transform):
            best = transform.to_matrices(transform.from_matrices(free).clip(*bounds))
        missed, clipped = (
            transform.parseval @ energy(other - best, 1) @ weights
            for other in (x, free)
        )
        # Three times the expected squared error doubles the error. A threshold can lead
        # elsewhere too, but only a stall also fits the data worse.
        is_far = missed > 3 * (choice.error + clipped)
        excess = squares_by_target(system, x) - squares_by_target(system, best)
        return [f"{FAR} {_SCHEDULE_ADVICE}"] if is_far and excess @ weights > 0 else []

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
        if self._settings.chooses_damping and _decays(self._settings):
            return _SCHEDULE_ADVICE
        advice = "Use solver='spectral'"
        if self._settings.lambda_scale != "auto":
            advice += ", or leave lambda_scale at 'auto'"
        if (ratio := _channel_scale_ratio(self.plan)) > _UNEQUAL_SCALES:
            advice += (
                f". The channels' scales differ by a factor of {ratio:.2g}. If that is "
                "only because of their units, scale them with TensorStandardScaler"
            )
        return f"{advice}."


def _decays(settings: Settings) -> bool:
    """Tell whether omega is a schedule that falls to below one."""
    omega = np.atleast_1d(settings.omega)
    return bool(omega[-1] < min(omega.max(), 1))


def _channel_scale_ratio(plan: Plan) -> float:
    """Return how many times larger the largest channel is than the smallest."""
    if isinstance(plan.modes, Modes):
        return scale_ratio(plan.modes.sizes)
    return scale_ratio(np.sqrt(describe_channels(plan.modes.system)[0]))
