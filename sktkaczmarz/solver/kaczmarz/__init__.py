"""Row steps. Start at `algorithm.py`, which is the paper's Algorithm 1."""

from ._batch import BatchState, centred_on_stream, step_batch
from ._dask import fit_by_rounds
from ._fast_path import may_be_consistent, try_fast_path
from ._fit import fit_by_rows
from ._sparse import SparseSteps, SparseThresholdSteps, ThresholdSteps
from ._steps import BlockSteps, NumpySteps, RowSteps
from .algorithm import step_gain
