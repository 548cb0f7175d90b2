"""Studies of several methods over many systems."""

import inspect
import math
import time

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import ortho_group
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, LearningCurveDisplay
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline

from sktkaczmarz import (
    SparseKaczmarzRegressor,
    TensorKaczmarzRegressor,
    UsageWarning,
    solve,
)
from sktkaczmarz.algebra import t_lstsq
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.experiments import compare
from sktkaczmarz.metrics import make_scorers
from sktkaczmarz.preprocessing import TensorStandardScaler
from sktkaczmarz.solver import _compile, _report

SYSTEMS = [make_tensor_system(noise_level=(0, 0.5), random_state=i) for i in range(3)]
ERRORS = ["residual", "true_error", "ls_error"]


def rows(**options):
    fixed = {"max_iter": 30, "lambda_scale": 0, "fit_intercept": False}
    return TensorKaczmarzRegressor(**fixed | options)


class Direct:
    """Has neither parameters nor predictions."""

    def fit(self, X, y):
        self.coef_ = oracle.direct(X, y)
        return self


class WithHistory(BaseEstimator):
    n_fits = 0

    def fit(self, X, y):
        type(self).n_fits += 1
        self.coef_ = oracle.direct(X, y)
        self.history_ = pd.DataFrame({"iteration": [0, 5, 10], "residual": [3, 2, 1.0]})
        return self


def test_the_table_holds_each_fits_history():
    methods = {"a": rows(random_state=7), "b": rows(omega=0.5)}
    table = compare(methods, iter(SYSTEMS))
    assert list(table) == ["method", "trial", "iteration", "seconds", *ERRORS]
    for (name, trial), found in table.groupby(["method", "trial"]):
        s = SYSTEMS[trial]
        expected = solve(
            s.X,
            s.y,
            omega=methods[name].omega,
            lambda_scale=0,
            max_iter=30,
            coef_true=s.coef_true,
            track_ls_error=True,
            random_state=trial,
        )
        assert_frame_equal(found.set_index("iteration")[ERRORS], expected.history)
        assert found["seconds"].is_monotonic_increasing
    assert methods["a"].get_params() == rows(random_state=7).get_params()
    assert not hasattr(methods["a"], "coef_")


def test_trials_and_swept_seeds_draw_other_rows_for_any_n_jobs():
    search = GridSearchCV(rows(), {"omega": [0.5, 1], "random_state": [0, 1]})
    systems = [(SYSTEMS[0].X, SYSTEMS[0].y)] * 2
    table = compare(search, systems).drop(columns="seconds")
    assert list(table)[:4] == ["method", "omega", "random_state", "trial"]
    assert set(table["method"]) == {"omega=0.5", "omega=1"}
    assert table.query("iteration == 30")["residual"].nunique() == 8
    assert "true_error" not in table
    assert_frame_equal(
        compare(search, systems, n_jobs=2).drop(columns="seconds"), table
    )


def test_a_parameter_may_have_the_name_of_a_column():
    search = GridSearchCV(
        Pipeline([("method", rows())]), {"method": [rows(), rows(omega=0.5)]}
    )
    table = compare(search, SYSTEMS[:1])
    assert table["method"].nunique() == table["param_method"].nunique() == 2
    assert table["true_error"].notna().all()


