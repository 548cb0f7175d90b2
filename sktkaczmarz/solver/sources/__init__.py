"""Where the rows are: in memory, in a file, sparse, on Dask, or behind an operator.

The engines read them one at a time (`PreparedRows`), in blocks (`Samples`), or through
products (`Products`).
"""

from ._chunks import ChunkedRows
from ._flat import FlatTensor, OperatorTensor, SparseTensor
from ._memory import Means, Parts, Samples, round_off_of
from ._multiply import residual_squares, t_products
from ._placement import Chunk, combine, visit_once
from ._planes import Planes, planes_for
from ._prepared import PreparedRows
from ._products import Products, products_of, products_of_chunks
from ._scan import (
    check_if_suspect,
    check_values,
    largest_magnitude,
    magnitude_complaint,
    squared_row_norms,
)
from ._tally import Tally, count_rows, upgrade_tally
from ._transformed import Rows

__all__ = [
    "Chunk",
    "ChunkedRows",
    "FlatTensor",
    "Means",
    "OperatorTensor",
    "Parts",
    "Planes",
    "PreparedRows",
    "Products",
    "Rows",
    "Samples",
    "SparseTensor",
    "Tally",
    "check_if_suspect",
    "check_values",
    "combine",
    "count_rows",
    "largest_magnitude",
    "magnitude_complaint",
    "planes_for",
    "products_of",
    "products_of_chunks",
    "residual_squares",
    "round_off_of",
    "squared_row_norms",
    "t_products",
    "upgrade_tally",
    "visit_once",
]
