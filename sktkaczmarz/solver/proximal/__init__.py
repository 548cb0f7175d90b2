"""Fits that are not linear in y: within bounds, sparse, or of low total variation."""

from ._active_set import soft_threshold
from ._bounded import bounded_answer, is_within
from ._lasso import sparse_answer
from ._variation import (
    VariationPath,
    VariationProblem,
    cross_validated_image,
    history_of,
    is_well_past,
    minimising_image,
    variation_problem,
)
