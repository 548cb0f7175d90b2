import sys

import numpy as np
import oracle
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from sktkaczmarz import (
    CurveRegressor,
    SparseKaczmarzRegressor,
    TensorKaczmarzRegressor,
    experiments,
    theory,
)
from sktkaczmarz.metrics import make_scorers
from sktkaczmarz.model_selection import search_history
from sktkaczmarz.plot import (
    AblationDisplay,
    DampingDisplay,
    FilterDisplay,
    HistoryDisplay,
)

X, Y, TRUTH = oracle.noisy_system()


def fitted(**options):
    return TensorKaczmarzRegressor(max_iter=50, lambda_scale=1, **options).fit(X, Y)


def test_history_and_damping_draw_the_fitted_values():
    model, bound = fitted(coef_true=TRUTH), theory.trk_bound(X, Y, TRUTH)
    _, ax = pyplot.subplots()
    display = HistoryDisplay.from_estimator(
        model, ax=ax, metrics="true_error", bounds={"bound": bound}
    )
    assert display.ax_ is ax
    assert_allclose(display.lines_[0].get_ydata(), model.history_["true_error"])
    assert_allclose(display.lines_[1].get_ydata() ** 2, bound.curve(range(51)))
    assert_allclose(
        DampingDisplay.from_estimator(model).line_.get_ydata(), model.damping_
    )


def test_trials_get_bands():
    table = experiments.well_conditioned(n_trials=3, max_iter=20)
    assert len(HistoryDisplay(table).plot(metrics="residual").ax_.collections) == 2


def test_the_heat_map_shows_the_best_of_the_other_parameters():
    grid = {
        "m__omega": [1, 0.5],
        "m__lambda_scale": ["auto", 10, 2],
        "m__lambda_floor": [0, 1e6],
    }
    search = GridSearchCV(
        Pipeline([("m", fitted())]),
        grid,
        scoring=make_scorers(X, Y),
        refit="neg_ls_error",
        cv=2,
    )
    display = AblationDisplay.from_estimator(search.fit(X, Y))
    assert list(display.table.columns) == [2, 10, "auto"]
    assert_allclose(np.min(display.im_.get_array()), -search.best_score_)
    assert display.table.max(axis=None) < 0.9 * np.linalg.norm(TRUTH)
    with pytest.raises(ValueError, match="'alpha' does not name"):
        AblationDisplay.from_estimator(search, x="alpha")


def test_what_is_missing_is_named(monkeypatch):
    with pytest.raises(ValueError, match="history_step"):
        HistoryDisplay.from_estimator(fitted(history_step=None))
    with pytest.raises(ValueError, match="coef_true"):
        HistoryDisplay.from_estimator(fitted(), metrics="true_error")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        DampingDisplay([1]).plot()


def study():
    """Two noise levels, three trials that stop at other steps, and a direct method."""
    rows = [
        (
            "steps",
            noise,
            trial,
            step,
            0.1 * step * (1 + trial),
            noise * (9 - step + trial),
        )
        for noise in (1, 2)
        for trial in range(3)
        for step in range(3 + trial)
    ]
    rows += [("direct", 1, trial, trial, 2.0, 1.0 + trial) for trial in range(3)]
    columns = ["method", "noise", "trial", "iteration", "seconds", "true_error"]
    return pd.DataFrame(rows, columns=columns)


def test_curves_by_several_columns_against_steps_and_time():
    lines = HistoryDisplay(study()).plot(by=["method", "noise"]).lines_
    assert [line.get_label() for line in lines] == [
        "steps, noise = 1",
        "steps, noise = 2",
        "direct, noise = 1",
    ]
    assert_allclose(lines[1].get_ydata(), [20, 18, 16, 44 / 3, 14])
    assert_allclose(lines[2].get_xydata(), [[0, 2], [4, 2]])
    lines = HistoryDisplay(study()).plot(by=["method", "noise"], x="seconds").lines_
    assert_allclose(lines[0].get_xdata(), [0, 0.2, 0.4, 1.7 / 3, 2 / 3])
    assert_allclose(lines[2].get_xydata(), [[2, 2]])
    with pytest.raises(ValueError, match=r"seconds needs experiments\.compare"):
        HistoryDisplay.from_estimator(fitted(), x="seconds")


def test_trials_of_joined_searches_make_one_curve_for_each_candidate():
    search = GridSearchCV(fitted(), {"omega": [0.5, 1]})
    table = pd.concat(
        search_history(search, X, k * Y).assign(trial=k) for k in (1, 2, 3)
    )
    lines = HistoryDisplay(table).plot().lines_
    means = table.query("iteration == 50").groupby("omega")["residual"].mean()
    assert_allclose([line.get_ydata()[-1] for line in lines], means)


def test_a_legend_stays_short():
    names = [f"{'long ' * 9}{number}{' name' * 9}" for number in range(40)]
    table = pd.concat(fitted().history_.assign(method=name) for name in names[:2])
    assert len({line.get_label() for line in HistoryDisplay(table).plot().lines_}) == 2
    table = pd.DataFrame({"method": names, "iteration": 0, "residual": 1.0})
    legend = HistoryDisplay(table).plot().ax_.get_legend()
    assert legend.get_title().get_text() == "first 24 of 40 curves"
    assert max(len(text.get_text()) for text in legend.get_texts()) < 45


