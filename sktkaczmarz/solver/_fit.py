"""One call to fit: prepare the rows, resolve the route, solve, and finish."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike
from sklearn.exceptions import ConvergenceWarning

from .._common import (
    Array,
    Basis,
    DaskArray,
    Threads,
    WeightUnit,
    as_double,
    as_tensor,
    check_system,
    check_weights,
    generator,
    is_lazy,
    thread_count,
    warn,
)
from ._left_out import UsedChannels, find_inliers, without_empty_channels
from ._noise import (
    NoiseEstimate,
    denoised,
    erasure_warnings,
    factor_for_noise,
    noise_in,
)
from ._options import idle_notes
from ._repair import repaired
from ._report import Answer, Observer, Recorder, not_timed
from ._route import (
    Route,
    mistaken_cap_notes,
    refuse_unsupported,
    resolve_route,
    steps_for,
)
from ._settings import (
    PARAMETERS,
    Progress,
    Settings,
    check_against_data,
    check_bounds,
    check_coef,
    check_settings,
    refuse,
)
from .data import (
    AnySamples,
    LazySamples,
    Means,
    RowSystem,
    Samples,
    SparseTensor,
    Tensor,
    planes_for,
    result_dtype,
    rows_of,
)
from .kaczmarz import NumpySteps, fit_by_rounds, fit_by_rows, try_fast_path
from .proximal import bounded_answer, sparse_answer
from .spectral import least_squares_of, spectral_answer
from .systems import (
    KEPT_FACTOR,
    Factor,
    System,
    can_factor,
    exact_system,
    factor_of,
    products_of,
    with_weighting,
)

_STORAGE: dict[str, Callable[[AnySamples], Any]] = {
    "rows": rows_of,
    "factor": factor_of,
    "products": products_of,
}


class Problem(NamedTuple):
    """The settings as the engines see them, and the way back to the caller's terms."""

    settings: Settings
    dtype: np.dtype
    unit: WeightUnit
    channels: UsedChannels | None = None  # If some were left out.
    notes: Sequence[str] = ()  # About the noise, if that was estimated.
    warnings: Sequence[str] = ()  # About the outliers, if they were screened.
    inliers: Array | None = None  # The rows that screening kept,
    outliers: Array | None = None  # or the values of B that it replaced.


class _Parts(NamedTuple):
    """The rows given, those of them that are fitted, and those held out."""

    given: Any
    fitted: Any
    held_out: Any = None
    factor: Factor | None = None  # Of the fitted rows, if the noise was estimated.


class Run(NamedTuple):
    """The route that was taken, the rows as it held them, and what came of it."""

    route: Route
    system: System | RowSystem
    recorder: Recorder
    answer: Answer


class Fit(NamedTuple):
    """The results in the caller's terms, and what a later call needs to go on."""

    coef: Array
    intercept: Array
    solver: str
    n_iter: int
    stop_reason: str
    damping: Array
    lambda_scale: float
    alpha: Array  # The ridge penalty that each target's fit has or resembles.
    noise_level: tuple[float, float] | None
    history: pd.DataFrame
    inlier_mask: Array | None
    outlier_mask: Array | None
    warnings: Sequence[str]  # What makes the answer doubtful.
    notes: Sequence[str]  # What the call may not have meant.
    means: Means | None
    n_rows: int  # Those with a positive weight.
    total_weight: float  # In `unit`.
    unit: WeightUnit
    factor: Factor | None  # If there was one that is small enough to keep.
    progress: Progress

    def warn(self) -> None:
        """Tell the user of the notes and the warnings."""
        for note in self.notes:
            warn(note)
        for message in self.warnings:
            warn(message, ConvergenceWarning)


def fit_system(
    A: Tensor,
    B: Tensor,
    settings: Settings,
    weights: Array | DaskArray | None = None,
    centre: bool = False,
    names: tuple[str, str] = ("A", "B"),
    observer: Observer | None = None,
) -> Fit:
    """Fit tensors, or Dask arrays that are chunked alike, under checked weights."""
    with Threads(thread_count(settings.n_jobs)) as threads:
        problem, parts = _prepare(A, B, settings, weights, centre, names, threads)
        if settings.estimates_noise:
            factor = factor_for_noise(parts.fitted)
            parts = parts._replace(factor=factor)
            problem = with_noise_of(factor, problem)
        route = resolve_route(problem.settings, parts.fitted)
        run = _solve(problem, parts, route, observer)
        distance = partial(_distance_from_minimiser, problem, parts, run.answer.x)
        notes = idle_notes(settings, run.route.entry)
        notes += mistaken_cap_notes(settings, run.answer, distance)
        return finish(problem, run, notes, parts.factor)


