"""Stopping rules and warm starts leave row steps as they are."""

import pickle

import dask.array as da
import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import gap, noisy_system
from sklearn.exceptions import ConvergenceWarning

from sktkaczmarz import TensorKaczmarzRegressor, solve

SELECTIONS = [*oracle.SELECTIONS, [3, 1, 4, 1, 5, 9, 2]]


def model(**options):
    return TensorKaczmarzRegressor(
        **{"solver": "kaczmarz", "random_state": 0, **options}
    )


@given(
    st.sampled_from(["gcv", "discrepancy", "tol"]),
    st.booleans(),
    st.sampled_from([0, 2]),
    st.integers(1, 150),
    st.integers(0, 999),
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_rule_returns_one_iterate_or_running_mean(rule, average, scale, cap, seed):
    A, B, _ = noisy_system(9, 5, 3, noise=1, seed=seed)
    rows = np.random.default_rng(seed).integers(9, size=cap)
    path = oracle.iterates(A, B, rows, 1, oracle.paper_damping(A, 0, scale, (0, 1)))
    if average:
        path = [path[0], *(path[k // 2 + 1 : k + 1].mean(0) for k in range(1, cap + 1))]
    options = {"lambda_scale": scale, "noise_level": (0, 1), "selection": rows}
    result = solve(A, B, **options, stopping=rule, average=average, max_iter=cap)
    assert min(np.abs(x - result.coef).max() for x in path[: result.n_iter + 1]) < 1e-9
    if rule == "discrepancy":
        assert_allclose(result.coef, path[result.n_iter], atol=1e-9)
        is_met = np.linalg.norm(oracle.product(A, result.coef) - B) <= B.size**0.5
        assert result.stop_reason == ("discrepancy" if is_met else "max_iter")
        assert is_met or result.n_iter == cap


def test_validation_returns_an_iterate_of_its_run():
    A, B, truth = noisy_system(30, 20, 2, noise=3)
    options = {"lambda_scale": 1, "coef_true": truth, "history_step": 1}
    result = solve(
        A, B, **options, stopping="validation", max_iter=10**6, random_state=0
    )
    errors = result.history["true_error"]
    assert result.stop_reason == "validation"
    assert abs(errors[:-1] - np.linalg.norm(result.coef - truth)).min() < 1e-9


@pytest.mark.parametrize("cap", [None, 300, 10**12])
def test_a_noise_level_that_is_out_of_reach_is_not_claimed(cap):
    A, B, _ = noisy_system(noise=1)
    with pytest.warns(ConvergenceWarning, match="'discrepancy' was not met"):
        fitted = model(stopping="discrepancy", noise_level=(0, 0.5), max_iter=cap).fit(
            A, B
        )
    assert fitted.stop_reason_ == "max_iter"


@pytest.mark.parametrize("selection", SELECTIONS, ids=str)
@pytest.mark.parametrize("options", [{}, {"alpha": 9}, {"block_size": 2}], ids=str)
@pytest.mark.parametrize(("form", "n3"), [(np.asarray, 3), (sp.csr_array, 1)])
def test_short_warm_fits_are_one_long_fit(form, n3, options, selection):
    A, B, _ = noisy_system(11, 4, n3, noise=1)
    A = form(A.reshape(11, -1))
    options = options | {"lambda_scale": 1, "selection": selection, "n_slices": n3}
    warm, lengths = model(**options, warm_start=True), [5, 1, 2042, 3, 700]
    for length in lengths:
        warm = pickle.loads(pickle.dumps(warm.set_params(max_iter=length).fit(A, B)))
    whole = model(**options, max_iter=sum(lengths)).fit(A, B)
    assert_allclose(warm.coef_, whole.coef_, atol=1e-10)


@pytest.mark.parametrize("selection", ["norm", "shuffle", "cyclic"])
@pytest.mark.parametrize("seed", [0, None])
def test_warm_extended_steps_reach_least_squares(seed, selection):
    A, B, _ = noisy_system(12, 3, 2, noise=1)
    options = {"selection": selection, "random_state": seed, "fit_intercept": False}
    warm = model(**options, extended=True, lambda_scale=0, max_iter=5, warm_start=True)
    for _ in range(150):
        warm.fit(A, B)
    assert gap(warm.coef_, oracle.direct(A, B)) < 1e-4


def test_a_new_order_of_rows_starts_at_its_beginning():
    A, B, _ = noisy_system(9)
    options = {"lambda_scale": 0, "fit_intercept": False, "warm_start": True}
    warm = model(**options, selection=[0, 1, 2], max_iter=2).fit(A, B)
    warm.set_params(selection=[5, 6, 7]).fit(A, B)
    assert_allclose(warm.coef_, oracle.iterates(A, B, [0, 1, 5, 6])[-1], atol=1e-12)


def test_warm_starts_on_dask_draw_new_rows_and_repeat():
    A, B, truth = noisy_system(60, 30, 1, 1, noise=0)
    fits = [model(lambda_scale=0, max_iter=16, warm_start=True) for _ in range(2)]
    for warm in fits:
        first = gap(warm.fit(da.from_array(A), B).coef_, truth)
        for _ in range(15):
            warm.fit(da.from_array(A), B)
    assert_array_equal(fits[0].coef_, fits[1].coef_)
    assert gap(fits[0].coef_, truth) < first / 2


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2000, 32, 16, 4), {"max_iter": 2000}),
        ((2000, 32, 16, 4), {"max_iter": 2000, "stopping": "gcv"}),
        ((200, 150, 8, 4), {"max_iter": 333, "track_ls_error": True}),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_automatic_history_can_be_plotted(shape, options):
    A, B, _ = noisy_system(*shape)
    options = options | {"lambda_scale": 1, "random_state": 0}
    history = solve(A, B, **options).history
    assert len(history) >= 100
    step = history.index[50]
    x = solve(A, B, max_iter=step, lambda_scale=1, random_state=0).coef
    fitted = np.fft.ifft(np.einsum("ijk,jlk->ilk", np.fft.fft(A), np.fft.fft(x)))
    assert_allclose(history["residual"][step], np.linalg.norm(fitted - B))
