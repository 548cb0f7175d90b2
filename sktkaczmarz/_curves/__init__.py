"""Prediction of real curves, built on the public interface of the tensor regressors."""

from ._estimator import CurveRegressor
