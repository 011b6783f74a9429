"""An evaluation is a job that runs the records, and for a scorer that is a scaffold, a second job that judges them."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Container, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

from ..batch import Job, Placement, Plan, Row
from ..batch.budget import is_the_jobs
from ..batch.inputs import Arguments, Item
from ..files import InputError, Source
from ..record.display import error_line
from ..record.journal import JournalReader
from ..record.journal.rewards import write_scores
from ..record.samples import places
from ..runner import Runtime
from ..runtime.functions import is_async, signature_of
from ..runtime.stats import Stats
from ..targets import load_object
from .data import Data, Record, path_of, read_data, read_result
from .report import Report, ScoredRun
from .scorers import SCORERS

Scorer: TypeAlias = Callable[[Any, Any], Any]


def evaluate(
    runtime: Runtime,
    fn: Callable[..., Awaitable[Any]],
    data: Data,
    /,
    *,
    expected: str,
    score: str | Scorer = "exact",
    samples: int = 1,
    against: Source | None = None,
    limit: int | None = None,
    only: Container[str] | None = None,
    roots: int | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    fresh: bool = False,
    budget: Mapping[str, float] | None = None,
) -> Report:
    """Run `fn` on each record, and score its value. Call it where no event loop is running.

    `Runtime.map` describes the last five arguments.

    Args:
        data: The path of a JSON or CSV file, or dicts.
        expected: The key with a record's right answer, or a list of them. `fn` never gets it.
        score: "exact", "f1", "number", "pattern"; or a function or a scaffold of `(value, expected)`, or its
            `FILE.py:NAME`.
        samples: Runs of each record.
        against: A file that `scaffold eval -o` wrote for the same records.
        limit: Take only the first records.
        only: Take only the records with these ids, which `record_ids` gives.

    Raises:
        InputError: Before any run, for bad data or options.
        BudgetExceeded: `budget` did not cover all the records.
    """
    evaluation = Evaluation(fn, data, expected, score, samples, against, limit)
    evaluation.runs = [each for each in evaluation.runs if only is None or each.id in only]
    if not evaluation.runs:
        raise InputError("no record has one of the ids in `only`", path=path_of(data))
    plan = Plan(runtime, fn, fresh)
    rows = list(evaluation.run(plan, Placement(roots, workers, cluster), budget))
    return evaluation.report(rows, plan, roots, budget)


def record_ids(
    fn: Callable[..., Awaitable[Any]],
    data: Data,
    /,
    *,
    expected: str,
    score: str | Scorer = "exact",
    limit: int | None = None,
) -> list[str]:
    """Check the input as `evaluate` does, and give each record's id. A second copy has the first's id and "-2"."""
    return [each.id for each in Evaluation(fn, data, expected, score, 1, None, limit).runs]


class Evaluation:
    """Making one reads and checks all the input."""

    def __init__(
        self,
        fn: Callable[..., Any],
        data: Data,
        key: str,
        score: str | Scorer,
        samples: int,
        against: Source | None,
        limit: int | None,
    ) -> None:
        for name, count in (("samples", samples), ("limit", 1 if limit is None else limit)):
            if type(count) is not int or count < 1:
                raise InputError(f"{name} must be a whole number of at least 1; got {count!r}")
        self._scorer = scorer = _load(score)
        self._name = getattr(scorer, "__name__", type(scorer).__name__)
        ours = scorer in SCORERS.values()
        records = read_data(data, fn, key, lambda answer: ours and scorer("", answer), limit)
        whole = limit is None
        self._before = (
            read_result(against, records, self._name, path_of(data), whole=whole) if against else {}
        )
        self.runs = [
            record._replace(item=_sample(record.item, sample))
            for record in records
            for sample in range(samples)
        ]

    def run(
        self, plan: Plan[Any], placement: Placement, budget: Mapping[str, float] | None
    ) -> Iterator[Row[Any]]:
        return _rows(Job(plan, [each.item for each in self.runs], placement, budget))

    def report(
        self, rows: Sequence[Row[Any]], plan: Plan[Any], roots: int | None, budget: Mapping[str, float] | None
    ) -> Report:
        """Score what `run` gave. A scaffold judges in this process, with `plan`'s runtime and a budget of its own."""
        items = [
            Item(row.index, None, Arguments((row.value, record.expected)), record.item.sample)
            for record, row in zip(self.runs, rows, strict=True)
            if row.error is None
        ]
        if is_async(self._scorer):
            verdicts = list(_rows(Job(replace(plan, fn=self._scorer), items, Placement(roots), budget)))
        else:
            verdicts = list(map(self._call_scorer, items))
        waiting = iter(verdicts)
        scored = [
            self._scored(record, row, next(waiting) if row.error is None else None)
            for record, row in zip(self.runs, rows, strict=True)
        ]
        if (journal := plan.runtime.settings["journal"]) is not None:
            scored = list(_with_what_tools_spent(scored, rows, journal))
            # A scorer that failed has said nothing of the run, so its 0 must not be learned from.
            known = [each for each, row in zip(scored, rows, strict=True) if row.error or not each.error]
            write_scores(journal, {each.run_id: each.score for each in known if each.run_id})
        return Report.of(scored, self._name, sum(map(_cost, verdicts)), sum(map(_requests, verdicts)))

    def _call_scorer(self, item: Item) -> Row[Any]:
        try:
            return Row(item.number, None, self._scorer(*item.value))
        except Exception as error:
            return Row(item.number, None, error=error)

    def _scored(self, record: Record, row: Row[Any], verdict: Row[Any] | None) -> ScoredRun:
        score, error = 0.0, None if row.error is None else error_line(row.error)
        if verdict is not None:
            given: Any = verdict.value
            given = (
                given.item() if getattr(given, "shape", None) == () else given
            )  # NumPy's bool is no number
            if verdict.error is not None:
                error = f"The scorer failed: {error_line(verdict.error)}"
            elif isinstance(given, Real) and math.isfinite(given):
                score = float(given)
            else:
                error = f"The scorer must give a number or a bool; got {given!r:.80}"
        return ScoredRun(
            record=record.id,
            index=row.index,
            line=row.line,
            sample=record.item.sample,
            score=score,
            value=row.value,
            expected=record.expected,
            error=error,
            run_id=row.run_id,
            cost=_cost(row),
            requests=_requests(row),
            depth=(row.stats or Stats()).depth,
            before=self._before.get(record.id),
            scorer_run_id=verdict.run_id if verdict else None,
        )


