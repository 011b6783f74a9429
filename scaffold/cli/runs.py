"""`scaffold runs`."""

from __future__ import annotations

from typing import Any

import anyio
import click

from ..record.display import question_fields
from ..record.journal import JournalReader, RunRecord
from ..record.journal.runs import cancel_run, delete_runs
from .output import local_time, one_line, question_line, say, say_json, warn
from .view import journal_as_input

_HEADINGS = "ID", "SCAFFOLD", "STATUS", "STARTED", "REQUESTS", "COST"


@click.command()
@click.argument("journal")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each run.")
@click.option(
    "--delete", "to_delete", multiple=True, metavar="ID", help="Remove this run and its text. Repeatable."
)
@click.option(
    "--cancel", "to_cancel", multiple=True, metavar="ID", help="Stop this run, wherever it is. Repeatable."
)
def runs(journal: str, as_json: bool, to_delete: tuple[str, ...], to_cancel: tuple[str, ...]) -> None:
    """List a journal's runs and their open questions.

    Requests and cost are those of the whole run, across crashes and resumes.
    """
    with journal_as_input():
        with JournalReader(journal) as reader:  # also refuses a missing file, which deleting would create
            named = to_delete + to_cancel
            records = reader.runs(named or None)
            rows = [] if named else [_row(reader, run) for run in records]
        if unknown := set(named) - {run.id for run in records}:
            flag = "--delete" if min(unknown) in to_delete else "--cancel"
            raise click.BadParameter(f"{reader.name} has no run {min(unknown)}", param_hint=flag)
        for run_id in dict.fromkeys(to_cancel):
            warn(
                f"Cancelled {run_id}"
                if anyio.run(cancel_run, journal, run_id)
                else f"{run_id} has finished already"
            )
        if ids := list(dict.fromkeys(to_delete)):
            kept = (
                ""
                if delete_runs(journal, ids)
                else ". The text stays until the journal's readers have closed it"
            )
            warn(f"Deleted {', '.join(ids)}{kept}")
    if as_json:
        for row in rows:
            say_json(**row | {"questions": [question_fields(question) for question in row["questions"]]})
    elif rows:
        _say_table(rows)
    elif not named:
        warn(f"{reader.name} holds no runs")


def _row(reader: JournalReader, run: RunRecord) -> dict[str, Any]:
    requests, cost = reader.spent(run)
    return {
        "id": run.id,
        "scaffold": run.scaffold,
        "status": run.state,
        "started": run.started,
        "requests": requests,
        "cost": round(cost, 10),
        "questions": [question for question in reader.questions(run) if question.status == "open"],
    }


def _say_table(rows: list[dict[str, Any]]) -> None:
    table: list[tuple[str, ...]] = [_HEADINGS]
    for row in rows:
        started = local_time(row["started"])
        table.append(
            (
                one_line(row["id"]),
                one_line(row["scaffold"]),
                row["status"],
                started,
                f"{row['requests']:,}",
                f"${row['cost']:.4f}",
            )
        )
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for cells, row in zip(table, [{}, *rows], strict=True):
        say(
            "  ".join(
                f"{cell:{side}{width}}" for cell, side, width in zip(cells, "<<<<>>", widths, strict=True)
            )
        )
        for question in row.get("questions", ()):
            say(f"  {question_line(question)}")
