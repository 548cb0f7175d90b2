"""Measure the extra memory of fits, and fit a file that is larger than memory.

Usage: python examples/benchmarks/memory.py [--quick]

Extra memory is tracemalloc's peak. The part that caps the heap needs Linux.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from peers import measured

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.algebra import t_product
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.metrics import relative_error

Ours = partial(
    TensorKaczmarzRegressor,
    n_jobs=2,
    fit_intercept=False,
    history_step=None,
    random_state=0,
)


def peak_bytes(function):
    function()  # Compiles first.
    return measured(function)[2]


def extra_memory(shrink):
    many_passes = {"max_iter": 100_000 // shrink, "lambda_scale": 1}
    for name, shape, noise, dtype, options in (
        ("tall, consistent", (40000, 400, 8, 2), 0, float, {}),
        ("tall, noisy", (40000, 400, 8, 2), 0.1, float, {}),
        ("tall, one slice", (100000, 50, 1, 1), 0.1, float, {}),
        ("nearly square", (4000, 1000, 4, 2), 0.1, float, {}),
        ("many passes", (20000, 50, 8, 2), 0.1, float, many_passes),
        ("many passes, float32", (20000, 50, 8, 2), 0.1, np.float32, many_passes),
        (
            "intercept and history",
            (20000, 100, 8, 2),
            0.1,
            float,
            {"fit_intercept": True, "history_step": "auto"},
        ),
    ):
        s = make_tensor_system(
            shape[0] // shrink,
            shape[1] // shrink,
            *shape[2:],
            noise_level=(0, noise),
            random_state=0,
        )
        X, y = s.X.astype(dtype, copy=False), s.y.astype(dtype, copy=False)
        share = peak_bytes(partial(Ours(**options).fit, X, y)) / X.nbytes
        print(f"{name:<24} {X.shape}: extra memory {share:.3f} x X", flush=True)


def fit_under_cap(folder, cap):
    X, y = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in "Xy")
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    start = time.perf_counter()
    model = TensorKaczmarzRegressor(random_state=0).fit(X, y)
    seconds = time.perf_counter() - start
    error = relative_error(model.coef_, np.load(folder / "coef.npy"))
    print(
        f"file of {X.nbytes / 2**30:.1f} GiB, heap capped at {cap / 2**30:.1f} GiB: "
        f"fit in {seconds:.0f} s, relative error {error:.1e}, predicted "
        f"{model.predict(X).shape}"
    )


def larger_than_memory(shrink):
    rng, cap = np.random.default_rng(0), 2**30
    shape = (4 * cap // (8 * 64 * 16) // shrink**3, 64, 16)
    coef = rng.standard_normal((64, 1, 16))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        X = np.lib.format.open_memmap(folder / "X.npy", "w+", float, shape)
        y = np.empty((len(X), 1, 16))
        for start in range(0, len(X), 4096):
            block = rng.standard_normal(out=X[start : start + 4096])
            y[start : start + 4096] = t_product(block, coef)
        np.save(folder / "y.npy", y + 0.1 * rng.standard_normal(y.shape))
        np.save(folder / "coef.npy", coef)
        in_new_process(fit_under_cap, folder, cap)


def in_new_process(function, *args):
    process = multiprocessing.get_context("spawn").Process(target=function, args=args)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(f"{function.__name__} failed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, to try the script"
    )
    factor = 10 if parser.parse_args().quick else 1
    extra_memory(factor)
    larger_than_memory(factor)
