"""The engines, on 3-D tensors. The names here are all that other layers use."""

from ._choice import resolve_solver
from ._engines import fit_system, least_squares_reference
from ._idle import idle_notes
from ._predict import predict
from ._progress import Observer
from ._result import Fit, empty_history
from ._settings import PARAMETERS, Settings, check_settings
from ._stream import (
    Stream,
    add_batch,
    may_overflow,
    solve_stream,
    stream_after,
    upgrade_stream,
)
from .lagged import (
    MOST_FITTED_TAPS,
    MOST_SMOOTH_TAPS,
    MOST_TRACKED_TAPS,
    Filters,
    Tracker,
    Trial,
    Window,
    convolve,
    fit_filters,
    new_tracker,
    track,
    upgrade_tracker,
)
from .sources import FlatTensor, OperatorTensor, SparseTensor

__all__ = [
    "MOST_FITTED_TAPS",
    "MOST_SMOOTH_TAPS",
    "MOST_TRACKED_TAPS",
    "PARAMETERS",
    "Filters",
    "Fit",
    "FlatTensor",
    "Observer",
    "OperatorTensor",
    "Settings",
    "SparseTensor",
    "Stream",
    "Tracker",
    "Trial",
    "Window",
    "add_batch",
    "check_settings",
    "convolve",
    "empty_history",
    "fit_filters",
    "fit_system",
    "idle_notes",
    "least_squares_reference",
    "may_overflow",
    "new_tracker",
    "predict",
    "resolve_solver",
    "solve_stream",
    "stream_after",
    "track",
    "upgrade_stream",
    "upgrade_tracker",
]
