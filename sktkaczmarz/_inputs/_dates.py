"""Mistakes that the dates of the rows give away."""

from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, warn

_HOUR, _DAY = 3600, 86_400
# Fewer dates than this may share a weekday or a time of day by chance.
_FEWEST = 4


def _dates(labels: pd.Index | None) -> pd.DatetimeIndex | None:
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels is None or labels.inferred_type not in ("datetime64", "date"):
        return None
    return None if labels.hasnans else pd.DatetimeIndex(labels)


def _seconds(dates: pd.DatetimeIndex) -> Array:
    """Return the times on the dates' own clock."""
    return dates.tz_localize(None).as_unit("s").asi8


def warn_of_lost_rows(left: pd.Index, right: pd.Index, name: str) -> None:
    """Warn if the dates of paired rows differ, other than by a constant shift."""
    if (ours := _dates(left)) is None or (theirs := _dates(right)) is None:
        return
    times = np.array([_seconds(ours), _seconds(theirs)])
    # A shift by some rows is constant too, as for working days.
    ranks = np.unique(times, return_inverse=True)[1].reshape(times.shape)
    shifts, steps = times[1] - times[0], np.diff(np.unique(times[0]))
    # Months and clock changes vary a shift by less than half a step.
    if len(steps) and np.ptp(ranks[1] - ranks[0]) and 2 * np.ptp(shifts) > steps.min():
        at = np.argmax(2 * abs(shifts - shifts.min()) > steps.min())
        at = at or np.argmax(shifts == shifts.min())
        warn(
            f"X and {name} seem to have lost different rows, and rows are paired by "
            f"position: {left[at]} goes with {right[at]}, but {left[0]} with "
            f"{right[0]}. Keep the dates that both have, as with X.align({name}, "
            "join='inner', axis=0), or pass arrays."
        )


def clock_of(labels: pd.Index | None, n3: int) -> dict[str, Any] | None:
    """Return, as plain data, at which times of the day or the week the curves start."""
    if n3 == 1 or (dates := _dates(labels)) is None or dates.nunique() < _FEWEST:
        return None
    local, cycle = _seconds(dates), _DAY if n3 % 7 else 7 * _DAY
    if (step := int(np.gcd.reduce(local - local[0], initial=cycle))) <= _HOUR:
        return None
    instants = np.unique(dates.as_unit("s").asi8 % step)
    zone = None if dates.tz is None else str(dates.tz)
    return {"step": step, "first": int(local[0]), "zone": zone, "instants": instants}


def _start_alike(dates: pd.DatetimeIndex, clock: dict[str, Any]) -> Array:
    """Mark the dates that start when those of the fit did, in the fit's time zone."""
    if dates.tz and clock["zone"] not in (None, str(dates.tz)):
        try:
            dates = dates.tz_convert(clock["zone"])
        except (KeyError, ValueError):  # Not every zone can be made from its text.
            instants = dates.as_unit("s").asi8 % clock["step"]
            return np.isin(instants, clock["instants"])
    return (_seconds(dates) - clock["first"]) % clock["step"] == 0


def warn_of_other_clock(labels: pd.Index | None, clock: dict[str, Any] | None) -> None:
    """Warn if most curves start at another time than those of the fit."""
    if clock is None or (dates := _dates(labels)) is None:
        return
    is_alike = _start_alike(dates, clock)
    if is_alike.mean() < 0.5:
        form, first = "%A at %H:%M", pd.Timestamp(clock["first"], unit="s")
        warn(
            f"The curves of X start on {dates[is_alike.argmin()]:{form}} (time zone "
            f"{dates.tz}), but in fit the first started on {first:{form}} (time zone "
            f"{clock['zone']}), so the positions mean other times. Fold X as in fit, "
            "or pass an array."
        )
