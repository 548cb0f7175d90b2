"""
A pipeline with channels in different units
===========================================

Row steps fit large channels first, so channels in small units are neglected. Here the
units differ a thousandfold. We search over the damping with and without
``TensorStandardScaler``, and the scorers report both in the original units.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.metrics import make_scorers
from sktkaczmarz.plot import AblationDisplay
from sktkaczmarz.preprocessing import TensorStandardScaler

system = make_tensor_system(200, 6, 12, 2, noise_level=(0.01, 0.5), random_state=0)
units = np.geomspace(1, 1000, 6)[:, None]
X, coef_true = system.X * units, system.coef_true / units[:, None]

solver = TensorKaczmarzRegressor(solver="kaczmarz", max_iter=2000, random_state=0)
search = GridSearchCV(
    Pipeline([("scale", TensorStandardScaler()), ("solve", solver)]),
    {"scale__with_std": [False, True], "solve__lambda_scale": [0, 1, 10, 100, 1000]},
    scoring=make_scorers(X, system.y, coef_true),
    refit="neg_residual",
).fit(X, system.y)
print("Chosen on held-out rows:", search.best_params_)

_, axes = plt.subplots(2, figsize=(7, 5), layout="constrained")
titles = {
    "neg_residual": "Residual on held-out rows",
    "neg_true_error": "Distance from the true coefficients",
}
for ax, (score, title) in zip(axes, titles.items(), strict=True):
    AblationDisplay.from_estimator(search, y="with_std", score=score, ax=ax)
    ax.set(title=title, ylabel="channels scaled")
plt.show()
