"""What the index of a recording says: its spacing, its gaps, and whether it goes on.

Dates and time spans are held to these rules by errors. An index of plain numbers need
not mean time, so it gets warnings.
"""

from datetime import timedelta
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._common import Array, Data, warn
from ..._inputs import row_labels
from ._spacing import (
    Spacing,
    Times,
    describe,
    has_size,
    likeliest_spacings,
    read_times,
    steps,
)

# A step must be nearer to two steps than to one, or no sample can be missing in it.
_LEAST_GAP = 1.5


class Clock(NamedTuple):
    """The spacings that suit all labels so far, the last one, and the samples since."""

    spacings: tuple[Spacing, ...] = ()
    last: tuple[Any, ...] | None = None  # `Times` as plain data, because it is pickled.
    n_since: int = 0

    @property
    def step(self) -> Spacing | None:
        """Return the spacing in nanoseconds, if it is fixed."""
        return next((s for s in self.spacings if s[0] in ("clock", "local")), None)


def _object(times: Times, message: str) -> None:
    if times.is_time:
        raise ValueError(message)
    warn(message)


def _split_levels(index: pd.Index | None) -> tuple[pd.Index | None, Array]:
    """Return the time level, and whether each row is in the trial of the one before."""
    if not isinstance(index, pd.MultiIndex):
        return index, np.ones(0 if index is None else len(index) - 1, bool)
    return index.get_level_values(-1), ~np.diff(index.codes[:-1]).any(axis=0)


def _own_spacings(index: pd.Index, times: Times, is_inside: Array) -> list[Spacing]:
    """Return the index's spacings. The frequency of a short one says how it goes on."""
    if getattr(index, "freq", None) is not None and len(index) < 9:
        # On the wall clock, since a clock change may skip the hour on a later day.
        first = index[:1].tz_localize(None) if getattr(index, "tz", None) else index
        labels = [first[0] + k * index.freq for k in range(9)]
        longer = read_times(pd.Index(labels, first.dtype))
        assert longer is not None
        return likeliest_spacings(longer._replace(frequency=times.frequency))
    return likeliest_spacings(times, is_inside)


def _is_off(found: Array, times: Times) -> Array:
    """Tell which steps are too short. Plain numbers may start again, as in concat."""
    return ~(found >= 1) & (times.is_time | ~(found <= 0))


def _suits(
    spacing: Spacing, times: Times, is_inside: Array, own: list[Spacing]
) -> bool:
    """Tell whether labels have a known spacing, apart from gaps."""
    if not is_inside.any():
        if spacing[0] == "name":
            return getattr(times.frequency, "freqstr", None) == spacing[1]
        return any(other[:2] == spacing[:2] for other in own)
    found = steps(times, spacing)
    is_next = is_inside & (found == 1)
    if not is_next.any() or _is_off(found[is_inside], times).any():
        return False
    return has_size(times, spacing, is_next)


def read_clock(
    data: Data, n_samples: int, name: str, known: Clock
) -> tuple[Clock, Array]:
    """Return the clock after this data, and the rows at which a new trial starts."""
    index, is_inside = _split_levels(row_labels(data))
    if len(is_inside) > 1 and is_inside.mean() < 0.5:
        warn(
            f"The first levels of the index of {name} change from row to row, so they "
            f"cannot name trials, and {name} is read as one recording. If it holds "
            "several trials, make time the last level and sort the rows by trial."
        )
        index, is_inside = None, np.ones_like(is_inside)
    if index is None or (times := read_times(index)) is None:
        after = known._replace(n_since=known.n_since + n_samples)
        return after, np.flatnonzero(~is_inside) + 1
    own = _own_spacings(index, times, is_inside)
    alike = [s for s in known.spacings if (s[0] != "number") == times.is_time]
    if suited := [s for s in alike if _suits(s, times, is_inside, own)]:
        hits = [np.sum(steps(times, spacing) == 1) for spacing in suited]
        own = [s for s, hit in zip(suited, hits, strict=True) if hit == max(hits)]
    is_next = is_inside
    if is_inside.any():
        found = steps(times, own[0]) if own else np.zeros(len(is_inside))
        is_next = is_inside & (found == 1)
        is_off = is_inside & _is_off(found, times)
        if is_off.any() or (not suited and is_next.sum() < is_inside.sum() / 2):
            at = int((is_off if is_off.any() else is_inside & ~is_next).argmax())
            _object(
                times,
                f"The index of {name} is uneven: it goes from {index[at]} to "
                f"{index[at + 1]}. Most rows must be one regular step apart, and no "
                "rows may be closer than that. Sort it and resample it to one step, or "
                "pass an array if its rows are consecutive samples.",
            )
            return known, np.flatnonzero(~is_inside) + 1
        if (is_late := is_inside & (found > 1) & (found < _LEAST_GAP)).any():
            at, is_next = int(is_late.argmax()), is_next | is_late
            warn(
                f"The index of {name} is uneven: {is_late.sum()} step(s) are longer "
                "than the rest, but not long enough for a sample to be missing. The "
                f"first is from {index[at]} to {index[at + 1]}. Those rows are read as "
                "consecutive. Resample it to one step, or pass a list if they start "
                "new trials."
            )
    if own and alike and not suited:
        _object(
            times,
            f"{name} has a sample every {describe(own[0])}, but the lags are counted "
            f"in steps of {describe(alike[0])}. Resample it to that spacing.",
        )
    spacings = own if times.is_time or not known.spacings else known.spacings
    last = tuple(times.last()) if times.is_time else known.last
    n_since = 0 if times.is_time else known.n_since + n_samples
    return Clock(tuple(spacings or known.spacings), last, n_since), np.flatnonzero(
        ~is_next
    ) + 1


