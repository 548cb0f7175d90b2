"""A relaxation for each step, and the history of a running mean."""

import dask.array as da
import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import noisy_system

from sktkaczmarz import SparseKaczmarzRegressor, TensorKaczmarzRegressor, solve

X, Y, TRUTH = noisy_system()
FLAT, TARGETS, FLAT_TRUTH = noisy_system(40, 9, 1, 2)
DECAY = 1.5 / np.sqrt(np.arange(1, 41))
STEPS = {"lambda_scale": 0.5, "random_state": 0, "solver": "kaczmarz"}


@given(st.integers(1, 60), st.integers(1, 3), st.integers(0, 999))
def test_a_schedule_is_the_plain_loop(n_steps, size, seed):
    rows = np.random.default_rng(seed).integers(len(X), size=(n_steps, size))
    A, B = (np.fft.fft(tensor).transpose(2, 0, 1) for tensor in (X, Y))
    x = np.zeros((len(A), A.shape[2], B.shape[2]), complex)
    for step, block in enumerate(rows):
        a, star = A[:, block], A[:, block].conj().mT
        move = star @ np.linalg.solve(a @ star + 2 * np.eye(size), B[:, block] - a @ x)
        x += DECAY[min(step, len(DECAY) - 1)] * move
    options = {"lambda_scale": 0, "lambda_floor": 2, "selection": rows.ravel()}
    found = solve(X, Y, omega=DECAY, max_iter=n_steps, block_size=size, **options)
    assert_allclose(found.coef, np.fft.ifft(x.transpose(1, 2, 0)).real, atol=1e-10)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ((X, Y), {}),
        ((X, Y), {"alpha": 3}),
        ((X, Y), {"block_size": 3}),
        ((X, Y), {"bounds": (0, None)}),
        ((sp.csr_array(FLAT[..., 0]), TARGETS[..., 0]), {}),
    ],
)
def test_a_schedule_is_a_loop_of_warm_starts_and_goes_on_across_them(data, options):
    model = TensorKaczmarzRegressor(**STEPS, **options, max_iter=1, warm_start=True)
    for omega in [*DECAY, *[DECAY[-1]] * 5]:
        model.set_params(omega=omega).fit(*data)
    resumed = TensorKaczmarzRegressor(
        **model.get_params() | {"omega": DECAY, "max_iter": 15}
    )
    for _ in range(3):
        resumed.fit(*data)
    assert_allclose(resumed.coef_, model.coef_, atol=1e-10)


@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_a_stream_continues_its_schedule(first):
    stages = [0.3, 1.2, 0.7]
    whole = TensorKaczmarzRegressor(**STEPS, max_iter=20, omega=np.repeat(stages, 20))
    by_hand = TensorKaczmarzRegressor(**STEPS, max_iter=20)
    for method, omega in zip(
        [first, "partial_fit", "partial_fit"], stages, strict=True
    ):
        getattr(whole, method)(X, Y)
        getattr(by_hand.set_params(omega=omega), method)(X, Y)
    assert_allclose(whole.coef_, by_hand.coef_, atol=1e-12)


@pytest.mark.parametrize("data", [(X, Y), (FLAT, TARGETS)])
def test_the_sparse_estimator_follows_a_schedule(data):
    options = STEPS | {"omega": DECAY, "max_iter": 50}
    plain = TensorKaczmarzRegressor(**options).fit(*data).coef_
    found = SparseKaczmarzRegressor(**options, threshold=1e-13).fit(*data).coef_
    assert_allclose(found, plain, atol=1e-10)


def test_a_rule_waits_for_a_schedule_as_for_its_number():
    number, schedule = (solve(X, Y, **STEPS, omega=w) for w in (0.1, [0.1] * 7))
    assert_array_equal(schedule.coef, number.coef)
    assert schedule.n_iter == number.n_iter


def test_what_cannot_follow_a_schedule_is_refused():
    model = TensorKaczmarzRegressor(**STEPS, omega=DECAY, max_iter=9)
    with pytest.raises(ValueError, match=r"array for omega.*Dask"):
        model.fit(da.from_array(X), Y)
    with pytest.raises(ValueError, match=r"alpha with an array for omega.*stream"):
        model.set_params(alpha=1).partial_fit(X, Y)
    with pytest.raises(ValueError, match=r"array for omega.*debias"):
        solve(X, Y, omega=DECAY, max_iter=9, debias=True, noise_level=(1, 1))
    for bad in ([], [[1.0]], [1, 2], [1, np.nan], [1j]):
        with pytest.raises(ValueError, match=r"omega.* must be a number"):
            solve(X, Y, omega=bad, max_iter=9)
    with pytest.warns(UserWarning, match="omega has no effect"):
        solve(X, Y, omega=DECAY)


@pytest.mark.parametrize("stride", [1, 3, 4, "auto"])
@pytest.mark.parametrize(
    ("data", "options"),
    [
        ((X, Y, TRUTH), {}),
        ((X, Y, TRUTH), {"block_size": 2}),
        ((X, Y, TRUTH), {"bounds": (0, None)}),
        ((X, Y, TRUTH), {"extended": True}),
        ((sp.csr_array(FLAT[..., 0]), TARGETS[..., 0], FLAT_TRUTH), {}),
        ((FLAT, TARGETS, FLAT_TRUTH), {"bounds": (0.1, None)}),
        (
            (sp.csr_array(FLAT[..., 0]), TARGETS[..., 0], FLAT_TRUTH),
            {"debias": True, "noise_level": (0.1, 1)},
        ),
    ],
)
def test_each_averaged_row_is_the_fit_that_ends_there(data, options, stride):
    model = TensorKaczmarzRegressor(**STEPS, **options, average=True, max_iter=25)
    coef = model.set_params(history_step=None).fit(*data[:2]).coef_
    history = (
        model.set_params(coef_true=data[2], history_step=stride).fit(*data[:2]).history_
    )
    assert_allclose(model.coef_, coef, atol=1e-13)
    for step in history.index[1:]:
        shorter = model.set_params(max_iter=step).fit(*data[:2]).history_
        assert_allclose(history.loc[step], shorter.iloc[-1], rtol=1e-9)


def test_a_long_run_under_a_rule_records_running_means():
    options = STEPS | {"lambda_scale": 3000, "coef_true": TRUTH, "average": True}
    history = solve(X, Y, **options).history
    assert history.index[-1] > 20_000
    for step in history.index[1 : -1 : len(history) // 25]:
        coef = solve(X, Y, **options, max_iter=step).coef
        expected = (
            np.linalg.norm(oracle.product(X, coef) - Y),
            np.linalg.norm(coef - TRUTH),
        )
        assert_allclose(history.loc[step], expected, rtol=1e-8)


def test_a_row_of_a_stream_is_the_result_of_a_batch_that_ends_there():
    def history(n_steps):
        model = TensorKaczmarzRegressor(
            **STEPS, average=True, max_iter=30, coef_true=TRUTH
        )
        before = model.partial_fit(X[:20], Y[:20]).history_["true_error"].iloc[-1]
        errors = model.set_params(max_iter=n_steps).partial_fit(X[20:], Y[20:]).history_
        assert errors["true_error"][0] == pytest.approx(before)
        return errors

    assert_allclose(history(30).loc[11], history(11).loc[11])
