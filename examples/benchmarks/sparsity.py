"""SparseKaczmarzRegressor beside the cross-validated lasso, and at full size.

Usage: python examples/benchmarks/sparsity.py [--quick] [workload ...]
"""

import time
import warnings
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse
from peers import measured, run_workloads
from scipy.signal import lfilter
from scipy.stats import gmean
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, LassoLarsCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tables import ratios

from sktkaczmarz import SparseKaczmarzRegressor
from sktkaczmarz.metrics import relative_error


def simulated(shrink):
    """Columns are correlated with their neighbours, and 3% to 20% of them matter."""
    errors, seconds = np.zeros((60 // shrink, 2)), np.zeros(2)
    for seed, row in enumerate(errors):
        rng = np.random.default_rng(seed)
        n, p = rng.choice([(60, 200), (100, 400), (200, 600), (150, 150), (600, 200)])
        rho, k = rng.choice([0, 0.5, 0.9]), int(min(n, p) * rng.uniform(0.03, 0.2))
        X = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(n + 400, p)))
        truth = rng.permutation(np.pad(rng.normal(size=k), (0, p - k)))
        y = X @ truth
        noisy = y[:n] + y.std() / rng.choice([2, 5, 20, 200]) * rng.normal(size=n)
        for i, model in enumerate((SparseKaczmarzRegressor(), LassoCV())):
            start = time.perf_counter()
            model.fit(X[:n], noisy)
            seconds[i] += time.perf_counter() - start
            row[i] = np.linalg.norm(model.predict(X[n:]) - y[n:])
    found = errors[:, 0] / errors[:, 1]
    print(
        f"prediction error over LassoCV: geometric mean {gmean(found):.2f}, worst "
        f"{found.max():.2f}; time {seconds[0] / seconds[1]:.2f}"
    )


def correlated(shrink):
    """Columns share a factor, or are powers or running sums. Up to 8 of them matter."""
    found = []
    for seed in range(60 // shrink):
        rng = np.random.default_rng(seed)
        n, p = rng.choice([(100, 300), (200, 1500), (200, 30), (400, 120)])
        Z = rng.normal(size=(n + 400, p))
        X = (
            Z + rng.choice([1, 2, 5]) * rng.normal(size=(n + 400, 1)),
            (3 + Z[:, np.arange(p) // 3] / 2) ** (1 + np.arange(p) % 3),
            Z.cumsum(axis=1),
        )[seed % 3]
        k = rng.choice([2, 4, 8])
        truth = rng.permutation(np.pad(rng.normal(size=k), (0, p - k))) / X.std(axis=0)
        y = X @ truth
        noisy = y[:n] + y.std() / rng.choice([5, 20, 200]) * rng.normal(size=n)
        rivals = (
            make_pipeline(StandardScaler(), m) for m in (LassoCV(), LassoLarsCV())
        )
        errors = [
            np.linalg.norm(model.fit(X[:n], noisy).predict(X[n:]) - y[n:])
            for model in (SparseKaczmarzRegressor(), *rivals)
        ]
        found.append(errors[0] / np.array(errors[1:]))
    print(
        "prediction error over LassoCV and LassoLarsCV: geometric mean",
        gmean(found).round(2),
        "worst",
        np.max(found, axis=0).round(2),
    )


def tables(shrink):
    models = SparseKaczmarzRegressor(), make_pipeline(StandardScaler(), LassoCV())
    for half, name in enumerate(("development", "held-out")[: 2 // shrink or 1]):
        found = list(islice(ratios(half, models, 20), None if shrink == 1 else 2))
        print(f"{len(found)} {name} fits, squared error: {gmean(found):.3f}")


def size(shrink):
    rng, n, p = np.random.default_rng(0), 20_000 // shrink, 100_000 // shrink
    X = scipy.sparse.random_array((n, p), density=100 / p, random_state=rng).tocsr()
    truth = rng.permutation(
        np.pad(rng.choice([-1.0, 1.0], p // 500), (0, p - p // 500))
    )
    y = X @ truth + 0.05 * rng.normal(size=n)
    rows = {"solver": "kaczmarz", "max_iter": 20 * n, "lambda_scale": 0}
    for options in ({}, rows, rows | {"fit_intercept": False}):
        model = SparseKaczmarzRegressor(**options, random_state=0)
        _, seconds, peak = measured(partial(model.fit, X, y))
        print(
            f"{X.shape}, {X.nnz:,} non-zeros, {options}: {seconds:.1f} s, "
            f"{peak / 2**20:.0f} MiB, {np.count_nonzero(model.coef_)} coefficients, "
            f"error {relative_error(model.coef_.ravel(), truth):.2f}"
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=ConvergenceWarning, module="sklearn")
    workloads = simulated, correlated, tables, size
    run_workloads(__doc__, workloads, quick=20)
