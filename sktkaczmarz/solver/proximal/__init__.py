"""Fits that are not linear in y: within bounds, sparse, or of low total variation."""

from ._active_set import soft_threshold
from ._bounded import bounded_answer
from ._lasso import sparse_answer
from ._reconstruction import cross_validated_image, minimising_image
from ._variation import (
    VariationPath,
    VariationProblem,
    history_of,
    is_well_past,
    variation_problem,
)
