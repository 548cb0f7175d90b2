"""Measure extra memory, growth with size, and fits of data that is large.

Usage: python examples/benchmarks/memory.py [--quick]

Extra memory is tracemalloc's peak. The parts that cap the heap need Linux.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from peers import measured, median_seconds
from PIL import Image
from sklearn.datasets import load_sample_image

from sktkaczmarz import ConvolutionRegressor, TensorKaczmarzRegressor
from sktkaczmarz.algebra import t_product
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.imaging import blur, deblur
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


def growth(shrink):
    base = {"n1": 2000 // shrink, "n2": 40, "n3": 16, "n4": 4}
    costs = []
    for change in ({}, *({k: 10 * v} for k, v in base.items()), {"n3": 163}):
        s = make_tensor_system(**base | change, random_state=0)
        fit = partial(Ours(max_iter=5 * len(s.X), lambda_scale=1).fit, s.X, s.y)
        costs.append(np.array([*median_seconds(fit, repeats=5), peak_bytes(fit)]))
        time_ratio, memory_ratio = costs[-1] / costs[0]
        print(
            f"five passes, {change or base}: time x{time_ratio:.1f}, memory "
            f"x{memory_ratio:.1f}",
            flush=True,
        )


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


def long_recording(shrink):
    rng, model = np.random.default_rng(0), ConvolutionRegressor((0, 63))
    with tempfile.TemporaryFile() as file:
        X = np.memmap(file, float, "w+", shape=(10_000_000 // shrink**2, 8))
        y = rng.standard_normal(out=X)[:, 0] + rng.standard_normal(len(X))
        for n in (len(X) // 10, len(X)):
            fit = partial(model.fit, X[:n], y[:n])
            print(
                f"recording of {n:,} samples: {median_seconds(fit, repeats=1)[0]:.2f} "
                f"s, extra memory {peak_bytes(fit) / X[:n].nbytes:.3f} x X",
                flush=True,
            )


def photograph(shrink):
    size = 4000 // shrink**2, 3000 // shrink**2
    image = blur(
        np.asarray(Image.fromarray(load_sample_image("china.jpg")).resize(size)), 2
    )
    noise = 2.55 * np.random.default_rng(0).standard_normal(image.shape, np.float32)
    image = (image + noise).round().clip(0, 255).astype(np.uint8)
    paper = {"omega": 0.3, "lambda_scale": 0, "lambda_floor": 1e-2, "max_iter": 1200}
    for name, options in (("paper's settings", paper), ("automatic", {})):
        start = time.perf_counter()
        deblur(image, 2, **options, n_jobs=2, random_state=0)
        status = Path("/proc/self/status").read_text()
        peak = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
        print(
            f"deblur {image.shape}, {name}: {time.perf_counter() - start:.0f} s, "
            f"process peak {peak:.2f} GB"
        )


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
    growth(factor)
    larger_than_memory(factor)
    long_recording(factor)
    in_new_process(photograph, factor)