def follow_clock(data: Data, n_samples: int, known: Clock) -> Clock:
    """Return the clock after a stretch, which must begin one step after the last."""
    clock, breaks = read_clock(data, n_samples, "X", known)
    times = read_times(_split_levels(row_labels(data))[0])
    remedy = (
        "partial_fit follows one unbroken recording. Pass the next samples, fill the "
        "gap under a sample_weight of zero, or pass arrays to ignore the index."
    )
    if len(breaks):
        _object(
            times or Times(breaks),
            "The index of X is uneven: it has a gap or a new trial at row "
            f"{breaks[0]}. {remedy}",
        )
    if times is None or not times.is_time or known.last is None:
        return clock
    before = Times(*known.last)
    before = before._replace(
        values=before.values.view(times.values.dtype.kind + before.values.dtype.str[2:])
    )
    joint = before.then(times)
    if known.n_since and not clock.spacings:
        return clock
    counts = {
        s: steps(joint, s)[0] for s in clock.spacings or likeliest_spacings(joint)
    }
    if all(map(np.isnan, counts.values())) and before.local is None and counts:
        return clock  # Format 2 kept too little to follow the calendar.
    wanted, gap = known.n_since + 1, pd.Timedelta(np.diff(joint.values)[0])
    kept = tuple(
        s for s, count in counts.items() if abs(count - wanted) < 1e-2 * wanted**0.5
    )
    if kept and gap > pd.Timedelta(0):
        return clock._replace(spacings=kept)
    message = (
        f"The time index is uneven: X begins after a gap of {gap} from the last dated "
        f"sample, where {wanted} step(s) should have passed. {remedy}"
    )
    if not known.n_since or gap <= pd.Timedelta(0):
        raise ValueError(message)
    warn(message)  # The arrays between may have bridged a gap.
    return clock


def has_dates(data: Data) -> bool:
    """Tell whether the rows are labelled by dates or time spans."""
    times = read_times(_split_levels(row_labels(data))[0])
    return times is not None and times.is_time


def check_same_times(X: Data, other: Data, name: str) -> None:
    """Point out rows that are paired by position although their labels differ."""
    indexes = row_labels(X), row_labels(other)
    if indexes[0] is None or indexes[1] is None or indexes[0].equals(indexes[1]):
        return
    ours, theirs = (read_times(_split_levels(index)[0]) for index in indexes)
    if ours is None or theirs is None or len(ours.values) != len(theirs.values):
        return
    if ours.values.dtype.kind != theirs.values.dtype.kind:
        return
    differs = ours.values != theirs.values
    # Numbers that have nothing in common are two ways of counting, and no shift.
    if differs.any() and (ours.is_time or np.isin(ours.values, theirs.values).any()):
        at = int(differs.argmax())
        warn(
            f"X and {name} have different indexes: row {at} is {indexes[0][at]} in X "
            f"and {indexes[1][at]} in {name}, and rows are paired by position. Align "
            f"them with X.align({name}, 'inner', axis=0), or pass arrays to pair them "
            "by position."
        )


def _in_samples(
    lag: int | str | timedelta | np.timedelta64, step: Spacing | None
) -> int:
    if isinstance(lag, Integral) and not isinstance(lag, bool | np.timedelta64):
        return int(lag)
    try:
        is_span = isinstance(lag, str | timedelta | np.timedelta64)
        # Without a unit, pandas would read a number as nanoseconds.
        is_span &= not (
            isinstance(lag, str)
            and lag.strip(" +-0123456789.") == ""
            and lag.strip(" +-0.")
        )
        span = pd.Timedelta(lag if is_span else "NaT")
    except ValueError:
        span = pd.NaT
    if span is pd.NaT:
        raise ValueError(
            "lags must be whole numbers of samples, or time spans such as '2D', got "
            f"{lag!r}."
        )
    if step is None:
        raise ValueError(
            f"lags has the time span {lag!r}, but X has no time index with a fixed "
            "step. Give it one, or give the lags in samples."
        )
    _, size, doubt = step
    exact = span / pd.Timedelta(1, "s") * 1e9 / size
    slack = 1e-2 * min(abs(exact), 1) + abs(exact) * doubt / size
    if abs(exact - (count := round(exact))) > slack:
        raise ValueError(
            f"lags has the time span {lag!r}, which is no multiple of the index's "
            f"step of {describe(step)}. Round it to one."
        )
    return count


def read_lags(lags: Any, step: Spacing | None) -> tuple[int, int]:
    """Return the first and the last lag, in samples."""
    if isinstance(lags, str) or not hasattr(lags, "__len__") or len(lags) != 2:
        raise ValueError(
            f"lags must be a pair (first, last), such as (0, 9), got {lags!r}."
        )
    first, last = (_in_samples(lag, step) for lag in lags)
    if first > last:
        raise ValueError(
            f"lags={lags!r} is reversed: the first lag must not be above the last. "
            "Swap them. Negative lags look ahead."
        )
    return first, last