def _with_what_tools_spent(
    scored: list[ScoredRun], rows: Sequence[Row[Any]], journal: Source
) -> Iterator[ScoredRun]:
    """A replayed tool call does not reach the requests and frames inside it, so only the journal knows of those."""
    if not any(row.stats and row.stats.replayed for row in rows):
        yield from scored
        return
    with JournalReader(journal) as reader:
        for each, row in zip(scored, rows, strict=True):
            for run in reader.runs([row.run_id]) if row.run_id and row.stats and row.stats.replayed else ():
                steps = [step for step in reader.steps(run) if step.current]
                if any(step.outcome.get("inner") for step in steps):
                    sent = [step.outcome for step in steps if step.kind == "request"]
                    each = replace(
                        each,
                        cost=sum(outcome.get("usage", {}).get("cost", 0.0) for outcome in sent),
                        requests=sum(outcome.get("attempts", 1) for outcome in sent),
                        depth=max(place["depth"] for place in places(reader, run).values()),
                    )
            yield each


def _sample(item: Item, sample: int) -> Item:
    """A file's record is copied, since a run may change its arguments. Python's values are passed as they are."""
    return item._replace(sample=sample, value=deepcopy(item.value) if sample and item.line else item.value)


def _rows(job: Job[Any]) -> Iterator[Row[Any]]:
    """A run that the job's budget stopped did not fail, and a 0 for it would be a wrong score."""
    for row in job:
        if row.error is not None and is_the_jobs(row.error):
            raise row.error
        yield row


def _load(score: str | Scorer) -> Scorer:
    if isinstance(score, str) and score not in SCORERS and ":" not in score:
        raise InputError(f"There is no scorer {score!r}; choose {', '.join(SCORERS)} or FILE.py:NAME")
    scorer: Scorer = (SCORERS.get(score) or load_object(score)) if isinstance(score, str) else score
    try:
        signature_of(scorer).bind(None, None)
    except (TypeError, ValueError):
        raise InputError(
            f"The scorer {score} must be a function or a scaffold of (value, expected)"
        ) from None
    return scorer


def _cost(row: Row[Any]) -> float:
    return row.stats.cost + row.stats.replayed_cost if row.stats else 0.0


def _requests(row: Row[Any]) -> int:
    return row.stats.requests + row.stats.replayed if row.stats else 0
