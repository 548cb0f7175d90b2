"""
Recover a blur kernel from a photograph
=======================================

A photograph's rows are the samples, its colours the channels and its width the slices.
It gets a known motion blur with colour cross-talk, and both images get noise.
``GridSearchCV`` then sweeps the damping, with plain TRK as one of the candidates.

The photograph is scikit-learn's china.jpg, by danielbuechele on Flickr (CC BY 2.0).
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.datasets import load_sample_image
from sklearn.model_selection import GridSearchCV

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.algebra import t_product
from sktkaczmarz.metrics import make_scorers
from sktkaczmarz.model_selection import WholeSystemSplit
from sktkaczmarz.plot import AblationDisplay, HistoryDisplay

parser = argparse.ArgumentParser(description="Sweep the damping on a photograph.")
parser.add_argument("--output", default="damping_ablation.png", help="figure to write")
output = parser.parse_args().output

sharp = load_sample_image("china.jpg").transpose(0, 2, 1) / 255
cross_talk = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
kernel = np.zeros((3, 3, sharp.shape[2]))
kernel[:, :, :15] = cross_talk.T[:, :, None] / 15

rng = np.random.default_rng(0)
delta_A, delta_B = 0.005, 0.02
X = sharp + delta_A * rng.standard_normal(sharp.shape)
y = t_product(sharp, kernel) + delta_B * rng.standard_normal(sharp.shape)

# A photograph's high frequencies are weak, so one damping for all (lambda_floor) suits
# it better than one in proportion to each (lambda_scale).
model = TensorKaczmarzRegressor(
    solver="kaczmarz",
    lambda_scale=0,
    max_iter=2000,
    fit_intercept=False,
    coef_true=kernel,
    random_state=0,
)
scorers = make_scorers(X, y, kernel)
search = GridSearchCV(
    model,
    {"omega": [0.1, 0.3, 1.0, 1.7], "lambda_floor": [0, 10, 100, 1000, 10_000]},
    scoring=scorers,
    refit="neg_true_error",
    cv=WholeSystemSplit(),
).fit(X, y)

fits = {"plain TRK": model.fit(X, y), "best SD-TRK": search.best_estimator_}
default = TensorKaczmarzRegressor(fit_intercept=False).fit(X, y)

table = pd.DataFrame(search.cv_results_["params"])[["omega", "lambda_floor"]]
for name in scorers:
    table[name.removeprefix("neg_")] = -search.cv_results_[f"mean_test_{name}"]
is_plain = (table["omega"] == 1) & (table["lambda_floor"] == 0)
untuned = {k.removeprefix("neg_"): -f(default, X, y) for k, f in scorers.items()}
shown = {
    "SD-TRK": table.nsmallest(3, "true_error"),
    "plain TRK": table[is_plain],
    "untuned default": pd.DataFrame([untuned]),
}
print(pd.concat(shown).droplevel(1).to_string(float_format="{:.4g}".format, na_rep="-"))

figure, axes = plt.subplots(2, 3, figsize=(13, 6.8), layout="constrained")
images = {
    "X: sharp, with noise": X,
    "y: blurred, with noise": y,
    "Best model's prediction": search.predict(X),
}
for ax, (title, image) in zip(axes[0], images.items(), strict=True):
    ax.imshow(image.transpose(0, 2, 1).clip(0, 1))
    ax.set_title(title)
    ax.axis("off")

AblationDisplay.from_estimator(search, x="lambda_floor", ax=axes[1, 0])
axes[1, 0].set_title("Kernel error after 2,000 steps")
histories = pd.concat(
    {name: fit.history_ for name, fit in fits.items()}, names=["method"]
)
HistoryDisplay(histories.reset_index()).plot(axes[1, 1], metrics="true_error")
axes[1, 1].set_title("Kernel error by step")

shifts = np.arange(-10, 30)
axes[1, 2].fill_between(
    shifts, kernel[0, 0, shifts], step="mid", color="0.85", label="true"
)
for (name, fit), style in zip(
    fits.items(), (("#0072B2", "-"), ("#D55E00", "--")), strict=True
):
    axes[1, 2].plot(
        shifts, fit.coef_[0, 0, shifts], style[1], color=style[0], label=name
    )
axes[1, 2].set(
    title="Kernel from red to red", xlabel="shift in pixels", ylabel="weight"
)
axes[1, 2].legend()
figure.savefig(output, dpi=80)
print(f"Wrote {output}")
