"""The histories of a search's candidates, and their pictures."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.stats import loguniform, uniform
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import FitFailedWarning
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    RandomizedSearchCV,
)
from sklearn.pipeline import Pipeline

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.metrics import make_scorers
from sktkaczmarz.model_selection import WholeSystemSplit, search_history
from sktkaczmarz.plot import AblationDisplay, HistoryDisplay
from sktkaczmarz.preprocessing import TensorStandardScaler

X, Y, TRUTH = oracle.noisy_system()
SCORING = {
    "scoring": make_scorers(X, Y, TRUTH),
    "refit": "neg_true_error",
    "cv": WholeSystemSplit(),
}


def model(**options):
    fixed = {"max_iter": 30, "lambda_scale": 1, "coef_true": TRUTH, "random_state": 0}
    return TensorKaczmarzRegressor(**fixed | options)


def searched(grid, **options):
    return GridSearchCV(model(**options), grid, **SCORING).fit(X, Y)


@pytest.mark.parametrize(
    "search",
    [
        GridSearchCV(model(), {"omega": [0.5, 1], "noise_level": [None, (1, 1)]}),
        GridSearchCV(model(), [{"omega": [0.5]}, {"lambda_floor": [np.ones(6), 9]}]),
        GridSearchCV(Pipeline([("m", model())]), {"m__solver": ["auto", "kaczmarz"]}),
        RandomizedSearchCV(model(), {"omega": [0.2, 0.5, 1]}, n_iter=2, n_jobs=2),
    ],
)
def test_each_history_ends_at_its_candidates_score(search):
    history = search_history(search.set_params(**SCORING).fit(X, Y), X, Y)
    names = sorted({name for params in search.cv_results_["params"] for name in params})
    last = history.groupby(["candidate", *names]).last()
    assert list(last) == ["iteration", "residual", "true_error"]
    for name in ("residual", "true_error"):
        assert_allclose(last[name], -search.cv_results_[f"mean_test_neg_{name}"])


def test_failed_candidates_and_foreign_searches_are_named():
    search = GridSearchCV(model(history_step=None, coef_true=None), {"omega": [1, 5]})
    with pytest.warns(FitFailedWarning, match="omega"):
        assert list(search_history(search, X, Y)["omega"]) == [1] * 31
    with pytest.raises(ValueError, match="omega"):
        search_history(search.set_params(error_score="raise"), X, Y)
    with pytest.raises(ValueError, match="search must be"):
        search_history(model(), X, Y)
    with pytest.raises(ValueError, match="got Ridge"):
        search_history(GridSearchCV(Ridge(), {}), X[..., 0], Y[..., 0])


def test_each_candidate_gets_a_curve_and_its_seeds_a_band():
    grid = {"omega": [0.5, 1], "lambda_scale": [0, 1, 9], "random_state": [0, 1, 2]}
    history = search_history(GridSearchCV(model(), grid), X, Y)
    display = HistoryDisplay(history).plot()
    assert len(display.lines_) == len(display.ax_.collections) == 6
    assert len({(line.get_color(), line.get_ls()) for line in display.lines_}) == 6
    assert display.lines_[1].get_label() == "lambda_scale = 0, omega = 1"
    errors = [
        model(lambda_scale=0, random_state=seed).fit(X, Y).history_["true_error"]
        for seed in range(3)
    ]
    assert_allclose(display.lines_[1].get_ydata(), np.mean(errors, axis=0))
    assert not HistoryDisplay(history.query("random_state == 0")).plot().ax_.collections


def test_a_seed_that_stops_early_stays_in_the_mean():
    search = searched({"random_state": range(5)}, stopping="gcv", max_iter=None)
    history = search_history(search, X, Y)
    assert history.groupby("candidate")["iteration"].max().nunique() > 1
    (line,) = HistoryDisplay(history).plot().lines_
    scores = search.cv_results_["mean_test_neg_true_error"]
    assert_allclose(line.get_ydata()[-1], -scores.mean())


def test_one_parameter_is_a_curve_of_the_mean_over_seeds():
    search = searched({"block_size": [3, 1], "random_state": [0, 1]})
    display = AblationDisplay.from_estimator(search)
    errors = -search.cv_results_["mean_test_neg_true_error"].reshape(2, 2).mean(axis=1)
    assert_allclose(display.line_.get_ydata(), errors[::-1])
    assert display.ax_.get_xlabel() == "block_size"


@pytest.mark.parametrize(
    ("grid", "axes"),
    [
        ({"omega": [0.5, 1], "lambda_floor": [0, 9, 99]}, ("lambda_floor", "omega")),
        (
            {"average": [False, True], "lambda_scale": [0, 1, 9]},
            ("lambda_scale", "average"),
        ),
        (
            {"block_size": [1, 2, 3], "selection": ["norm", "cyclic"]},
            ("block_size", "selection"),
        ),
    ],
)
def test_any_two_parameters_are_a_heat_map(grid, axes):
    search = searched(grid)
    display = AblationDisplay.from_estimator(search)
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == axes
    x, y = (search.best_params_[name] for name in axes)
    assert_allclose(display.table.loc[y][x], -search.best_score_)


def test_three_parameters_need_their_axes_named():
    search = searched(
        {"block_size": [1, 2], "max_iter": [9, 30], "average": [False, True]}
    )
    with pytest.raises(ValueError, match="Choose the axes"):
        AblationDisplay.from_estimator(search)
    display = AblationDisplay.from_estimator(search, x="max_iter", y="average")
    assert display.table.shape == (2, 2)


def test_a_truth_in_other_units_than_the_coefficients_is_pointed_out():
    pipeline = Pipeline([("s", TensorStandardScaler()), ("m", model())]).fit(X, Y)
    for call in (
        lambda: HistoryDisplay.from_estimator(pipeline),
        lambda: SCORING["scoring"]["neg_true_error"](pipeline, X, Y),
        lambda: search_history(GridSearchCV(pipeline, {}), X, Y),
    ):
        with pytest.warns(UserWarning, match="true_error in history_.*transformed"):
            call()


@pytest.mark.parametrize("is_routed", [False, True])
def test_weights_and_histories_reach_a_nested_regressor(is_routed):
    weights, flat = np.linspace(0, 2, len(X)), Y.reshape(len(Y), -1)
    expected = model().fit(X, Y, weights).history_["residual"]
    with config_context(enable_metadata_routing=is_routed):
        inner = model(history_step=None, coef_true=None)
        if is_routed:
            inner.set_fit_request(sample_weight=True)
        nested = Pipeline([("a", TransformedTargetRegressor(Pipeline([("b", inner)])))])
        history = search_history(
            GridSearchCV(nested, {}), X, flat, sample_weight=weights
        )
    assert_allclose(history["residual"], expected)


def test_long_values_keep_apart_under_short_labels():
    orders = [np.r_[np.arange(2000) % 40, last, np.zeros(2000, int)] for last in (1, 2)]
    methods = [model(selection=order) for order in orders]
    for search in (
        GridSearchCV(model(), {"selection": orders}),
        GridSearchCV(Pipeline([("m", model())]), {"m": methods}),
    ):
        labels = [
            line.get_label()
            for line in HistoryDisplay(search_history(search, X, Y)).plot().lines_
        ]
        assert len(set(labels)) == 2
        assert max(map(len, labels)) < 70


def test_the_title_names_what_is_on_no_axis():
    grid = {
        "omega": [0.5, 1],
        "lambda_scale": [0, 1],
        "lambda_floor": [0, 9],
        "random_state": [0, 1],
    }
    search = GridSearchCV(model(), grid, cv=2).fit(X, Y)
    title = AblationDisplay.from_estimator(search).ax_.get_title()
    assert title == "best over lambda_floor; mean over random_state and 2 folds"
    assert not AblationDisplay.from_estimator(
        searched({"omega": [0.5, 1]})
    ).ax_.get_title()


def test_a_halving_search_shows_only_its_last_round():
    grid = {"omega": [0.2, 0.6, 1], "lambda_scale": [0, 1, 9]}
    search = HalvingGridSearchCV(
        model(), grid, resource="max_iter", max_resources=90, cv=2, factor=2
    ).fit(X, Y)
    display = AblationDisplay.from_estimator(search)
    cells = display.table.stack().dropna()
    assert len(cells) == search.n_candidates_[-1]
    assert (
        cells[search.best_params_["omega"], search.best_params_["lambda_scale"]]
        == cells.max()
        == search.best_score_
    )
    assert "last round of halving" in display.ax_.get_title()
    assert "nan" not in {text.get_text() for text in display.ax_.texts}


@pytest.mark.parametrize("names", [["lambda_scale"], ["lambda_scale", "omega"]])
def test_a_randomised_search_is_drawn_as_points(names):
    ranges = {"lambda_scale": loguniform(0.01, 100), "omega": uniform(0.1, 1)}
    search = RandomizedSearchCV(
        model(), {n: ranges[n] for n in names}, **SCORING, random_state=0
    ).fit(X, Y)
    display = AblationDisplay.from_estimator(search)
    assert len(display.points_.get_offsets()) == 10
    assert display.ax_.get_xscale() == "log"
    best = search.best_params_
    assert_allclose(
        display.ax_.lines[0].get_xydata(),
        [[best["lambda_scale"], best.get("omega", -search.best_score_)]],
    )
