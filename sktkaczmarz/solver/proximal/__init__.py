"""Fits that are not linear in y: a gradient step, then a clip or a shrinkage."""

from ._active_set import soft_threshold
from ._bounded import bounded_answer
from ._lasso import sparse_answer
from ._variation import VariationPath, is_well_past, variation_path
