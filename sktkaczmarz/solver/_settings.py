"""The solver's parameters, checked one by one and against the data."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .._common import (
    Array,
    Basis,
    Transform,
    WeightUnit,
    as_double,
    as_numbers,
    as_tensor,
    check_between,
    check_count,
    check_flag,
    check_noise_level,
    check_nonnegative,
    check_omega,
    check_word,
    is_number,
    is_word,
    resolve_seed,
    warn,
)

SOLVERS = ("auto", "kaczmarz", "spectral")
STOPPING_RULES = ("auto", "tol", "gcv", "discrepancy", "validation")
WEIGHTINGS = ("auto", "frequency", "precision")
SELECTIONS = ("cyclic", "norm", "shuffle", "uniform")
_REPAIRS = ("entries", "frequencies")
Bounds = tuple[Array, Array]


class Position(TypedDict):
    """How far a sequence of rows has got. `name` tells one sequence from another."""

    name: str | int
    state: Mapping[str, Any]  # The generator's, before its latest batch of draws.
    taken: int


class Progress(TypedDict, total=False):
    """What a warm start needs besides the coefficients."""

    rows: Position
    columns: Position
    slack: Array
    rounds: int
    steps: int  # The row steps so far, which give the place in a schedule of omega.
    damping: Array  # What a stream last chose for each frequency.


@dataclass(frozen=True)
class _Parameters:
    """The parameters that `solve` and the estimator share, once they are checked."""

    solver: str = "auto"
    omega: float | Array = 1.0
    lambda_scale: float | Literal["auto"] = "auto"
    lambda_floor: ArrayLike = 0.0
    noise_level: tuple[float, float] | None = None
    max_iter: int | None = None
    stopping: str = "auto"
    tol: float = 1e-6
    validation_fraction: float = 0.2
    average: bool = True
    alpha: ArrayLike = 0.0
    screening: str | float | None = None
    debias: bool = False
    weighting: str = "auto"
    bounds: Bounds | None = None
    selection: str | Array = "norm"
    block_size: int = 1
    extended: bool = False
    basis: Basis = "fft"
    init: ArrayLike | None = None
    history_step: int | Literal["auto"] | None = "auto"
    coef_true: ArrayLike | None = None
    track_ls_error: bool = False
    n_jobs: int | None = None
    random_state: int = 0
    verbose: int = 0


@dataclass(frozen=True)
class Settings(_Parameters):
    """Those parameters, and what else an engine must know of the call."""

    # The parameters that the caller did not leave at their defaults.
    changed: frozenset[str] = frozenset()
    # Whether `noise_level` comes from the data. It is None until it has been estimated.
    estimates_noise: bool = False
    # For a warm start, the `Fit.progress` of the run that it continues.
    progress: Progress | None = None
    # The class of the row steps, from `fit_variant` or else from the route.
    step_class: Callable[..., Any] | None = None
    # Those of the sparse estimator, which also has solver="path".
    sparsity: str | None = None
    threshold: float = 0.0
    positive: bool = False

    @property
    def probe_seed(self) -> int:
        """Return a seed that is fixed unless one was given, so that fits repeat."""
        return self.random_state if "random_state" in self.changed else 0

    def plain(self) -> "Settings":
        """Return the settings of a default fit with the same seed, and no history."""
        seeded = self.changed & {"random_state"}
        return Settings(
            random_state=self.random_state,
            weighting=self.weighting,
            history_step=None,
            changed=seeded,
        )

    def in_unit(self, unit: WeightUnit) -> "Settings":
        """Return the settings that give the same fit under weights in this unit."""
        return self if unit.size == 1 else replace(self, alpha=unit.penalty(self.alpha))

    @property
    def has_schedule(self) -> bool:
        """Tell whether omega holds one relaxation for each step."""
        return isinstance(self.omega, np.ndarray)

    @property
    def chooses_damping(self) -> bool:
        """Tell whether the damping is automatic. Noise levels of zero ask for none."""
        return self.lambda_scale == "auto" and self.noise_factor > 0

    @property
    def repairs_targets(self) -> bool:
        """Tell whether screening replaces values of B, and does not drop rows."""
        return self.screening in _REPAIRS

    @property
    def row_steps(self) -> int | None:
        """Return max_iter if it counts row steps, and is not a cap on other steps."""
        return self.max_iter if self.solver in ("auto", "kaczmarz") else None

    def has_alpha_by_target(self, n3: int) -> bool:
        """Tell whether an array for alpha runs over targets, and not frequencies."""
        return n3 == 1 and np.size(self.alpha) > 1

    def penalties(self, transform: Transform) -> Array:
        """Return alpha by frequency and target: one column if the targets share it."""
        if self.has_alpha_by_target(transform.n3):
            return np.array(
                [[check_nonnegative(a, "alpha") for a in np.asarray(self.alpha)]]
            )
        return transform.per_frequency(self.alpha, "alpha")[:, None]

    def target_penalties(self, transform: Transform, n4: int) -> Array:
        """Return each target's alpha, as its mean over the frequencies."""
        mean = np.average(self.penalties(transform), 0, transform.multiplicity)
        return np.zeros(n4) + mean

    @property
    def deltas(self) -> tuple[float, float]:
        """Return `noise_level` to a rule that needs it, and so has been given it."""
        assert self.noise_level is not None
        return self.noise_level

    @property
    def noise_factor(self) -> float:
        """Return the factor delta_A² + delta_B² of the damping rule."""
        if self.noise_level is None:
            return 1.0
        return self.noise_level[0] ** 2 + self.noise_level[1] ** 2


