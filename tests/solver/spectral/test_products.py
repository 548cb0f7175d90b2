"""Spectral steps from products, on systems small enough to solve directly."""

from importlib.util import find_spec

import dask.array as da
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import gap, noisy_system
from scipy.linalg import toeplitz
from sklearn.exceptions import ConvergenceWarning

from sktkaczmarz import TensorKaczmarzRegressor, solve
from sktkaczmarz.algebra import t_lstsq
from sktkaczmarz.solver.spectral import _convergence
from sktkaczmarz.solver.systems import _cost, _products


@pytest.fixture(autouse=True)
def _on_products(storage):
    with storage("products"):
        yield


@pytest.fixture
def by_factor(storage):
    def call(function):
        with storage("factor"):
            return function()

    return call


def graded(n1=120, n2=40, n3=3, n4=2, noise=1.0, seed=0):
    A, _, truth = noisy_system(n1, n2, n3, n4, seed=seed)
    A *= np.geomspace(1, 0.02, n2)[:, None]
    error = oracle.gaussian(seed + 1, (n1, n4, n3))[0]
    return A, oracle.product(A, truth) + noise * error, truth


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(60, 12, 1), (60, 12, 4), (9, 30, 3)])
def test_ridge_is_the_direct_solution(shape, is_complex):
    A, B = oracle.gaussian(0, shape, (shape[0], 2, shape[2]), is_complex=is_complex)
    result = solve(A, B, alpha=2, tol=1e-10)
    assert_allclose(result.coef, oracle.direct(A, B, 2), atol=1e-8)
    assert result.stop_reason == "tol"


@pytest.mark.parametrize(
    "basis", ["dct", np.linalg.qr(oracle.gaussian(1, (3, 3))[0]).Q]
)
def test_other_bases_and_a_penalty_for_each_frequency(basis):
    A, B, _ = graded()
    options = {"basis": basis, "alpha": [0, 1, 5]}
    expected = t_lstsq(A, B, [0, 1, 5], basis=basis)
    assert_allclose(solve(A, B, **options, tol=1e-11).coef, expected, atol=1e-7)


@pytest.mark.parametrize("source", ["memory", "file", "dask"])
@pytest.mark.parametrize("n3", [1, 3])
def test_weights_and_intercept_from_every_source(n3, source, tmp_path, by_factor):
    A, B, _ = graded(n3=n3)
    A, weights = A + 1000, np.arange(120) % 4 / 2
    np.save(tmp_path / "X.npy", A)
    X = {
        "memory": A,
        "file": np.load(tmp_path / "X.npy", mmap_mode="r"),
        "dask": da.from_array(A, ((1, 50, 69), -1, -1)),
    }[source]
    centred = (t - np.average(t, 0, weights) for t in (A, B))
    ridge = TensorKaczmarzRegressor(alpha=1, tol=1e-9).fit(X, B, weights)
    assert_allclose(ridge.coef_, oracle.direct(*centred, 1, weights), atol=1e-6)
    model = TensorKaczmarzRegressor().fit(X, B, weights)
    assert model._stream["factor"] is None
    exact = by_factor(lambda: TensorKaczmarzRegressor().fit(A, B, weights))
    assert gap(model.coef_, exact.coef_) < 0.15
    missed = np.sqrt(weights)[:, None, None] * (model.predict(A) - B)
    assert_allclose(model.history_["residual"].iloc[-1], np.linalg.norm(missed))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stopping": "gcv", "basis": "dct"},
        {"stopping": "discrepancy", "noise_level": (0.001, 1)},
        {"stopping": "validation"},
        {"stopping": "validation", "alpha": 1},
        {"screening": "iqr"},
        {"max_iter": 3000},
        {"lambda_scale": 3},
    ],
    ids=str,
)
@pytest.mark.parametrize("n1", [30, 120])
def test_every_rule_is_as_accurate_as_with_a_factor(n1, options, by_factor):
    ratios = []
    for seed in range(3):
        A, B, truth = graded(n1, seed=seed)

        def fit(A=A, B=B):
            return solve(A, B, **options, random_state=0)

        ours, exact = fit(), by_factor(fit)
        assert ours.stop_reason == exact.stop_reason
        ratios.append(gap(ours.coef, truth) / gap(exact.coef, truth))
    assert np.mean(ratios) < 1.05


@given(st.integers(1, 30), st.integers(1, 8), st.integers(1, 4), st.integers(0, 999))
def test_the_history_ends_at_the_answer(n1, n2, n3, seed):
    A, B, truth = noisy_system(n1, n2, n3, 2, noise=0.5, seed=seed)
    result = solve(A, B, coef_true=truth, track_ls_error=True, init=0.5 * truth)
    coef, history = result.coef, result.history
    assert list(history.index) == list(range(result.n_iter + 1))
    errors = oracle.product(A, coef) - B, coef - truth, coef - oracle.direct(A, B)
    assert_allclose(history.iloc[-1], list(map(np.linalg.norm, errors)), atol=1e-6)


