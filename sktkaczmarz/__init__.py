"""Spectrally damped tensor randomized Kaczmarz for noisy t-product systems."""

from ._common import UsageWarning
from ._convolution import ConvolutionRegressor
from ._curves import CurveRegressor
from ._estimator import TensorKaczmarzRegressor
from ._solve import estimate_noise, solve
from ._sparse_estimator import SparseKaczmarzRegressor

__all__ = [
    "ConvolutionRegressor",
    "CurveRegressor",
    "SparseKaczmarzRegressor",
    "TensorKaczmarzRegressor",
    "UsageWarning",
    "estimate_noise",
    "solve",
]
__version__ = "1.0.0"
