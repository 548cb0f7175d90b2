"""From tables and raw channels to the tensors that the estimator takes."""

from ._folding import fold_series
from ._scaler import TensorStandardScaler

__all__ = ["TensorStandardScaler", "fold_series"]
