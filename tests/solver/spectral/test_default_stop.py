"""The default stop on tables, empty rows and products, and what its constants buy."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import gap, gaussian, noisy_system
from scipy.linalg import toeplitz
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.linear_model import Ridge

from sktkaczmarz import TensorKaczmarzRegressor, solve
from sktkaczmarz.solver.spectral import algorithm


def held_out_score(X, y, n_train, form=np.asarray):
    fitted = TensorKaczmarzRegressor().fit(form(X[:n_train]), y[:n_train])
    return fitted.score(X[n_train:], y[n_train:])


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("seed", range(3))
def test_columns_in_unequal_units(seed, form):
    Z, coef, noise = gaussian(seed, (400, 100), 100, 400)
    X, y = Z * np.logspace(0, -2, 100), Z @ coef + 0.05 * noise
    assert held_out_score(X, y, 120, form) > 0.99


@pytest.mark.parametrize("decades", [(2, 4), (2, 3)])
@pytest.mark.parametrize("seed", [0, 3, 8, 18])
@pytest.mark.slow
def test_products_look_past_strong_modes_that_hold_no_signal(seed, decades):
    """With the later seeds, the answer stands still for a while long before its end."""
    Z, coef, noise, mixing = gaussian(seed, (700, 200), 200, 700, (200, 200))
    scales = np.r_[np.logspace(*decades, 30), np.ones(170)]
    X = Z * scales @ np.linalg.qr(mixing).Q
    assert held_out_score(X, Z @ coef + 0.1 * noise, 400, aslinearoperator) > 0.99


def test_a_rare_category_is_shrunk_like_a_common_one():
    rng = np.random.default_rng(0)
    levels = np.eye(150)[(150 * rng.random(1500) ** 3).astype(int)]
    number = rng.normal(size=(1500, 1))
    y = levels @ rng.normal(size=150) + number[:, 0] + 2 * rng.normal(size=1500)
    best = Ridge(4).fit(np.c_[levels, number][:500], y[:500])
    expected = best.score(np.c_[levels, number][500:], y[500:])
    assert held_out_score(np.c_[levels, 1e-3 * number], y, 500) > expected - 0.01


def test_streams_and_dask_know_the_units_too():
    Z, coef, noise = gaussian(0, (60, 40), 40, 60)
    Z *= np.abs(Z) > np.linspace(0, 1.5, 40)
    X, y = Z * np.logspace(0, 3, 40), Z @ coef + noise
    whole, stream = TensorKaczmarzRegressor().fit(X, y), TensorKaczmarzRegressor()
    for rows in np.split(np.arange(60), 4):
        stream.partial_fit(X[rows], y[rows])
    lazy = TensorKaczmarzRegressor().fit(da.from_array(X, (25, -1)), y)
    for other in (stream, lazy):
        assert_allclose(other.coef_, whole.coef_, atol=1e-9)
        assert_allclose(other.alpha_, whole.alpha_)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("reading", [0, 100])
def test_empty_rows_are_no_evidence(reading, form):
    A, truth, noise = gaussian(0, (70, 60), 60, 70)
    b = A @ truth + 4 * noise
    padded = np.pad(A, ((0, 200), (0, 0))), np.pad(b, (0, 200), constant_values=reading)
    assert gap(solve(form(padded[0]), padded[1]).coef, solve(form(A), b).coef) < 0.03
    if not reading:  # With an intercept, only a row that says 0 = 0 is empty.
        coef = TensorKaczmarzRegressor().fit(form(padded[0]), padded[1]).coef_
        assert gap(coef.ravel(), truth) < 1.1 * gap(solve(A, b).coef.ravel(), truth)


def test_noise_that_neighbours_share_is_not_amplified():
    def blur(x):
        return gaussian_filter(x.reshape(40, 40), 2, mode="constant").ravel()

    truth = (np.hypot(*(np.indices((40, 40)) - 20)) < 12).ravel() * 1.0
    noise = gaussian_filter(gaussian(0, (40, 40))[0], 0.6).ravel()
    b = blur(truth) + 0.01 * noise / noise.std()
    coef = solve(LinearOperator((1600, 1600), blur, blur, dtype=float), b).coef
    assert gap(coef.ravel(), truth) < gap(b, truth)


@pytest.mark.parametrize("name", ["shaw", "heat"])
@pytest.mark.parametrize(("in_b", "in_A"), [(0.05, 0), (0.05, 0.05), (0.5, 0)])
def test_no_ill_posed_fit_is_worse_than_zero(in_b, in_A, name):
    t = (np.arange(64) + 0.5) / 64
    if name == "heat":
        A = np.tril(toeplitz(t**-1.5 * np.exp(-1 / (4 * t))))
        truth = np.exp(-200 * (t - 0.2) ** 2)
    else:
        t = np.pi * (t - 0.5)
        cos, sin = np.cos(t), np.sin(t)
        A = (np.add.outer(cos, cos) * np.sinc(np.add.outer(sin, sin))) ** 2
        truth = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
    clean = A @ truth
    for seed in range(30):
        noise_b, noise_A = gaussian(seed, 64, (64, 64))
        b = clean + in_b * np.sqrt(np.mean(clean**2)) * noise_b
        noisy = A + in_A * np.sqrt(np.mean(A**2)) * noise_A
        assert gap(solve(noisy, b).coef.ravel(), truth) < 1


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_alpha_is_the_penalty_of_a_ridge_that_fits_alike(form):
    X, coef, noise = gaussian(0, (90, 60), (60, 3), (90, 3))
    y = X @ coef + [0, 2, 12] * noise
    fitted = TensorKaczmarzRegressor().fit(form(X), y)
    assert fitted.alpha_[0] < 1e-3 < fitted.alpha_[1] < fitted.alpha_[2]
    ridge = Ridge(fitted.alpha_).fit(X, y)
    assert gap(fitted.coef_[..., 0], ridge.coef_.T) < 0.1


def test_alpha_of_other_fits():
    X, y, _ = noisy_system(20, 10, noise=5)
    plain = TensorKaczmarzRegressor(weighting="precision").fit(X, y, np.full(20, 1e30))
    assert_allclose(plain.alpha_, 1e30 * TensorKaczmarzRegressor().fit(X, y).alpha_)
    assert_allclose(TensorKaczmarzRegressor(alpha=3).fit(X, y).alpha_, [3, 3])
    assert np.isnan(TensorKaczmarzRegressor(max_iter=99).fit(X, y).alpha_).all()


@given(st.integers(0, 9999), st.integers(22, 36), st.sampled_from([0.3, 1.0, 3.0]))
def test_the_default_fit_is_the_plain_algorithm(seed, n2, noise):
    rng = np.random.default_rng(seed)
    mixing = (
        np.geomspace(1, 0.1, n2)[:, None] * np.linalg.qr(rng.normal(size=(n2, n2))).Q
    )
    A = rng.normal(size=(40, n2)) @ mixing
    A /= A.std(axis=0)  # The channels are correlated, but have one unit.
    b = A @ rng.normal(size=n2) + noise * rng.normal(size=40)
    assert_allclose(solve(A, b).coef.ravel(), algorithm.damped_fit(A, b), atol=1e-8)
