"""Bounds on the coefficients."""

from itertools import combinations

import dask.array as da
import kinds
import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import gap, noisy_system
from scipy.optimize import lsq_linear, nnls
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from sktkaczmarz import TensorKaczmarzRegressor, solve
from sktkaczmarz.solver.proximal import _bounded, _minimiser

X, Y, TRUTH = noisy_system()


@pytest.mark.parametrize("block_size", [1, 2])
@pytest.mark.parametrize("n3", [1, 2, 5])
@pytest.mark.parametrize("low", [-0.3, 0.1])
def test_each_row_step_is_clipped(low, n3, block_size):
    A, B, truth = noisy_system(9, 4, n3)
    rows, high = (
        np.random.default_rng(0).integers(9, size=(40, block_size)),
        np.abs(truth) + 0.1,
    )
    damping, path = oracle.paper_damping(A, 0, 0.5, 1), [0 * truth]
    for block in rows:
        rest = B - oracle.product(A, path[-1])
        move = oracle.block_iterates(A, rest, [block], 0.8, damping)[-1].real
        path.append((path[-1] + move).clip(low, high))
    options = {
        "omega": 0.8,
        "lambda_scale": 0.5,
        "max_iter": 40,
        "block_size": block_size,
    }
    options |= {"selection": rows.ravel(), "bounds": (low, high)}
    result = solve(A, B, **options, coef_true=truth)
    assert_allclose(result.coef, path[-1], atol=1e-12)
    assert_allclose(
        result.history["true_error"], [np.linalg.norm(x - truth) for x in path]
    )
    assert_allclose(
        solve(A, B, **options, average=True).coef, np.mean(path[21:], 0), atol=1e-12
    )


@pytest.mark.parametrize("route", ["exact", "factor", "products"])
@pytest.mark.parametrize(
    ("shape", "alpha"), [((40, 6, 3), 0), ((40, 6, 3), 9), ((5, 8, 2), 1)]
)
def test_the_limit_is_the_bounded_minimiser(shape, alpha, route, storage, monkeypatch):
    if route != "exact":
        monkeypatch.setattr(_minimiser, "_MOST_EXACT", 0)
    A, B, _ = noisy_system(*shape, noise=1)
    A *= np.geomspace(1, 100, shape[1])[:, None]
    matrix = np.vstack([oracle.block_circulant(A), alpha**0.5 * np.eye(A[0].size)])
    targets = np.pad(oracle.stack(B), ((0, A[0].size), (0, 0)))
    expected = [lsq_linear(matrix, b, (-0.01, 0.3), "bvls", 1e-14).x for b in targets.T]
    with storage(route.replace("exact", "factor")):
        result = solve(A, B, alpha=alpha, stopping="tol", bounds=(-0.01, 0.3))
    assert_allclose(
        result.coef, oracle.unstack(np.transpose(expected), shape[2]), atol=1e-6
    )
    assert_allclose(
        result.history["residual"].iloc[-1],
        np.linalg.norm(oracle.product(A, result.coef) - B),
    )


@pytest.mark.parametrize(
    "form", [np.asarray, sp.csr_array, aslinearoperator, da.from_array]
)
def test_positive_ridge_is_scikit_learns(form):
    A, b = (t[..., 0] + 2 for t in noisy_system(60, 9, 1)[:2])
    weights = np.linspace(0, 2, 60)
    ridge = Ridge(3, positive=True, tol=1e-12).fit(A, b, weights)
    model = TensorKaczmarzRegressor(alpha=3, bounds=(0, None)).fit(form(A), b, weights)
    assert_allclose(model.coef_[..., 0].T, ridge.coef_, atol=1e-6)
    assert_allclose(model.intercept_[:, 0], ridge.intercept_, atol=1e-5)


