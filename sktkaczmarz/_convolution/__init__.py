"""Linear convolution over long recordings: a fit to all of them, and tracking."""

from ._estimator import ConvolutionRegressor, fitted_targets
