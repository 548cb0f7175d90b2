"""The solvers, on 3-D tensors. The names here are all that other layers use."""

from ._fit import (
    Fit,
    clip_in_place,
    fit_system,
    fit_variant,
    least_squares_reference,
    noise_of,
)
from ._noise import NoiseEstimate
from ._options import ENGINES, OPTIONAL, REFUSALS, idle_notes
from ._report import (
    Observer,
    Stopwatch,
    empty_history,
    history_table,
    not_timed,
    seconds_so_far,
)
from ._route import Route
from ._settings import (
    PARAMETERS,
    Bounds,
    Settings,
    check_settings,
    check_sides,
    check_uncrossed,
    refuse,
    spread_bound,
)
from ._stream import Stream, add_batch, may_overflow, solve_stream, stream_after
from .data import (
    GROSS,
    FlatTensor,
    OperatorTensor,
    SparseTensor,
    Tensor,
    check_values,
    far_multiple,
    pooled_scale,
    predict,
    robust_scale,
    sorted_median,
    tied_values,
)
from .kaczmarz import NumpySteps, step_gain
from .proximal import (
    VariationPath,
    VariationProblem,
    cross_validated_image,
    history_of,
    is_well_past,
    minimising_image,
    variation_problem,
)
from .spectral import likeliest_penalties
from .systems import LARGEST_FACTOR