@given(
    st.sampled_from(
        [
            {},
            {"alpha": 1},
            {"max_iter": 50},
            {"max_iter": 50, "average": True},
            {"stopping": "validation"},
            {"basis": "dct"},
        ]
    ),
    st.sampled_from([np.float32, float]),
    st.integers(1, 3),
    st.integers(0, 999),
)
@example({"stopping": "validation"}, np.float32, 3, 316)
def test_the_result_is_always_within_the_bounds(options, dtype, n3, seed):
    A, B, low = noisy_system(12, 5, n3, seed=seed)
    low, high = low / 3 - 0.1, low / 3 + 0.1
    low[0], high[0], high[1] = 0.5, 0.5, np.inf
    model = TensorKaczmarzRegressor(**options, bounds=(low, high), random_state=0)
    coef = model.fit(A.astype(dtype), B).coef_
    assert np.all((low <= coef) & (coef <= high))
    # The intercept centres the rows that were fitted. Validation holds out three.
    residuals, n_fitted = model.predict(A) - B, 9 if "stopping" in options else 12
    subsets = np.array(list(combinations(range(12), n_fitted)))
    assert np.abs(residuals[subsets].mean(axis=1)).max(axis=(1, 2)).min() < 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stopping": "discrepancy", "noise_level": (0, 0.01)},
        {"stopping": "validation", "validation_fraction": 0.05},
        {"lambda_scale": 0},
    ],
    ids=str,
)
@pytest.mark.parametrize("n3", [1, 2])
def test_positivity_recovers_what_too_few_rows_cannot(n3, options):
    A, _, truth = noisy_system(70, 100, n3, 1)
    truth = (truth - 1).clip(0)
    B = oracle.product(A, truth) + 0.01 * oracle.gaussian(1, (70, 1, n3))[0]
    assert gap(solve(A, B).coef, truth) > 0.4
    assert (
        gap(solve(A, B, **options, bounds=(0, None), random_state=0).coef, truth) < 0.1
    )


@pytest.mark.parametrize("smallest", [1, 1e-2, 1e-6])
def test_bounds_that_barely_bind_cost_nothing_whatever_the_units(smallest):
    A, _, truth = noisy_system(300, 12, 1, 1)
    truth, units = truth.clip(0), np.geomspace(1, smallest, 12)[:, None]
    B = oracle.product(A, truth) + 0.1 * oracle.gaussian(1, (300, 1, 1))[0]
    free, loose, tight = (
        solve(A * units, B, bounds=bounds).coef * units[..., None]
        for bounds in (None, (-1e9, 1e9), (0, None))
    )
    assert_allclose(loose, free)
    assert gap(tight, truth) < gap(free, truth)


def test_streams_and_dask_give_what_fit_gives():
    stream, lazy, whole = (TensorKaczmarzRegressor(bounds=(0, 1)) for _ in range(3))
    for rows in np.split(np.arange(40), 4):
        stream.partial_fit(X[rows], Y[rows])
    whole.fit(X, Y), lazy.fit(da.from_array(X, (15, -1, -1)), Y)
    assert gap(stream.coef_, whole.coef_) < 0.05
    assert gap(lazy.coef_, whole.coef_) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": (np.inf, None)}, "crossed"),
        ({"bounds": (np.nan, 1)}, "NaN"),
        ({"bounds": 0}, "pair"),
        ({"bounds": (np.zeros(5), None)}, r"broadcast.*\(4, 2, 6\)"),
        ({"extended": True}, "extended.*bounds"),
        ({"alpha": 1, "max_iter": 9}, "alpha with max_iter.*bounds"),
        ({"debias": True, "noise_level": (1, 1)}, "debias.*bounds"),
    ],
)
def test_bad_bounds_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve(X, Y, **{"bounds": (0, None), **options})


def test_complex_data_and_row_steps_on_dask_are_refused():
    with pytest.raises(ValueError, match=r"bounds.*complex"):
        solve(X, 1j * Y, bounds=(0, None))
    with pytest.raises(ValueError, match=r"bounds.*Dask"):
        TensorKaczmarzRegressor(bounds=(0, 1), max_iter=9).fit(da.from_array(X), Y)


@pytest.mark.parametrize(
    "form",
    [
        sp.csr_array,
        sp.csr_array.toarray,
        aslinearoperator,
        pytest.param(
            lambda A: da.from_array(A.toarray(), (900, -1)), marks=pytest.mark.slow
        ),
    ],
    ids=["sparse", "dense", "operator", "dask"],
)
def test_a_true_bound_helps_a_scan_that_its_matrix_did_not_make(form):
    A, b, truth = oracle.fine_scan(32, 30, 0.003)
    model = TensorKaczmarzRegressor(
        bounds=(0, None), fit_intercept=False, coef_true=truth.reshape(-1, 1, 1)
    )
    errors = model.fit(form(A), b).history_["true_error"]
    assert errors.iloc[-1] < 1.2 * errors.min()
    assert errors.iloc[-1] < np.linalg.norm(solve(A, b).coef.ravel() - truth.ravel())


