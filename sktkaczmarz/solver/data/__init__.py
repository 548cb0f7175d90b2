"""Where the rows are: in memory, in a file, sparse, on Dask, or behind an operator.

They are read one at a time (`PreparedRows`) or in blocks (`Samples`).
"""

from ._chunks import (
    AnySamples,
    Chunk,
    ChunkedRows,
    LazySamples,
    RowSystem,
    combine,
    rows_of,
    visit_once,
)
from ._flat import (
    FlatTensor,
    OperatorTensor,
    SparseTensor,
    Tensor,
    as_flat_columns,
    tube_weights,
)
from ._planes import Planes, aligned_empty, planes_for
from ._prepared import PreparedRows, Rows
from ._samples import Means, Samples, Tally, count_rows, plain_means
from ._scan import (
    adjoint_product,
    channel_squares,
    check_if_suspect,
    check_values,
    magnitude_problems,
    predict,
    result_dtype,
    squared_row_norms,
    t_products,
)
from ._tails import (
    GROSS,
    MEDIAN_SIZE,
    far_multiple,
    has_heavy_tails,
    pooled_scale,
    robust_scale,
    sorted_median,
    tail_sums,
    tied_values,
)
