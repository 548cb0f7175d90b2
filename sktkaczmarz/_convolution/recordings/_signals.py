"""Continuous recordings (time, signals), alone or as a list of trials."""

import math
from collections.abc import Hashable
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._common import Array, Data, as_numbers, warn
from ..._inputs import (
    StoredColumns,
    as_real,
    check_row_order,
    column_names,
    is_labelled,
    is_xarray,
    places,
    read_weights,
    require_same,
    restore_columns,
    row_labels,
    store_columns,
)
from ._time import Clock, check_same_times, has_dates, read_clock

_SWAPPED = "If time runs along the second axis, pass the transpose, (time, channels)."


def _plain(value: object) -> Any:
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(_plain, value))
    return value


class TrialList(list[Data]):
    """A list that NumPy can join with its like, even if the trials' lengths differ.

    `cross_val_predict` joins the predictions of its folds with `numpy.concatenate`.
    """

    def __array_function__(
        self, function: Any, types: Any, args: Any, kwargs: Any
    ) -> Any:
        is_joined = function is np.concatenate and not (kwargs.get("axis") or args[1:])
        if is_joined and all(isinstance(part, TrialList) for part in args[0]):
            trials = [trial for part in args[0] for trial in part]
            if len(set(map(len, trials))) > 1:
                return np.fromiter(trials, object, len(trials))
        return function(*_plain(args), **{k: _plain(v) for k, v in kwargs.items()})


class TargetForm(TypedDict, total=False):
    """How y was given. It is plain data, because it is pickled with the estimator."""

    shape: tuple[int, ...]
    names: Array | None
    series: Hashable  # Its name, if it was a Series.
    columns: StoredColumns | None  # If it was a DataFrame.


def split_trials(data: Data) -> tuple[list[Data], bool]:
    """Return the trials, and whether there is a list. Lists of numbers are rows."""
    shape: Any = getattr(data, "shape", ())
    is_ragged = isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1
    if len(shape) == 3 and shape[0]:
        return list(data), True
    if is_ragged and data.size and np.ndim(data[0]):
        data = list(data)
    if not isinstance(data, list | tuple) or not data:
        return [data], False
    if all(isinstance(item, list | tuple) for item in data):
        is_list = len(set(map(len, data))) > 1 or np.ndim(data[0]) > 1
    else:
        is_list = all(getattr(item, "shape", ()) for item in data)
    return (list(data), True) if is_list else ([data], False)


def read_signals(data: Data, name: str, names: Array | None = None) -> Array:
    """Return one trial as (time, signals). Columns follow `names`, if it has them."""
    array = as_numbers(as_real(data, name), name)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape (time, signals) or (time,), got shape "
            f"{array.shape}. Pass several trials as a list, or as (trials, time, "
            "signals)."
        )
    own = column_names(data)
    if own is not None and names is not None and not np.array_equal(own, names):
        if (order := places(names, own)) is not None:
            return array[:, order]
        require_same(np.asarray(own), names, f"columns of {name}", "seen first")
    return array.reshape(len(array), -1)


def check_width(signals: Array, width: int, name: str, owner: str) -> None:
    """Require as many channels or targets as were seen first."""
    if signals.shape[1] != width:
        hint = _SWAPPED if len(signals) == width else "Pass the same columns."
        raise ValueError(
            f"{name} has {signals.shape[1]} features, but {owner} is expecting {width} "
            f"features as input. Reshape your data to (time, {width}). {hint}"
        )


def form_of(y: Data) -> TargetForm:
    """Return what it takes to write predictions as one trial of y was given."""
    names = column_names(y)
    form: TargetForm = {
        "shape": np.shape(as_real(y, "y"))[1:],
        "names": None if names is None else np.array(names),
    }
    if isinstance(y, pd.Series):
        return form | {"series": y.name}
    if isinstance(y, pd.DataFrame):
        return form | {"columns": store_columns(y.columns) if is_labelled(y) else None}
    return form


def write_signals(values: Array, form: TargetForm, like: Data) -> Data:
    """Return one trial's predictions in the form of y, under the index of `like`."""
    if "series" in form:
        return pd.Series(values[:, 0], row_labels(like), name=form["series"])
    if "columns" in form:
        columns = restore_columns(form["columns"]) if form["columns"] else form["names"]
        return pd.DataFrame(values, row_labels(like), columns)
    return values.reshape(len(values), *form["shape"])


def write_trials(predictions: list[Data], X: Data) -> Data:
    """Return the trials' predictions in the container that X came in."""
    if len(getattr(X, "shape", ())) == 3:
        return np.stack(predictions)
    return TrialList(predictions) if split_trials(X)[1] else predictions[0]


