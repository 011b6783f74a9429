"""Which run a call belongs to."""

from __future__ import annotations

import sqlite3
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from ...files import InputError
from ...redaction import Redactor
from ...runtime.hooks import logger
from ...runtime.identity import Exact, Settled
from .answers import agrees
from .format_1 import old_ids
from .keys import digest
from .naming import Call, id_of
from .seals import Seals
from .store import Store

FRESH: set[tuple[Path, str]] = set()  # ids that must not lead to a run of format 1, because they were retired

_told: set[tuple[object, ...]] = set()


class Wanted:
    """A call that looks for its run.

    Attributes:
        key: The same for all the calls that may be the same as this one.
        state: The same only for those that surely are; empty if that cannot be told.
    """

    def __init__(self, call: Call, generators: str, run_id: str | None) -> None:
        self.call, self.run_id = call, run_id
        self.key = digest(b"", call.seen_by(Settled()) + generators).hex()
        # Each row of a job pays for the reading, and has an id anyway.
        self._reach = 20_000 if run_id is None else 1000
        self.state = self.state_now()

    def state_now(self) -> str:
        self.view = Exact(self._reach)
        state = self.call.seen_by(self.view)
        return "" if self.view.unknown else state

    @cached_property
    def old_ids(self) -> list[str]:
        return old_ids(self.call)

    @cached_property
    def id(self) -> str:
        return id_of(self.call)


def choose(store: Store, db: sqlite3.Connection, wanted: Wanted, answers: Mapping[str, object]) -> Any:
    """The row of the run to go on with; None for a new one.

    Raises:
        InputError: The answers are for no run of this call.
    """
    if wanted.run_id is not None:
        return by_id(db, wanted.run_id, None if (store.path, wanted.run_id) in FRESH else wanted.call)
    if answers:
        query = "SELECT * FROM runs WHERE number = (SELECT run FROM questions WHERE id = ?)"
        row = _one(db, query, str(next(iter(answers))))
        if row is not None and not _surely(row, wanted):
            raise InputError(
                f"The answers are for the run {row['id']}, which may be another call's. Give its run_id"
            )
        return row

    keys = [wanted.key, *wanted.old_ids]
    query = f"SELECT * FROM runs WHERE call IN ({', '.join('?' * len(keys))}) AND status != 'done' ORDER BY number DESC"
    rows = [row for row in _all(db, query, *keys) if not store.is_alive(row["owner"])]
    found = next((row for row in rows if _surely(row, wanted)), None)
    if found is None:
        _explain(store, wanted, rows[0]["id"] if rows else None)
    return found


def by_id(db: sqlite3.Connection, run_id: str, call: Call | None = None) -> Any:
    """With `call`, an id that was made with `call_id` also finds the run that format 1 made for that call."""
    row = _one(db, "SELECT * FROM runs WHERE id = ?", run_id)
    if row is not None or call is None or not has_old_runs(db) or (new := id_of(call)) not in run_id:
        return row
    query = "SELECT * FROM runs WHERE id = ? AND old_visits"
    return next(filter(None, (_one(db, query, run_id.replace(new, old)) for old in old_ids(call))), None)


def has_old_runs(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT old_visits FROM runs ORDER BY number LIMIT 1").fetchone() not in (None, (0,))


def open_answers(
    store: Store, db: sqlite3.Connection, run: Any, wanted: Wanted, answers: Mapping[str, object]
) -> dict[str, object]:
    """Those that the run still needs. Giving the same answer twice is harmless, as after a crash.

    Raises:
        InputError: One is to a question that the run does not have open.
    """
    number, needed = run and run["number"], {}
    for id, answer in answers.items():
        row = _one(db, "SELECT * FROM questions WHERE id = ?", str(id))
        if row is not None and row["run"] != number and f"{wanted.id}-" in (wanted.run_id or ""):
            continue  # for another row of the same job
        if row is None or row["run"] != number or row["status"] == "withdrawn":
            query = "SELECT id FROM questions WHERE run = ? AND status = 'open' LIMIT 20"
            ids = [each for (each,) in db.execute(query, (number,))]
            hint = f". The run's open questions are: {', '.join(ids)}" if ids else ""
            raise InputError(f"There is no open question {id!r} in this run{hint}")
        if row["status"] == "open":
            needed[id] = answer
        elif not agrees(answer, Seals(store.path, Redactor()).unseal(row["answer"]), row["schema"]):
            raise InputError(f"The question {id} already has another answer")
    return needed


def _surely(row: Any, wanted: Wanted) -> bool:
    if row["call"] != wanted.key:  # format 1 did not see what a function or an object holds
        return row["call"] in wanted.old_ids and not wanted.view.binds
    return wanted.state in row["states"].split()


def _explain(store: Store, wanted: Wanted, passed_over: str | None) -> None:
    name = wanted.call.name
    if wanted.view.unknown:
        kind = type(wanted.view.unknown[0]).__name__
        reason = f"it holds a {kind}, which has no `fingerprint` and cannot be compared"
    else:
        reason = "what its functions or objects hold may differ"
    if passed_over is not None:
        logger.warning(
            "A new run of %s starts, although the unfinished run %s may be the same call: %s. "
            "That one resumes only by its run_id",
            *(name, passed_over, reason),
        )
    elif wanted.view.unknown and (store.path, name) not in _told:
        _told.add((store.path, name))
        logger.warning("A run of %s resumes only by its run_id: %s", name, reason)


def _all(db: sqlite3.Connection, query: str, *parameters: object) -> list[sqlite3.Row]:
    cursor = db.cursor()
    cursor.row_factory = sqlite3.Row
    return cursor.execute(query, parameters).fetchall()


def _one(db: sqlite3.Connection, query: str, *parameters: object) -> sqlite3.Row | None:
    return next(iter(_all(db, query, *parameters)), None)
