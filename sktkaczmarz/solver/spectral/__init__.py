"""Damped steps on all rows at once. Start at `_fit.py`."""

from ._convergence import MOST_PRODUCTS
from ._equations import (
    MOST_PASSES,
    Shift,
    diagonal_shift,
    eigenvalue_range,
    least_squares_of,
)
from ._fit import Answer, spectral_answer
from ._modes import Modes
from ._path import SPACING
from ._plan import Plan
from ._posterior import likeliest_penalties
