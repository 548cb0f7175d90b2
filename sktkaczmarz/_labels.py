"""DataFrames with (channel, position) columns, read by label."""

import re
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .algebra._checks import Array

# {"channels": array, "positions": array}: plain data, because it is pickled.
Labels = dict[str, Array]


def is_labelled(data: Any) -> bool:
    """Tell whether the data is a DataFrame with more than one level of columns."""
    return isinstance(data, pd.DataFrame) and data.columns.nlevels > 1


def _some(labels: Any) -> str:
    labels = list(labels)
    shown = ", ".join(map(repr, islice(labels, 6)))
    return f"[{shown}{f' and {len(labels) - 6} more' if len(labels) > 6 else ''}]"


def _levels(frame: pd.DataFrame, name: str) -> tuple[pd.Index, pd.Index]:
    """Return the channels and positions of a frame that has every pair once."""
    columns = frame.columns
    if columns.nlevels != 2:
        raise ValueError(
            f"{name} has {columns.nlevels} levels of columns, but needs two: (channel, "
            "position). Drop or merge the others, for example with droplevel."
        )
    if columns.has_duplicates:
        raise ValueError(
            f"{name} has duplicate columns {_some(columns[columns.duplicated()])}. "
            "Keep one of each."
        )
    channel, position = columns.get_level_values(0), columns.get_level_values(1)
    channels, positions = channel.unique(), position.unique()
    if len(channels) * len(positions) != len(columns):
        gaps = {
            c: positions.difference(position[channel == c], sort=False)
            for c in channels
        }
        ragged = "; ".join(
            f"{c!r} lacks {_some(gap)}" for c, gap in gaps.items() if len(gap)
        )
        raise ValueError(
            f"{name} has ragged channels: {ragged}. Every channel needs every "
            "position. Fill the missing columns, or drop those positions or channels."
        )
    return channels, positions


def _in_order(positions: pd.Index, name: str) -> pd.Index:
    """Sort positions: the t-product depends on their order, so the frame's must not."""
    if isinstance(positions, pd.CategoricalIndex):
        if positions.ordered:
            return positions.sort_values()
        positions = positions.astype(positions.categories.dtype)
    if not all(isinstance(label, str) for label in positions):
        try:
            return positions.sort_values()
        except TypeError:
            pass
    elif len(positions) <= 2 or all(len(label) == 1 for label in positions):
        return positions.sort_values()
    elif len({re.sub(r"\d+", "0", label) for label in positions}) == 1:
        # Labels such as "h2" and "h10", or "08:00", go by their numbers.
        return pd.Index(sorted(positions, key=_numbers_in))
    raise ValueError(
        f"The positions {_some(positions)} of {name} have no evident order. Use "
        "numbers, times or an ordered Categorical as the second level of columns. If "
        f"these are the channels, pass {name}.swaplevel(axis=1)."
    )


def _numbers_in(label: str) -> list[float]:
    try:
        return [float(label)]
    except ValueError:
        return [float(digits) for digits in re.findall(r"\d+", label)]


def read_labels(frame: pd.DataFrame, name: str) -> Labels:
    """Return the channels in the frame's order, and the positions in their own."""
    channels, positions = _levels(frame, name)
    return {
        "channels": np.array(channels),
        "positions": np.array(_in_order(positions, name)),
    }


def require_same(found: Array, expected: Array, what: str, source: str) -> None:
    """Raise an error that names the difference between two sets of labels."""
    have, want = pd.Index(found), pd.Index(expected)
    missing, unexpected = want[~want.isin(have)], have[~have.isin(want)]
    if len(missing) or len(unexpected):
        raise ValueError(
            f"The {what} differ from those {source}: missing {_some(missing)}, "
            f"unexpected {_some(unexpected)}. Select or rename columns to match."
        )


def column_order(columns: pd.MultiIndex, labels: Labels) -> Array:
    """Return where each column belongs in the flattened (channel, position) grid."""
    channel = pd.Index(labels["channels"]).get_indexer(
        np.asarray(columns.get_level_values(0))
    )
    position = pd.Index(labels["positions"]).get_indexer(
        np.asarray(columns.get_level_values(1))
    )
    return channel * len(labels["positions"]) + position


def to_tensor(frame: pd.DataFrame, labels: Labels, name: str) -> Array:
    """Return the frame's values with the channels and positions in the given order."""
    for found, key in zip(_levels(frame, name), ("channels", "positions"), strict=True):
        require_same(np.asarray(found), labels[key], f"{key} of {name}", "seen in fit")
    values = frame_values(frame, name)
    order = np.argsort(column_order(frame.columns, labels))
    if np.any(np.diff(order) != 1):
        values = values[:, order]
    return values.reshape(len(frame), len(labels["channels"]), len(labels["positions"]))


def frame_values(frame: pd.DataFrame, name: str) -> Array:
    """Return a frame of any numeric dtypes as one array, with NaN where missing."""
    dtypes = set(frame.dtypes)
    if any(dtype.kind == "c" for dtype in dtypes):
        return frame.to_numpy(complex)
    is_single = all(
        str(dtype).lower() in ("float32", "float[pyarrow]") for dtype in dtypes
    )
    try:
        if any(dtype.kind in "mM" for dtype in dtypes):
            raise ValueError("times are not numbers")
        return frame.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        others = [c for c, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
        raise ValueError(
            f"{name} has columns that are not numeric, {_some(others)}: {error}. Drop "
            "them, or convert them with pandas.to_numeric."
        ) from error


def store_columns(columns: pd.MultiIndex) -> dict[str, Any]:
    """Return two-level columns as plain data."""
    levels = [np.array(columns.get_level_values(i)) for i in (0, 1)]
    return {"levels": levels, "names": list(columns.names)}


def restore_columns(stored: dict[str, Any]) -> pd.MultiIndex:
    """Undo `store_columns`."""
    return pd.MultiIndex.from_arrays(stored["levels"], names=stored["names"])


def to_frame(
    tensor: Array, labels: Labels, stored: dict[str, Any], like: Any
) -> pd.DataFrame:
    """Undo `to_tensor`, with the stored columns and the index of `like`."""
    columns = restore_columns(stored)
    values = tensor.reshape(len(tensor), -1)[:, column_order(columns, labels)]
    return pd.DataFrame(
        values, like.index if isinstance(like, pd.DataFrame) else None, columns
    )
