"""Threads, forks, workers, signals and read-only installs."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import noisy_system
from sklearn.model_selection import GridSearchCV

import sktkaczmarz
from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz._common import thread_count
from sktkaczmarz.metrics import make_scorers

X, Y, TRUTH = noisy_system(1500, 32, 8, 4)
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
SETUP = """
from sktkaczmarz import TensorKaczmarzRegressor as Model
from sktkaczmarz.datasets import make_tensor_system
s = make_tensor_system(random_state=0)
"""


def fit(seed, n_jobs=2):
    return (
        TensorKaczmarzRegressor(
            max_iter=5000, lambda_scale=1, n_jobs=n_jobs, random_state=seed
        )
        .fit(X, Y)
        .coef_
    )


def test_fits_in_several_threads():
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(
            list(pool.map(fit, range(8))), [fit(seed, 1) for seed in range(8)]
        )


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fit_in_a_forked_child():
    expected = fit(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(fit, [0]).get(timeout=120), expected)


def test_a_parallel_search_on_input_that_joblib_maps_read_only():
    assert X.nbytes > 2**20
    model = TensorKaczmarzRegressor(max_iter=500, n_jobs=2, random_state=0)
    search = GridSearchCV(
        model,
        {"lambda_scale": [0, 1]},
        scoring=make_scorers(X, Y, TRUTH),
        refit=False,
        cv=2,
        error_score="raise",
    )
    serial, parallel = (
        search.set_params(n_jobs=n).fit(X, Y).cv_results_["mean_test_neg_ls_error"]
        for n in (1, 2)
    )
    assert_allclose(parallel, serial)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_nested_fits_share_the_machine(backend):
    counts = joblib.Parallel(2, backend=backend)(
        joblib.delayed(thread_count)(-1) for _ in range(2)
    )
    assert sum(counts) <= max(joblib.cpu_count(), 2)


@posix_only
def test_ctrl_c_ends_an_endless_fit():
    script = (
        SETUP
        + "Model(max_iter=10**15, lambda_scale=0, n_jobs=2, verbose=1).fit(s.X, s.y)"
    )
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
        + script
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=subprocess.PIPE
    ) as child:
        try:
            seen = b""
            while b"residual" not in seen and child.poll() is None:
                seen += child.stderr.read1()
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


@pytest.mark.slow
def test_import_and_fit_with_nowhere_to_cache(tmp_path):
    # Files in place of the cache folders block even root, whom permissions do not.
    package = tmp_path / "sktkaczmarz"
    shutil.copytree(
        Path(sktkaczmarz.__file__).parent,
        package,
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    caches = [path.parent / "__pycache__" for path in package.rglob("__init__.py")]
    for blocked in (*caches, tmp_path / "home"):
        blocked.touch()
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))
    }
    environment |= {"HOME": str(tmp_path / "home"), "PYTHONDONTWRITEBYTECODE": "1"}
    script = SETUP + (
        "import sys, sktkaczmarz.plot, sktkaczmarz.experiments\n"
        "assert not {'matplotlib', 'dask'} & set(sys.modules)\n"
        "print(Model(lambda_scale=0).fit(s.X, s.y).stop_reason_, sktkaczmarz.__file__)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert (done.stdout.split(), done.stderr) == (
        ["tol", str(package / "__init__.py")],
        "",
    )
    assert not list(tmp_path.rglob("*.nbi"))


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_daemon_gets_the_threads_that_it_asks_for():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(thread_count, [2]) == thread_count(2)


@pytest.mark.slow
def test_the_kernel_runs_uncompiled_at_any_size():
    script = SETUP + (
        "s = make_tensor_system(9000, 10, 4, 1, random_state=0)\n"
        "model = Model(max_iter=20, lambda_scale=1, average=True, random_state=0)\n"
        "print(model.fit(s.X, s.y).coef_.sum())"
    )
    sums = [
        subprocess.check_output(
            [sys.executable, "-W", "error", "-c", script],
            env={**os.environ, "NUMBA_DISABLE_JIT": flag},
        )
        for flag in "01"
    ]
    assert_allclose(*map(float, sums))


@posix_only
@pytest.mark.slow
def test_a_cache_that_fills_up_does_not_end_the_fit(tmp_path):
    script = SETUP + (
        "import resource, sys\n"
        "assert 'tqdm.auto' not in sys.modules\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (256, 256))\n"
        "print(Model(lambda_scale=0).fit(s.X, s.y).stop_reason_)"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", script],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (done.stdout.strip(), done.stderr) == ("tol", "")
