"""The dates of the rows: which mistakes they give away, and what stays silent."""

from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from sktkaczmarz import (
    CurveRegressor,
    SparseKaczmarzRegressor,
    TensorKaczmarzRegressor,
    UsageWarning,
)
from sktkaczmarz.preprocessing import fold_series

pytestmark = pytest.mark.filterwarnings("error")
MODELS = [CurveRegressor, SparseKaczmarzRegressor, TensorKaczmarzRegressor]
DAYS = pd.date_range("2024-03-10", periods=41, tz="Europe/Berlin")
WORKDAYS = pd.bdate_range("2024", periods=41)
MONTHS = pd.period_range("2020-01", periods=43, freq="M")


def table(index, n3=4):
    values = np.random.default_rng(0).normal(size=(len(index), n3))
    return pd.DataFrame(values, index, pd.MultiIndex.from_product([["a"], range(n3)]))


@pytest.mark.parametrize("Model", MODELS)
@pytest.mark.parametrize("shift", [0, 1])
def test_tables_that_lost_different_days(Model, shift):
    X, y = table(DAYS.delete(3)), table(DAYS.delete(30) + pd.DateOffset(days=shift))
    with pytest.warns(UsageWarning, match="lost different rows.*2024-03-14"):
        Model().fit(X, y)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (DAYS[:-1], DAYS[1:]),
        (DAYS, DAYS + pd.DateOffset(days=7)),
        (DAYS, DAYS.tz_convert("UTC")),
        (DAYS, DAYS.tz_localize(None)),
        (DAYS, pd.RangeIndex(41)),
        (WORKDAYS[:-1], WORKDAYS[1:]),
        (MONTHS[:-3], MONTHS[3:]),
    ],
)
def test_a_forecast_is_silent_even_on_some_of_its_rows(left, right):
    rows = np.random.default_rng(0).permutation(len(left))[:25]
    X, y = table(left).iloc[rows], table(right).iloc[rows]
    assert TensorKaczmarzRegressor().fit(X, y).score(X, y) > 0.99


@pytest.mark.parametrize("Model", MODELS)
def test_curves_that_start_at_another_time(Model):
    stamps = pd.date_range("2024", "2024-07", freq="h", tz="Europe/Berlin")
    hours = pd.Series(np.random.default_rng(0).normal(size=len(stamps)), stamps)
    days = fold_series(hours, "1D", "drop")
    model = Model().fit(days[:60:2], days[:60:2])
    for same in (days[1::2], days[-1:], days[:50].tz_convert("UTC")):
        assert model.score(days, days) > 0.9 and len(model.predict(same)) == len(same)
    with pytest.warns(UsageWarning, match="time zone UTC.*time zone Europe/Berlin"):
        model.predict(fold_series(hours.tz_convert("UTC"), "1D", "drop"))
    weeks = fold_series(hours, "7D", "drop")
    model = Model().fit(weeks[:10], weeks[:10])
    assert len(model.predict(weeks[-3:])) == 3
    with pytest.warns(UsageWarning, match="start on Wednesday.*started on Monday"):
        model.predict(fold_series(hours[48:], "7D", "drop"))


def forty_days(start, zone):
    return table(pd.date_range(start, periods=40, tz=zone))


@pytest.mark.parametrize("start", ["2024-01", "2024-03-10"])
def test_summer_time_neither_hides_another_zone_nor_makes_one(start):
    X = forty_days(start, "Europe/Berlin")
    model = TensorKaczmarzRegressor().fit(X, X)
    assert len(model.predict(forty_days("2024-07", "Europe/Paris"))) == 40
    # London's midnight in summer is at the same instant as Berlin's in winter.
    with pytest.warns(UsageWarning, match="London.*Berlin"):
        model.predict(forty_days("2024-07", "Europe/London"))


def test_a_zone_whose_name_pandas_does_not_know():
    X = forty_days("2024-01", timezone(timedelta(hours=1), "Our site"))
    model = TensorKaczmarzRegressor().fit(X, X)
    assert len(model.predict(forty_days("2024-01", "Europe/Paris"))) == 40
    with pytest.warns(UsageWarning, match="UTC.*Our site"):
        model.predict(forty_days("2024-01", "UTC"))