def test_any_estimator_with_coefficients_takes_part():
    s, WithHistory.n_fits = SYSTEMS[0], 0
    methods = {
        "direct": Direct(),
        "curve": WithHistory(),
        "silent": rows(history_step=None),
        "lasso": SparseKaczmarzRegressor(),
        "scaled": make_pipeline(TensorStandardScaler(), rows()),
    }
    table = compare(methods, [s])
    assert WithHistory.n_fits == 1
    sizes = table.groupby("method").size()
    assert sizes[["direct", "curve", "silent", "scaled"]].tolist() == [1, 3, 1, 31]
    last = table.drop_duplicates("method", keep="last").set_index("method")
    assert last[["seconds", *ERRORS]].notna().all(axis=None)
    coef = oracle.direct(s.X, s.y)
    expected = map(
        np.linalg.norm, (oracle.product(s.X, coef) - s.y, coef - s.coef_true, 0)
    )
    assert_allclose(
        last.loc["direct", ERRORS].to_numpy(float), list(expected), atol=1e-9
    )
    pipeline = (
        methods["scaled"]
        .set_params(tensorkaczmarzregressor__random_state=0)
        .fit(s.X, s.y)
    )
    coef = pipeline[1].coef_ / pipeline[0].scale_[:, None, None]
    assert_allclose(
        last.loc["scaled", "true_error"], np.linalg.norm(coef - s.coef_true)
    )
    assert table.query("method == 'scaled'")["true_error"].count() == 1


def test_scikit_learns_linear_models_take_part_on_one_slice():
    A, B, truth = (tensor[..., 0] for tensor in oracle.noisy_system(50, 6, 1, 2))
    doubled = TransformedTargetRegressor(
        TensorKaczmarzRegressor(alpha=3),
        func=lambda y: 2 * y,
        inverse_func=lambda y: y / 2,
    )
    methods = {
        "ours": TensorKaczmarzRegressor(alpha=3),
        "theirs": Ridge(3),
        "doubled": doubled,
    }
    for system in ((A, B, truth), (A, B[:, 0], truth[:, 0])):
        last = compare(methods, [system]).groupby("method")[ERRORS].last()
        assert_allclose(last, [last.loc["theirs"]] * 3, rtol=1e-6)
    with pytest.warns(UsageWarning, match="not known for 'near'.*no coef_"):
        table = compare({"near": KNeighborsRegressor()}, [(A, B)])
    assert table["ls_error"].isna().all()


def test_the_scorers_work_in_a_learning_curve():
    s = make_tensor_system(100, noise_level=(0, 0.5), random_state=0)
    scorer = make_scorers(s.X, s.y, s.coef_true)["neg_true_error"]
    display = LearningCurveDisplay.from_estimator(
        TensorKaczmarzRegressor(),
        s.X,
        s.y,
        scoring=scorer,
        negate_score=True,
        train_sizes=[20, 80],
    )
    assert display.ax_.get_ylabel() == "True error"
    assert np.all(display.test_scores[0] < display.test_scores[1])


def test_the_clock_stands_still_while_recording_and_compiling(monkeypatch):
    skipped, real = [0], time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: real() + skipped[0])
    monkeypatch.setattr(_compile._compiling, "seconds", 0.0, raising=False)
    add_rows = _report.Recorder.add_rows

    def take_an_hour():
        skipped[0] += 3600

    def slowly(*arguments):
        take_an_hour()
        add_rows(*arguments)

    class Compiling(TensorKaczmarzRegressor):
        def fit(self, X, y):
            _compile._Deferred(lambda: take_an_hour() or int)()
            return super().fit(X, y)

    class Slow(Direct):
        def fit(self, X, y):
            take_an_hour()
            return super().fit(X, y)

    monkeypatch.setattr(_report.Recorder, "add_rows", slowly)
    methods = {"rows": Compiling(max_iter=99, average=True), "slow": Slow()}
    methods |= {"spectral": Compiling(), "bounded": Compiling(bounds=(0, None))}
    hours = compare(methods, SYSTEMS[:1]).groupby("method")["seconds"].max() // 3600
    assert hours.to_dict() == {"rows": 0, "spectral": 0, "bounded": 0, "slow": 1}
    assert "seconds" not in rows().fit(SYSTEMS[0].X, SYSTEMS[0].y).history_


