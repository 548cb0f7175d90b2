"""Which solver a call gets, and which parameters each solver uses or refuses."""

from collections.abc import Callable

import numpy as np

from .._common import Array, is_lazy, is_word
from ._result import Fit
from ._settings import Settings, refuse
from .data import OperatorTensor, SparseTensor, Tensor

# Coefficients are far from the minimiser beyond this share of its norm.
_FAR = 0.1


def resolve_solver(settings: Settings, may_be_consistent: bool = True) -> str:
    """Return "kaczmarz" or "spectral".

    Under "auto", row steps run if a parameter asks for them. A damping alone does not
    where equations define the answer and row steps would be slow to reach it, or could
    not: under a penalty, within bounds, and for stopping="tol" on a noisy system.
    """
    if settings.solver != "auto":
        return settings.solver
    if settings.max_iter is not None:
        return "kaczmarz"
    takes_rows = settings.is_variant or settings.lambda_scale != "auto"
    if settings.seeks_limit and settings.bounds:
        takes_rows = settings.extended
    elif settings.seeks_limit and (settings.is_penalised or not may_be_consistent):
        takes_rows = settings.is_variant
    return "kaczmarz" if takes_rows else "spectral"


def refuse_unsupported(settings: Settings, A: Tensor) -> None:
    """Refuse what the solver cannot do, or cannot do on rows held as those of A are."""
    takes_rows = resolve_solver(settings) == "kaczmarz"
    if is_lazy(A):
        refuse(
            {
                "screening": settings.screening is not None,
                "stopping='validation'": settings.stopping == "validation",
                "selection as an array of rows": not isinstance(
                    settings.selection, str
                ),
                "selection='cyclic'": is_word(settings.selection, "cyclic"),
                "an integer history_step": isinstance(settings.history_step, int),
                "block_size > 1": settings.block_size > 1,
                "extended=True": settings.extended,
                "bounds with row steps": bool(settings.bounds) and takes_rows,
            },
            "on Dask arrays, because each chunk is processed separately. Leave it at "
            "its default, or pass a NumPy array or a memory-mapped file.",
        )
    if isinstance(A, OperatorTensor):
        refuse(
            {
                "solver='kaczmarz'": settings.solver == "kaczmarz",
                "max_iter with solver='auto'": takes_rows
                and settings.max_iter is not None,
                "block_size > 1": settings.block_size > 1,
                "extended=True": settings.extended,
                "a number for lambda_scale": takes_rows,
            },
            "for a linear operator, since it asks for row steps, and an operator "
            "gives only products. Set solver='spectral' and leave the options of row "
            "steps at their defaults, or pass a dense or sparse matrix.",
        )
        refuse(
            {"screening": settings.screening is not None},
            "for a linear operator, since it needs the rows. Leave it out, or pass a "
            "dense or sparse matrix.",
        )
    if settings.has_alpha_by_target(A.shape[2]):
        refuse(
            {
                "Taking row steps": takes_rows,
                "debias=True": settings.debias,
                f"stopping={settings.stopping!r}": not settings.seeks_limit,
            },
            "with one alpha for each target. Set solver='spectral' and leave stopping "
            "and debias at their defaults, or fit the targets one by one.",
        )
    if takes_rows:
        _refuse_for_row_steps(settings, A)


def _refuse_for_row_steps(settings: Settings, A: Tensor) -> None:
    if (settings.is_variant and settings.debias) or (
        settings.extended and settings.is_penalised
    ):
        raise ValueError(
            f"{'debias=True' if settings.debias else 'alpha'} cannot be combined with "
            f"{'extended=True' if settings.extended else 'block_size > 1'}, because "
            "those steps would converge to a different solution. Leave one of them at "
            "its default."
        )
    if settings.bounds:
        cause = "max_iter" if settings.solver == "auto" else "solver='kaczmarz'"
        refuse(
            {
                "extended=True": settings.extended,
                f"alpha with {cause}": settings.is_penalised,
            },
            "together with bounds, since clipped row steps would not reach the answer "
            "that it defines. Leave one of them out, or set solver='spectral'.",
        )
    refuse(
        {"extended=True": settings.extended and isinstance(A, SparseTensor)},
        "for a sparse matrix, because it needs a dense copy of X. Set extended=False.",
    )


