"""A table over time, cut into one row for each period."""

from collections.abc import Hashable
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_allocation, check_word, warn

_DECIMAL_COMMA = r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?"
_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"
_BOOLEANS = {"true": "1", "false": "0"}
_INTEGER = r"[+-]?\d+"

_POLICIES = ("raise", "drop", "interpolate", "keep")
_REMEDY = (
    "Pass missing='drop' to leave out incomplete periods, 'interpolate' to fill their "
    "gaps, or 'keep' to leave the gaps as NaN."
)


def column_values(column: pd.Series, name: Hashable) -> Array:
    """Return a column as float64, with NaN for blanks."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(np.float64, na_value=np.nan)
    elif column.dtype.kind in "cmM":
        raise ValueError(
            f"Column {name!r} holds {column.dtype}, not real numbers. Drop it."
        )
    else:
        values = _parse(column.astype(object), name)
    if np.isinf(values).any():
        raise ValueError(
            f"Column {name!r} is infinite at {column.index[np.isinf(values)][0]}. "
            "Replace such values with NaN."
        )
    return values


def _parse(column: pd.Series, name: Hashable) -> Array:
    def as_text(value: object) -> str:
        word = "" if pd.isna(value) else str(value).strip().replace("\u2212", "-")
        return _BOOLEANS.get(word.lower(), word)

    text = pd.Series([as_text(value) for value in column], column.index, dtype=object)
    has_comma = text.str.fullmatch(_DECIMAL_COMMA).to_numpy(bool)
    if has_comma.any():
        is_typed = np.array([not isinstance(value, str) for value in column])
        is_plain = (
            text.str.fullmatch(_INTEGER).to_numpy(bool)
            | (text == "").to_numpy()
            | is_typed
        )
        has_points = text[~has_comma & ~is_plain].str.contains(".", regex=False).any()
        if has_points or text[has_comma].str.fullmatch(_THOUSANDS).all():
            raise ValueError(
                f"Column {name!r} has text such as {text[has_comma].iloc[0]!r}, whose "
                "comma could mark decimals or thousands. Read the file with "
                "decimal=',' or thousands=','."
            )
        text = text.where(~has_comma, text.str.replace(",", ".", regex=False))
    values = pd.to_numeric(text, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    is_unread = np.isnan(values) & ~text.str.lower().isin(["", "nan"]).to_numpy()
    if is_unread.any():
        raise ValueError(
            f"Column {name!r} has the text {text[is_unread].iloc[0]!r} at "
            f"{text.index[is_unread][0]}, which is not a number. Drop or encode the "
            "column, or read the file with na_values, decimal or thousands."
        )
    return values


def fold_series(
    frame: pd.DataFrame | pd.Series, period: str | timedelta, missing: str = "raise"
) -> pd.DataFrame:
    """Turn a table of readings over time into one row for each period.

    The positions within a period follow the local clock, and are spaced by the most
    common step between the readings. The rows may come in any order. Empty rows at
    either end, exact duplicates and empty ``Unnamed:`` columns are dropped. Booleans,
    and numbers that were read as text, are converted to floats.

    Parameters
    ----------
    frame : DataFrame or Series
        Readings at regular times, with a DatetimeIndex and one channel in each column.
    period : str or timedelta
        The length of a period, such as "1D", "7D" or "6h". Periods are counted from
        midnight of the table's first day, as in ``resample``. Weeks ("W", "2W") start
        on a Monday.
    missing : {"raise", "drop", "interpolate", "keep"}, default="raise"
        What to do with a period that has a gap or a change of the clocks. "raise"
        raises an error, and "drop" leaves the period out. "interpolate" fills gaps
        linearly, and warns of one that is longer than a period or recurs in all. It
        never extrapolates, so it drops a partial first or last period. "keep" returns
        every period and column with NaN in its gaps, which
        :class:`~sktkaczmarz.CurveRegressor` accepts. The last two average an hour that
        the clock repeats.

    Returns
    -------
    DataFrame
        A table with (channel, position) columns, indexed by the start of each period.

    Examples
    --------
    >>> import pandas as pd
    >>> from sktkaczmarz.preprocessing import fold_series
    >>> stamps = pd.date_range("2024-01-01", periods=4, freq="12h")
    >>> fold_series(pd.DataFrame({"load": [1, 2, 3, 4]}, stamps), "1D")
    channel    load
    position      0    1
    period
    2024-01-01  1.0  2.0
    2024-01-02  3.0  4.0
    """
    check_word(missing, "missing", _POLICIES)
    length = _length(period)
    table = _clean(frame, missing == "keep")
    zone, clock = table.index.tz, table.index.tz_localize(None)
    origin = clock.min().normalize()
    if isinstance(period, str) and period.strip().upper().lstrip("0123456789 ") == "W":
        origin -= pd.Timedelta(days=origin.weekday())
    step = _spacing(clock, length)
    n3 = length // step
    slots = np.asarray((clock - origin) // step)
    filled = np.flatnonzero(table.notna().any(axis=1))
    table = table.set_axis(slots).iloc[filled[0] : filled[-1] + 1]

    def stamp(slot: int) -> pd.Timestamp:
        return origin + (clock[0] - origin) % step + int(slot) * step

    repeated = table.index[table.index.duplicated()].to_numpy()
    table = table.groupby(level=0).mean()
    if missing == "raise":
        _refuse_gaps(table, repeated, n3, stamp)
    elif missing == "drop":
        table = table.drop(np.unique(repeated))
    else:
        table = _on_every_slot(table, n3)
    if missing == "interpolate":
        _warn_of_long_gap(table, n3, stamp, zone)
        _warn_of_unlogged_times(table, n3, stamp)
        table = table.interpolate(limit_area="inside")
    if missing != "keep":
        table = table.dropna()
    if missing == "drop":
        _warn_of_coarse_periods(table.index.to_numpy(), n3, stamp)
    periods, counts = np.unique(table.index // n3, return_counts=True)
    periods = periods[counts == n3]
    # A whole period that the clock has skipped is no gap.
    skipped = (
        pd.DatetimeIndex(stamp(0) + pd.to_timedelta((periods * n3 + slot) * step))
        .tz_localize(zone, np.ones(len(periods), bool), "NaT")
        .isna()
        for slot in (0, n3 - 1)
    )
    periods = periods[~np.logical_and(*skipped)]
    if not len(periods):
        raise ValueError(
            f"No period of {period} is complete: each needs {n3} readings, {step} "
            "apart, in every column. Drop sparse columns, choose a shorter period, or "
            "pass missing='interpolate' or 'keep'."
        )
    values = (
        table[np.isin(table.index // n3, periods)]
        .to_numpy()
        .reshape(len(periods), n3, -1)
    )
    starts = pd.DatetimeIndex(origin + pd.to_timedelta(periods * length), name="period")
    starts = starts.as_unit(clock.unit).tz_localize(
        zone, np.ones(len(starts), bool), "shift_forward"
    )
    columns = pd.MultiIndex.from_product(
        [list(table.columns), range(n3)], names=["channel", "position"]
    )
    return pd.DataFrame(
        values.swapaxes(1, 2).reshape(len(periods), -1), starts, columns
    )


def _length(period: str | pd.Timedelta) -> pd.Timedelta:
    # To Timedelta, pandas' "MS" for month starts would mean a millisecond.
    is_months = str(period).endswith("MS")
    if isinstance(period, str | timedelta | np.timedelta64) and not is_months:
        try:
            length = pd.Timedelta(f"1{period}" if str(period).isalpha() else period)
        except ValueError:
            length = pd.NaT
        if length > pd.Timedelta(0):
            return length
    raise ValueError(
        f"period must be a fixed positive length such as '1D', '7D' or '6h', got "
        f"{period!r}. Months and years vary in length and cannot be folded."
    )


def _stamps(index: pd.Index) -> pd.DatetimeIndex:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index
    if index.dtype.kind == "M":  # Arrow timestamps.
        return pd.DatetimeIndex(list(index))
    raise ValueError(
        f"frame must have a DatetimeIndex, got an index of dtype {index.dtype}. Set "
        "one with frame.set_index(pandas.to_datetime(...))."
    )


def _clean(frame: pd.DataFrame, keep_empty: bool) -> pd.DataFrame:
    """Return float columns under sorted stamps, each stamp once."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            f"frame must be a DataFrame or a Series, got {type(frame).__name__}."
        )
    if frame.columns.nlevels > 1 or frame.columns.has_duplicates:
        raise ValueError(
            "frame needs one level of distinct column names, got "
            f"{list(frame.columns)}. Rename them."
        )
    stamps = _stamps(frame.index)
    table = pd.DataFrame(
        {name: column_values(column, name) for name, column in frame.items()}, stamps
    )
    for name in table.columns[table.isna().all()]:
        # read_csv makes such columns out of trailing separators.
        if str(name).startswith("Unnamed: "):
            del table[name]
        elif not keep_empty or table.isna().all(axis=None):
            raise ValueError(
                f"Column {name!r} has no values. Drop it, or pass missing='keep' if "
                "other columns have some."
            )
    if (undated := stamps.isna() & table.notna().any(axis=1).to_numpy()).any():
        raise ValueError(
            f"Row {undated.argmax()} has values but no timestamp (NaT). Mend its "
            "timestamp, or drop it with frame[frame.index.notna()]."
        )
    by_stamp = table[stamps.notna()].groupby(level=0)
    table = by_stamp.min()
    if len(table) < 2 or table.empty:
        raise ValueError(
            "frame needs at least one column with readings at two timestamps."
        )
    if (clash := table < by_stamp.max()).any(axis=None):
        row, column = np.argwhere(clash.to_numpy())[0]
        raise ValueError(
            f"The duplicate timestamp {table.index[row]} has different values in "
            f"column {list(table)[column]!r}. Combine them, as with "
            "frame.groupby(level=0).mean(). If the clock went back then, call "
            "frame.tz_localize(zone, ambiguous='infer')."
        )
    return table


