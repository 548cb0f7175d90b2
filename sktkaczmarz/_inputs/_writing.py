"""The way back out: a tensor in the layout in which its like arrived."""

import pandas as pd

from .._common import Array, Data, is_lazy
from ..solver import Tensor
from ._containers import Layout, column_names, is_xarray, row_labels
from ._labels import restore_columns


def write(tensor: Tensor, layout: Layout, like: Data) -> Data:
    """Return a tensor in the given layout. A frame takes the index of `like`."""
    values = write_values(tensor, layout)
    if "columns" not in layout or is_lazy(tensor):
        return values
    return pd.DataFrame(values, row_labels(like), restore_columns(layout["columns"]))


def write_values(tensor: Tensor, layout: Layout) -> Tensor:
    """Do the same, but with no labels."""
    values = tensor.reshape(tensor.shape[0], *layout["shape"])
    return values[:, layout["order"]] if "order" in layout else values


def write_like(tensor: Array, layout: Layout, like: Data) -> Data:
    """Return new rows with the layout and the column labels that `like` has."""
    if is_xarray(like):
        return type(like)(
            write_values(tensor, layout), layout["coords"], layout["dims"]
        )
    data, names = write(tensor, layout, None), column_names(like)
    return data if names is None else pd.DataFrame(data, columns=names)


def write_table(
    values: Array, columns: Array | pd.Index, library: str, like: Data
) -> Data:
    """Return flat values as a frame of pandas or Polars."""
    if library == "pandas":
        return pd.DataFrame(values, row_labels(like), columns)
    if library == "polars":
        import polars

        return polars.DataFrame(values, list(columns), orient="row")
    raise ValueError(
        f"The output must be 'default', 'pandas' or 'polars', got {library!r}."
    )
