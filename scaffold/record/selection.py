"""Choosing runs from a journal by id."""

from __future__ import annotations

from collections.abc import Iterable

from ..files import InputError
from .journal import JournalReader, RunRecord

_LISTED = 5


def select_runs(reader: JournalReader, ids: Iterable[str] | None) -> list[RunRecord]:
    """The runs with these ids, or all of them for None. Ids that never became runs are passed over.

    Raises:
        InputError: That leaves no run.
    """
    runs = reader.runs()
    wanted = None if ids is None else set(ids)
    chosen = [run for run in runs if wanted is None or run.id in wanted]
    if not runs:
        raise InputError("holds no runs", path=reader.path)
    if not chosen:
        latest = ", ".join(run.id for run in runs[-_LISTED:])
        raise InputError(f"has no such run. Its latest are: {latest}", path=reader.path)
    return chosen