def _prepare(
    A: Tensor,
    B: Tensor,
    settings: Settings,
    weights: Array | DaskArray | None,
    centre: bool,
    names: tuple[str, str],
    threads: Threads,
) -> tuple[Problem, _Parts]:
    """Check the call, drop the empty channels, scale the weights and split the rows."""
    planes, channels = planes_for(settings.basis, A, B), None
    check_against_data(settings, (*A.shape[:2], B.shape[1]), planes.transform)
    refuse_unsupported(settings, A)
    # A factor that is small enough to keep needs every channel, for later batches.
    if isinstance(A, SparseTensor) and not can_factor(A, len(A), planes):
        A, settings, channels = without_empty_channels(
            A, B.shape[1], settings, planes.transform, np.empty(0, int)
        )
    unit = WeightUnit.of(weights)
    weights = unit.weights(weights, len(A))
    settings = settings.in_unit(unit)
    problem = Problem(settings, result_dtype(A, planes.transform), unit, channels)
    if is_lazy(A):
        chunks = LazySamples(A, B, weights, planes, centre, settings.n_jobs)
        return problem, _Parts(chunks, chunks)
    if settings.repairs_targets:
        raw = Samples(A, B, planes, threads, weights, names=names)
        B, outliers, warnings = repaired(raw, centre, settings)
        problem = problem._replace(warnings=warnings, outliers=outliers)
    given = fitted = Samples(A, B, planes, threads, weights, centre, names)
    if settings.screening is not None and not settings.repairs_targets:
        inliers, warnings = find_inliers(
            given, settings, partial(_coef_of, settings.plain())
        )
        problem = problem._replace(warnings=warnings, inliers=inliers)
        fitted = given.within(inliers)
    return problem, _split(given, fitted, settings)


def with_noise_of(factor: Factor, problem: Problem) -> Problem:
    """Return the problem with the noise levels that the factor shows."""
    settings = problem.settings
    estimate, doubt = noise_in(with_weighting(factor, settings.weighting))
    notes = [doubt.note(settings.debias)] if doubt else []
    # A correction for the wrong kind of noise can more than double the error.
    debias = settings.debias and not notes
    settings = replace(settings, noise_level=estimate.noise_level, debias=debias)
    return problem._replace(settings=settings, notes=notes)


def _split(given: Samples, fitted: Samples, settings: Settings) -> _Parts:
    """Set aside the validation rows, out of those that screening has kept."""
    if settings.stopping != "validation":
        return _Parts(given, fitted)
    rows = fitted.used_rows()
    n_held = int(np.ceil(settings.validation_fraction * len(rows)))
    if n_held >= len(rows):
        raise ValueError(
            f"validation_fraction={settings.validation_fraction} of {len(rows)} "
            "sample(s) leaves none to train on. Lower it, or use stopping='gcv'."
        )
    is_held = np.zeros(given.n1, bool)
    rng = generator(settings.random_state, "split")
    is_held[rng.choice(rows, n_held, False)] = True
    training = fitted.within(~is_held)
    return _Parts(given, training, fitted.within(is_held, training.means))


def _solve(
    problem: Problem, parts: _Parts, route: Route, observer: Observer | None
) -> Run:
    """Hold the rows as the route says, and run its engine."""
    settings, hold = problem.settings, _STORAGE[route.storage]
    given, fitted, held_out, factor = parts
    stored: Any = factor if factor and route.storage == "factor" else hold(fitted)
    system, recorded, everything = stored, None, given
    if route.storage != "rows":
        system = with_weighting(stored, settings.weighting)
        held_out = held_out and hold(held_out)
        everything = stored if fitted is given else given
    if fitted is not given and settings.history_step is not None:
        # The history covers all rows, centred as the model centres them.
        with not_timed():
            recorded = hold(given.reweighted(given.weights, fitted.means))
    elif route.engine == "debiased":  # Its residuals are those of another A.
        recorded = stored
    with new_recorder(problem, route, system, everything, observer, recorded) as record:
        answer = run_engine(route, system, settings, record, held_out, fitted)
    if route.fallback and answer.reason == "max_iter" and not record.was_stopped:
        del system, stored, recorded, record, everything  # To free their memory.
        return _solve(problem, parts, route.fallback, observer)
    return Run(route, stored, record, answer)