def test_bad_input_is_named():
    for methods in ({}, [rows()], rows(), {"a": {"omega": 1}}):
        with pytest.raises(ValueError, match="methods must be"):
            compare(methods, SYSTEMS)
    for systems in ([], SYSTEMS[0], (SYSTEMS[0].X, SYSTEMS[0].y)):
        with pytest.raises(ValueError, match="system"):
            compare({"a": rows()}, systems)
    with pytest.raises(ValueError, match=r"(?s)omega.*'method': 'wild'"):
        compare({"wild": rows(omega=5)}, SYSTEMS)
    with pytest.warns(FitFailedWarning, match="omega"):
        assert set(
            compare(GridSearchCV(rows(), {"omega": [1, 5]}), SYSTEMS)["omega"]
        ) == {1}


class Plain:
    """Sets the attributes that a function of itself and the data gives."""

    def __init__(self, results, random_state=7):
        self.results, self.random_state = results, random_state

    def fit(self, X, y):
        vars(self).update(self.results(self, X, y))
        return self


@pytest.mark.parametrize("basis", ["dct", ortho_group.rvs(5, random_state=0)])
def test_errors_are_measured_in_the_basis_of_the_system(basis):
    s = make_tensor_system(50, basis=basis, random_state=0)
    exact = Plain(lambda _, X, y: {"coef_": t_lstsq(X, y, basis=basis)})
    assert compare({"exact": exact}, [s])[ERRORS].max(axis=None) < 1e-9
    with pytest.warns(UsageWarning, match="'rows' has basis='fft'"):
        compare({"rows": rows()}, [s])


def test_complex_systems():
    A, B, truth = oracle.gaussian(0, (20, 3, 4), (20, 2, 4), (3, 2, 4), is_complex=True)
    coef = oracle.direct(A, B)
    table = compare({"direct": Direct()}, [(A, B, truth)])
    gaps = oracle.product(A, coef) - B, coef - truth, 0
    assert_allclose(
        table.loc[0, ERRORS].tolist(), list(map(np.linalg.norm, gaps)), atol=1e-9
    )


def test_a_plain_class_gets_the_seed_and_keeps_its_clock_and_counts():
    history = pd.DataFrame({"iteration": [0, 5, 9], "seconds": [0, 50.0, 90.0]})
    methods = {
        "timed": Plain(lambda _, X, y: {"coef_": t_lstsq(X, y), "history_": history}),
        "counted": Plain(
            lambda me, X, y: {
                "coef_": t_lstsq(X, y),
                "n_iter_": np.array([0, me.random_state]),
            }
        ),
    }
    table = compare(methods, SYSTEMS)
    assert table.query("method == 'timed'")["seconds"].tolist() == [0, 50, 90] * 3
    assert table.query("method == 'counted'")["iteration"].tolist() == [0, 1, 2]


def test_callbacks_are_shared_with_the_caller():
    Monitor = pytest.importorskip("sklearn.callback").ScoringMonitor
    monitor = Monitor(**{next(iter(inspect.signature(Monitor).parameters)): "r2"})
    X, y = SYSTEMS[0].X[..., 0], SYSTEMS[0].y[:, 0, 0]
    compare({"a": rows().set_callbacks(monitor)}, [(X, y)])
    log = monitor.get_logs()  # scikit-learn 1.10 renames its rows too.
    assert getattr(log, "data", None) or log.train_scores


@pytest.mark.parametrize(
    "value", [lambda: np.nan, lambda: 1e200, lambda: math.exp(1e9)]
)
def test_a_method_that_diverges_does_not_end_the_study(value):
    wild = Plain(
        lambda me, X, y: {"coef_": t_lstsq(X, y) * (value() if me.random_state else 1)}
    )
    with pytest.warns(ConvergenceWarning, match="'wild' diverged in 2 of 3 trials"):
        table = compare({"wild": wild, "rows": rows()}, SYSTEMS)
    assert np.isinf(table.query("method == 'wild'")[ERRORS]).sum().tolist() == [2] * 3
    assert np.isfinite(table.query("method == 'rows'")[ERRORS]).all(axis=None)
