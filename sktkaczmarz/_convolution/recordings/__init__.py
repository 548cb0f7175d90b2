"""Recordings as input: lists of trials, time indexes, and lags given as spans."""

from ._signals import (
    TargetForm,
    check_not_swapped,
    check_size,
    check_width,
    read_clocks,
    read_signals,
    read_targets,
    split_trials,
    write_signals,
    write_trials,
)
from ._time import Clock, follow_clock, read_lags
