"""The lasso path on badly conditioned problems."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from oracle import AWKWARD, awkward, gap
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoLars, LassoLarsCV

from sktkaczmarz import SparseKaczmarzRegressor
from sktkaczmarz.solver.proximal import _active_set

FORMS = st.sampled_from([np.asarray, sp.csr_array, aslinearoperator])


def problem(kind, shape, seed, n4=1, noise=0.05):
    """Three channels matter, and all their coefficients are positive."""
    rng = np.random.default_rng(seed)
    X, weights = awkward(kind, shape, rng)
    truth = np.zeros((shape[1], n4, shape[2]))
    truth[rng.choice(shape[1], 3, False)] = rng.uniform(0.5, 2, (3, n4, shape[2]))
    errors = noise * rng.normal(size=(len(X), n4, shape[2]))
    y = oracle.product(X, truth) + errors / np.sqrt(weights)[:, None, None]
    return X, y, weights, truth


def stages(X, y, weights, form, most_rows=2048, **options):
    """Return the matrix and target that the path scales to, and its stages."""
    found, solve = [], _active_set.Lasso.solve

    def watched(lasso, penalty, shares, is_open):
        is_unsolved = solve(lasso, penalty, shares, is_open)
        found.append((penalty[0], penalty[0] * shares[0], lasso.coef[0].copy()))
        return is_unsolved

    model = SparseKaczmarzRegressor(**options, n_slices=X.shape[2], fit_intercept=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_active_set.Lasso, "solve", watched)
        patch.setattr(_active_set, "_MOST_ROWS", most_rows)
        model.fit(form(X.reshape(len(X), -1)), y, weights)
    X, y = (np.sqrt(weights)[:, None, None] * a for a in (X, y))
    matrix = oracle.block_circulant(X / norm(X, axis=(0, 2), keepdims=True))
    by_channel = np.arange(X[0].size).reshape(X.shape[2], -1).T.ravel()
    return matrix[:, by_channel], oracle.stack(y).ravel() / norm(y), found


@settings(max_examples=40)
@given(
    st.sampled_from(AWKWARD),
    st.sampled_from([(40, 12, 1), (30, 60, 1), (20, 9, 3), (14, 24, 4)]),
    st.sampled_from(["entries", "channels"]),
    st.booleans(),
    FORMS,
    st.sampled_from([2048, 2048, 0]),
    st.integers(0, 999),
)
def test_each_stage_is_optimal(kind, shape, sparsity, positive, form, most_rows, seed):
    X, y, weights, _ = problem(kind, shape, seed)
    options = {"sparsity": sparsity, "positive": positive}
    A, b, found = stages(X, y, weights, form, most_rows, **options)
    assert len(found) > 3
    for penalty, cut, x in found:
        pull = (A.T @ (b - A @ x.ravel())).reshape(x.shape)
        # A minimiser is a fixed point of the proximal gradient step.
        z = (x + pull).clip(0 if positive else -np.inf)
        z *= np.maximum(1 - cut / (norm(z, axis=1, keepdims=True) + 1e-300), 0)
        assert np.abs(z - x).max() < 2e-4 * penalty + 1e-12


@settings(max_examples=15)
@given(st.sampled_from(AWKWARD), st.sampled_from([12, 60]), FORMS, st.integers(0, 999))
def test_least_angle_regression_finds_no_lower_objective(kind, n2, form, seed):
    A, b, found = stages(*problem(kind, (30, n2, 1), seed)[:3], form)
    for penalty, cut, x in found[::4]:
        prices = cut[:, 0] / penalty
        lars = LassoLars(1 / len(b), fit_intercept=False)
        theirs = lars.fit(A / prices, b / penalty).coef_ * penalty / prices
        ours, least = (
            norm(A @ z - b) ** 2 / 2 + cut[:, 0] @ np.abs(z) for z in (x[:, 0], theirs)
        )
        assert ours < (1 + 1e-5) * least


@settings(max_examples=25)
@given(
    st.sampled_from(AWKWARD),
    st.sampled_from([(60, 12, 1), (40, 9, 3)]),
    st.sampled_from(["entries", "channels"]),
    st.integers(0, 999),
)
def test_the_path_is_no_worse_than_least_squares(kind, shape, sparsity, seed):
    X, y, weights, truth = problem(kind, shape, seed, n4=2, noise=0.01)
    model = SparseKaczmarzRegressor(sparsity=sparsity, fit_intercept=False)
    direct = oracle.direct(X, y, weights=weights)
    assert gap(model.fit(X, y, weights).coef_, truth) < 1.5 * gap(direct, truth)


def test_a_parabola_far_from_the_origin_is_found():
    rng = np.random.default_rng(0)
    kelvin = rng.uniform(280, 320, 200)
    y = (kelvin - 300) ** 2 / 100 + 0.05 * rng.normal(size=200)
    model = SparseKaczmarzRegressor().fit(np.c_[kelvin, kelvin**2], y)
    assert gap(model.coef_.ravel(), np.polyfit(kelvin, y, 2)[1::-1]) < 0.01


def test_three_of_many_correlated_channels_are_found():
    X, y, _, truth = problem("factor", (100, 2000, 1), 0)
    rival = LassoLarsCV().fit(X[..., 0], y.ravel()).coef_
    ours = SparseKaczmarzRegressor().fit(X, y).coef_
    assert gap(ours, truth) < 1.5 * gap(rival, truth.ravel()) < 0.1


def test_positive_separates_blurred_spikes_as_nnls_does():
    rng, places = np.random.default_rng(0), np.arange(120)
    A, truth = np.exp(-((places[:, None] - places) ** 2) / 18), np.zeros(120)
    truth[[20, 24, 50, 55, 58, 90]] = rng.uniform(0.5, 2, 6)
    b = A @ truth + 1e-4 * rng.normal(size=120)
    model = SparseKaczmarzRegressor(positive=True, fit_intercept=False).fit(A, b)
    assert model.coef_.min() == 0
    assert gap(model.coef_.ravel(), truth) < 1.5 * gap(nnls(A, b)[0], truth)


def test_an_unsolved_stage_is_reported(monkeypatch):
    monkeypatch.setattr(_active_set, "_MOST_NEWTON_STEPS", 0)
    with pytest.warns(ConvergenceWarning, match="could not be solved"):
        model = SparseKaczmarzRegressor().fit(*problem("factor", (30, 9, 1), 0)[:2])
    assert model.stop_reason_ == "max_iter"
