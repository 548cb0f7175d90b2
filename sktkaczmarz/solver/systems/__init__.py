"""All rows at once: as a triangular factor, or as products with A and its adjoint."""

from ._channels import (
    channel_norms,
    channel_rounding,
    describe_channels,
    has_unequal_units,
    scale_ratio,
    typical_entries,
    unequal_units,
)
from ._cost import KEPT_FACTOR, LARGEST_FACTOR, can_factor, is_heavy, prefers_factor
from ._factor import Factor, StoredFactor, merge_factors
from ._factoring import chunked_system, exact_system, factor_chunks, factor_samples
from ._products import Products, products_of, products_of_chunks
from ._sweeps import Sums, Terms
from ._system import (
    SameSystem,
    System,
    free_rows,
    free_weight,
    squares_by_target,
    with_weighting,
)
from ._tally import upgrade_tally
