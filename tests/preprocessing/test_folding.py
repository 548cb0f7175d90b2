import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sktkaczmarz.preprocessing import fold_series

STAMPS = pd.date_range("2024-03-06", periods=24 * 14, freq="h")
TABLE = pd.DataFrame(
    {"load": np.arange(336) + 0.5, "on": np.arange(336) % 2 * 1.0}, STAMPS
)
NUMBERED = TABLE.set_axis([0.5, 2.0], axis=1)
CLEAN = fold_series(TABLE, "1D")
BLANK = pd.DataFrame(np.nan, pd.DatetimeIndex([pd.NaT] * 2), TABLE.columns)


def test_rows_are_periods_and_columns_are_channel_by_position():
    assert CLEAN.index.equals(STAMPS[::24])
    assert_allclose(CLEAN["load"], TABLE["load"].to_numpy().reshape(14, 24))
    assert fold_series(TABLE["on"], "7D").shape == (2, 168)
    assert list(fold_series(TABLE, "W", "drop").index) == [pd.Timestamp("2024-03-11")]
    assert_frame_equal(fold_series(TABLE.shift(freq="30min"), "1D"), CLEAN)


def through_csv(table, **options):
    text = table.to_csv(sep=";", decimal=",").replace("\n", ";;\n") + ";;;;\n"
    return pd.read_csv(
        io.StringIO(text), sep=";", index_col=0, parse_dates=True, **options
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.sample(frac=1, random_state=0),
        lambda t: pd.concat([t, t[5:30]]),
        lambda t: pd.concat([t, BLANK]),
        lambda t: t.reindex(pd.date_range(STAMPS[0], periods=340, freq="h")),
        lambda t: t.astype({"on": bool}),
        lambda t: t.astype({"load": "Float64", "on": "boolean"}),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.set_axis(t.index.astype("timestamp[us][pyarrow]")),
        lambda t: t.to_period(),
        lambda t: t.astype(str),
        lambda t: t.astype({"on": bool}).astype(str),
        lambda t: t.astype({"on": "category"}),
        through_csv,
        lambda t: through_csv(t, decimal=","),
    ],
)
def test_untidy_tables_give_the_clean_result(change):
    assert_frame_equal(fold_series(change(TABLE), "1D"), CLEAN, check_index_type=False)


@pytest.mark.parametrize(
    ("table", "stamp"),
    [
        (TABLE.drop(STAMPS[30]), "2024-03-07 06:00"),
        (
            TABLE.assign(load=TABLE["load"].replace(30.5, np.nan)),
            "'load'.*2024-03-07 06:00",
        ),
    ],
)
def test_gaps(table, stamp):
    with pytest.raises(ValueError, match=f"{stamp}.*missing='drop'"):
        fold_series(table, "1D")
    assert_frame_equal(fold_series(table, "1D", "drop"), CLEAN.drop(STAMPS[24]))
    assert_frame_equal(
        fold_series(table, "1D", "interpolate")[["load"]], CLEAN[["load"]]
    )


@pytest.mark.parametrize("missing", ["drop", "interpolate"])
def test_partial_ends_are_never_extrapolated(missing):
    assert_frame_equal(
        fold_series(TABLE[5:-5], "1D", missing), CLEAN[1:-1], check_freq=False
    )
    for part, stamp in ((TABLE[5:], "03-06 00:00"), (TABLE[:-5], "03-19 19:00")):
        with pytest.raises(ValueError, match=stamp):
            fold_series(part, "1D")


