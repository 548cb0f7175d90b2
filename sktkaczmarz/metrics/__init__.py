"""Errors of a solution, and scorers that report them to scikit-learn searches."""

from ._equivalent import basis_of as basis_of
from ._equivalent import final_regressor as final_regressor
from ._equivalent import has_diverged as has_diverged
from ._equivalent import innermost as innermost
from ._equivalent import unwrapped as unwrapped
from ._equivalent import warn_of_transformed_truth as warn_of_transformed_truth
from ._errors import ls_error, psnr, relative_error, residual, true_error
from ._scorers import error_of as error_of
from ._scorers import make_scorers, tensor_scorer

__all__ = [
    "ls_error",
    "make_scorers",
    "psnr",
    "relative_error",
    "residual",
    "tensor_scorer",
    "true_error",
]
