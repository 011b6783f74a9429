"""Copying a journal into another, and deleting its old runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from zlib import crc32

from ...files import InputError
from ...redaction import Redactor
from .encryption import Secrets
from .store import Location, connect, open_store
from .store.protocol import (
    FrameRow,
    NoteRow,
    QuestionRow,
    RunRow,
    SpentRow,
    StateRow,
    StepRow,
    Store,
    Stored,
    in_use,
)

_AT_ONCE = 200  # runs deleted in one transaction, where that does not rebuild a file


def copy_journal(source: Location, target: Location) -> tuple[int, int]:
    """Copy each run whole, and give how many were copied and how many the target had from an earlier copy.

    Raises:
        InputError: The target has another run under one of the ids. Then nothing is copied.
        JournalError: A run is going on, or a journal cannot be used.
    """
    with closing(connect(source, snapshot=True)) as old, open_store(target) as new:
        runs, missing = old.runs(), []
        for run in runs:
            if run.alive:
                raise in_use(old, run.id)
            if (there := new.run(run.id)) is None:
                missing.append(run)
            elif there.started != run.started or there.visit < run.visit:
                raise InputError(
                    f"has another run {run.id}, or an older copy of it. Delete that one", path=new.name
                )
        for_target = partial(Secrets(old, Redactor()).encrypt_for, Secrets(new, Redactor()))
        for run in missing:
            # The ids of its questions are made from the number that it first had.
            copy = run._replace(first_number=run.first_number or run.number)
            new.create(copy, partial(_rows, old, run, for_target), own=False)
        return len(missing), len(runs) - len(missing)


def _rows(store: Store, run: RunRow, for_target: Callable[[str], str]) -> Iterator[Stored]:
    yield from store.rows(FrameRow, run)
    yield from store.rows(SpentRow, run)
    yield from store.rows(StateRow, run)
    yield from (row._replace(value=for_target(row.value)) for row in store.rows(NoteRow, run))
    yield from (
        row._replace(answer=row.answer and for_target(row.answer)) for row in store.rows(QuestionRow, run)
    )
    for step in store.rows(StepRow, run):
        if crc32(step.outcome.encode()) == step.checksum:  # a damaged one must not come to look sound
            outcome = for_target(step.outcome)
            step = step._replace(outcome=outcome, checksum=crc32(outcome.encode()))
        yield step


def prune(journal: Location, before: float, *, paused: bool = False) -> tuple[int, int]:
    """Delete the runs that started before a time. Gives how many, and how many are kept as going on or `paused`."""
    with open_store(journal, create=False) as store:
        old = [run for run in store.runs() if run.started < before]
        runs = [run for run in old if not _goes_on(run) and (paused or run.status != "paused")]
        step = _AT_ONCE if store.remote else max(len(runs), 1)
        for first in range(0, len(runs), step):
            store.delete(runs[first : first + step])
        return len(runs), len(old) - len(runs)


def _goes_on(run: RunRow) -> bool:
    """A served run also does while it waits for a server."""
    return run.alive or (run.client is not None and run.status in ("running", "interrupted"))
