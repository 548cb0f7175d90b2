"""Which options go together: what each engine uses, and what each setting refuses.

The checks, the warnings and the manual's table are all made from these tables.
"""

from typing import NamedTuple

import numpy as np

from .._common import is_lazy, is_word
from ._settings import Settings
from .data import OperatorTensor, SparseTensor, Tensor


class Engine(NamedTuple):
    """A way of fitting, and those of the `OPTIONAL` parameters that it uses."""

    solver: str  # Its name in `solver_`, or the function that has it.
    action: str  # Completes "this fit ...".
    uses: tuple[str, ...]


_DAMPED = "omega", "lambda_scale", "lambda_floor", "selection", "noise_level", "init"
_ROWS = *_DAMPED, "average", "block_size", "extended", "threshold", "max_iter"
_ALL_ROWS = "tol", "init", "max_iter"
# Every engine uses the other parameters.
OPTIONAL = *_ROWS, "tol"

ENGINES = {
    "spectral": Engine(
        "spectral",
        "uses the spectral solver, whose steps use all rows at once",
        _ALL_ROWS,
    ),
    "direct": Engine(
        "spectral",
        "solves directly for the minimiser that alpha or debias defines",
        ("tol", "max_iter"),
    ),
    "debiased": Engine(
        "spectral", "uses the spectral solver on the expected clean X", _ALL_ROWS
    ),
    "bounded": Engine(
        "spectral", "uses the spectral solver, and then steps within bounds", _ALL_ROWS
    ),
    "steps": Engine("kaczmarz", "takes a fixed number of row steps", _ROWS),
    "rule": Engine(
        "kaczmarz", "takes row steps until a stopping rule is met", OPTIONAL
    ),
    "batch": Engine("kaczmarz", "takes row steps on one batch of a stream", _ROWS),
    "fast path": Engine(
        "kaczmarz",
        "found no noise, and solved the system exactly by row steps",
        (*_DAMPED, "tol"),
    ),
    "path": Engine(
        "path", "takes steps on all rows at once while it lowers a penalty", ()
    ),
    "joint": Engine("deblur", "restores both axes of an image at once", ()),
    "variation": Engine("deblur", "restores an image by total variation", ()),
}
_REMEDIES = {
    "noise_level": "It is used by row steps with a number for lambda_scale, by "
    "debias=True and by stopping='discrepancy'.",
    "tol": "Call fit or solve with stopping='tol' to use it.",
}


class Refusal(NamedTuple):
    """Options that cannot be used when all the features in `when` are present."""

    when: tuple[str, ...]
    options: tuple[str, ...]
    message: str  # The option goes in place of {}.


_BLOCKS, _EXTENDED, _DEBIAS = "block_size > 1", "extended=True", "debias=True"
_SCHEDULE, _BY_TARGET = "an array for omega", "one alpha for each target"
_EARLY = "stopping='discrepancy'", "stopping='validation'"
_OTHER_LIMIT = (
    "because those steps would converge to a different solution. Leave one of them at "
    "its default."
)
_NOT_REACHED = (
    "{} is not supported together with bounds, since clipped steps would not reach the "
    "answer that it defines. Leave one of them out"
)

# The first that applies is raised.
REFUSALS = [
    Refusal(
        ("partial_fit",),
        (
            *("stopping='tol'", "stopping='gcv'", *_EARLY, "screening"),
            *("debias=True with given levels", _EXTENDED, f"alpha with {_BLOCKS}"),
        ),
        "{} is not supported by partial_fit, since it needs all the rows at once. "
        "Leave it at its default, or call fit: it takes memory-mapped arrays.",
    ),
    Refusal(
        (_DEBIAS,),
        _EARLY,
        "debias=True cannot be combined with {}: that rule favours the shrunken fit "
        "that debiasing undoes. Use stopping='auto'.",
    ),
    Refusal(
        ("alpha",),
        ("stopping='gcv'",),
        "alpha cannot be combined with {}, which counts the degrees of freedom of an "
        "unpenalised fit. Set alpha=0, or use stopping='auto' or 'validation'.",
    ),
    Refusal(
        ("bounds",),
        (_DEBIAS, *(f"alpha with {rule}" for rule in _EARLY)),
        f"{_NOT_REACHED}.",
    ),
    Refusal(
        ("Dask arrays",),
        (
            *("screening", "stopping='validation'", "selection as an array of rows"),
            *("selection='cyclic'", "an integer history_step", _BLOCKS, _EXTENDED),
            *(f"{_SCHEDULE} with row steps", "bounds with row steps"),
        ),
        "{} is not supported on Dask arrays, because each chunk is processed "
        "separately. Leave it at its default, or pass a NumPy array or a memory-mapped "
        "file.",
    ),
    Refusal(
        ("a linear operator", "row steps"),
        (
            *("solver='kaczmarz'", "max_iter with solver='auto'", _BLOCKS, _EXTENDED),
            "a number for lambda_scale",
        ),
        "{} is not supported for a linear operator, since it asks for row steps, and "
        "an operator gives only products. Set solver='spectral' and leave the options "
        "of row steps at their defaults, or pass a dense or sparse matrix.",
    ),
    Refusal(
        ("a linear operator",),
        (_BLOCKS, _EXTENDED, "screening"),
        "{} is not supported for a linear operator, since it needs the rows. Leave it "
        "out, or pass a dense or sparse matrix.",
    ),
    Refusal(
        (_BY_TARGET,),
        ("row steps", _DEBIAS, *_EARLY),
        "A fit with {} is not supported with one alpha for each target. Set "
        "solver='spectral' and leave stopping and debias at their defaults, or fit the "
        "targets one by one.",
    ),
    Refusal(
        ("row steps", _DEBIAS),
        (_EXTENDED, _BLOCKS),
        f"debias=True cannot be combined with {{}}, {_OTHER_LIMIT}",
    ),
    Refusal(
        ("row steps", "alpha"),
        (_EXTENDED,),
        f"alpha cannot be combined with {{}}, {_OTHER_LIMIT}",
    ),
    Refusal(
        ("row steps", "bounds"),
        (_EXTENDED, "alpha with solver='kaczmarz'", "alpha with max_iter"),
        f"{_NOT_REACHED}, or set solver='spectral'.",
    ),
    Refusal(
        ("row steps", _DEBIAS),
        (_SCHEDULE,),
        "An array for omega is not supported with debias=True, whose steps must all "
        "have one length. Pass a number.",
    ),
    Refusal(
        ("row steps", _DEBIAS),
        ("stopping='gcv'",),
        "debias=True with {} is not supported by row steps, since that correction "
        "changes all rows at once. Set solver='spectral', or leave stopping at 'auto'.",
    ),
    Refusal(
        ("row steps", "a sparse matrix"),
        (_EXTENDED,),
        "{} is not supported for a sparse matrix, because it needs a dense copy of X. "
        "Set extended=False.",
    ),
    Refusal(
        ("partial_fit", "no factor"),
        (_DEBIAS, "alpha with bounds", _BY_TARGET, f"alpha with {_SCHEDULE}"),
        "{} is not supported in a stream that has no factor, as this one. Leave it "
        "out, or call fit.",
    ),
]


