"""The one front door: containers, labels and layouts, and the way back out."""

from ._containers import Layout, is_labelled, is_xarray, places
from ._dimensions import align
from ._errors import positions_as_given
from ._feature_names import sliced_names, track_features
from ._labels import restore_columns
from ._lags import read_lags
from ._layout import in_grid_order, read_X, read_X_like, upgrade_layout
from ._lazy import chunk_like, map_rows
from ._matrices import is_flat_matrix
from ._recordings import (
    check_not_swapped,
    check_size,
    check_width,
    read_clocks,
    read_signals,
    read_targets,
    split_trials,
    write_signals,
    write_trials,
)
from ._targets import flat_pair, read_predictions, read_y
from ._time import Clock, follow_clock, upgrade_clock
from ._weighted import hold_alike, read_tensors, read_weights, without_unused
from ._writing import write, write_like, write_table, write_values

__all__ = [
    "Clock",
    "Layout",
    "align",
    "check_not_swapped",
    "check_size",
    "check_width",
    "chunk_like",
    "flat_pair",
    "follow_clock",
    "hold_alike",
    "in_grid_order",
    "is_flat_matrix",
    "is_labelled",
    "is_xarray",
    "map_rows",
    "places",
    "positions_as_given",
    "read_X",
    "read_X_like",
    "read_clocks",
    "read_lags",
    "read_predictions",
    "read_signals",
    "read_targets",
    "read_tensors",
    "read_weights",
    "read_y",
    "restore_columns",
    "sliced_names",
    "split_trials",
    "track_features",
    "upgrade_clock",
    "upgrade_layout",
    "without_unused",
    "write",
    "write_like",
    "write_signals",
    "write_table",
    "write_trials",
    "write_values",
]