def mistaken_cap_notes(
    settings: Settings, fit: Fit, minimiser: Callable[[], Array]
) -> list[str]:
    """Return a warning if max_iter chose row steps, but was probably meant as a cap.

    A caller who sets the damping, a variant or a starting point knows of row steps.
    """
    is_deliberate = (
        settings.solver != "auto"
        or settings.lambda_scale != "auto"
        or settings.is_variant
        or settings.init is not None
        or settings.progress is not None
    )
    if is_deliberate or settings.max_iter is None or fit.stop_reason != "max_iter":
        return []
    if settings.max_iter < len(fit.coef):
        symptom = f"are too few for {len(fit.coef):,} channels"
    elif np.any(settings.alpha):
        best = minimiser()
        gap, size = np.linalg.norm(fit.coef - best), np.linalg.norm(best)
        if gap <= _FAR * size or not size:
            return []
        symptom = f"ended {gap / size:.0%} away from the minimiser that alpha defines"
    else:
        return []
    return [
        f"With solver='auto', max_iter={settings.max_iter} asks for that many row "
        f"steps, which use one sample each. These steps {symptom}. If max_iter was "
        "meant as a cap on the iterations, set solver='spectral'. If you want row "
        "steps, set solver='kaczmarz'."
    ]


# The engines, each in words that complete "this fit ..." in a warning.
_FIXED = "takes a fixed number of row steps"
_RULED = "takes row steps until a stopping rule is met"
_BATCH = "takes row steps on one batch of a stream"
_FAST_PATH = "found no noise, and solved the system exactly by row steps"
_SPECTRAL = "uses the spectral solver, whose steps use all rows at once"
_DIRECT = "solves directly for the minimiser that alpha or debias defines"
_PATH = "takes steps on all rows at once while it lowers a penalty"
_BY_ROWS, _BY_RULE = {_FIXED, _RULED, _BATCH}, {_RULED, _SPECTRAL, _FAST_PATH}

# The engines that use each parameter. All use those not listed.
_USES = {
    "omega": _BY_ROWS | {_FAST_PATH},
    "lambda_scale": _BY_ROWS | {_FAST_PATH},
    "lambda_floor": _BY_ROWS | {_FAST_PATH},
    "selection": _BY_ROWS | {_FAST_PATH},
    "average": _BY_ROWS,
    "block_size": _BY_ROWS,
    "extended": _BY_ROWS,
    "noise_level": _BY_ROWS | {_FAST_PATH},
    "tol": _BY_RULE | {_DIRECT},
    "threshold": _BY_ROWS,
    "init": _BY_ROWS | _BY_RULE,
}
_ASK_FOR_ROWS = "Set solver='kaczmarz' and give max_iter"
_REMEDIES = {
    "noise_level": "It is used by row steps with a number for lambda_scale, by "
    "debias=True and by stopping='discrepancy'.",
    "tol": "Call fit or solve with stopping='tol' to use it.",
}


def _describe(engine: str, settings: Settings) -> str:
    if engine == "rows":
        return _FIXED if settings.is_fixed else _RULED
    if engine == "path":
        return _PATH
    if engine == "spectral":
        is_direct = (
            settings.seeks_limit and settings.is_penalised and not settings.bounds
        )
        return _DIRECT if is_direct else _SPECTRAL
    return _BATCH if engine == "batch" else _FAST_PATH


def idle_notes(
    settings: Settings, engine: str, ask_for_rows: str = _ASK_FOR_ROWS
) -> list[str]:
    """Return a warning for each parameter that was set but cannot act.

    `engine` is "rows", "batch", "fast path", "spectral" or "path". `ask_for_rows`
    tells the caller how to get row steps.
    """
    taken, changed = _describe(engine, settings), set(settings.changed)
    if settings.debias or settings.stopping == "discrepancy":
        changed.discard("noise_level")
    idle = {
        name: f"this fit {taken}. "
        + _REMEDIES.get(name, f"{ask_for_rows} to take row steps, which use it.")
        for name, engines in _USES.items()
        if taken not in engines
    }
    if taken == _PATH:
        idle["noise_level"] = idle["max_iter"] = idle["omega"]
    if settings.lambda_scale == "auto" and settings.noise_factor:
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
    is_defined = settings.seeks_limit or (
        taken == _FIXED and settings.lambda_scale != "auto"
    )
    if is_defined and not (settings.debias or settings.screening):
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