def _one_for_each(data: Data, name: str, count: int, is_list: bool) -> list[Data]:
    """Return the part of y or of the weights that belongs to each trial of X."""
    if not is_list:
        return [data]
    is_stacked = isinstance(data, np.ndarray) or is_xarray(data)
    is_stacked = is_stacked and (data.ndim > 1 or (data.ndim and data.dtype == object))
    if not (is_stacked or isinstance(data, list | tuple)) or len(data) != count:
        raise ValueError(
            f"X is a list of {count} trials, so {name} must be a list or an array of "
            "as many. For one recording, pass both as arrays."
        )
    return list(data)


def read_clocks(
    X: Data, y: Data, signals: list[Array], clock: Clock
) -> tuple[Clock, list[Array]]:
    """Return the clock after the last trial, and the rows of each that follow a gap."""
    given, is_list = split_trials(X)
    targets = given if y is None else _one_for_each(y, "y", len(given), is_list)
    breaks = []
    for trial, target, signal in zip(given, targets, signals, strict=True):
        # A step of a pipeline may have stripped X of its index.
        is_on_y = (
            not hasattr(trial, "iloc") and not has_dates(trial) and has_dates(target)
        )
        try:
            clock, at = read_clock(
                target if is_on_y else trial,
                len(signal),
                "y" if is_on_y else "X",
                clock,
            )
        except ValueError as error:
            if not is_on_y:
                raise
            warn(str(error))
            at = np.empty(0, int)
        breaks.append(at)
    return clock, breaks


def read_targets(
    y: Data,
    sample_weight: ArrayLike | None,
    X: Data,
    signals: list[Array],
    form: TargetForm | None,
    owner: str,
) -> tuple[list[tuple[Array, Array, Array | None]], TargetForm]:
    """Return (X, y, weights) for each trial of X's `signals`, and the form of y."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )
    given, is_list = split_trials(X)
    targets = _one_for_each(y, "y", len(given), is_list)
    weights = [None] * len(given)
    if sample_weight is not None:
        weights = _one_for_each(sample_weight, "sample_weight", len(given), is_list)
    form, trials = form or form_of(targets[0]), []
    for number, (x, inputs, target, weight) in enumerate(
        zip(given, signals, targets, weights, strict=True)
    ):
        outputs = read_signals(target, "y", form["names"])
        if len(outputs) != len(inputs):
            where = f" in trial {number}" if is_list else ""
            is_swapped = set(inputs.shape) & set(outputs.shape) - {1}
            raise ValueError(
                f"X and y have unequal lengths{where}: "
                f"shapes {inputs.shape} and {outputs.shape}. "
                + (
                    f"They look swapped. {_SWAPPED}"
                    if is_swapped
                    else "Cut them to the same samples."
                )
            )
        check_width(outputs, math.prod(form["shape"]), "y", owner)
        check_row_order(x, target, "y")
        check_same_times(x, target, "y")
        check_same_times(x, weight, "sample_weight")
        trials.append((inputs, outputs, read_weights(weight, x, len(inputs), True)))
    return trials, form


def check_size(
    signals: list[Array], lags: tuple[int, int], limit: int, is_whole: bool
) -> None:
    """Refuse a window that is too large to fit, or longer than a whole recording."""
    n, n2 = max(map(len, signals)), signals[0].shape[1]
    length, hint = lags[1] - lags[0] + 1, f" {_SWAPPED}" if n2 > n else ""
    if n2 * length > limit:
        raise ValueError(
            f"X has {n2} channel(s) and lags has {length} lag(s), {n2 * length:,} in "
            f"all, above the limit of {limit:,}. Narrow the window, downsample, or "
            f"use fewer channels.{hint}"
        )
    if is_whole and max(length - 1, *map(abs, lags)) >= n:
        raise ValueError(
            f"The window of lags from {lags[0]} to {lags[1]} is longer than the "
            f"recording, which has n_samples={n}. Narrow it, or pass more "
            f"samples.{hint}"
        )


def check_not_swapped(
    X: Array, y: Array, n_samples: int, n_lags: int, is_whole: bool
) -> None:
    """Object to X and y that are equally wide, with more taps than samples.

    The first stretch of a stream may well be short, so only its channels count.
    """
    width, n_lags = X.shape[1], n_lags if is_whole else 1
    if (
        width != y.shape[1]
        or width < (min(16, 4 * n_samples + 1) if is_whole else 64)
        or width * n_lags <= n_samples
    ):
        return
    message = (
        f"X has shape {X.shape} and y has shape {y.shape}, so channels and time look "
        f"swapped. {_SWAPPED} If the rows are trials, pass X[:, :, None] and y."
    )
    if width > 4 * n_samples and is_whole:
        raise ValueError(message)
    warn(message)
