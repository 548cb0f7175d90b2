"""SparseKaczmarzRegressor: its path, its row steps, and its place in the library."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import gap
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sktkaczmarz import SparseKaczmarzRegressor, TensorKaczmarzRegressor
from sktkaczmarz._state import FORMAT_VERSION
from sktkaczmarz.metrics import make_scorers
from sktkaczmarz.model_selection import WholeSystemSplit, search_history
from sktkaczmarz.plot import AblationDisplay, DampingDisplay, HistoryDisplay
from sktkaczmarz.preprocessing import TensorStandardScaler


def sparse_system(n1, n2, n3=1, n4=1, k=3, noise=0.1, channels=False, seed=0):
    rng = np.random.default_rng(seed)
    X, coef = rng.normal(size=(n1, n2, n3)), np.zeros((n2, n4, n3))
    if channels:
        coef[rng.choice(n2, k, False)] = rng.normal(size=(k, n4, n3))
    else:
        coef.flat[rng.choice(coef.size, k, False)] = rng.choice([-1, 1, 2], k)
    return X, oracle.product(X, coef) + noise * rng.normal(size=(n1, n4, n3)), coef


def by_hand(X, y, rows, threshold, sparsity, positive, omega, lam):
    """The regularised Kaczmarz method, from its definition."""
    z = coef = np.zeros((X.shape[1], *y.shape[1:]))
    for i in rows:
        a = np.fft.fft(X[i])
        residual = np.fft.fft(y[i] - oracle.product(X[i : i + 1], coef)[0])
        gain = omega / (np.sum(np.abs(a) ** 2, axis=0) + lam)
        z = z + np.fft.ifft(gain * a.conj()[:, None] * residual).real
        kept = z.clip(0) if positive else z
        size = np.abs(kept)
        if sparsity == "channels":
            size = np.linalg.norm(kept, axis=(1, 2), keepdims=True)
        coef = kept * np.maximum(1 - threshold / (size + 1e-300), 0)
    return coef


@pytest.mark.filterwarnings("ignore:All coefficients are zero")
@given(
    st.sampled_from(["entries", "channels"]),
    st.sampled_from([np.asarray, sp.csr_array]),
    st.sampled_from([1, 1, 1, 2, 3]),
    st.sampled_from([0, 0.02, 0.3]),
    st.booleans(),
    st.booleans(),
    st.integers(0, 999),
)
def test_row_steps_are_the_definition(
    sparsity, form, n3, threshold, centre, positive, seed
):
    rng = np.random.default_rng(seed)
    X, y, truth = sparse_system(15, 40, n3, 2, seed=seed)
    X = np.abs(X) * (rng.random(X.shape) < np.geomspace(0.02, 0.9, 40)[:, None])
    rows = rng.integers(15, size=90)
    model = SparseKaczmarzRegressor(
        solver="kaczmarz",
        sparsity=sparsity,
        positive=positive,
        threshold=threshold,
        omega=1.2,
        lambda_scale=0,
        lambda_floor=0.5,
        selection=rows,
        max_iter=90,
        fit_intercept=centre,
        n_slices=n3,
        coef_true=truth,
    ).fit(form(X.reshape(15, -1)), y)
    if centre:
        X, y = X - X.mean(axis=0), y - y.mean(axis=0)
    early, last = (
        by_hand(X, y, rows[:n], threshold, sparsity, positive, 1.2, 0.5)
        for n in (37, 90)
    )
    assert_allclose(model.coef_, last, atol=1e-10)
    assert_array_equal(model.coef_ == 0, last == 0)
    assert_allclose(model.history_["true_error"][37], np.linalg.norm(early - truth))


@pytest.mark.parametrize("n3", [1, 3])
@pytest.mark.parametrize("threshold", [0, 1e-13])
@pytest.mark.parametrize("options", [{}, {"lambda_scale": 2, "noise_level": (0.1, 1)}])
def test_no_threshold_gives_the_iterates_of_sd_trk(options, threshold, n3):
    X, y, _ = sparse_system(30, 8, n3)
    weights = np.linspace(0, 2, 30)
    options = {"solver": "kaczmarz", "max_iter": 200, "random_state": 0, **options}
    assert_allclose(
        SparseKaczmarzRegressor(threshold=threshold, **options)
        .fit(X, y, weights)
        .coef_,
        TensorKaczmarzRegressor(**options).fit(X, y, weights).coef_,
        atol=1e-10,
    )


@pytest.mark.parametrize("n3", [1, 2])
@pytest.mark.parametrize(
    "options", [{}, {"solver": "kaczmarz", "threshold": 3, "max_iter": 12_000}], ids=str
)
def test_a_consistent_wide_system_is_solved(options, n3):
    X, y, truth = sparse_system(40, 100, n3, k=4, noise=0)
    model = SparseKaczmarzRegressor(**options, random_state=0).fit(X, y)
    assert np.count_nonzero(model.coef_) <= (10 if options else 4)
    assert gap(model.coef_, truth) < (1e-8 if options else 1e-5)
    assert model.stop_reason_ == ("max_iter" if options else "tol")


def test_the_path_beats_the_cross_validated_lasso():
    ratios = []
    for seed in range(6):
        X, y, truth = sparse_system(80, 200, k=5, noise=0.3, seed=seed)
        lasso = LassoCV().fit(X[..., 0], y.ravel()).coef_[:, None, None]
        ours = SparseKaczmarzRegressor().fit(X, y).coef_
        ratios.append(gap(ours, truth) / gap(lasso, truth))
    assert np.median(ratios) < 0.7


@pytest.mark.parametrize("seed", range(3))
def test_whole_channels_are_kept_or_dropped(seed):
    X, y, truth = sparse_system(30, 60, 6, 2, k=5, noise=1, channels=True, seed=seed)
    model = SparseKaczmarzRegressor(sparsity="channels").fit(X, y)
    dense = TensorKaczmarzRegressor().fit(X, y)
    assert gap(model.coef_, truth) < 0.3 * gap(dense.coef_, truth)
    is_kept = model.feature_importances_ > 0
    assert is_kept[truth.any(axis=(1, 2))].all()
    assert is_kept.sum() <= 10
    assert model.coef_[is_kept].all()


@pytest.mark.parametrize("sparsity", ["entries", "channels"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("n3", [1, 2])
def test_neither_units_nor_containers_move_the_path(n3, form, sparsity):
    X, y, _ = sparse_system(40, 25, n3, 2)
    weights, units = np.linspace(0, 2, 40), np.geomspace(1e-4, 1e4, 25)[:, None]
    model = SparseKaczmarzRegressor(sparsity=sparsity, n_slices=n3)
    expected = model.fit(X, y, weights).coef_
    model.fit(form((units * (X + 1)).reshape(40, -1)), y * [[1], [1e6]], weights)
    assert_allclose(model.coef_ * units[..., None] / [[1], [1e6]], expected, atol=1e-6)


def test_neither_a_dense_truth_nor_one_huge_coefficient_ends_the_path_early():
    X, y, truth = sparse_system(100, 80, k=80, noise=0.01)
    assert gap(SparseKaczmarzRegressor().fit(X, y).coef_, truth) < 0.01
    X, y, truth = sparse_system(60, 100, noise=0.01)
    coef = SparseKaczmarzRegressor().fit(X, y + 1e4 * X[:, :1]).coef_
    assert gap(coef[1:], truth[1:]) < 0.03


def test_a_tall_operator_is_probed_for_its_units():
    X, y, truth = sparse_system(1100, 30)
    units = np.geomspace(1e-3, 1e3, 30)
    model = SparseKaczmarzRegressor().fit(aslinearoperator(X[..., 0] * units), y)
    assert gap(model.coef_ * units[:, None, None], truth) < 0.01


def test_each_target_stops_by_itself_and_noise_gets_next_to_nothing():
    X, y, truth = sparse_system(60, 90, noise=1e-3)
    noise = np.random.default_rng(1).normal(size=y.shape)
    X[:, 0], truth[0] = 0.1, 0
    model = SparseKaczmarzRegressor().fit(X, np.hstack([y, noise, 0 * y + 0.3]))
    assert gap(model.coef_[:, :1], truth) < 1e-3
    assert np.linalg.norm(model.coef_[:, 1]) < 0.7
    assert not model.coef_[:, 2].any()
    assert not model.coef_[0].any()


@pytest.mark.parametrize("options", [{}, {"solver": "kaczmarz", "max_iter": 500}])
def test_the_history_runs_from_zero_to_the_answer(options, capsys):
    X, y, truth = sparse_system(30, 10, 3, 2)
    model = SparseKaczmarzRegressor(
        **options, coef_true=truth, history_step=2, verbose=1
    )
    history = model.fit(X, y + 5).history_
    assert model.solver_ in capsys.readouterr().err
    assert list(history.index[[0, 1, -1]]) == [0, 2, model.n_iter_]
    ends = [y - y.mean(axis=0), truth, model.predict(X) - y - 5, model.coef_ - truth]
    assert_allclose(
        history.iloc[[0, -1]].to_numpy().ravel(), list(map(np.linalg.norm, ends))
    )


def test_labels_scorers_searches_and_displays():
    X, y, truth = sparse_system(40, 6, 4, 2)
    frame, targets = (
        pd.DataFrame(
            a.reshape(40, -1),
            columns=pd.MultiIndex.from_product([range(a.shape[1]), range(4)]),
        )
        for a in (X, y)
    )
    model = SparseKaczmarzRegressor().fit(frame, targets)
    assert model.score(frame.iloc[:, ::-1], targets.iloc[:, ::-1]) == model.score(X, y)
    scorers = make_scorers(X, y, truth)
    scaled = make_pipeline(TensorStandardScaler(), SparseKaczmarzRegressor()).fit(X, y)
    for fitted in (model, scaled):
        error = -scorers["neg_true_error"](fitted, X, y)
        assert_allclose(error, np.linalg.norm(model.coef_ - truth), rtol=1e-5)
    search = GridSearchCV(
        SparseKaczmarzRegressor(solver="kaczmarz", max_iter=400, random_state=0),
        {"threshold": [0, 0.5]},
        scoring=scorers,
        refit="neg_true_error",
        cv=WholeSystemSplit(),
    ).fit(X, y)
    assert set(search_history(search, X, y)["threshold"]) == {0, 0.5}
    for display in (AblationDisplay, DampingDisplay, HistoryDisplay):
        assert display.from_estimator(search).ax_.lines


@pytest.mark.parametrize(
    "option",
    [
        {"threshold": 2},
        {"omega": 0.5},
        {"lambda_scale": 1},
        {"lambda_floor": 1},
        {"noise_level": (1, 1)},
        {"max_iter": 3},
        {"selection": "cyclic"},
    ],
    ids=str,
)
def test_options_of_row_steps_do_not_move_the_path_and_say_so(option):
    X, y, _ = sparse_system(30, 10)
    with pytest.warns(
        UserWarning, match=f"{next(iter(option))} has no effect.*'kaczmarz'"
    ):
        model = SparseKaczmarzRegressor(**option).fit(X, y)
    assert_array_equal(model.coef_, SparseKaczmarzRegressor().fit(X, y).coef_)


def test_a_threshold_that_is_never_reached_is_pointed_out():
    with pytest.warns(ConvergenceWarning, match="Lower threshold"):
        SparseKaczmarzRegressor(solver="kaczmarz", threshold=1e9).fit(
            *sparse_system(9, 4)[:2]
        )


@pytest.mark.parametrize(
    ("options", "form", "message"),
    [
        ({"solver": "spectral"}, np.asarray, "solver must be"),
        ({"sparsity": "rows"}, np.asarray, "sparsity must be"),
        ({"positive": "yes"}, np.asarray, "positive must be"),
        ({"weighting": "counts"}, np.asarray, "weighting must be"),
        ({"threshold": -1}, np.asarray, "threshold must be"),
        ({}, da.from_array, "Dask"),
        ({}, lambda X: 1j * X, "Complex"),
        ({"solver": "kaczmarz"}, aslinearoperator, "operator with solver"),
    ],
)
def test_a_refusal_names_its_cause_and_keeps_the_last_fit(options, form, message):
    X, y, _ = sparse_system(30, 10)
    model = SparseKaczmarzRegressor().fit(X, y)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(form(X[:, :5, 0]), y)
    assert_array_equal(model.predict(X), before)


def test_whole_weights_are_counts_unless_weighting_says_otherwise():
    X, y, _ = sparse_system(60, 40, k=1, noise=1)
    weights = np.random.default_rng(0).integers(500, 1500, 60)
    with pytest.warns(UserWarning, match="weighting='precision'"):
        guessed = SparseKaczmarzRegressor().fit(X, y, weights).coef_
    counted, relative = (
        SparseKaczmarzRegressor(weighting=name).fit(X, y, weights).coef_
        for name in ("frequency", "precision")
    )
    assert_allclose(guessed, counted)
    assert_allclose(relative, SparseKaczmarzRegressor().fit(X, y, weights / 7e3).coef_)
    assert np.count_nonzero(relative) < 10 < np.count_nonzero(counted)


@pytest.mark.filterwarnings("ignore:All coefficients are zero")
@pytest.mark.parametrize("solver", ["path", "kaczmarz"])
def test_a_single_sample_and_idle_weighting_are_pointed_out(solver):
    with pytest.warns(UserWarning, match="single sample"):
        SparseKaczmarzRegressor(solver=solver).fit([[1.0, 2.0, 3.0]], [4.0])
    model = SparseKaczmarzRegressor(solver=solver, weighting="precision")
    with pytest.warns(UserWarning, match="weighting has no effect"):
        model.fit(*sparse_system(30, 10)[:2])


@pytest.mark.parametrize("version", range(4, FORMAT_VERSION + 1))
def test_pickles_are_versioned_and_stored_ones_open(version):
    path = Path(__file__).parent / f"data/sparse_{version}.pickle"
    stored = pickle.loads(path.read_bytes())
    for model, expected in stored["fits"]:
        assert model.__getstate__()["_format_version"] == FORMAT_VERSION
        assert_allclose(model.predict(stored["X"]), expected, rtol=1e-12)
        assert model.history_.index[-1] == model.n_iter_
        added = model.get_params()["positive"], model.get_params()["weighting"]
        assert added == ((False, "auto") if version == 4 else (True, "precision"))


def _expected_failures(model):
    reason = "Random draws of weighted rows and of their repeats differ."
    names = (
        f"check_sample_weight_equivalence_on_{kind}_data"
        for kind in ("dense", "sparse")
    )
    return dict.fromkeys(names, reason) if model.solver == "kaczmarz" else {}


@pytest.mark.filterwarnings("ignore:All coefficients are zero")
@pytest.mark.filterwarnings("ignore:sample_weight holds whole numbers")
@parametrize_with_checks(
    [
        SparseKaczmarzRegressor(),
        SparseKaczmarzRegressor(sparsity="channels"),
        SparseKaczmarzRegressor(solver="kaczmarz"),
    ],
    expected_failed_checks=_expected_failures,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
