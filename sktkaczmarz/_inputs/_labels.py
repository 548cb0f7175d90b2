"""The labels of frames and DataArrays, by which channels and slices are matched.

They may be (channel, position) columns, flat names that carry their slice, or xarray's
dimensions. The t-product depends on the order of the positions, so that comes first.
"""

import math
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._common import Array, Data, as_numbers
from ._containers import (
    Labels,
    Layout,
    StoredColumns,
    column_names,
    is_xarray,
    places,
    some,
    unwrap,
)

_NUMBER = re.compile(
    r"(?P<sign>(?<![\d.])[-+])?(?P<size>(?:\d+(?:[.,]\d+)*|(?<!\w)\.\d+)(?:e[-+]?\d+)?)",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")

_SLICED = re.compile(r"(.*)\[slice (\d+)\]", re.DOTALL)


def _values(sizes: Sequence[str], signs: Sequence[bool]) -> list[tuple[float, ...]]:
    """Read the numbers that stand at one place in every label."""
    marked = [size for size in sizes if "," in size]
    if all(_THOUSANDS.fullmatch(size) for size in marked):
        sizes = [size.replace(",", "") for size in sizes]
    sizes = [size.replace(",", ".") for size in sizes]
    if any(size.count(".") > 1 for size in sizes):  # Fields, as in "2024.01.31".
        return [tuple(map(float, size.strip(".").split("."))) for size in sizes]
    return [
        (-float(s) if minus else float(s),)
        for s, minus in zip(sizes, signs, strict=True)
    ]


def _numeric_keys(labels: list[str]) -> list[tuple[float, ...]] | None:
    """Return sort keys for labels that differ only in numbers, such as "-0.5m"."""
    labels = [label.replace("\u2212", "-") for label in labels]
    if len({_NUMBER.sub("0", label) for label in labels}) > 1:
        return None
    fields = []
    for found in zip(*(_NUMBER.finditer(label) for label in labels), strict=True):
        is_minus = [match["sign"] == "-" for match in found]
        # A dash that follows a word in every label, as in "day-2", joins the two.
        if all(is_minus) and found[0].string[: found[0].start()][-1:].isalpha():
            is_minus = [False] * len(found)
        fields.append(_values([match["size"] for match in found], is_minus))
    # The sign of "-01:30" is that of both its fields.
    keys = [
        tuple(
            math.copysign(1, key[0][0]) * abs(n) if label.count(":") else n
            for part in key
            for n in part
        )
        for label, key in zip(labels, zip(*fields, strict=True), strict=False)
    ]
    return keys if len(set(keys)) == len(labels) else None


def evident_order(positions: pd.Index) -> pd.Index | None:
    """Return the positions in their own order, if they have one."""
    if isinstance(positions, pd.CategoricalIndex):
        if positions.ordered:
            return positions.sort_values()
        positions = positions.astype(positions.categories.dtype)
    if not all(isinstance(label, str) for label in positions):
        try:
            return positions.sort_values()
        except TypeError:
            return None
    if keys := _numeric_keys(list(positions)):
        return positions[sorted(range(len(keys)), key=keys.__getitem__)]
    if len(positions) <= 2 or all(len(label) == 1 for label in positions):
        return positions.sort_values()
    return None


def levels(frame: pd.DataFrame, name: str) -> tuple[pd.Index, pd.Index]:
    """Return the channels and positions of a frame that has every pair once."""
    columns = frame.columns
    if columns.nlevels != 2:
        raise ValueError(
            f"{name} has {columns.nlevels} levels of columns, but needs two: (channel, "
            "position). Drop or merge the others, for example with droplevel."
        )
    if columns.has_duplicates:
        raise ValueError(
            f"{name} has duplicate columns {some(columns[columns.duplicated()])}. "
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
            f"{c!r} lacks {some(gap)}" for c, gap in gaps.items() if len(gap)
        )
        raise ValueError(
            f"{name} has ragged channels: {ragged}. Every channel needs every "
            "position. Fill the missing columns, or drop those positions or channels."
        )
    return channels, positions


def read_labels(frame: pd.DataFrame, name: str) -> Labels:
    """Return the channels in the frame's order, and the positions in their own."""
    channels, positions = levels(frame, name)
    ordered = evident_order(positions)
    if ordered is None:
        raise ValueError(
            f"The positions {some(positions)} of {name} have no evident order. Use "
            "numbers, times or an ordered Categorical as the second level of columns. "
            f"If these are the channels, pass {name}.swaplevel(axis=1)."
        )
    return {"channels": np.array(channels), "positions": np.array(ordered)}


def require_same(found: Array, expected: Array, what: str, source: str) -> None:
    """Raise an error that names the difference between two sets of labels."""
    have, want = pd.Index(found), pd.Index(expected)
    missing, unexpected = want[~want.isin(have)], have[~have.isin(want)]
    if len(missing) or len(unexpected):
        raise ValueError(
            f"The {what} differ from those {source}: missing {some(missing)}, "
            f"unexpected {some(unexpected)}. Select or rename columns to match."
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


def check_labels(frame: pd.DataFrame, labels: Labels, name: str) -> None:
    """Require the frame to have these channels and positions, in any order."""
    channels, positions = map(np.asarray, levels(frame, name))
    require_same(channels, labels["channels"], f"channels of {name}", "seen in fit")
    require_same(positions, labels["positions"], f"positions of {name}", "seen in fit")


def store_columns(columns: pd.MultiIndex) -> StoredColumns:
    """Return two-level columns as plain data, with the order of any categories."""
    return {
        "levels": [np.array(columns.get_level_values(i)) for i in (0, 1)],
        "names": list(columns.names),
        "categories": [
            (np.array(level.categories), bool(level.ordered))
            if isinstance(level, pd.CategoricalIndex)
            else None
            for level in columns.levels
        ],
    }


def restore_columns(stored: StoredColumns) -> pd.MultiIndex:
    """Undo `store_columns`."""
    arrays = [
        values if kind is None else pd.Categorical(values, kind[0], ordered=kind[1])
        for values, kind in zip(stored["levels"], stored["categories"], strict=True)
    ]
    return pd.MultiIndex.from_arrays(arrays, names=stored["names"])


def sliced_names(channels: Iterable[object], n3: int) -> Array:
    """Return a name for each column of the flattened (channel, slice) grid."""
    return np.array([f"{c}[slice {t}]" for c in channels for t in range(n3)], object)


def parse_sliced(names: pd.Index | None) -> tuple[int, Array] | None:
    """Return n3 and each column's place, if the names are `sliced_names`."""
    if names is None or not all(
        isinstance(name, str) and _SLICED.fullmatch(name) for name in names
    ):
        return None
    channels = dict.fromkeys(name.rpartition("[")[0] for name in names)
    n3 = len(names) // len(channels)
    order = places(names, sliced_names(channels, n3))
    return None if order is None else (n3, order)


def track_features(
    estimator: BaseEstimator, X: Data, layout: Layout, reset: bool
) -> None:
    """Set or check scikit-learn's `n_features_in_` and `feature_names_in_`."""
    has_names = column_names(X) is not None
    if reset:
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = layout["shape"][0]
    elif has_names and "labels" in layout:
        raise ValueError(
            f"X has one level of columns, but {type(estimator).__name__} was fitted on "
            "(channel, position) columns. Pass a frame with the same two levels."
        )
    elif len(layout["shape"]) == 2:
        return
    if has_names or (hasattr(estimator, "feature_names_in_") and len(np.shape(X)) == 2):
        if has_names and not isinstance(X, pd.DataFrame):
            # Before 1.9, scikit-learn misses the names of newer Polars frames.
            X = pd.DataFrame(columns=column_names(X))
        validate_data(estimator, X, reset=reset, skip_check_array=True)


def store_dimensions(data: Data) -> Layout:
    """Return a DataArray's dimensions as plain data, and nothing for other input."""
    if not is_xarray(data):
        return {}
    labelled = [dim for dim in data.dims[1:] if dim in data.indexes]
    coords = {dim: np.array(data.indexes[dim]) for dim in labelled}
    return {"dims": tuple(data.dims), "coords": coords}


def _follow(data: Data, dim: Hashable, known: Array) -> Data:
    order = places(known, data.indexes[dim]) if dim in data.indexes else None
    if order is None or np.all(np.diff(order) == 1):
        return data
    return data.isel({dim: order})


def align(data: Data, layout: Layout, name: str) -> Data:
    """Give a DataArray the order of dimensions and coordinates seen in fit."""
    if not is_xarray(data) or "dims" not in layout:
        return data
    if set(data.dims) == set(layout["dims"]):
        data = data.transpose(*layout["dims"])
    for dim, known in layout["coords"].items():
        if dim == layout["dims"][1] and dim in data.indexes:
            require_same(
                np.asarray(data.indexes[dim]),
                known,
                f"{dim!r} labels of {name}",
                "seen in fit",
            )
        data = _follow(data, dim, known)
    return data


def labelled_axes(data: Data) -> list[pd.Index]:
    """Return the named labels along each axis of a Series, a frame or a DataArray."""
    if is_xarray(data):
        return [data.get_index(dim).rename(dim) for dim in data.dims]
    return list(data.axes) if isinstance(data, pd.Series | pd.DataFrame) else []


def _shares_labels(index: pd.Index, known: pd.Index) -> bool:
    """Tell whether two axes have the same labels, or as many names with some shared."""
    is_named = len(index) == len(known) and index.inferred_type == "string"
    return places(index, known) is not None or (is_named and index.isin(known).any())


def by_labels(values: Data, axes: Sequence[pd.Index | None], name: str) -> Any:
    """Return labelled values as an array that broadcasts along these axes.

    Each axis of the values goes to the one with its name, or else to the last one with
    its labels. If one has no such partner, the axes keep their places.
    """
    if not (own := labelled_axes(values)):
        return values
    array, goals = as_numbers(unwrap(values, name), name), list[int]()
    for axis, index in enumerate(own):
        free = {k: a for k, a in enumerate(axes) if a is not None and k not in goals}
        found = [
            k
            for k, a in free.items()
            if index.name is not None and a.name == index.name
        ]
        is_counted = isinstance(index, pd.RangeIndex) and index.start == 0
        if not (found or is_counted):
            found = [k for k, a in free.items() if _shares_labels(index, a)]
        if not found:
            continue
        goals.append(found[-1])
        if (order := places(known := free[found[-1]], index)) is not None:
            array = array.take(order, axis)
        elif not (
            is_counted or isinstance(known, pd.RangeIndex) or index.equals(known)
        ):
            labels = np.asarray(index), np.asarray(known)
            require_same(*labels, f"labels of {name}", "of the data")
    if len(goals) < len(own):
        return array
    others = [k for k in range(len(axes)) if k not in goals]
    array = array.reshape(array.shape + (1,) * len(others))
    return array.transpose(np.argsort(goals + others))


def align_targets(y: Data, X_layout: Layout) -> Data:
    """Put the samples of a DataArray first, and its slices last and as in X."""
    if not is_xarray(y) or "dims" not in X_layout:
        return y
    samples, _, *slices = X_layout["dims"]
    if samples in y.dims:
        y = y.transpose(samples, ...)
    for dim in set(slices) & set(y.dims):
        y = _follow(
            y.transpose(..., dim), dim, X_layout["coords"].get(dim, np.empty(0))
        )
    return y