@pytest.mark.parametrize(
    ("shape", "form"),
    [((200, 50), np.asarray), ((40, 60), np.asarray), ((200, 50), aslinearoperator)],
)
def test_the_order_of_few_rows_does_not_matter(shape, form):
    rng = np.random.default_rng(0)
    A = rng.normal(size=shape) + 2 * rng.normal(size=(shape[0], 1))
    b = A @ rng.normal(size=shape[1]).clip(0) + rng.normal(size=shape[0])
    first, *others = (
        TensorKaczmarzRegressor(bounds=(0, None)).fit(form(A[order]), b[order]).coef_
        for order in (rng.permutation(shape[0]) for _ in range(4))
    )
    assert max(gap(coef, first) for coef in others) < 0.02


@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("n_levels", [6, 140])
def test_collinear_and_constant_columns_get_ordinary_coefficients(n_levels, dtype):
    for rng in map(np.random.default_rng, range(8 if n_levels == 6 else 1)):
        levels = rng.integers(n_levels, size=(2, 30 * n_levels))
        A = np.hstack([*np.eye(n_levels)[levels], np.full((30 * n_levels, 1), 0.1)])
        b = A @ rng.normal(size=A.shape[1]) + 0.3 * rng.normal(size=len(A))
        model = TensorKaczmarzRegressor(bounds=(0, None), stopping="tol")
        residual = np.linalg.norm(model.fit(A.astype(dtype), b).predict(A) - b)
        assert model.coef_.max() < 20
        # The intercept can shift each factor, so the bounds cost nothing.
        least = np.linalg.norm(A @ np.linalg.lstsq(A, b, rcond=1e-9)[0] - b)
        assert_allclose(residual, least, rtol=1e-5)


def awkward_system(kind, shape, seed, noise=0.01):
    rng = np.random.default_rng(seed)
    A, weights = oracle.awkward(kind, shape, rng)
    truth = (rng.normal(size=(shape[1], 2, shape[2])) - 0.3).clip(0)
    errors = noise * rng.normal(size=(len(A), 2, shape[2]))
    B = oracle.product(A, truth) + errors / np.sqrt(weights)[:, None, None]
    root = np.sqrt(weights)[:, None, None]
    matrix, targets = oracle.block_circulant(root * A), oracle.stack(root * B)
    exact = np.transpose([nnls(matrix, b)[0] for b in targets.T])
    return A, B, weights, truth, oracle.unstack(exact, shape[2])


AWKWARD_SYSTEMS = (
    st.sampled_from(oracle.AWKWARD),
    st.sampled_from([(90, 24, 1), (50, 9, 3)]),
    st.sampled_from([np.asarray, sp.csr_array, aslinearoperator]),
    st.integers(0, 999),
)


def fit_awkward(A, B, weights, form, **options):
    model = TensorKaczmarzRegressor(
        bounds=(0, None), fit_intercept=False, n_slices=A.shape[2], **options
    )
    return model.fit(form(A.reshape(len(A), -1)), B, weights)


@settings(max_examples=25)
@given(*AWKWARD_SYSTEMS)
def test_the_stop_is_as_good_as_nnls_if_there_is_little_noise(kind, shape, form, seed):
    A, B, weights, truth, exact = awkward_system(kind, shape, seed)
    model = fit_awkward(A, B, weights, form)
    # With powers, the noise hides some directions, so the steps may end before nnls.
    rival = oracle.direct(A, B, weights=weights) if kind == "powers" else exact
    assert gap(model.coef_, truth) < 1.3 * gap(rival, truth)
    missed = np.sqrt(weights)[:, None, None] * (oracle.product(A, model.coef_) - B)
    assert_allclose(model.history_["residual"].iloc[-1], np.linalg.norm(missed))


