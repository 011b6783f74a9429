"""What an evaluation found."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from . import intervals
from .intervals import Interval


@dataclass(frozen=True)
class ScoredRun:
    """One run of one record.

    Attributes:
        record: An id made from the record's content. Its runs share it, and so do other evaluations of it.
        index: The record's place, from 0.
        line: Its line, or None if it did not come from a file.
        sample: Which of its runs this is, from 0.
        error: Why the run or its scorer failed. The score is then 0.
        cost: US dollars. This and `requests` include what was replayed from a journal.
        before: The record's score in the result that it is compared with, if there is one.
    """

    record: str
    index: int
    line: int | None
    sample: int
    score: float
    value: Any
    expected: Any
    error: str | None
    run_id: str | None
    cost: float
    requests: int
    depth: int
    before: float | None = None
    scorer_run_id: str | None = None


@dataclass(frozen=True)
class Report:
    """Scores are means over records, each of which has the mean of its runs.

    Attributes:
        interval: Holds the true score with 95% confidence. None for one record with a score beyond 0 to 1.
        count: The records.
        errors: The runs that failed, or whose scorer did.
        cost: US dollars of all the runs, without the scorer's. `requests` is likewise.
        depth: The greatest of any run.
        difference: This score minus the earlier one; None if there is no such result.
    """

    score: float
    interval: Interval | None
    count: int
    errors: int
    cost: float
    requests: int
    depth: int
    scorer: str
    scorer_cost: float
    scorer_requests: int
    difference: float | None
    difference_interval: Interval | None
    rows: list[ScoredRun]

    @classmethod
    def of(cls, rows: list[ScoredRun], scorer: str, scorer_cost: float, scorer_requests: int) -> Report:
        groups = defaultdict(list)
        for row in rows:
            groups[row.record, row.before].append(row.score)
        scores = list(map(fmean, groups.values()))
        changes = [fmean(group) - before for (_, before), group in groups.items() if before is not None]
        return cls(
            score=fmean(scores),
            interval=intervals.of_mean(scores),
            count=len(scores),
            errors=sum(row.error is not None for row in rows),
            cost=sum(row.cost for row in rows),
            requests=sum(row.requests for row in rows),
            depth=max(row.depth for row in rows),
            scorer=scorer,
            scorer_cost=scorer_cost,
            scorer_requests=scorer_requests,
            difference=fmean(changes) if changes else None,
            difference_interval=intervals.of_difference(changes) if changes else None,
            rows=rows,
        )

    def as_dict(self) -> dict[str, Any]:
        """What `scaffold eval -o` writes."""
        return {name: value for name, value in vars(self).items() if value is not None or name == "interval"}
