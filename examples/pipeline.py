"""
A pipeline with channels in different units
===========================================

``TensorStandardScaler`` evens out the channels, and the scorers still report errors in
the original units.
"""

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.metrics import make_scorers
from sktkaczmarz.preprocessing import TensorStandardScaler

system = make_tensor_system(200, 6, 12, 2, noise_level=(0.01, 0.5), random_state=0)
units = np.geomspace(1, 1000, 6)[:, None]
X, coef_true = system.X * units, system.coef_true / units[:, None]

solver = TensorKaczmarzRegressor(max_iter=2000, random_state=0)
search = GridSearchCV(
    Pipeline([("scale", TensorStandardScaler()), ("solve", solver)]),
    {"solve__lambda_scale": [0, 1, 10, 100, "auto"]},
    scoring=make_scorers(X, system.y, coef_true),
    refit="neg_residual",
).fit(X, system.y)

results = pd.DataFrame(search.cv_results_).set_index("param_solve__lambda_scale")
errors = -results.filter(like="mean_test_neg_")
print(errors.rename(columns=lambda name: name.removeprefix("mean_test_neg_")).round(3))
print("Chosen on held-out rows:", search.best_params_)
