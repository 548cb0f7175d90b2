"""Plots in the style of scikit-learn's displays. They need the ``plot`` extra."""

from ._ablation import AblationDisplay
from ._damping import DampingDisplay
from ._filters import FilterDisplay
from ._history import HistoryDisplay

__all__ = ["AblationDisplay", "DampingDisplay", "FilterDisplay", "HistoryDisplay"]
