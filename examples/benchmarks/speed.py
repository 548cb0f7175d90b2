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
from itertools import product

import kaczmarz
import numpy as np
import pandas as pd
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
from sklearn.model_selection import GridSearchCV, ParameterGrid
from threadpoolctl import threadpool_limits

from sktkaczmarz import TensorKaczmarzRegressor, solve
from sktkaczmarz.algebra import t_product
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.experiments import compare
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
            Ours(max_iter=2000 // shrink**2, history_step="auto"),
            NumpyLoopRegressor(max_iter=2000 // shrink**2),
        )
    ]
    plain, recorded, loop = median_seconds(
        *(partial(g.fit, s.X, s.y) for g in searches), repeats=1
    )
    report("5 x 5 grid, 3 folds", "NumPy loop", plain, loop)
    report("the same, with history", "NumPy loop", recorded, loop)


def study(shrink):
    """Time 2,000 fits by `compare` and by hand, and a schedule against a constant."""
    noise, grid = (0.01, 0.5), {"omega": [0.3, 0.5, 0.7, 1], "lambda_scale": range(5)}
    systems = [
        make_tensor_system(noise_level=noise, random_state=seed)
        for seed in range(100 // shrink**2)
    ]

    def by_hand():
        tables = []
        for (trial, s), point in product(enumerate(systems), ParameterGrid(grid)):
            errors = {"coef_true": s.coef_true, "track_ls_error": True}
            result = solve(
                s.X, s.y, **point, **errors, max_iter=2000, random_state=trial
            )
            tables.append(result.history.reset_index().assign(**point, trial=trial))
        return pd.concat(tables)

    search = GridSearchCV(
        TensorKaczmarzRegressor(max_iter=2000, fit_intercept=False), grid
    )
    seconds = median_seconds(partial(compare, search, systems), by_hand, repeats=1)
    report("a study of 2,000 fits", "a loop over solve", *seconds)
    for n_steps in (2000, 200_000 // shrink):
        fits = (
            partial(
                Ours(omega=omega, max_iter=n_steps, lambda_scale=0).fit,
                systems[0].X,
                systems[0].y,
            )
            for omega in (1.5 / np.sqrt(np.arange(1, n_steps + 1)), 0.7)
        )
        report(
            f"a schedule of {n_steps}",
            "a constant omega",
            *median_seconds(*fits, repeats=21),
        )


def clean(shrink):
    """Time the default history of tall systems with no noise."""
    for shape in ((50000 // shrink, 50, 1, 1), (20000 // shrink, 100, 8, 2)):
        s = make_tensor_system(*shape, random_state=0)
        fits = (
            partial(Ours(history_step=step).fit, s.X, s.y) for step in ("auto", None)
        )
        report(f"{shape}, no noise", "no history", *median_seconds(*fits, repeats=21))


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


def blocks(shrink):
    """Time blocks and single rows to a relative residual of 1e-3, on wide systems."""
    rng, n1, n2 = np.random.default_rng(0), 1000 // shrink, 4000 // shrink
    for name, shared, n4 in (
        ("independent", 0, 1),
        ("independent", 0, 64),
        ("alike", 10, 1),
    ):
        A = rng.standard_normal((n1, n2, 4)) + shared * rng.standard_normal((n2, 4))
        B = t_product(A, rng.standard_normal((n2, n4 // shrink or 1, 4)))
        fits = []
        for size in (64 // shrink, 1):
            model = Ours(lambda_scale=0, block_size=size, max_iter=10**7)
            n_iter = model.set_params(stopping="tol", tol=1e-3).fit(A, B).n_iter_
            model = Ours(lambda_scale=0, block_size=size, max_iter=n_iter)
            fits.append(partial(model.fit, A, B))
        seconds = median_seconds(*fits, repeats=3 // shrink or 1)
        errors = ", ".join(f"{relative_error(fit().predict(A), B):.1e}" for fit in fits)
        report(
            f"blocks, {name}, n4={n4}", "single rows", *seconds, f"residuals {errors}"
        )


def stream(shrink):
    """Time one-row batches, with the coefficients read once and after every row."""
    s = make_tensor_system(
        600, 100 // shrink, 8, 2, noise_level=(0, 0.5), random_state=0
    )

    def feed(is_read):
        model = Ours().partial_fit(s.X[:500], s.y[:500])
        for i in range(500, 500 + 100 // shrink):
            model.partial_fit(s.X[[i]], s.y[[i]])
            if is_read:
                model.predict(s.X[[i]])
        return model.coef_

    seconds = median_seconds(partial(feed, False), partial(feed, True), repeats=1)
    report("one-row batches", "solved at every row", *seconds)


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


WORKLOADS = {
    f.__name__: f
    for f in (
        default,
        paper,
        tall,
        matrix,
        targets,
        grid,
        study,
        clean,
        blocks,
        stream,
        interrupt,
        startup,
    )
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