def run_engine(
    route: Route,
    system: Any,
    settings: Settings,
    record: Recorder,
    held_out: Any = None,
    rows: Any = None,
) -> Answer:
    """Run the route's engine. `rows` are those behind the system, if they are kept."""
    goal, threads = route.goal, getattr(rows, "threads", None)
    if route.engine in ("rows", "fast path"):
        settings = replace(settings, step_class=steps_for(settings, rows))
    match route.engine:
        case "debiased":
            clean = denoised(system, settings.deltas[0])
            answer = spectral_answer(clean, settings, goal, record, None, threads)
            erased = erasure_warnings(system, clean, settings.deltas[0])
            return answer._replace(warnings=[*erased, *answer.warnings])
        case "bounded":
            return bounded_answer(
                system, settings, goal, record, held_out, threads, rows
            )
        case "path":
            return sparse_answer(system, settings, record)
        case "rows":
            return fit_by_rows(system, settings, goal, record, held_out)
        case "rounds":
            return fit_by_rounds(system, settings, goal, record)
        case "fast path":
            return try_fast_path(system, settings, record)
    return spectral_answer(system, settings, goal, record, held_out, threads)


def new_recorder(
    problem: Problem,
    route: Route,
    system: System | RowSystem,
    everything: System | AnySamples,
    observer: Observer | None,
    recorded: System | RowSystem | None = None,
) -> Recorder:
    """Return the recorder of a run on `system`.

    The least-squares error is measured from the solution of `everything`.
    """
    settings, transform, references = problem.settings, system.transform, {}
    if settings.history_step and settings.coef_true is not None:
        shape = system.n2, system.n4
        coef = check_coef(settings.coef_true, "coef_true", shape, transform)
        references["true_error"] = transform.to_matrices(coef)
    if settings.history_step and settings.track_ls_error:
        with not_timed():
            if isinstance(everything, AnySamples):
                everything = exact_system(everything)
            references["ls_error"] = least_squares_of(everything)

    def listen(step: int, x: Callable[[], Array]) -> bool:
        assert observer is not None
        return observer(step, lambda: _as_model(problem, system, x()))

    return Recorder(
        transform,
        history_step=settings.history_step,
        references=references,
        recorded=recorded,
        listener=None if observer is None else listen,
        interval=None if observer is None else observer.interval,
        label=route.solver if settings.verbose else None,
        total=settings.row_steps,
    )


def finish(
    problem: Problem,
    run: Run,
    notes: Sequence[str] = (),
    factor: Factor | None = None,
) -> Fit:
    """Put an engine's answer into the caller's channels, units and precision.

    A `factor` of the rows is kept for a stream, even if the engine did not use it.
    """
    settings, dtype, unit, channels = problem[:4]
    route, system, recorder, answer = run
    transform, means, alpha = system.transform, system.means, answer.resembles
    coef, intercept = _as_model(problem, system, answer.x, dtype)
    if alpha is None:
        alpha = settings.target_penalties(transform, system.n4)
    # Only the damping of steps on all rows grows with the weights.
    power = float(route.storage != "rows")
    damping = transform.mirror(np.zeros(transform.n_freq) + answer.damping)
    if channels and means:
        means = means._replace(A=channels.widened(means.A))
    factor = system if isinstance(system, Factor) else factor
    if channels or (factor and factor.R.nbytes + factor.Z.nbytes > 8 * KEPT_FACTOR):
        factor = None
    with not_timed():
        unseen = channels.unseen if channels else 0.0
        history = recorder.history(unit.restored(1.0, 0.5), unseen)
    return Fit(
        coef=coef,
        intercept=intercept,
        solver=route.solver,
        n_iter=answer.n_iter,
        stop_reason="callback" if recorder.was_stopped else answer.reason,
        damping=unit.restored(damping, power),
        lambda_scale=unit.restored(float(answer.lambda_scale), power),
        alpha=unit.restored(alpha),
        noise_level=settings.noise_level,
        history=history,
        inlier_mask=problem.inliers,
        outlier_mask=problem.outliers,
        warnings=(
            *problem.warnings,
            *(() if recorder.was_stopped else answer.warnings),
        ),
        notes=(*problem.notes, *answer.notes, *notes),
        means=means,
        n_rows=system.n_rows,
        total_weight=system.total_weight,
        unit=unit,
        factor=factor,
        progress=answer.progress or {},
    )


