"""
TRK, SD-TRK, block and extended steps
=====================================

Each variant of the row step solves a different problem, so each gets its own panel. The
curves are means over 20 systems, and within a panel all methods draw the same rows.

- On a noisy, ill-conditioned system, damping keeps the coefficients near the truth.
- On a noisy system, plain steps never settle. Extended steps converge to the
  least-squares solution.
- If the rows are alike, steps on single rows undo each other. A step on a block of five
  rows does not, and so it needs far fewer rows.
"""

import matplotlib.pyplot as plt
import pandas as pd

from sktkaczmarz import solve
from sktkaczmarz.algebra import t_product
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.plot import HistoryDisplay

NOISE, N_ROWS = (0.01, 0.5), 2000


def ill_conditioned(seed):
    s = make_tensor_system(
        noise_level=NOISE,
        smallest_scale=0.02,
        n_active=4,
        coef_scale=0.75,
        random_state=seed,
    )
    return s.X, s.y, s.coef_true


def noisy(seed):
    s = make_tensor_system(40, noise_level=NOISE, random_state=seed)
    return s.X, s.y, s.coef_true


def with_similar_rows(seed):
    s = make_tensor_system(41, random_state=seed)
    A = s.X[1:] + 5 * s.X[0]
    return A, t_product(A, s.coef_true), s.coef_true


def history(system, seed, **options):
    """Return the errors of one run, by the number of rows that it has used."""
    A, B, coef_true = system(seed)
    size = options.get("block_size", 1)
    errors = solve(
        A,
        B,
        **{"solver": "kaczmarz", "lambda_scale": 0, **options},
        max_iter=N_ROWS // size,
        history_step=20 // size,
        coef_true=coef_true,
        track_ls_error=True,
        random_state=seed,
    ).history
    return errors.set_axis(size * errors.index).reset_index()


damped = {"omega": 0.7, "lambda_scale": 100, "noise_level": NOISE}
panels = [
    ("Ill-conditioned", ill_conditioned, "true_error", "SD-TRK", damped),
    ("Noisy", noisy, "ls_error", "extended", {"extended": True}),
    ("Similar rows", with_similar_rows, "true_error", "blocks of 5", {"block_size": 5}),
]
_, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for ax, (title, system, metric, name, variant) in zip(axes, panels, strict=True):
    table = pd.concat(
        history(system, seed, **options).assign(method=method)
        for method, options in (("TRK", {}), (name, variant))
        for seed in range(20)
    )
    HistoryDisplay(table).plot(ax, metrics=metric)
    ax.set(title=title, xlabel="rows used")
    final = table[table["iteration"] == N_ROWS].groupby("method")[metric].mean()
    print(f"{title}, {metric}: TRK {final['TRK']:.2g}, {name} {final[name]:.2g}")
plt.show()
