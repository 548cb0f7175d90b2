"""The row steps themselves: the choice of rows, the compiled loops, the variants."""

from ._kernel import NO_MARKS, NO_TARGETS, Record, step_cost
from ._selection import RowSequence
from ._sparse import SparseSteps, SparseThresholdSteps, ThresholdSteps
from ._steps import RowSteps, Slack, even_terms
from ._variants import BlockSteps, ColumnSteps, NumpySteps
