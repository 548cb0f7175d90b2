"""CurveRegressor: its two stages, gaps, spikes, error bars and containers."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import product
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from sktkaczmarz import CurveRegressor, SparseKaczmarzRegressor, TensorKaczmarzRegressor
from sktkaczmarz._curves import _cleaning, _gaps, _samples, _stages
from sktkaczmarz.metrics import tensor_scorer


def curves(n=400, shape=(3, 12, 2), noise=0.3, by_position=1.0, seed=0):
    """Smooth inputs, a filter, and an effect on target 0 that varies by position."""
    rng, (n2, n3, n4) = np.random.default_rng(seed), shape
    X = rng.normal(size=(n, n2, n3))
    X = X + np.roll(X, 1, 2) + X[:, :1] + rng.normal(size=(n2, n3))
    clean = product(X, rng.normal(size=(n2, n4, n3)) / n3**0.5)
    clean[:, 0] += 2 * by_position * X[:, 0] * np.cos(np.arange(n3))
    return X, rng.normal(clean + 5, noise), clean + 5


def with_gaps(values, share=0.05, seed=0):
    return np.where(
        np.random.default_rng(seed).random(values.shape) < share, np.nan, values
    )


def flat(values):
    return values.reshape(len(values), -1)


def error(model, X, y):
    return np.mean((model.predict(X) - y) ** 2)


def frame(values, names):
    columns = pd.MultiIndex.from_product([list(names), range(values.shape[2])])
    return pd.DataFrame(flat(values), 100 + np.arange(len(values)), columns)


X, Y, CLEAN = curves()
TRAIN, NEW = slice(150), slice(150, None)
MODEL = CurveRegressor().fit(X[TRAIN], Y[TRAIN])


@parametrize_with_checks([CurveRegressor(), CurveRegressor(robust=True)])
@pytest.mark.filterwarnings("ignore:sample_weight holds whole numbers")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("n", [20, 150])
def test_the_attributes_give_the_prediction(n):
    units = np.array([[1e3], [1], [1e-2]])
    model = CurveRegressor().fit(X[:n] * units, 7 * Y[:n])
    new = X[NEW] * units
    by_hand = product(new, model.coef_) + np.tensordot(new, model.position_coef_, 2)
    assert_allclose(model.predict(new), by_hand + model.intercept_, atol=1e-9)
    assert isinstance(model.estimator_, TensorKaczmarzRegressor)
    assert model.estimator is None


def test_it_matches_the_better_model_and_says_which_that_is():
    ridge = RidgeCV().fit(flat(X[TRAIN]), flat(Y[TRAIN]))
    assert error(MODEL, X[NEW], Y[NEW]) < error(ridge, flat(X[NEW]), flat(Y[NEW]))
    assert MODEL.position_share_[0] > 0.3 > 0.01 > MODEL.position_share_[1] >= 0
    A, B, _ = curves(by_position=0)
    ours, core = (
        m.fit(A[:20], B[:20]) for m in (CurveRegressor(), TensorKaczmarzRegressor())
    )
    assert error(ours, A[NEW], B[NEW]) < 1.02 * error(core, A[NEW], B[NEW])


@pytest.mark.parametrize("groups", [np.arange(14), np.arange(14) ** 2 % 11 % 4])
def test_held_out_errors_are_those_of_real_refits(groups):
    rng = np.random.default_rng(0)
    A, b, weights = X[:14], Y[:14, 0, 0], rng.uniform(0.2, 1, 14)
    groups = np.unique(groups, return_inverse=True)[1]
    data = _samples.Curves(A, weights, np.arange(14), groups)
    design, ridge = _stages.Design.of(data), Ridge(3)
    refits = [
        b[i]
        - ridge.fit(flat(A), b, weights * (groups != groups[i])).predict(flat(A))[i]
        for i in range(14)
    ]
    centred = (b - data.mean(b))[:, None, None]
    inside = np.tensordot(design.scores.T * weights, centred, 1)
    gains = 1 / (design.values[:, None] + 3)
    found = _stages._held_out_squares(design, inside, centred, True, gains)
    assert_allclose(found, weights @ np.square(refits))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.integers(-150, 150), min_size=5, max_size=5), st.booleans())
def test_units_do_not_matter(powers, robust):
    a, b = np.split(10.0 ** np.array(powers)[:, None], [3])
    A, B = with_gaps(X[:60]), with_gaps(Y[:60])
    plain = CurveRegressor(robust=robust).fit(A, B).predict(A, return_std=True)
    scaled = CurveRegressor(robust=robust).fit(a * A, b * B).predict(a * A, True)
    assert_allclose(np.divide(scaled, b), plain, atol=1e-6)


@pytest.mark.parametrize("n", [4, 50])
def test_gaps_get_their_conditional_mean(n, monkeypatch):
    monkeypatch.setattr(_gaps, "_STRENGTHS", np.array([7.0]))
    A = np.random.default_rng(0).normal(size=(n, 6, 5)).cumsum(axis=1)
    precision = _gaps.completed(_samples.Curves(A, np.ones(n), *[np.arange(n)] * 2))[1]
    # The covariance of every circular shift of the samples, with its ridge.
    shifts = flat(np.concatenate([np.roll(A, t, 2) for t in range(5)]))
    covariance = shifts.T @ shifts / len(shifts)
    own = np.kron(np.eye(6), np.ones((5, 5))) * covariance
    covariance += 0.3 * (6 / n + 1e-4) * own
    covariance = (7 * covariance + flat(A).T @ flat(A)) / (7 + n)
    gappy = with_gaps(A[:1], 0.3)
    lost, row = np.isnan(gappy.ravel()), gappy.ravel()
    slopes = np.linalg.solve(covariance[~lost][:, ~lost], covariance[~lost][:, lost])
    assert_allclose(
        _gaps.filled(gappy, precision).ravel()[lost], row[~lost] @ slopes, atol=1e-4
    )
    errors = np.linalg.inv(next(_gaps.patterns(np.isnan(gappy), precision))[2])
    left = covariance[lost][:, lost] - covariance[lost][:, ~lost] @ slopes
    assert_allclose(errors.T @ errors, left, atol=1e-4)


def test_gaps_cost_little_and_leave_the_arrays_alone():
    A, B = with_gaps(X[TRAIN], 0.01), with_gaps(Y[TRAIN], 0.1, 1)
    A[7], B[9] = np.nan, np.nan
    A.flags.writeable = B.flags.writeable = False
    assert error(CurveRegressor().fit(A, B), X[NEW], Y[NEW]) < 2 * error(
        MODEL, X[NEW], Y[NEW]
    )
    only_y = CurveRegressor().fit(X[TRAIN], B)
    assert error(only_y, X[NEW], Y[NEW]) < 1.1 * error(MODEL, X[NEW], Y[NEW])


def test_a_target_that_is_mostly_missing_is_fitted_from_its_own_samples():
    B = Y.copy()
    B[60:, 0] = np.nan
    alone = CurveRegressor().fit(X[:60], Y[:60, :1])
    predicted = CurveRegressor().fit(X, B).predict(X[NEW])[:, :1]
    assert np.mean((predicted - Y[NEW, :1]) ** 2) < 1.2 * error(
        alone, X[NEW], Y[NEW, :1]
    )


def test_what_is_missing_throughout():
    A, B = X[TRAIN].copy(), Y[TRAIN].copy()
    A[:, 1, 4] = B[:, 1, 6] = np.nan
    mean, std = CurveRegressor().fit(A, B).predict(A, return_std=True)
    assert r2_score(flat(Y[TRAIN]), flat(mean), multioutput="variance_weighted") > 0.9
    assert np.all(std > 0.25)
    A[:, 1] = np.nan
    assert MODEL.score(A, Y[TRAIN]) > 0.3
    with pytest.raises(ValueError, match="Channel 'b' of X is NaN in every sample"):
        CurveRegressor().fit(frame(A, "abc"), B)
    B[:, 1] = np.nan
    with pytest.raises(ValueError, match="Target 1 of y is NaN in every sample"):
        CurveRegressor().fit(X[TRAIN], B)


def test_the_score_leaves_out_gaps():
    B, weights = with_gaps(Y[NEW], 0.3), np.arange(250) % 3
    B[:, 0, 0] = np.nan
    scores = [
        r2_score(b[b == b], p[b == b], sample_weight=weights[b == b])
        for b, p in zip(flat(B).T[1:], flat(MODEL.predict(X[NEW])).T[1:], strict=True)
    ]
    assert MODEL.score(X[NEW], B, weights) == pytest.approx(np.mean(scores))
    assert MODEL.score(X, Y) == pytest.approx(tensor_scorer("r2")(MODEL, X, Y))


@pytest.mark.parametrize("size", [10, 1e9])
@pytest.mark.parametrize("noise", [0.3, 1e-3, 0])
def test_spikes_are_marked_and_lose_their_pull(noise, size):
    A, B, clean = curves(noise=noise)
    spikes = np.isnan(with_gaps(B[TRAIN], 0.02))
    model = CurveRegressor(robust=True).fit(A[TRAIN], B[TRAIN] + size * spikes)
    assert model.outlier_mask_[spikes].all()
    assert model.outlier_mask_[~spikes].mean() < 0.02
    best = error(CurveRegressor().fit(A[TRAIN], B[TRAIN]), A[NEW], clean[NEW])
    assert error(model, A[NEW], clean[NEW]) < 1.5 * best + 1e-7
    assert not MODEL.outlier_mask_.any()


def test_doubtful_fits_warn(monkeypatch):
    B = Y.copy()
    B[4:, 1, 5:] = np.nan
    with pytest.warns(ConvergenceWarning, match="58% gaps"):
        CurveRegressor().fit(X, B)
    monkeypatch.setattr(_cleaning, "_MOST_ROUNDS", 2)
    with pytest.warns(ConvergenceWarning, match="still changing"):
        CurveRegressor(robust=True).fit(X, Y + 1e3 * np.isnan(with_gaps(Y)))


@pytest.mark.parametrize("n", [25, 150])
@pytest.mark.parametrize("share", [0, 0.1])
def test_the_band_holds_new_values(n, share):
    A, _, clean = curves()
    levels = np.linspace(0.2, 2, 12)
    B = np.random.default_rng(1).normal(clean, levels)
    mean, std = (
        CurveRegressor().fit(A[:n], B[:n]).predict(with_gaps(A[NEW], share), True)
    )
    assert 0.92 < np.mean(abs(mean - B[NEW]) < 1.96 * std) < 0.99
    if n > 25 and not share:
        assert_allclose(std[0, 1], levels, rtol=0.2, atol=0.15)


def test_copies_of_samples_do_not_pass_for_new_ones():
    once = CurveRegressor().fit(X[:30], Y[:30])
    twice = CurveRegressor().fit(np.tile(X[:30], (2, 1, 1)), np.tile(Y[:30], (2, 1, 1)))
    assert_allclose(
        twice.predict(X[:1], True)[1], once.predict(X[:1], True)[1], rtol=0.15
    )


def test_weights_of_zero_drop_samples_and_precisions_excuse_noise():
    B, weights = Y.copy(), np.arange(400) < 150
    B[NEW] = np.inf
    assert_allclose(CurveRegressor().fit(X, B, weights).predict(X), MODEL.predict(X))
    noise = np.where(np.arange(400) % 5, 0.3, 3)
    B = np.random.default_rng(0).normal(CLEAN, noise[:, None, None])
    model = CurveRegressor(robust=True).fit(X, B, noise**-2)
    assert model.outlier_mask_[::5].mean() < 0.02
    assert error(model, X, CLEAN) < 0.3 * error(CurveRegressor().fit(X, B), X, CLEAN)


@pytest.mark.parametrize("robust", [False, True])
def test_constant_and_tiny_data(robust):
    A, B = X[:40].copy(), Y[:40].copy()
    A[:, 1], B[:, 1] = 0.1, 0.7
    model = CurveRegressor(robust=robust).fit(A, B)
    assert not model.coef_[1].any()
    assert not model.position_coef_[1].any()
    assert_allclose(model.predict(X)[:, 1], 0.7)
    assert_allclose(CurveRegressor(robust=robust).fit(0 * A, B).predict(X)[:, 1], 0.7)
    assert np.isfinite(model.fit(X[:3], Y[:3]).predict(X, return_std=True)).all()


def test_labels_are_matched_and_come_back():
    A, B = frame(with_gaps(X[TRAIN]), "abc"), frame(Y[TRAIN], "uv")
    wanted = CurveRegressor().fit(with_gaps(X[TRAIN]), Y[TRAIN]).predict(X, True)
    model = CurveRegressor().fit(A.astype("Float64"), B.iloc[:, ::-1])
    for found, values in zip(
        model.predict(frame(X, "abc").iloc[:, ::-1], True), wanted, strict=True
    ):
        pd.testing.assert_frame_equal(found, frame(values, "uv").iloc[:, ::-1])
    A = xr.DataArray(X, {"channel": list("abc")}, ("day", "channel", "hour"))
    model = CurveRegressor().fit(A[TRAIN], Y[TRAIN])
    assert_allclose(model.predict(A[:, ::-1].transpose("hour", ...)), MODEL.predict(X))
    model = CurveRegressor(n_slices=12).fit(flat(X[TRAIN]).astype("f4"), flat(Y[TRAIN]))
    assert model.predict(X.astype("f4")).dtype == model.coef_.dtype == np.float32
    assert model.outlier_mask_.shape == (150, 24)


def test_the_first_stage_can_be_searched_or_replaced():
    grid = {"estimator__lambda_scale": [0.1, 1e9], "estimator__max_iter": [2000]}
    search = GridSearchCV(CurveRegressor(), grid, cv=2).fit(X[:40], Y[:40])
    chosen = search.best_params_["estimator__lambda_scale"]
    assert search.best_estimator_.estimator_.lambda_scale_ == chosen
    assert np.ptp(search.cv_results_["mean_test_score"]) > 1e-3
    for first in (SparseKaczmarzRegressor(), TensorKaczmarzRegressor(basis="dct")):
        assert CurveRegressor(first).fit(X[TRAIN], Y[TRAIN]).score(X, Y) > 0.9
        assert not hasattr(first, "coef_")


def test_wide_data_needs_no_square_of_its_columns():
    A, B, _ = curves(12, (30_000, 1, 1), by_position=0)
    model = CurveRegressor().fit(with_gaps(A, 0.001), B)
    assert len(pickle.dumps(model)) < 5 * A.nbytes


@pytest.mark.parametrize(
    "A",
    [
        sparse.csr_array(flat(X)),
        aslinearoperator(flat(X)),
        da.from_array(X),
        np.broadcast_to(0.0, (5001, 100, 51)),
        np.broadcast_to(0.0, (10**8, 3, 12)),
    ],
    ids=["sparse", "operator", "dask", "square", "long"],
)
def test_large_data_is_sent_to_the_main_estimator(A):
    with pytest.raises(ValueError, match="Use TensorKaczmarzRegressor"):
        CurveRegressor().fit(A, Y)


def test_bad_input_is_named_and_loses_no_fit():
    model, bad = pickle.loads(pickle.dumps(MODEL)), np.where(X > 3, np.inf, X)
    for call, message in (
        (lambda: model.fit(bad, Y), "X contains infinity"),
        (lambda: model.fit(X, bad), "y contains infinity"),
        (lambda: model.predict(bad), "X contains infinity"),
        (lambda: model.score(X, bad[:, :2]), "y contains infinity"),
        (lambda: model.fit(X[:2, :1], Y[:2]), "at least 3"),
        (lambda: CurveRegressor(Ridge()).fit(X, Y), "estimator must be"),
        (lambda: CurveRegressor(robust="yes").fit(X, Y), "robust must be"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert_array_equal(model.predict(X), MODEL.predict(X))


@pytest.mark.parametrize("version", [5, 6])
def test_the_stored_formats_open(version):
    path = Path(__file__).parents[1] / "data" / f"curves_{version}.pickle"
    stored = pickle.loads(path.read_bytes())
    assert_allclose(stored["model"].predict(stored["X"], True), stored["predicted"])
    assert set(vars(stored["model"])) == set(vars(MODEL))