def _grid(clock: pd.DatetimeIndex) -> tuple[pd.Timedelta, pd.DatetimeIndex]:
    """Return the most common step, and the timestamps that are off it."""
    step = pd.Series(clock.unique().sort_values()).diff().mode().iloc[0]
    phases = (clock - clock.min()) % step
    return step, clock[phases != pd.Series(phases).mode().iloc[0]]


def _spacing(clock: pd.DatetimeIndex, length: pd.Timedelta) -> pd.Timedelta:
    step, stray = _grid(clock)
    if not (len(stray) or length % step):
        return step
    for unit in ("ms", "s", "min", "5min", "15min", "h", "D"):
        if abs((rounded := clock.round(unit)) - clock).max() > step / 10:
            break
        if not (len((grid := _grid(rounded))[1]) or length % grid[0]):
            raise ValueError(
                f"The timestamps are slightly off a spacing of {grid[0]}, as in "
                f"{clock[rounded != clock][0]}. Round them with "
                f"frame.set_axis(frame.index.round({unit!r}))."
            )
    if len(stray):
        raise ValueError(
            f"The timestamp {stray[0]} is off the table's usual spacing of {step}. Put "
            "the table on a grid, as with frame.resample(...).mean(), or call "
            "frame.tz_convert('UTC') if a clock change shifted it."
        )
    raise ValueError(
        f"period is {length}, which the table's spacing of {step} does not divide. "
        "Choose a multiple of the spacing, or resample the table."
    )


