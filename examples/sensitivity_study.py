"""
A sensitivity study
===================

Four methods run on 30 ill-conditioned systems at each of three noise levels: TRK,
SD-TRK, TRK with a relaxation that decays, and a truncated SVD that this script defines.
Each curve is the mean true error, and its band spans the 10th to 90th percentile.

TRK is fast at first, but then fits the noise. The other two slow the steps down, which
pays off most when the noise is largest. The truncated SVD takes no steps, so it is a
line in the upper row and a point in the lower one.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import BaseEstimator, clone

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.experiments import compare
from sktkaczmarz.plot import HistoryDisplay


class TruncatedSVD(BaseEstimator):
    """Least squares on the directions above a share of the largest singular value."""

    def __init__(self, share=0.1):
        self.share = share

    def fit(self, X, y):
        A, B = (np.fft.fft(tensor).transpose(2, 0, 1) for tensor in (X, y))
        solution = np.linalg.pinv(A, rcond=self.share) @ B
        self.coef_ = np.fft.ifft(solution.transpose(1, 2, 0)).real
        return self


N_STEPS = 2000
trk = TensorKaczmarzRegressor(
    solver="kaczmarz", max_iter=N_STEPS, lambda_scale=0, fit_intercept=False
)
decaying = 1.5 / np.sqrt(np.arange(1, N_STEPS + 1))
recipe = {"smallest_scale": 0.02, "n_active": 4, "coef_scale": 0.75}

_, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained", sharey=True)
for (above, below), delta in zip(axes.T, (0.02, 0.1, 0.5), strict=True):
    noise = (0.01, delta)
    methods = {
        "TRK": trk,
        "SD-TRK": clone(trk).set_params(omega=0.7, lambda_scale=100, noise_level=noise),
        "omega = 1.5 / √k": clone(trk).set_params(omega=decaying),
        "truncated SVD": TruncatedSVD(),
    }
    systems = (
        make_tensor_system(noise_level=noise, **recipe, random_state=seed)
        for seed in range(30)
    )
    table = compare(methods, systems)
    HistoryDisplay(table).plot(above).ax_.set_title(f"noise of {delta} in y")
    HistoryDisplay(table).plot(below, x="seconds")
    below.ticklabel_format(axis="x", scilimits=(0, 0))
    final = table.groupby(["method", "trial"], sort=False)["true_error"].last()
    print(
        f"noise {delta}:", final.groupby("method", sort=False).mean().round(2).to_dict()
    )
for ax in axes.flat[1:]:
    ax.get_legend().remove()
plt.show()