@pytest.mark.parametrize(
    ("start", "day", "hours"),
    [("2024-03-30", "03-31", 71), ("2024-10-26", "10-27", 73)],
)
def test_clock_changes(start, day, hours):
    stamps = pd.date_range(start, periods=hours, freq="h", tz="Europe/Rome")
    table = pd.DataFrame({"hour": stamps.hour}, stamps)
    with pytest.raises(ValueError, match=f"{day} 02:00"):
        fold_series(table, "1D")
    assert list(fold_series(table, "1D", "drop").index) == [stamps[0], stamps[-24]]
    assert_allclose(fold_series(table, "1D", "interpolate"), [range(24)] * 3)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (
            pd.concat([TABLE, TABLE[3:4] + 1]),
            {},
            "duplicate timestamp 2024-03-06 03:00.*'load'",
        ),
        (pd.concat([NUMBERED, NUMBERED[3:4] + 1]), {}, r"in column 0\.5\."),
        (NUMBERED.replace(3.5, np.nan), {}, r"Column 0\.5 has no value at"),
        (pd.concat([TABLE, BLANK.fillna(1)]), {}, "no timestamp"),
        (pd.concat([TABLE, TABLE[:1].shift(freq="7min")]), {}, "00:07:00 is off"),
        (TABLE.assign(price="1,234"), {}, "'price'.*thousands"),
        (TABLE.assign(price=["1,5", "2.5"] * 168), {}, "'price'.*thousands"),
        (TABLE.assign(city="Rome"), {}, "'city'.*'Rome'"),
        (TABLE.assign(when=STAMPS), {}, "'when'"),
        (TABLE.assign(void=np.nan), {}, "'void' has no values"),
        (TABLE.assign(big=np.inf), {}, "'big' is infinite"),
        (TABLE.reset_index(drop=True), {}, "DatetimeIndex"),
        (TABLE[:20], {"missing": "drop"}, "No period"),
        (TABLE, {"missing": "fill"}, "missing must be"),
        *(
            (TABLE, {"period": period}, "period")
            for period in ("ME", "MS", "90min", 24, "-1D")
        ),
    ],
)
def test_ambiguity_is_an_error_that_names_the_place(table, options, message):
    with pytest.raises(ValueError, match=message):
        fold_series(table, **{"period": "1D", **options})


@pytest.mark.parametrize("period", ["15min", "30min", "1h"])
def test_interpolation_invents_no_period_at_the_spring_change(period):
    stamps = pd.date_range("2024-03-31", periods=20, freq="15min", tz="Europe/Paris")
    folded = fold_series(pd.Series(range(20), stamps), period, "interpolate")
    assert folded.to_numpy().ravel().tolist() == list(range(20))
    assert list(folded.index) == list(stamps[:: folded.shape[1]])


@pytest.mark.parametrize("period", ["W", "1W", "2W"])
def test_weeks_start_on_monday(period):
    series = pd.Series(range(40), pd.date_range("2024-01-03", periods=40))
    assert set(fold_series(series, period, "drop").index.day_name()) == {"Monday"}


def test_gaps_can_be_kept():
    table = TABLE.iloc[5:-3].drop(STAMPS[40:100])
    table.loc[STAMPS[200], "on"] = np.nan
    wanted = table.reindex(STAMPS).to_numpy().reshape(14, 24, 2).swapaxes(1, 2)
    kept = fold_series(table, "1D", "keep")
    assert kept.index.equals(CLEAN.index)
    assert_allclose(kept, wanted.reshape(14, -1))


@pytest.mark.filterwarnings("error")
def test_interpolating_more_than_a_period_warns():
    fold_series(TABLE.drop(STAMPS[30:54]), "1D", "interpolate")
    table = TABLE.assign(on=TABLE["on"].drop(STAMPS[30:55]))
    with pytest.warns(
        UserWarning, match="'on' has a gap of 25 readings from 2024-03-07 06"
    ):
        assert len(fold_series(table, "1D", "interpolate")) == 14


def logged(days, freq="h", start="2024-05-01"):
    stamps = pd.date_range(
        start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=freq
    )
    return pd.DataFrame({"a": np.arange(len(stamps) - 1.0)}, stamps[:-1])


@pytest.mark.filterwarnings("error")
def test_times_that_are_never_logged_are_not_made_up_in_silence():
    table = logged(6)
    assert len(fold_series(table.assign(b=table.a[::3]), "1D", "interpolate")) == 5
    by_day = table.between_time("06:00", "18:00")
    for gappy in (by_day, table.assign(b=by_day.a)):
        with pytest.warns(UserWarning, match="never logged at 11 of the 24"):
            fold_series(gappy, "1D", "interpolate")


def test_a_change_of_resolution_is_named():
    table = pd.concat([logged(10), logged(4, "15min", "2024-05-11")])
    with pytest.warns(UserWarning, match="resolution.*10 of 14"):
        assert len(fold_series(table, "1D", "drop")) == 4


@pytest.mark.parametrize(("error", "unit"), [("us", "ms"), ("s", "min")])
def test_timestamps_with_small_errors_are_to_be_rounded(error, unit):
    table = logged(5)
    errors = pd.to_timedelta(
        np.random.default_rng(0).integers(-9, 9, len(table)), error
    )
    with pytest.raises(ValueError, match=rf"index.round\('{unit}'\)"):
        fold_series(table.set_axis(table.index + errors), "1D")


def test_a_dead_sensor_is_kept_on_request():
    day = fold_series(logged(1).assign(b=np.nan), "1D", "keep")
    assert day["b"].isna().all(axis=None) and day.shape == (1, 48)