PARAMETERS = tuple(field.name for field in fields(_Parameters))
# What the caller's defaults are, where the checks replace them.
_DEFAULTS = vars(Settings()) | {
    "validation_fraction": None,
    "average": "auto",
    "random_state": None,
}


def _is_default(value: object, default: object) -> bool:
    return value is default or (np.isscalar(value) and value == default)


def _check_selection(selection: ArrayLike) -> str | Array:
    """Return the name of a rule, or row indices as 64-bit integers."""
    if isinstance(selection, str) and selection in SELECTIONS:
        return selection
    rows = np.asarray(selection)
    if rows.ndim != 1 or not len(rows) or rows.dtype.kind not in "iu":
        raise ValueError(
            f"selection must be one of {list(SELECTIONS)} or a non-empty 1-D array of "
            f"integer row indices, got {selection!r}."
        )
    return rows.astype(np.int64)


_LARGEST = 1e130


def check_sides(bounds: Any) -> Bounds | None:
    """Return the bounds as two arrays, or None if they bind nothing."""
    if bounds is None:
        return None
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "bounds must be None or a pair (low, high), such as (0, None), got "
            f"{bounds!r}."
        )
    low, high = (
        as_numbers(endless if side is None else side, "bounds")
        for side, endless in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if any(np.iscomplexobj(side) or np.isnan(side).any() for side in (low, high)):
        raise ValueError(
            "bounds contain NaN or complex numbers. Use None or infinity for no limit."
        )
    if any(np.any((side > _LARGEST) & (side < np.inf)) for side in (low, -1.0 * high)):
        raise ValueError(
            f"bounds force a value beyond {_LARGEST:g} in size, where squares may "
            "overflow. Rescale the data and the bounds."
        )
    if np.all(low == -np.inf) and np.all(high == np.inf):
        return None
    return low.astype(float), high.astype(float)


def check_settings(**given: Any) -> Settings:
    """Check each parameter, as far as that needs no data."""
    changed = {k for k, value in given.items() if not _is_default(value, _DEFAULTS[k])}
    p = {**_DEFAULTS, **given, "changed": frozenset(changed)}
    p["omega"] = check_omega(p["omega"])
    p["tol"] = check_nonnegative(p["tol"], "tol")
    p["selection"] = _check_selection(p["selection"])
    p["bounds"] = check_sides(p["bounds"])
    p["block_size"] = check_count(p["block_size"], "block_size")
    if not is_word(p["lambda_scale"], "auto"):
        p["lambda_scale"] = check_nonnegative(
            p["lambda_scale"], "lambda_scale, unless 'auto',"
        )
    is_auto = is_word(p["noise_level"], "auto")
    if p["noise_level"] is not None:
        p["noise_level"] = (
            None
            if is_auto
            else check_noise_level(p["noise_level"], "noise_level, unless 'auto',")
        )
    if p["max_iter"] is not None:
        p["max_iter"] = check_count(p["max_iter"], "max_iter, unless None,")
    if p["history_step"] is not None and not is_word(p["history_step"], "auto"):
        p["history_step"] = check_count(
            p["history_step"], "history_step, unless 'auto' or None,"
        )
    check_word(p["solver"], "solver", SOLVERS)
    check_word(p["stopping"], "stopping", STOPPING_RULES)
    check_word(p["weighting"], "weighting", WEIGHTINGS)
    if is_word(p["average"], "auto"):
        p["average"] = p["max_iter"] is None
    p["average"] = check_flag(p["average"], "average, unless 'auto',")
    for name in ("debias", "extended", "track_ls_error"):
        p[name] = check_flag(p[name], name)
    p["estimates_noise"] = is_auto or (p["debias"] and p["noise_level"] is None)
    screening = p["screening"]
    if not (
        screening is None
        or any(is_word(screening, word) for word in ("iqr", *_REPAIRS))
        or (is_number(screening) and 0 < screening < 1)
    ):
        raise ValueError(
            "screening must be None, 'iqr', 'entries', 'frequencies' or a share in "
            f"(0, 1), got {screening!r}."
        )
    if p["n_jobs"] is not None and (
        not isinstance(p["n_jobs"], Integral) or not p["n_jobs"]
    ):
        raise ValueError(
            f"n_jobs must be None or a non-zero integer, got {p['n_jobs']!r}."
        )
    if not isinstance(p["verbose"], bool):
        check_count(p["verbose"], "verbose", minimum=0)
    if p["validation_fraction"] is not None:
        check_between(p["validation_fraction"], "validation_fraction", 0, 1)
    else:
        del p["validation_fraction"]
    p["random_state"] = resolve_seed(p["random_state"])
    return Settings(**p)


def check_coef(
    value: ArrayLike, name: str, shape: tuple[int, int], transform: Transform
) -> Array:
    """Check coefficients given by the caller, and return them in double precision."""
    coef = as_tensor(value, name, (*shape, transform.n3))
    if np.iscomplexobj(coef) and not transform.is_complex:
        raise ValueError(f"{name} is complex but the data is real. Pass {name}.real.")
    if (largest := float(np.abs(coef).max())) > _LARGEST:
        raise ValueError(
            f"{name} reaches {largest:.3g}, whose square overflows. Rescale it."
        )
    return as_double(coef)


def spread_bound(side: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast one side of the bounds, or else read its first axis as channels."""
    for aligned in (side, side.reshape(side.shape + (1,) * (3 - side.ndim))):
        with suppress(ValueError):
            return np.broadcast_to(aligned, shape)
    remedy = "Or give one value for each channel, as a vector."
    if side.size == shape[0]:
        remedy = "If it is a picture, flatten it with ravel()."
    raise ValueError(
        f"Each side of bounds must broadcast to the shape {shape} of the coefficients, "
        f"got shape {side.shape}. {remedy}"
    )


def check_bounds(
    settings: Settings, shape: tuple[int, ...], transform: Transform
) -> Bounds | None:
    """Return both bounds in the shape of the coefficients, if there are any."""
    if settings.bounds is None:
        return None
    if transform.is_complex:
        raise ValueError(
            "bounds need real coefficients, but the data is complex. Leave bounds out."
        )
    shape = (*shape, transform.n3)
    return check_uncrossed(*(spread_bound(side, shape) for side in settings.bounds))


def check_uncrossed(low: Array, high: Array) -> Bounds:
    """Require some number to lie within the bounds of each coefficient."""
    if (is_crossed := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        at = tuple(map(int, np.argwhere(is_crossed)[0]))
        raise ValueError(
            f"bounds are crossed at index {at}: no number lies from {low[at]} to "
            f"{high[at]}. Pass (low, high) with low <= high."
        )
    return low, high


def check_against_data(
    settings: Settings, shape: tuple[int, int, int], transform: Transform
) -> None:
    """Check what depends on the sizes (n1, n2, n4), before any work and any solver."""
    if transform.n3 == 1 and np.shape(settings.alpha) not in ((), (1,), shape[2:]):
        raise ValueError(
            "With one slice, alpha must be a number or one number for each target, "
            f"shape ({shape[2]},), got shape {np.shape(settings.alpha)}."
        )
    settings.penalties(transform)
    transform.per_frequency(settings.lambda_floor, "lambda_floor")
    for name in ("init", "coef_true"):
        if getattr(settings, name) is not None:
            check_coef(getattr(settings, name), name, shape[1:], transform)
    check_bounds(settings, shape[1:], transform)
    n2, n4 = shape[1:]
    for side in settings.bounds or ():
        ambiguous = {(transform.n3,): "slice", (n4, 1): "target"}.get(side.shape)
        if ambiguous and len(side) == n2 and np.any(side != side.flat[0]):
            warn(
                f"bounds of shape {side.shape} are read as one limit for each "
                f"{ambiguous}, since there are as many of those as channels. For one "
                "limit for each channel, pass values.reshape(-1, 1, 1)."
            )
    rows = settings.selection
    if not isinstance(rows, str) and (rows.min() < 0 or rows.max() >= shape[0]):
        raise ValueError(
            f"selection has row indices from {rows.min()} to {rows.max()}, but the "
            f"rows are numbered 0 to {shape[0] - 1}."
        )


def refuse(options: dict[str, bool], reason: str) -> None:
    """Raise an error that names the first option that is set."""
    for option, is_set in options.items():
        if is_set:
            raise ValueError(f"{option} is not supported {reason}")
