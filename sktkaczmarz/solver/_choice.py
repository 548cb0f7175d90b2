"""Which solver a call gets, what each one refuses, and a choice that may surprise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import Array, is_lazy, is_word
from ._result import Fit
from ._settings import Settings, refuse
from .sources import OperatorTensor, SparseTensor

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


def refuse_unsupported(settings: Settings, A: Any) -> None:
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
            "on Dask arrays, whose chunks work on their own. Leave it at its default, "
            "or pass a NumPy array or a memory-mapped file.",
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


def _refuse_for_row_steps(settings: Settings, A: Any) -> None:
    if (settings.is_variant and settings.debias) or (
        settings.extended and settings.is_penalised
    ):
        raise ValueError(
            f"{'debias=True' if settings.debias else 'alpha'} cannot be combined with "
            f"{'extended=True' if settings.extended else 'block_size > 1'}, whose "
            "steps lead to another limit. Leave one of them at its default."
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
        "for a sparse matrix, whose columns it would hold dense. Leave it off.",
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
        f"With solver='auto', max_iter={settings.max_iter} asks for that many steps on "
        f"one sample each, and they {symptom}. If max_iter was meant as a cap on the "
        "iterations, set solver='spectral'. If you want row steps, set "
        "solver='kaczmarz'."
    ]
