"""Measuring a scaffold on records that have right answers. `scaffold eval` is the command for it."""

from .report import Report, ScoredRun
from .runs import evaluate, record_ids
from .scorers import exact, f1, number, pattern
from .steps import RewardedFrame, Step, read_steps

__all__ = [
    "Report",
    "RewardedFrame",
    "ScoredRun",
    "Step",
    "evaluate",
    "exact",
    "f1",
    "number",
    "pattern",
    "read_steps",
    "record_ids",
]
