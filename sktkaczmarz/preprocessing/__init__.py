"""Tools that turn tables and unscaled channels into input for the regressors."""

from ._folding import fold_series
from ._scaler import TensorStandardScaler

__all__ = ["TensorStandardScaler", "fold_series"]
