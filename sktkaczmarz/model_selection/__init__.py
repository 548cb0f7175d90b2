"""A splitter that uses the whole system, and the histories of a search."""

from ._candidates import parameter_label as parameter_label
from ._candidates import search_history
from ._split import WholeSystemSplit

__all__ = ["WholeSystemSplit", "search_history"]
