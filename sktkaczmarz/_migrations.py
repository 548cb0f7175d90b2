"""The state of an estimator that an earlier release pickled, as it would be today.

Each function describes old formats, so none calls code whose meaning may change. The
estimators are told apart by a parameter that only one of them has, so that subclasses
are migrated too.
"""

from typing import Any

import numpy as np
import pandas as pd

from ._inputs import Layout, column_order, evident_order, order_entry, restore_columns

State = dict[str, Any]

# The parameters that were added after an estimator's first format, with their defaults.
_ADDED_TO_TENSOR = {
    "solver": "auto",
    "block_size": 1,
    "extended": False,
    "bounds": None,
    "weighting": "auto",
}
_ADDED_TO_SPARSE = {"positive": False, "weighting": "auto"}
_ADDED_TO_CONVOLUTION = {"prior": "auto"}


def upgraded(state: State, version: int) -> State:
    """Return the state of any of our estimators, given that of this format version."""
    if version == 1:
        layouts = (name for name in state if name.endswith("_layout"))
        state = state | {name: _layout(state[name]) for name in layouts}
    if "coef_" in state and "noise_level" in state and "noise_level_" not in state:
        given = state["noise_level"]
        state["noise_level_"] = None if given is None else tuple(map(float, given))
    if "stopping" in state:
        return _tensor_regressor(_ADDED_TO_TENSOR | state, version)
    if "sparsity" in state:
        return _ADDED_TO_SPARSE | state
    if "lags" in state:
        return _convolution_regressor(_ADDED_TO_CONVOLUTION | state, version)
    if "_precision" in state and version < 6:
        return _curve_regressor(state)
    return state


def _curve_regressor(state: State) -> State:
    """Return a fit of format 5, whose model of the gaps was stationary."""
    n2, n4, n3 = state["coef_"].shape
    return state | {
        "_precision": (*state["_precision"], np.zeros((n2 * n3, 0))),
        "_is_seen": np.ones(n2 * n3, bool),
        "_constants": np.full((n4, n3), np.nan),
    }


def _layout(layout: Any) -> Layout:
    """Return a layout of format 1 in today's."""
    if "positions" in layout:
        names = layout["positions"][layout["order"]]
        return order_entry(layout["order"]) | {"shape": layout["shape"], "names": names}
    if "columns" not in layout:
        return layout
    positions = layout["labels"]["positions"]
    evident = evident_order(pd.Index(positions))
    is_evident = evident is not None and np.array_equal(np.array(evident), positions)
    categories = [None, None if is_evident else (positions, True)]
    columns = layout["columns"] | {"categories": categories}
    order = column_order(restore_columns(columns), layout["labels"])
    return layout | {"columns": columns} | order_entry(order)


def _tensor_regressor(state: State, version: int) -> State:
    if "_stream" not in state:
        return state
    if version < 4:
        n2, n4, n3 = state["coef_"].shape
        state["_stream"] = _stream(state["_stream"], version, (n2, n3))
        state["solver_"] = _solver(state)
        # The penalty that an early stop resembled was not stored.
        state["alpha_"] = np.full(n4, np.mean(state["alpha"]) or np.nan)
    if factor := state["_stream"]["factor"]:
        state["_stream"] = state["_stream"] | {"factor": {"covariance": None} | factor}
    return state


def _stream(stream: State, version: int, shape: tuple[int, int]) -> State:
    """Return a stream of format 1 to 3, whose rows have the shape (n2, n3)."""
    n2 = 0 if stream["iterate"] is None else len(stream["iterate"])
    added: State = {
        "channels": np.arange(n2),
        "candidates": None,
        "scores": None,
        "progress": {},
    }
    stream = added | stream
    if version == 1:
        # It has no factor, and its weights were not kept. A batch's total bounds them.
        heaviest = min(1.0, stream["weight"] / stream["batches"])
        return stream | {
            "unit": 1.0,
            "engine": "rows",
            "factor": None,
            "heaviest": heaviest,
        }
    if factor := stream["factor"]:
        stream["factor"] = factor | {"tally": _tally(factor["tally"], shape)}
    if version == 2:
        is_whole = (
            not stream.pop("is_from_format_1", False) and stream["energy"] is None
        )
        stream |= {"unit": 1.0, "engine": "whole" if is_whole else "rows"}
    return stream


def _tally(stored: tuple[Any, ...], shape: tuple[int, int]) -> tuple[Any, ...]:
    """Return a tally of format 2 or 3, which did not count zeros or empty rows."""
    rows, weight, _, repeats, fingerprints = stored
    counted = weight if repeats == weight and weight >= rows else 0.0
    filled = np.full(shape[0], shape[1] * weight)
    return rows, weight, counted, 0, 0.0, np.zeros(()), fingerprints, filled


def _solver(state: State) -> str:
    """Return the solver that made a fit of format 1 to 3, which stored no name."""
    if state["_stream"]["engine"] == "rows":
        return "kaczmarz"
    if state["_stream"]["factor"] is not None:
        return "spectral"
    reason, is_bounded = state["stop_reason_"], bool(state["bounds"])
    is_penalised = state["debias"] or np.any(state["alpha"])
    is_limit = state["stopping"] == "tol" or (
        state["stopping"] == "auto" and is_penalised
    )
    # The row steps that were tried first are undamped, unlike the spectral ones.
    is_undamped = reason == "tol" and not state["lambda_scale_"]
    if state["max_iter"] is not None or (is_undamped and not (is_limit or is_bounded)):
        return "kaczmarz"
    takes_rows = state["block_size"] > 1 or state["extended"]
    if is_limit and is_bounded:
        takes_rows = state["extended"]
    elif not (is_limit and (is_penalised or reason == "least_squares")):
        takes_rows = takes_rows or state["lambda_scale"] != "auto"
    return "kaczmarz" if takes_rows else "spectral"


def _convolution_regressor(state: State, version: int) -> State:
    if version > 3 or "_tracker" not in state:
        return state
    tracker, clock = state["_tracker"] | {"rival": None}, state["_clock"]
    if version == 2:
        # It held sums under the weights as given, and nanoseconds with no time zone.
        for name in ("heard", "loudest"):
            tracker[name] = tracker[name] / (tracker["heaviest"] or 1)
        tracker |= {"missed": 0.0, "size": 0.0, "skipped": 0}
        step, _, last = clock
        spacings = (("clock", step), ("local", step)) if step else ()
        clock = spacings, None if last is None else (np.array([last], "M8[ns]"),), 0
    spacings, last, n_since = clock
    renamed = tuple(
        ("name" if kind == "other" else kind, size, 0.0) for kind, size in spacings
    )
    return state | {"_tracker": tracker, "_clock": (renamed, last, n_since)}