def _refuse_gaps(table: pd.DataFrame, repeated: Array, n3: int, stamp: Any) -> None:
    if len(repeated):
        raise ValueError(
            f"The clock goes back at {stamp(repeated[0])}, so that period is too long. "
            f"{_REMEDY}"
        )
    slots = table.index.to_numpy()
    expected = slots[0] // n3 * n3 + np.arange(len(slots) + 1)
    first_gap = np.argmax(np.append(slots != expected[:-1], True))
    if first_gap < len(slots) or expected[-1] % n3:
        raise ValueError(
            f"There is no reading at {stamp(expected[first_gap])}, because of a gap, a "
            f"clock change, or a partial first or last period. {_REMEDY}"
        )
    if table.isna().any(axis=None):
        row, column = np.argwhere(table.isna().to_numpy())[0]
        raise ValueError(
            f"Column {list(table)[column]!r} has no value at {stamp(slots[row])}. "
            f"{_REMEDY}"
        )


def _on_every_slot(table: pd.DataFrame, n3: int) -> pd.DataFrame:
    """Return whole periods from the first reading to the last, with NaN in the gaps."""
    slots = range(table.index[0] // n3 * n3, (table.index[-1] // n3 + 1) * n3)
    check_allocation(
        8.0 * len(slots) * table.shape[1],
        "Filling the gaps",
        "Look for a stray timestamp far from the others, or pass missing='drop'.",
    )
    return table.reindex(slots)


def _warn_of_long_gap(table: pd.DataFrame, n3: int, stamp: Any, zone: Any) -> None:
    times = pd.date_range(stamp(table.index[0]), stamp(table.index[-1]), len(table))
    # The hour that the clock skips is no gap.
    table = table[times.tz_localize(zone, np.ones(len(times), bool), "NaT").notna()]
    gaps = []
    for name, column in table.items():
        known = np.flatnonzero(column.notna())
        if len(lengths := np.diff(known) - 1):
            gaps.append((lengths.max(), table.index[known[lengths.argmax()] + 1], name))
    length, start, name = max(gaps, key=lambda gap: gap[0], default=(0, 0, None))
    if length > n3:
        warn(
            f"Column {name!r} has a gap of {length:,} readings from {stamp(start)}, "
            "which is longer than a period. missing='interpolate' fills it with a "
            "straight line. Pass missing='keep' or 'drop' instead."
        )


def _warn_of_unlogged_times(table: pd.DataFrame, n3: int, stamp: Any) -> None:
    is_logged = table.notna().groupby(table.index % n3).any()
    for name, column in is_logged.items():
        # A column that is logged at an even but coarser spacing is meant to be filled.
        logged = np.flatnonzero(column)
        if len(table) > n3 and np.ptp(np.diff(logged, append=logged[0] + n3)):
            warn(
                f"Column {name!r} is never logged at {n3 - len(logged)} of the {n3} "
                f"positions, such as that of {stamp(column.argmin())}. "
                "missing='interpolate' makes their values up. Pass missing='keep'."
            )
            return


def _warn_of_coarse_periods(slots: Array, n3: int, stamp: Any) -> None:
    periods, firsts = np.unique(slots // n3, return_index=True)
    offsets = slots - slots[firsts][np.searchsorted(periods, slots // n3)]
    is_coarse = np.gcd.reduceat(offsets, firsts) > 1
    # Gaps give one period such a spacing by chance, but seldom three in a row.
    if len(runs := np.flatnonzero(is_coarse[2:] & is_coarse[1:-1] & is_coarse[:-2])):
        warn(
            f"The resolution of the table changes: {is_coarse.sum()} of {len(periods)} "
            f"periods, the first at {stamp(periods[runs[0]] * n3)}, have a coarser "
            "spacing, so missing='drop' leaves them out. Resample the table to that "
            "spacing, or pass missing='interpolate'."
        )