@settings(max_examples=25)
@given(*AWKWARD_SYSTEMS)
def test_the_limit_is_that_of_nnls(kind, shape, form, seed):
    # From products alone, powers need more steps than are allowed, and the fit warns.
    assume(kind != "powers" or form is not aslinearoperator)
    A, B, weights, _, exact = awkward_system(kind, shape, seed)
    assert gap(fit_awkward(A, B, weights, form, stopping="tol").coef_, exact) < 1e-5


def test_a_baseline_does_not_end_the_search_for_the_minimiser(monkeypatch):
    monkeypatch.setattr(_minimiser, "_MOST_EXACT", 0)
    A, B, _, _, exact = awkward_system("smooth", (90, 24, 1), 0)
    raised = B + oracle.product(A, np.full(exact.shape, 1e6))
    found = solve(A, raised, stopping="tol", bounds=(1e6, None)).coef
    assert gap(found - 1e6, exact) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"stopping": "tol"}, "not reached"), ({}, "still improving")],
)
def test_a_cap_on_the_steps_is_reported(options, message, monkeypatch):
    monkeypatch.setattr(_minimiser, "_MOST_EXACT", 0)
    monkeypatch.setattr(_bounded, "MOST_PASSES", 8)
    monkeypatch.setattr(_bounded, "MOST_STEPS", 8)
    A, B, *_ = awkward_system("factor", (90, 24, 1), 0)
    with pytest.warns(ConvergenceWarning, match=message):
        assert solve(A, B, bounds=(0, None), **options).stop_reason == "max_iter"


@pytest.mark.parametrize(("n", "n_angles"), [(16, 12), (20, 16), (24, 20), (32, 20)])
def test_a_true_bound_helps_a_small_scan_too(n, n_angles):
    A, b, truth = oracle.fine_scan(n, n_angles, 0.003)
    free, bounded = (solve(A, b, bounds=pair).coef for pair in (None, (0, None)))
    assert gap(bounded.ravel(), truth.ravel()) < gap(free.ravel(), truth.ravel())


@pytest.mark.parametrize("n_rows", [2000, 4200])
def test_many_rows_on_a_larger_scale_do_not_spoil_a_bounded_fit(n_rows):
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(n_rows, 200)), rng.normal(size=200).clip(0)
    A[:140] *= 5e4
    b = A @ truth + 1e-3 * rng.normal(size=n_rows)
    found = solve(A, b, bounds=(0, None)).coef.ravel()
    assert gap(found, truth) < gap(np.linalg.lstsq(A, b)[0], truth)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("n_peaks", [10, 30])
@pytest.mark.parametrize("seed", range(4))
def test_a_fit_of_overlapping_peaks_ends_near_the_noise(seed, n_peaks, form):
    rng = np.random.default_rng(seed)
    places = np.linspace(0, 1, 300)[:, None] - np.linspace(0.2, 0.8, n_peaks)
    A = np.exp(-(places**2) * n_peaks**2 / 3)
    B = rng.normal(A @ rng.normal(size=(n_peaks, 2)).clip(0), [1e-3, 1e-2])
    found = solve(form(A), B, bounds=(0, None)).coef[..., 0]
    least = [nnls(A, b)[1] for b in B.T]
    assert np.all(np.linalg.norm(A @ found - B, axis=0) < 1.2 * np.array(least))


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("seed", range(3))
def test_a_rising_curve_is_fitted_down_to_the_noise(seed, form):
    """No other row shows where a jump lies within a held-out run."""
    rng, A = np.random.default_rng(seed), np.tri(50).repeat(3, axis=0)
    truth = (rng.normal(size=(50, 2)) - 0.5).clip(0)
    B = rng.normal(A @ truth, [1e-3, 1e-2])
    found = solve(form(A), B, bounds=(0, None)).coef[..., 0]
    least = [nnls(A, b)[1] for b in B.T]
    assert np.all(np.linalg.norm(A @ found - B, axis=0) < 1.2 * np.array(least))


@pytest.mark.parametrize("seed", [3, 29])
def test_a_true_bound_helps_a_scan_from_very_few_views(seed):
    A, b, truth = kinds.scanned(seed)
    free, bounded = (solve(A, b, bounds=pair).coef for pair in (None, (0, None)))
    assert gap(bounded.ravel(), truth.ravel()) < 0.8 * gap(free.ravel(), truth.ravel())