def _features(settings: Settings, A: Tensor) -> set[str]:
    """Return what the call has, in the words of `REFUSALS`."""
    is_set = {
        "Dask arrays": is_lazy(A),
        "a linear operator": isinstance(A, OperatorTensor),
        "a sparse matrix": isinstance(A, SparseTensor),
        f"solver={settings.solver!r}": True,
        f"stopping={settings.stopping!r}": True,
        "max_iter": settings.max_iter is not None,
        "a number for lambda_scale": settings.lambda_scale != "auto",
        _SCHEDULE: settings.has_schedule,
        "alpha": np.count_nonzero(settings.alpha),
        _BY_TARGET: settings.has_alpha_by_target(A.shape[2]),
        "screening": settings.screening is not None,
        _DEBIAS: settings.debias,
        "given levels": not settings.estimates_noise,
        "bounds": settings.bounds,
        "selection='cyclic'": is_word(settings.selection, "cyclic"),
        "selection as an array of rows": not isinstance(settings.selection, str),
        _BLOCKS: settings.block_size > 1,
        _EXTENDED: settings.extended,
        "an integer history_step": isinstance(settings.history_step, int),
    }
    return {name for name, is_present in is_set.items() if is_present}


def refuse_combinations(settings: Settings, A: Tensor, situation: set[str]) -> None:
    """Raise the first refusal that applies, given such features as "row steps"."""
    present = _features(settings, A) | situation
    for when, options, message in REFUSALS:
        for option in options if present.issuperset(when) else ():
            if present.issuperset(option.split(" with ")):
                raise ValueError(message.format(option))
    has_levels = settings.noise_level is not None or settings.estimates_noise
    if settings.stopping == "discrepancy" and not has_levels:
        raise ValueError(
            "stopping='discrepancy' needs the size of the noise. Pass "
            "noise_level=(delta_A, delta_B), or noise_level='auto'."
        )


def idle_notes(
    settings: Settings,
    engine: str,
    ask_for_rows: str = "Set solver='kaczmarz' and give max_iter",
) -> list[str]:
    """Return a warning for each parameter that was set but cannot act.

    `ask_for_rows` tells the caller how to get row steps.
    """
    (_, action, uses), changed = ENGINES[engine], set(settings.changed)
    if not changed:
        return []
    if settings.debias or settings.stopping == "discrepancy":
        changed.discard("noise_level")
    # The sparse estimator, whose engine is the path, has neither of those two.
    remedies = {} if engine == "path" else _REMEDIES
    idle = {
        name: f"this fit {action}. "
        + remedies.get(name, f"{ask_for_rows} to take row steps, which use it.")
        for name in OPTIONAL
        if name not in uses
    }
    if settings.chooses_damping:
        idle.setdefault(
            "noise_level",
            "lambda_scale='auto' chooses the whole damping from the data. Give a "
            "number for lambda_scale to get the paper's damping.",
        )
    if not settings.noise_factor and settings.lambda_scale != 0:
        idle["lambda_scale"] = (
            "it is multiplied by the squares of noise_level=(0, 0), which are zero. "
            "Leave noise_level out."
        )
    has_limit = settings.stopping == "tol" or (
        settings.stopping == "auto" and np.count_nonzero(settings.alpha)
    )
    is_defined = has_limit or (engine == "steps" and settings.lambda_scale != "auto")
    if is_defined and not (
        settings.debias or settings.screening or settings.estimates_noise
    ):
        idle["weighting"] = "this fit does not estimate the noise. Leave it at 'auto'."
    if settings.stopping != "validation":
        idle["validation_fraction"] = (
            "this fit holds no samples out. Set stopping='validation' to use it."
        )
    if settings.history_step is None:
        for name in ("coef_true", "track_ls_error"):
            idle[name] = (
                "it only adds to the history, and history_step=None records none. "
                "Leave history_step at 'auto'."
            )
    return [f"{name} has no effect: {idle[name]}" for name in idle if name in changed]
