"""
Estimating the noise
====================

Both noise levels are estimated from the first rows of one system, with 95% intervals.
The noise in X causes most of the residual here, so the level in y is the less certain.

The error of the default fit stops falling, because noise in X shrinks the coefficients
however many rows there are. With ``debias=True`` it keeps falling.
"""

import matplotlib.pyplot as plt
import numpy as np

from sktkaczmarz import TensorKaczmarzRegressor, estimate_noise
from sktkaczmarz.datasets import make_tensor_system

levels, sizes = (0.2, 0.5), np.geomspace(30, 30_000, 10).round().astype(int)
s = make_tensor_system(n1=sizes[-1], noise_level=levels, random_state=0)
estimates = [estimate_noise(s.X[:n], s.y[:n]) for n in sizes]

_, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for side, (ax, name) in enumerate(zip(axes, "Xy", strict=False)):
    ax.plot(sizes, [each.noise_level[side] for each in estimates], label="estimate")
    low, high = np.transpose([each.intervals[side] for each in estimates])
    ax.fill_between(sizes, low, high, alpha=0.25, label="95% interval")
    ax.axhline(levels[side], color="black", linestyle=":", label="truth")
    ax.set(xscale="log", xlabel="rows", ylabel=f"noise level in {name}")

for name, debias in (("default", False), ("corrected", True)):
    fits = [TensorKaczmarzRegressor(debias=debias).fit(s.X[:n], s.y[:n]) for n in sizes]
    errors = [np.linalg.norm(fit.coef_ - s.coef_true) for fit in fits]
    axes[2].loglog(sizes, errors, label=name)
    print(f"{name}: true error {errors[-1]:.3f} with {sizes[-1]:,} rows")
axes[2].set(xlabel="rows", ylabel="true error")
axes[0].legend()
axes[2].legend()
plt.show()
