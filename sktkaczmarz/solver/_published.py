"""The published algorithm: how a fit proceeds when max_iter is given."""

from ._automatic import Problem, pilot
from ._loop import Run
from ._selection import RowSequence
from ._settings import Settings, generator
from ._steppers import EvenStepper, PlainStepper, SlackStepper, Stepper
from ._stopping import Rule
from ._system import LocalSystem

_PILOT_TARGETS = 8
_MOST_STRENGTH_UNDER_A_RULE = 30.0


def choose_strength(system: LocalSystem, settings: Settings) -> float:
    """Return the damping that makes max_iter steps go as far as the data rewards.

    Damping of strength s shortens steps by about 1 + s, and shorter steps bounce
    less. A short automatic fit says how many undamped steps are useful.
    """
    if settings.stopping == "tol" or (settings.is_penalised and not settings.debias):
        return 0.0
    if system.n4 > 2 * _PILOT_TARGETS:
        some = system.B[:, :: system.n4 // _PILOT_TARGETS]
        system = LocalSystem(
            system.A,
            some,
            system.planes,
            system.threads,
            system.weights,
            bool(system.means),
        )
    _, useful = pilot(system, settings.random_state, max(2 * settings.max_iter, 5000))
    reach = settings.omega * settings.max_iter / max(useful, 0.1)
    if settings.stopping != "auto":
        return min(max(reach / 8 - 1, 0.0), _MOST_STRENGTH_UNDER_A_RULE)
    return max((reach / 3 if settings.average or settings.debias else reach) - 1, 0.0)


def run_published(
    system: LocalSystem, problem: Problem, run: Run
) -> tuple[Stepper, Rule]:
    """Take the paper's steps, for max_iter of them or until a named rule stops."""
    settings, damping, shift = problem.settings, problem.damping, problem.shift.values
    rows = RowSequence(
        system, settings.selection, generator(settings.random_state, "rows")
    )
    is_fixed = settings.stopping == "auto"
    system.expect(settings.max_iter // 2 if is_fixed else 0)
    if damping.is_free:
        damping.strength = choose_strength(system, settings)
    probes = problem.probes(system)
    assert isinstance(probes.system, LocalSystem)
    kind = (
        EvenStepper
        if settings.debias
        else SlackStepper
        if shift.any()
        else PlainStepper
    )
    stepper = kind(
        probes.system,
        probes.attach(problem.start),
        rows,
        damping,
        average_share=settings.average * (0.5 if is_fixed else 1.0),
        least_stage=None
        if is_fixed
        else max(4, min(system.n_rows, 4 * system.n2) // 4),
    )
    stepper.shift(shift)
    rule = problem.rule(probes)
    run.drive(stepper, rule)
    return stepper, rule
