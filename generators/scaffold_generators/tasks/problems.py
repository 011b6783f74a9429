"""What the `sat` and `go` commands share: problems run side by side, and are printed in input order."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import anyio
import click

from scaffold import GeneratorLike, Limits, ScaffoldError, Stats
from scaffold.extend import MissingExtra, RunOptions, Session, error_line, open_session, say, say_json, warn

UNKNOWN = "unknown"

raw_option = click.option(
    "--raw", is_flag=True, help="Take the model's greedy text as it comes, with no check, retry or memo."
)


@dataclass(frozen=True)
class Answer:
    """`verdict` is one word. In plain output `detail` follows it, and `lines` below; `fields` join it in JSON."""

    verdict: str
    detail: str = ""
    fields: Mapping[str, Any] = field(default_factory=dict)
    lines: Sequence[str] = ()


@dataclass(frozen=True)
class Job:
    """One problem: the run `scaffold(task)`.

    Attributes:
        name: Where it came from, such as a file and a line.
        read: Turns the run's value into an answer. Raises ValueError if it is none.
        so_far: What to print if the answer is unknown.
        advice: What to try then. It follows the reason.
    """

    name: str
    scaffold: Callable[[str], Awaitable[Any]]
    task: str
    read: Callable[[Any], Answer]
    so_far: Callable[[], Answer] = lambda: Answer(UNKNOWN)
    advice: str = ""


@dataclass(frozen=True)
class _Outcome:
    answer: Answer
    stats: Stats | None
    reason: str | None = None  # why the answer is unknown


def solve_all(
    jobs: Sequence[Job],
    options: RunOptions,
    *,
    model: GeneratorLike | None,
    limits: Limits,
    key: str,
    checked: bool,
    at_once: int | None = None,
) -> None:
    """Run each job within limits of its own and print its answer. Exit with status 1 if any is unknown.

    Args:
        model: The command's default, as `limits` is. The flags in `options` override both.
        key: The verdict's name with `--json`.
        checked: Whether the jobs' scaffolds check each step, so that an answer is proved.
        at_once: The most jobs side by side. None is the limit on requests in flight, as a search has one.
    """
    outcomes: list[_Outcome] = []

    def show(outcome: _Outcome) -> None:
        name = jobs[len(outcomes)].name
        outcomes.append(outcome)
        if options.json:
            say_json(**_as_fields(outcome, key, checked), problem=name)
        else:
            say(_as_line(outcome) if len(jobs) == 1 else f"{name}: {_as_line(outcome)}")
            for line in outcome.answer.lines:
                say(line)

    with open_session(options, model=model, limits=limits) as session:
        try:
            workers = min(len(jobs), at_once or len(jobs), session.runtime.limits.concurrency or len(jobs))
            anyio.run(_run_in_order, session, jobs, workers, "checked" if checked else "raw", show)
        except BaseExceptionGroup as group:
            raise group.exceptions[0] from None
    if not options.json and (stats := [outcome.stats for outcome in outcomes if outcome.stats]):
        warn(_summary(stats))
    if any(outcome.reason for outcome in outcomes):
        raise click.exceptions.Exit(1)


async def _run_in_order(
    session: Session, jobs: Sequence[Job], workers: int, mode: str, show: Callable[[_Outcome], None]
) -> None:
    finished: dict[int, _Outcome] = {}
    shown = 0

    async def work(queue: Iterator[tuple[int, Job]]) -> None:
        nonlocal shown
        for index, job in queue:
            finished[index] = await _attempt(session, job, row=f"{mode}-{index}")
            while shown in finished:
                show(finished.pop(shown))
                shown += 1

    queue = enumerate(jobs)
    async with anyio.create_task_group() as group:
        for _ in range(workers):
            group.start_soon(work, queue)


async def _attempt(session: Session, job: Job, row: str) -> _Outcome:
    try:
        result = await session.run(job.scaffold, job.task, row=row)
    except MissingExtra:
        raise  # it would be the same for every problem
    except ScaffoldError as error:
        return _unknown(job, error.stats, error_line(error))
    try:
        return _Outcome(job.read(result.value), result.stats)
    except ValueError as error:
        return _unknown(job, result.stats, f"Not an answer: {error}")


def _unknown(job: Job, stats: Stats | None, reason: str) -> _Outcome:
    return _Outcome(job.so_far(), stats, f"{reason.rstrip('.')}. {job.advice}" if job.advice else reason)


def _as_fields(outcome: _Outcome, key: str, checked: bool) -> dict[str, Any]:
    answer = outcome.answer
    reason = {"reason": outcome.reason} if outcome.reason else {}
    proved = checked and not outcome.reason
    return {key: answer.verdict, **answer.fields, "checked": proved, **reason, "stats": outcome.stats}


def _as_line(outcome: _Outcome) -> str:
    detail = f"({outcome.reason})" if outcome.reason else outcome.answer.detail
    return f"{outcome.answer.verdict} {detail}".rstrip()


def _summary(stats: list[Stats]) -> str:
    return (
        f"{sum(each.frames for each in stats):,} frames to depth {max(each.depth for each in stats):,}; "
        f"{sum(each.output_tokens for each in stats):,} tokens written, "
        f"at most {max(each.local_space for each in stats):,} in the window"
    )
