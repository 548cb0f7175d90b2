"""
Reproduce the paper
===================

This script draws every figure of Lee and Choi's paper and two more, and prints the
paper's numbers beside ours. The authors' photograph has no licence, so we use
scikit-learn's china.jpg, by danielbuechele on Flickr (CC BY 2.0).
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from sktkaczmarz import experiments
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.plot import AblationDisplay, HistoryDisplay
from sktkaczmarz.theory import trk_bound

IMAGE_FIGURES = {
    "relative_error": {"degraded": 0.1289, "TRK": 0.1246, "SD-TRK": 0.1025},
    "psnr": {"degraded": 22.5856, "TRK": 22.8824, "SD-TRK": 24.5723},
}

parser = argparse.ArgumentParser(
    description="Reproduce the paper's figures and numbers."
)
parser.add_argument(
    "--output", type=Path, default="paper_figures", help="folder to write"
)
parser.add_argument(
    "--trials", type=int, help="trials in each study, instead of the paper's"
)
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)
trials = {"n_trials": arguments.trials} if arguments.trials else {}
figures = {}


def panels(name, titles, size=(5, 3.8), **options):
    """Start a figure with one titled panel for each title."""
    figures[name], axes = plt.subplots(
        1,
        len(titles),
        figsize=(size[0] * len(titles), size[1]),
        layout="constrained",
        squeeze=False,
        **options,
    )
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(title)
    return axes[0]


def report(title, table, digits="{:.4g}"):
    """Print a table and save it."""
    print(f"\n{title}\n{table.to_string(float_format=digits.format)}")
    table.to_csv(arguments.output / f"{title.lower().replace(' ', '_')}.csv")


# %%
# Undamped TRK converges if there is no noise, and levels off if there is some.
axes = panels("1_convergence", ["(a) Noiseless", "(b) Doubly noisy"], sharey=True)
system = make_tensor_system(random_state=0)
bound = {"noiseless bound": trk_bound(system.X, coef_true=system.coef_true)}
HistoryDisplay(experiments.noiseless_convergence(system=system)).plot(
    axes[0], metrics="true_error", bounds=bound
)
HistoryDisplay(experiments.semi_convergence(system=system)).plot(
    axes[1], metrics="true_error"
)

# %%
# Next we compare TRK with SD-TRK. The bands hold the middle 80% of the trials.
for number, name, study in (
    (2, "well-conditioned", experiments.well_conditioned),
    (3, "ill-conditioned", experiments.ill_conditioned),
):
    table = study(**trials)
    titles = [f"(a) TRK, {name}", f"(b) SD-TRK, {name}"]
    axes = panels(f"{number}_{study.__name__}", titles, sharey=True)
    for ax, (_, runs) in zip(axes, table.groupby("method", sort=False), strict=True):
        HistoryDisplay(runs.drop(columns="method")).plot(ax)
    axes[0].set_ylim(top=200)  # This leaves room for the legend.

table = experiments.known_target(**trials)
(ax,) = panels("4_known_target", ["Known target, paired runs"], size=(6.5, 4.2))
HistoryDisplay(table).plot(ax, metrics=["true_error", "residual"])

# %%
# The final least-squares error stays below the paper's estimate, the damped horizon.
scaling = (
    experiments.noise_scaling(**trials).drop(columns="trial").groupby("delta").mean()
)
report("Noise scaling", scaling)
(ax,) = panels("5_noise_scaling", ["Noise scaling"], size=(6.5, 4.2))
ax.plot(scaling["damped_horizon"], "s--", color="#D55E00", label="damped horizon")
ax.plot(
    scaling["ls_error"], "o-", color="#0072B2", label="last-100 least-squares error"
)
ax.set_xscale("symlog", linthresh=1e-3, linscale=0.4)
ax.set_yscale("symlog", linthresh=1e-2, linscale=0.4)
ax.set(
    xlabel="noise level δ", ylabel="Frobenius norm", xlim=(-1e-4, 0.07), ylim=(-1e-3, 3)
)
ax.grid(alpha=0.25)
ax.legend()

# %%
# The image is restored in two passes, one down it and one across it.
images = experiments.image_reconstruction().set_index("method")
shown = images.loc[["clean", "degraded", "TRK", "SD-TRK"]]
titles = [
    "clean",
    *(f"{name}, {value:.2f} dB" for name, value in shown["psnr"][1:].items()),
]
for ax, image in zip(
    panels("6_images", titles, size=(3.6, 2.7)), shown["image"], strict=True
):
    ax.imshow(image)
    ax.axis("off")
residuals = pd.concat(dict(images.loc[["TRK", "SD-TRK"], "history"]), names=["method"])
axes = panels("7_image_residuals", ["(a) Row pass", "(b) Column pass"], sharey=True)
for ax, (_, runs) in zip(
    axes, residuals.reset_index().groupby("pass", sort=False), strict=True
):
    HistoryDisplay(runs).plot(ax)

# %%
# These two studies are not in the paper: a sweep of the steps, and a much longer run.
ablation = experiments.damping_ablation(**trials).pivot_table(
    "true_error", "omega", "lambda_scale"
)
(ax,) = panels("8_ablation", ["Ill-conditioned, after 2,000 steps"], size=(7, 4.2))
AblationDisplay(ablation, label="mean true error").plot(ax)

table = experiments.long_run(**trials)
(ax,) = panels("9_long_run", ["Ill-conditioned, over 200,000 steps"], size=(6.5, 4.2))
HistoryDisplay(table[table["iteration"] > 0]).plot(ax, metrics="true_error")
ax.axvline(2000, color="black", linestyle=":", label="the paper's last step")
ax.set_xscale("log")
ax.legend()
report(
    "Long run",
    table.pivot_table("true_error", "iteration", "method").loc[[2000, 20_000, 200_000]],
)

# %%
# Finally we print the paper's numbers beside ours. The synthetic studies use the
# authors' own random draws, and the image study uses our photograph.
numbers = experiments.published_results().set_index(["study", "measure", "method"])
report("Published results", numbers, "{:.4f}")
numbers = pd.DataFrame(IMAGE_FIGURES).add_suffix(", paper")
report("Image", numbers.join(images[list(IMAGE_FIGURES)].add_suffix(", ours")))
for name, figure in figures.items():
    figure.savefig(arguments.output / f"figure_{name}.png", dpi=110)
print(f"\nWrote {len(figures)} figures and four tables to {arguments.output.name}")
