"""Time whole fits against peers in the same run, on two threads.

Usage: python examples/benchmarks/speed.py [--quick] [workload ...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import kaczmarz
import numpy as np
from peers import (
    NumpyLoopRegressor,
    cholesky,
    gram_ridge,
    lsqr,
    median_seconds,
    numpy_loop,
)
from problems import SHAPES, timing_system
from sklearn.linear_model import SGDRegressor
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_limits

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.metrics import make_scorers, relative_error

Ours = partial(
    TensorKaczmarzRegressor,
    n_jobs=2,
    fit_intercept=False,
    history_step=None,
    random_state=0,
)


def report(workload, peer, ours, theirs, note=""):
    print(
        f"{workload:<28} {ours * 1e3:9.2f} ms | {peer:<20} {theirs * 1e3:9.2f} ms | "
        f"{theirs / ours:6.2f}x {note}",
        flush=True,
    )


def paper(shrink):
    s = make_tensor_system(noise_level=(0.01, 0.5), random_state=0)
    fixed = {"omega": 0.9, "lambda_scale": 1.25}
    history = {"history_step": 1, "coef_true": s.coef_true, "track_ls_error": True}
    for name, model, truth in (
        ("paper's size", Ours(**fixed, max_iter=2000), None),
        ("with full history", Ours(**fixed, max_iter=2000, **history), s.coef_true),
    ):
        ours, theirs = median_seconds(
            lambda model=model: [model.fit(s.X, s.y) for _ in range(10)],
            partial(numpy_loop, s.X, s.y, 2000, **fixed, coef_true=truth),
            repeats=max(1, 9 // shrink),
        )
        report(name, "NumPy loop", ours / 10, theirs)


def tall(shrink):
    s = make_tensor_system(40000 // shrink, 400 // shrink, 8, 2, random_state=0)
    model = Ours()
    peers = {
        "Gram ridge": partial(gram_ridge, s.X, s.y),
        "FFT + Cholesky": partial(cholesky, s.X, s.y),
        "FFT + LSQR": partial(lsqr, s.X, s.y, 1e-6),
    }
    ours, *theirs = median_seconds(
        partial(model.fit, s.X, s.y), *peers.values(), repeats=3
    )
    error = partial(relative_error, reference=s.coef_true)
    for (name, peer), seconds in zip(peers.items(), theirs, strict=True):
        note = f"errors {error(model.coef_):.2g}, {error(peer()):.2g}"
        report("tall, consistent", name, ours, seconds, note)


def matrix(shrink):
    s = make_tensor_system(
        20000 // shrink, 200, 1, 1, noise_level=(0, 0.1), random_state=0
    )
    A, b, n_steps = s.X[:, :, 0], s.y[:, 0, 0], 200_000 // shrink
    sgd = SGDRegressor(
        max_iter=10, tol=None, penalty=None, fit_intercept=False, eta0=1e-3
    )
    few = 1000 // shrink
    ours, theirs, sgd_seconds = median_seconds(
        partial(Ours(lambda_scale=0, max_iter=n_steps).fit, A, b),
        partial(kaczmarz.SVRandom.solve, A, b, maxiter=few, tol=None),
        partial(sgd.fit, A, b),
        repeats=5,
    )
    report(
        "matrix, 200,000 steps",
        "kaczmarz-algorithms",
        ours,
        theirs * n_steps / few,
        f"from {few} steps",
    )
    report("matrix, 200,000 steps", "SGDRegressor", ours, sgd_seconds)


def grid(shrink):
    s = make_tensor_system(2000, 32, 16, 4, noise_level=(0.01, 0.5), random_state=0)
    values = {"omega": [0.2, 0.5, 0.8, 1.0, 1.3], "lambda_scale": [0, 0.1, 1, 10, 100]}
    searches = [
        GridSearchCV(
            model, values, scoring=make_scorers(s.X, s.y)["neg_residual"], cv=3
        )
        for model in (
            Ours(max_iter=2000 // shrink**2),
            Ours(max_iter=2000 // shrink**2, history_step="auto"),
            NumpyLoopRegressor(max_iter=2000 // shrink**2),
        )
    ]
    plain, recorded, loop = median_seconds(
        *(partial(g.fit, s.X, s.y) for g in searches), repeats=1
    )
    report("5 x 5 grid, 3 folds", "NumPy loop", plain, loop)
    report("the same, with history", "NumPy loop", recorded, loop)


def default(shrink):
    """Time the default fit, with its history, on noisy systems."""
    model, ratios = Ours(history_step="auto"), []
    for shape, weakest in SHAPES if shrink == 1 else SHAPES[:3]:
        A, B, truth = timing_system(shape, weakest)
        seconds = []
        for fit in (model.fit, gram_ridge):
            time.sleep(0.2)  # Lets the other contestant's BLAS threads stop spinning.
            repeats = 21 if A.size < 10**7 else 3
            seconds += list(median_seconds(partial(fit, A, B), repeats=repeats))
        errors = [
            relative_error(coef, truth) for coef in (model.coef_, gram_ridge(A, B))
        ]
        ratios.append(seconds[0] / seconds[1])
        note = (
            f"time over it {ratios[-1]:.2f}, error over it {errors[0] / errors[1]:.3f}"
        )
        report(f"{shape}, {weakest}", "Gram ridge", *seconds, note)
    print(f"geometric mean without the first: {np.exp(np.log(ratios[1:]).mean()):.2f}")


FIRST_FIT = """
import time
from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.datasets import make_tensor_system
s = make_tensor_system(noise_level=(0.01, 0.5))
start = time.perf_counter()
TensorKaczmarzRegressor(max_iter=2000).fit(s.X, s.y)
print(f"{time.perf_counter() - start:.2f} s")
"""


def startup(shrink):
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            print(f"first row steps, {state} cache: ", end="", flush=True)
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, "-c", FIRST_FIT], env=environment, check=True
            )


WORKLOADS = {f.__name__: f for f in (default, paper, tall, matrix, grid, startup)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, to try the script"
    )
    arguments = parser.parse_args()
    with threadpool_limits(2):
        for name in arguments.workloads or WORKLOADS:
            WORKLOADS[name](10 if arguments.quick else 1)
