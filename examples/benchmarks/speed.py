"""Time whole fits against peers in the same run, on two threads.

Usage: python examples/benchmarks/speed.py [--quick] [workload ...]
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial

import kaczmarz
import numpy as np
from peers import NumpyLoopRegressor, cholesky, lsqr, median_seconds, numpy_loop
from sklearn.linear_model import SGDRegressor
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_limits

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.algebra import t_lstsq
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
        ("automatic, with history", Ours(history_step="auto"), None),
    ):
        ours, theirs = median_seconds(
            lambda model=model: [model.fit(s.X, s.y) for _ in range(10)],
            partial(numpy_loop, s.X, s.y, 2000, **fixed, coef_true=truth),
            repeats=max(1, 9 // shrink),
        )
        report(name, "NumPy loop", ours / 10, theirs)


def tall(shrink):
    for name, noise, tol in (("tall, consistent", 0, 1e-6), ("tall, noisy", 0.1, 1e-4)):
        s = make_tensor_system(
            40000 // shrink, 400 // shrink, 8, 2, noise_level=(0, noise), random_state=0
        )
        model, peers = (
            Ours(),
            (partial(cholesky, s.X, s.y), partial(lsqr, s.X, s.y, tol)),
        )
        ours, *theirs = median_seconds(partial(model.fit, s.X, s.y), *peers, repeats=3)
        errors = [
            relative_error(coef, s.coef_true)
            for coef in (model.coef_, *(f() for f in peers))
        ]
        for peer, seconds, error in zip(
            ("Cholesky", "LSQR"), theirs, errors[1:], strict=True
        ):
            report(
                name,
                f"FFT + {peer}",
                ours,
                seconds,
                f"errors {errors[0]:.3g}, {error:.3g}",
            )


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


def targets(shrink):
    n, n4, n_steps = 256, 170 // shrink, 5000 // shrink
    s = make_tensor_system(n, n, 8, n4, random_state=0)
    square = np.ones((2048 // shrink,) * 2, complex)
    ours, product = median_seconds(
        partial(Ours(lambda_scale=1, max_iter=n_steps).fit, s.X, s.y),
        lambda: square @ square,
        repeats=5,
    )
    # Two products a step: three complex frequencies at 8 flops, two real ones at 2.
    flops = n_steps * n * n4 * 2 * (3 * 8 + 2 * 2)
    peak = 8 * len(square) ** 3 / product
    report(
        "many targets",
        "the same flops in BLAS",
        ours,
        flops / peak,
        f"of {peak / 1e9:.0f} Gflop/s",
    )


def grid(shrink):
    s = make_tensor_system(2000, 32, 16, 4, noise_level=(0.01, 0.5), random_state=0)
    values = {"omega": [0.2, 0.5, 0.8, 1.0, 1.3], "lambda_scale": [0, 0.1, 1, 10, 100]}
    searches = [
        GridSearchCV(
            model, values, scoring=make_scorers(s.X, s.y)["neg_residual"], cv=3
        )
        for model in (
            Ours(max_iter=2000 // shrink**2),
            NumpyLoopRegressor(max_iter=2000 // shrink**2),
        )
    ]
    seconds = median_seconds(*(partial(g.fit, s.X, s.y) for g in searches), repeats=1)
    report("5 x 5 grid, 3 folds", "NumPy loop", *seconds)


def direct(shrink):
    """Time shapes on which a direct solve should win."""
    for shape in (
        (20, 10, 5, 5),
        (5000 // shrink, 10, 8, 2),
        (1000 // shrink, 50 // shrink, 8, 200 // shrink),
    ):
        s = make_tensor_system(*shape, noise_level=(0.01, 0.5), random_state=0)
        seconds = median_seconds(
            partial(Ours().fit, s.X, s.y), partial(t_lstsq, s.X, s.y), repeats=3
        )
        report(f"automatic {shape}", "t_lstsq", *seconds)


def interrupt(shrink):
    """Time how long an endless fit takes to obey Ctrl-C."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    delays = []
    for shape in (
        (20, 10, 5, 5),
        (256, 256, 8, 170 // shrink),
        (40000 // shrink**2, 400, 8, 2),
    ):
        s = make_tensor_system(*shape, random_state=0)
        Ours(max_iter=9, lambda_scale=1).fit(s.X, s.y)
        for wait in (0.2 / shrink, 3 / shrink):
            threading.Timer(wait, signal.raise_signal, [signal.SIGINT]).start()
            start = time.perf_counter()
            with contextlib.suppress(KeyboardInterrupt):
                Ours(max_iter=10**15, lambda_scale=1).fit(s.X, s.y)
            delays.append(time.perf_counter() - start - wait)
    print(f"Ctrl-C: stopped within {max(delays):.2f} s")


FIRST_FIT = """
import time
from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.datasets import make_tensor_system
s = make_tensor_system(noise_level=(0.01, 0.5))
start = time.perf_counter()
TensorKaczmarzRegressor().fit(s.X, s.y)
print(f"{time.perf_counter() - start:.2f} s")
"""


def startup(shrink):
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            print(f"first fit, {state} cache: ", end="", flush=True)
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, "-c", FIRST_FIT], env=environment, check=True
            )


WORKLOADS = {
    f.__name__: f
    for f in (paper, tall, matrix, targets, grid, direct, interrupt, startup)
}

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
