"""All rows at once: as a triangular factor, or as products with A and its adjoint."""

from ._cost import (
    KEPT_FACTOR,
    LARGEST_FACTOR,
    can_factor,
    is_heavy,
    prefers_factor,
    require_factor,
)
from ._factor import Factor, StoredFactor, factor_of, merge_factors
from ._products import Products, Sums, Terms, products_of
from ._system import (
    Counted,
    SameSystem,
    System,
    channel_norms,
    channel_rounding,
    describe_channels,
    exact_system,
    free_rows,
    free_weight,
    has_unequal_units,
    scale_ratio,
    squares_by_target,
    typical_entries,
    unequal_units,
    with_weighting,
)