NAMES = ["_cost_$_$", "$x^$"]
DISPLAYS = {
    "history": lambda: HistoryDisplay(
        pd.concat(fitted().history_.assign(method=n) for n in NAMES)
    ),
    "filters": lambda: FilterDisplay(
        np.ones((2, 1, 3)), [1, 2, 3], channel_names=NAMES
    ),
    "curve": lambda: AblationDisplay(
        pd.Series([1, np.inf], pd.Index(NAMES, name=NAMES[0])), label=NAMES[1]
    ),
    "map": lambda: AblationDisplay(
        pd.DataFrame([[1, 90], [np.nan, np.inf]], NAMES, NAMES), label=NAMES[1]
    ),
    "damping": lambda: DampingDisplay([1, 2, 3]),
}


@pytest.mark.parametrize(
    "options",
    [{}, {"xticks": [1, 2], "yticks": [1, 2]}, {"xscale": "log", "yscale": "log"}],
    ids=str,
)
@pytest.mark.parametrize("kind", DISPLAYS)
# An old Matplotlib uses names that pyparsing has deprecated.
@pytest.mark.filterwarnings("error:(?!.*deprecated):UserWarning")
def test_names_stay_text_on_any_axes(kind, options):
    figure, ax = pyplot.subplots()
    ax.set(**options)
    DISPLAYS[kind]().plot(ax)
    figure.canvas.draw()
    texts = {text.get_text() for text in figure.findobj(pyplot.Text)}
    assert kind == "damping" or texts >= set(NAMES)
    if kind in ("history", "filters", "damping"):
        assert "xticks" not in options or list(ax.get_yticks()) == [1, 2]
        assert "xscale" not in options or ax.get_yscale() == "log"


def test_a_second_display_keeps_the_legend_of_the_first():
    ax = DISPLAYS["filters"]().plot().ax_
    ax.plot([1], label="$own$")
    DISPLAYS["history"]().plot(ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "$own$",
        *NAMES * 2,
    ]


@pytest.mark.parametrize(
    "kind", [TensorKaczmarzRegressor, SparseKaczmarzRegressor, CurveRegressor]
)
def test_the_filters_of_every_estimator_are_drawn(kind):
    columns = pd.MultiIndex.from_product([list("abcd"), range(6)])
    frame = pd.DataFrame(X.reshape(40, -1), columns=columns)
    pipeline = Pipeline([("model", kind())]).fit(frame, Y)
    line = FilterDisplay.from_estimator(pipeline).lines_[5]
    assert line.get_label() == "c → y1"
    lags = np.arange(-2, 4)
    assert_allclose(line.get_xydata().T, [lags, pipeline[-1].coef_[2, 1, lags]])


def test_expected_errors_are_drawn_as_they_are():
    fit = TensorKaczmarzRegressor(max_iter=30, coef_true=TRUTH).fit(X, Y)
    table = theory.expected_errors(X, Y, TRUTH, max_iter=30)
    limit = theory.expected_errors(X, Y, TRUTH, max_iter=np.inf)
    bounds = {"exact": table, "spread": table["spread"], "limit": limit}
    lines = HistoryDisplay.from_estimator(fit, metrics="residual", bounds=bounds).lines_
    assert [line.get_label() for line in lines[1:]] == list(bounds)
    assert_allclose(lines[1].get_xydata(), table["residual"].reset_index())
    assert_allclose(lines[2].get_ydata(), table["spread"])
    assert_allclose(lines[3].get_ydata(), limit["residual"].iloc[0])
    lines = HistoryDisplay.from_estimator(fit, bounds={"exact": table}).lines_
    labels = [line.get_label() for line in lines[2:]]
    assert labels == ["exact, true error", "exact, residual"]
    blind = {"exact": table.drop(columns="true_error")}
    with pytest.raises(ValueError, match="pass coef_true"):
        HistoryDisplay.from_estimator(fit, metrics="true_error", bounds=blind)


def test_a_filter_wraps_round_to_negative_lags_and_names_what_is_left_out():
    X = np.random.default_rng(0).normal(size=(40, 1, 8))
    display = FilterDisplay.from_estimator(CurveRegressor().fit(X, np.roll(X, -1, 2)))
    lags, values = display.lines_[0].get_data()
    assert list(lags) == list(range(-3, 5)) and lags[values.argmax()] == -1
    assert "First stage" in display.ax_.get_title()


@pytest.mark.parametrize("shape", [(12, 1, 5), (1, 12, 99), (2, 6, 99)])
def test_each_filter_in_a_legend_has_its_own_look(shape):
    lines = FilterDisplay(np.ones(shape), range(shape[2])).plot().lines_
    assert (
        len({(n.get_color(), n.get_linestyle(), n.get_marker()) for n in lines}) == 12
    )
