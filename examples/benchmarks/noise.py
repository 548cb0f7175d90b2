"""Measure the estimate of the noise levels, and the correction for noise in X.

Usage: python examples/benchmarks/noise.py [--quick]
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from peers import median_seconds
from threadpoolctl import threadpool_limits

from sktkaczmarz import TensorKaczmarzRegressor, UsageWarning, estimate_noise, solve
from sktkaczmarz.algebra import t_product
from sktkaczmarz.metrics import true_error

SHAPES = [(20, 10, 5, 5), (100, 10, 5, 5), (1000, 10, 5, 5)]
SHAPES += [(300, 40, 4, 2), (3000, 20, 8, 1), (2000, 8, 1, 4)]
# These shapes, and all kinds but the first, were kept out of development.
OTHER_SHAPES = [(50, 4, 12, 1), (400, 25, 3, 3), (1500, 5, 2, 6), (5000, 12, 6, 2)]
LEVELS = [(0, 0.5), (0.01, 0.5), (0.1, 0.5), (0.3, 0.3)]
KINDS = ["white", "correlated channels", "heavy tails", "nearly equal noise"]


def system(shape, levels, weakest, seed, kind="white"):
    rng, (n1, n2, n3, n4) = np.random.default_rng(seed), shape
    A = rng.standard_normal((n1, n2, n3)) * np.geomspace(1, weakest, n2)[:, None]
    if kind == "correlated channels":
        A += 2 * rng.standard_normal((n1, 1, n3))
    truth = rng.standard_normal((n2, n4, n3))

    def noisy(clean, level):
        if kind == "heavy tails":  # Student's t, scaled to a variance of 1.
            return clean + level * 0.6**0.5 * rng.standard_t(5, clean.shape)
        if kind == "nearly equal noise":
            level = level * rng.uniform(0.9, 1.1, (clean.shape[1], 1))
        return clean + level * rng.standard_normal(clean.shape)

    return noisy(A, levels[0]), noisy(t_product(A, truth), levels[1]), truth


def runs(shapes, kind, seeds):
    for setting in product(shapes, LEVELS, (1, 0.1)):
        for seed in seeds:
            (A, B, truth), levels = system(*setting, seed, kind), setting[1]
            found = estimate_noise(A, B, fit_intercept=False)
            low, high = np.transpose(found.intervals)
            holds = (low <= levels) & (high >= levels)
            is_large = levels[0] >= 0.1
            yield {
                "setting": setting,
                "miss": abs(found.noise_level[0] / levels[0] - 1) if is_large else None,
                "holds A": holds[0],
                "holds B": holds[1],
                "rejected": found.p_value < 1e-3,
                "default": true_error(solve(A, B).coef, truth),
                "debias": true_error(solve(A, B, debias=True).coef, truth),
            }


def summary(shapes, kind, seeds):
    table = pd.DataFrame(runs(shapes, kind, seeds))
    errors = table.groupby("setting")[["default", "debias"]].mean()
    ratios = errors["debias"] / errors["default"]
    return {
        "median miss of delta_A": table["miss"].median(),
        **table[["holds A", "holds B", "rejected"]].mean(),
        "error ratio": np.exp(np.log(ratios).mean()),
        "worst": ratios.max(),
    }


def cost(shape):
    A, B, _ = system(shape, (0.1, 0.5), 0.3, 0)
    calls = (estimate_noise, TensorKaczmarzRegressor().fit)
    ours, fit = median_seconds(*(partial(call, A, B) for call in calls), repeats=11)
    print(f"{shape}: {ours * 1e3:.1f} ms, {ours / fit:.2f} times the default fit")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="to try the script")
    is_quick = parser.parse_args().quick
    few, seeds = (slice(1), range(1)) if is_quick else (slice(None), range(10))
    warnings.simplefilter("ignore", UsageWarning)
    rows = {"development": summary(SHAPES[few], "white", seeds)}
    rows |= {kind: summary(OTHER_SHAPES[few], kind, seeds) for kind in KINDS}
    print(pd.DataFrame(rows).T.round(3).to_string())
    large = [
        (20000, 100, 8, 2),
        (1000, 20, 64, 3),
        (1000, 40, 4, 20),
        (1000, 50, 8, 200),
    ]
    with threadpool_limits(2):
        for shape in [SHAPES[2], *SHAPES[4:], *large][few]:
            cost(shape)
