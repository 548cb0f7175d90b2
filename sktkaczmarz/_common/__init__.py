"""What every layer shares: checks, array types, seeds, blocks, threads, transforms."""

from ._arrays import (
    Array,
    DaskArray,
    Data,
    Delayed,
    NotFiniteError,
    as_double,
    as_numbers,
    as_tensor,
    check_3d,
    check_finite,
    check_system,
    float_dtype,
    is_file_backed,
    is_lazy,
    refuse_lazy_frame,
    refuses_overflow,
)
from ._blocks import row_blocks
from ._checks import (
    check_allocation,
    check_between,
    check_count,
    check_flag,
    check_noise_level,
    check_nonnegative,
    check_word,
    is_number,
    is_word,
)
from ._matrices import (
    adjoint,
    divide,
    energy,
    least_squares,
    rank_cutoff,
    ridge_filter,
    squared,
    svd,
)
from ._seeds import Seed, generator, resolve_seed
from ._threads import Threads, one_blas_thread, thread_count
from ._transform import Basis, Transform, check_basis
from ._weights import (
    NO_WEIGHT,
    are_counts,
    check_weight_values,
    check_weights,
    sample_size,
    weight_norm,
    weight_unit,
    weighted_quantile,
)
