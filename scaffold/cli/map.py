"""`scaffold map`."""

from __future__ import annotations

import functools
import json
from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from ..record.display import error_line, json_text, question_fields
from ..runtime.errors import Paused, ScaffoldError
from ..runtime.hooks import Listener
from ..runtime.stats import Result
from .options import RunOptions, journal_name, run_options
from .output import question_line, say_json, say_result, warn
from .session import Session, open_session

if TYPE_CHECKING:
    from ..batch import Placement, Plan, Row


def job_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add a job's flags to a command, which gets them as its arguments `placement` and `budget`."""

    @click.option("--roots", type=int, metavar="N", help="Runs at once in each process.  [default: 16]")
    @click.option("--workers", type=int, metavar="N", help="Start this many processes.")
    @click.option("--cluster", metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
    @click.option("--job-cost", type=float, metavar="N", help="Limit the whole job's US dollars.")
    @click.option("--job-requests", type=int, metavar="N", help="Limit the whole job's requests.")
    @click.option(
        "--job-output-tokens", type=int, metavar="N", help="Limit the whole job's generated tokens."
    )
    @functools.wraps(command)
    def with_job(roots: int | None, workers: int | None, cluster: str | None, **given: Any) -> None:
        from ..batch import Placement

        budget = {name: given.pop(f"job_{name}") for name in ("cost", "requests", "output_tokens")}
        command(placement=Placement(roots, workers, cluster), budget=budget, **given)

    return with_job


@click.command()
@click.argument("target", metavar="FILE.py:NAME")
@click.argument("inputs", metavar="INPUTS")
@job_options
@run_options
def map(
    target: str, inputs: str, placement: Placement, budget: dict[str, float], options: RunOptions
) -> None:
    """Run a scaffold on each record of a file.

    INPUTS is JSON, JSON Lines, CSV or a spreadsheet.

    Columns, and the keys of an object that has only parameters, give keyword arguments. Any other value is the
    one argument. Results keep the order of the inputs, and a failure is a row of its own. Limits that do not
    start with --job hold for each record's run. With --journal, the same command resumes.
    """
    from ..batch import Job
    from ..targets import load_scaffold

    function = load_scaffold(target)
    count, failed, paused, first = 0, 0, 0, ""
    with open_session(options) as session:
        plan = plan_for(session, function, placement.is_here)
        plan = plan if placement.is_here else replace(plan, present=_plain)
        for row in noted(Job(plan, inputs, placement, budget), session, placement.is_here):
            count += 1
            _print(row, options.json)
            if isinstance(row.error, Paused) and options.journal:
                paused += 1
                for question in row.error.questions:
                    warn(question_line(question))
            elif row.error is not None:
                failed += 1
                first = first or _reason(row.error, row.line)
    if failed:
        raise ScaffoldError(f"{failed:,} of {count:,} inputs failed. The first: {first}")
    if paused:
        warn(f"{paused:,} of {count:,} inputs paused. To go on, give the same command with --answer ID=VALUE")
        raise click.exceptions.Exit(3)


def plan_for(session: Session, function: Callable[..., Awaitable[Any]], is_here: bool) -> Plan[Any]:
    from ..batch import Plan

    runtime, options = session.runtime, session.options
    if not is_here:
        return Plan(runtime.options(tracer_provider=None), function, options.fresh, otlp=options.otlp)
    hooks = [Listener(session.progress.read, wants_text=True)] if session.progress else []
    return Plan(runtime.options(hooks=hooks), function, options.fresh)


def _plain(row: Row[Any]) -> Row[Any]:
    """The row as it will print. A handle in a value could not be pickled, nor an error's traceback."""
    if isinstance(row.error, Paused):
        questions = (replace(each, value=json.loads(json_text(each.value))) for each in row.error.questions)
        return replace(row, error=Paused(row.error.run_id, tuple(questions)))
    if row.error is not None:
        return replace(row, error=ScaffoldError(error_line(row.error)))
    try:
        return row if isinstance(row.value, str) else replace(row, value=json.loads(json_text(row.value)))
    except (RecursionError, ValueError):
        return replace(row, value=json_text(row.value))


def _print(row: Row[Any], as_json: bool) -> None:
    if row.error is not None:
        details: dict[str, Any] = {"stats": row.stats, "run_id": row.run_id} if as_json else {}
        if isinstance(row.error, Paused):
            details["questions"] = [question_fields(question) for question in row.error.questions]
        say_json(error=error_line(row.error), **details)
    else:
        assert row.stats is not None and row.run_id is not None
        say_result(Result(row.value, row.stats, row.run_id), as_json)


def noted(rows: Iterable[Row[Any]], session: Session, is_here: bool) -> Iterator[Row[Any]]:
    """The rows, once the page and the progress know of each."""
    told = False
    for row in rows:
        if not told and row.stats is not None and row.stats.replayed:
            told = True
            warn(f"Replaying answers from {journal_name(session.options.journal)}. --fresh starts anew")
        if session.options.html and row.run_id:
            session.run_ids.append(row.run_id)
        if (
            not is_here and (progress := session.progress) and (stats := row.stats)
        ):  # events stay on the workers
            progress.frames += stats.frames
            progress.depth = max(progress.depth, stats.depth)
            progress.requests += stats.requests
            progress.cost += stats.cost
        yield row


def _reason(error: Exception, line: int | None) -> str:
    reason = error_line(error)
    return reason if f"line {line}: " in reason else f"line {line}: {reason}"