@pytest.mark.parametrize("dtype", [float, np.float32, complex])
@pytest.mark.parametrize("stopping", ["auto", "tol"])
@pytest.mark.parametrize("shape", [(90, 30, 2), (20, 60, 3), (5, 1, 1), (200, 300, 1)])
def test_consistent_systems_get_the_solution_of_least_norm(shape, stopping, dtype):
    A, truth = oracle.gaussian(
        0, shape, (shape[1], 2, shape[2]), is_complex=dtype is complex
    )
    B = oracle.product(A, truth)
    result = solve(A.astype(dtype), B, stopping=stopping)
    assert (result.stop_reason, result.coef.dtype) == ("tol", dtype)
    assert gap(result.coef, oracle.direct(A, B)) < 1e-5


@pytest.mark.parametrize("options", [{}, {"alpha": 1e-3}, {"alpha": [0, 1, 1]}])
def test_empty_frequencies_and_constant_channels_get_zero(options):
    A, B, _ = graded(n2=6, noise=0.01)
    A = np.repeat(A[..., :1], 3, axis=2)
    A[:, 2] = 0.1
    coef = TensorKaczmarzRegressor(**options).fit(A, B).coef_
    assert not coef[2].any()
    assert np.ptp(coef, axis=2).max() < 1e-8 < np.abs(coef).max() < 100


@pytest.mark.slow
def test_channels_in_other_units_are_used():
    A, B, _ = noisy_system(300, 30, 1, 1)
    units = np.geomspace(1, 1e-9, 30)[:, None]
    assert gap(solve(A * units, B).coef * units[..., None], oracle.direct(A, B)) < 0.01


@pytest.mark.slow
def test_columns_that_are_all_but_zero_are_not_blown_up():
    t = (np.arange(64) + 0.5) / 64
    A = np.tril(toeplitz(t**-1.5 * np.exp(-1 / (4 * t)))) / 64
    truth = np.exp(-200 * (t - 0.2) ** 2)
    for noise in oracle.gaussian(0, (12, 64))[0]:
        assert gap(solve(A, A @ truth + 0.005 * noise).coef.ravel(), truth) < 0.3


def test_debias_matches_the_factor_and_warns_like_it(by_factor):
    A, B, _ = noisy_system(400, 8, 2)
    options = {"debias": True, "noise_level": (0.3, 0.1), "tol": 1e-10}
    exact = by_factor(lambda: solve(A, B, **options))
    assert_allclose(solve(A, B, **options).coef, exact.coef, atol=1e-8)
    with pytest.warns(ConvergenceWarning, match="Check noise_level"):
        solve(A, B, debias=True, noise_level=(3, 0.1))


def test_the_fit_repeats_unless_the_seed_differs(monkeypatch):
    A, B, _ = graded(300, 100)
    assert_array_equal(solve(A, B).coef, solve(A, B, verbose=1).coef)
    # The stop is a whole number of steps, so other probes often give the same answer.
    drawn, draw = [], _convergence.draw_probes
    monkeypatch.setattr(
        _convergence, "draw_probes", lambda *a: drawn.append(draw(*a)) or drawn[-1]
    )
    for seed in (None, None, 1):  # Channels of one size need only one run.
        solve(A / np.linalg.norm(A, axis=(0, 2), keepdims=True), B, random_state=seed)
    assert [np.array_equal(drawn[0][0], p[0]) for p in drawn] == [True, True, False]


def test_vectors_that_do_not_fit_in_memory_are_made_again(monkeypatch):
    A, B, _ = graded(12, 40, 1, 9)
    kept = solve(A, B).coef
    monkeypatch.setattr(_products, "_SPARE_BYTES", 0)
    assert_array_equal(solve(A, B).coef, kept)


def test_a_fit_that_stops_short_warns_or_hands_over_to_a_factor(monkeypatch, by_factor):
    monkeypatch.setattr(_convergence, "MOST_PRODUCTS", 14)
    A, B, truth = graded(noise=0)
    with pytest.warns(ConvergenceWarning, match="still changing"):
        assert solve(A, B).stop_reason == "max_iter"
    monkeypatch.setattr(_cost, "_SWEEPS", 0)
    assert gap(by_factor(lambda: solve(A, B)).coef, truth) < 1e-8


def test_an_unreachable_tol_gives_least_squares_and_says_so():
    A, B, _ = graded()
    with pytest.warns(ConvergenceWarning, match="system is noisy"):
        assert gap(solve(A, B, stopping="tol").coef, oracle.direct(A, B)) < 1e-7


@pytest.mark.skipif(not find_spec("sklearn.callback"), reason="needs callbacks")
@pytest.mark.parametrize("options", [{}, {"alpha": 1}, {"bounds": (0, None)}])
def test_a_callback_can_end_the_products(options):
    callbacks, seen = pytest.importorskip("sklearn.callback"), []

    class StopAtThird(callbacks.FitCallback):
        setup = teardown = on_fit_task_begin = lambda self, estimator, context: None

        def on_fit_task_end(self, estimator, context):
            seen.append(context)
            return len(seen) == 3

    model = TensorKaczmarzRegressor(**options).set_callbacks(StopAtThird())
    assert model.fit(*graded()[:2]).stop_reason_ == "callback"