def _as_model(
    problem: Problem,
    system: System | RowSystem,
    x: Array,
    dtype: DTypeLike | None = None,
) -> tuple[Array, Array]:
    """Return the coefficients and intercept for x (frequencies, n2, n4)."""
    settings, transform, means = problem.settings, system.transform, system.means
    with np.errstate(over="ignore", invalid="ignore"):
        coef = transform.from_matrices(x)
        if settings.sparsity:  # The transform has left round-off in place of zeros.
            coef[np.abs(coef) < 1e-14 * np.linalg.norm(coef, axis=2, keepdims=True)] = 0
        if settings.positive:
            coef = coef.clip(0)
        coef = coef.astype(dtype or coef.dtype, copy=False)
        if bounds := check_bounds(settings, coef.shape[:2], transform):
            clip_in_place(coef, *bounds)
        intercept = np.zeros(coef.shape[1:], coef.dtype)
        if means is not None:
            # Use the rounded coefficients: a large mean magnifies their rounding.
            rounded = transform.to_matrices(as_double(coef))
            intercept[...] = means.B - means.predicted(rounded, transform)
    if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
        raise ValueError(
            f"The coefficients overflow {coef.dtype}. Rescale the data, or convert "
            "it to float64."
        )
    return problem.channels.widened(coef) if problem.channels else coef, intercept


def clip_in_place(coef: Array, low: Array, high: Array) -> None:
    """Clip in place, and step inwards where the precision rounds a bound outwards."""
    coef[...] = coef.clip(low, high)
    is_roomy = low < high
    np.nextafter(coef, np.inf, out=coef, where=is_roomy & (coef < low))
    np.nextafter(coef, -np.inf, out=coef, where=is_roomy & (coef > high))


def _coef_of(settings: Settings, rows: AnySamples) -> tuple[Array, Array]:
    """Return the coefficients and intercept of a further fit to prepared rows."""
    problem = Problem(settings, np.dtype(float), WeightUnit(1.0))
    run = _solve(problem, _Parts(rows, rows), resolve_route(settings, rows), None)
    return _as_model(problem, run.system, run.answer.x)


def _distance_from_minimiser(problem: Problem, parts: _Parts, x: Array) -> float:
    """Return how far x is from the minimiser that alpha defines, relative to that."""
    exact = replace(
        problem.settings,
        solver="spectral",
        max_iter=None,
        stopping="auto",
        history_step=None,
        verbose=0,
    )
    rows = (
        parts.given if problem.inliers is None else parts.given.within(problem.inliers)
    )
    best = _coef_of(exact, rows)[0]
    gap = np.linalg.norm(rows.planes.transform.from_matrices(x) - best)
    return float(gap / size) if (size := np.linalg.norm(best)) else 0.0


def noise_of(
    A: Tensor, B: Tensor, basis: Basis, weights: Array | DaskArray | None, centre: bool
) -> NoiseEstimate:
    """Estimate the noise of tensors or Dask arrays, and warn if the model fails."""
    settings = Settings(basis=basis)
    parts = _prepare(A, B, settings, weights, centre, ("X", "y"), Threads())[1]
    estimate, doubt = noise_in(factor_for_noise(parts.fitted))
    if doubt:
        warn(doubt.note(debias=False))
    return estimate


def least_squares_reference(A: Tensor, B: Array, basis: Basis, centre: bool) -> Array:
    """Return the solution that least-squares errors are measured from."""
    planes = planes_for(basis, A, B)
    samples = Samples(A, B, planes, Threads(), None, centre, ("X", "y"))
    matrices = least_squares_of(exact_system(samples))
    return planes.transform.from_matrices(matrices)


def fit_variant(
    kind: type[NumpySteps],
    A: Array,
    B: Array,
    sample_weight: ArrayLike | None = None,
    **parameters: Any,
) -> Fit:
    """Run a new kind of row step on two tensors, with the parameters of `solve`."""
    if unknown := parameters.keys() - (set(PARAMETERS) - {"weighting"}):
        raise TypeError(f"fit_variant takes the parameters of solve, got {unknown}.")
    settings = check_settings(**parameters)
    refuse(
        {
            "solver='spectral'": settings.solver == "spectral",
            "alpha": bool(np.any(settings.alpha)),
            "debias=True": settings.debias,
            "block_size > 1": settings.block_size > 1,
        },
        "by fit_variant, because it replaces the step that the variant defines. Leave "
        "it at its default.",
    )
    settings = replace(
        settings, solver="kaczmarz", weighting="precision", step_class=kind
    )
    A, B = as_tensor(A, "A"), as_tensor(B, "B")
    check_system(A, B)
    fit = fit_system(A, B, settings, check_weights(sample_weight, len(A)))
    fit.warn()
    return fit
