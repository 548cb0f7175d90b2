"""The one front door: containers, labels and layouts, and the way back out."""

from ._containers import (
    Layout,
    StoredColumns,
    as_real,
    check_row_order,
    chunk_like,
    column_names,
    is_labelled,
    is_xarray,
    map_rows,
    places,
    positions_as_given,
    row_labels,
    unwrap_system,
)
from ._labels import (
    align,
    column_order,
    evident_order,
    require_same,
    restore_columns,
    sliced_names,
    store_columns,
    track_features,
)
from ._matrices import is_flat_matrix
from ._tensors import (
    channel_labels,
    flat_pair,
    hold_alike,
    in_grid_order,
    order_entry,
    read_predictions,
    read_tensors,
    read_weights,
    read_X,
    read_X_like,
    read_y,
    without_unused,
    write,
    write_like,
    write_table,
    write_values,
)
