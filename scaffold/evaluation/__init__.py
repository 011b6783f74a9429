"""Measuring a scaffold on records that have right answers. `scaffold eval` is the command for it."""

from .report import Report, ScoredRun
from .runs import evaluate
from .scorers import exact, f1, number

__all__ = ["Report", "ScoredRun", "evaluate", "exact", "f1", "number"]
