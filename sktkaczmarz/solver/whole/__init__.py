"""Whole-system steps: a factor or products, their modes, the path, and the stop."""

from ._accumulate import chunked_system, exact_system, factor_chunks, factor_samples
from ._answer import Answer, System, least_squares_of, strength_range
from ._bounded import find_answer
from ._cost import KEPT_FACTOR, LARGEST_FACTOR, can_factor, prefers_factor
from ._evidence import likeliest_penalties
from ._factor import Factor, merge
from ._log import Log
from ._plan import Plan, channel_scale_ratio, useful_row_steps
from ._run import Watch, fit_whole
from ._settle import MOST_PRODUCTS
from ._shift import Shift, diagonal_shift

__all__ = [
    "KEPT_FACTOR",
    "LARGEST_FACTOR",
    "MOST_PRODUCTS",
    "Answer",
    "Factor",
    "Log",
    "Plan",
    "Shift",
    "System",
    "Watch",
    "can_factor",
    "channel_scale_ratio",
    "chunked_system",
    "diagonal_shift",
    "exact_system",
    "factor_chunks",
    "factor_samples",
    "find_answer",
    "fit_whole",
    "least_squares_of",
    "likeliest_penalties",
    "merge",
    "prefers_factor",
    "strength_range",
    "useful_row_steps",
]
