"""A visit to a run: its first start, a resumption or a replay. This is the state that the journal's parts share."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ...redaction import Redactor
from ...runtime.calls.run import task_getter
from ...runtime.errors import JournalError
from .activity import Activity, Work
from .disk_map import DiskMap
from .keys import LANE, FrameState, Lane
from .schema import OF_RUN
from .seals import Seals
from .store import Row, Store

_PENDING = 512  # rows that may wait for the next commit
_NOTE = "REPLACE INTO notes VALUES (?, ?, ?)"
_REOPEN = "UPDATE runs SET status = 'running' WHERE number = ?"


@dataclass(frozen=True)
class Claim:
    """A run, as this visit found it.

    Attributes:
        limits: Those of this visit, as JSON.
        visit: The number of this visit, from 1.
        status: The run's status before it.
        since: The first visit whose spending counts against the budgets.
        old_visits: How many visits were written in format 1.
        same_call: For such a run: whether it is the call that began it.
    """

    run: int
    run_id: str
    limits: str
    visit: int = 1
    status: str = "running"
    since: int = 1
    old_visits: int = 0
    same_call: bool = True


class Visit:
    """Rows wait, and are committed together in order.

    A commit comes before the scaffold sees an answer, and before a tool starts. So
    whatever has had an effect rests only on rows that a kill cannot lose.

    Attributes:
        changed: Whether it has done work that the journal had no answer for.
        failure: Set once the journal has failed. Nothing more is spent then, since it could not be kept.
        earlier: By key, the numbers of the frames and steps of earlier visits.
        skipped: Ranges of rows inside replayed steps. They were not reached, but are still part of the run.
        top: The lane of the root, and of all memoized calls.
    """

    def __init__(self, store: Store, claim: Claim) -> None:
        self.store, self.claim = store, claim
        self.run, self.number = claim.run, claim.visit
        self.redact, self.redact_errors = Redactor(content=True), Redactor()
        self.seals = Seals(store.path, self.redact)
        self.activity = Activity()
        self.changed = False
        self.replayed = 0
        self.skipped: list[tuple[int, int]] = []
        self.failure: JournalError | None = None
        self.earlier, self._counts = DiskMap(), DiskMap()
        self.task = task_getter()
        self.top = Lane(b"", FrameState(b""), self._counts, None, Work("branch", None))
        self._last = claim.run << 32
        self._pending: dict[str, dict[Hashable, Row]] = {}
        self._waiting = 0

    def read_earlier_visits(self) -> None:
        for table in ("frames", "steps") if self.number > 1 else ():
            query = f"SELECT key, number FROM {table} WHERE {OF_RUN} ORDER BY number"
            self.earlier.put(self._counted(self.store.all(query, run=self.run)))

    def _counted(self, rows: Iterator[Row]) -> Iterator[tuple[bytes, int]]:
        for key, number in rows:
            self._last = max(self._last, number)
            yield key, number

    def next_number(self) -> int:
        self._last += 1
        return self._last

    def lane(self, text: str) -> Lane:
        """The current lane. A task that the user started gets its own, named after the first thing it does."""
        lane, task = LANE.get(), self.task()
        self.activity.changes += 1
        if lane.task is None:  # the root's
            lane.task = task
        elif lane.task is not task:
            work = self.activity.tasks[task] = Work("task", lane.work)
            lane = lane.below(lane.next_key(f"task\0{text}"), task, work)
            LANE.set(lane)
        return lane

    def begin_new_work(self) -> None:
        if not self.changed:
            self.changed = True
            self.put(_REOPEN, None, (self.run,))  # or after a kill, a finished run would still pass for one

    def keep_skipped(self) -> None:
        reached = 0
        for first, last in sorted(self.skipped):
            if last > reached:
                for table in ("frames", "steps"):
                    statement = f"UPDATE {table} SET visit = ? WHERE number BETWEEN ? AND ?"
                    self.put(statement, last, (self.number, max(first, reached), last))
                reached = last

    def note(self, key: bytes, value: str) -> None:
        self.put(_NOTE, key, (self.run, key, value))

    def noted(self, key: bytes) -> str | None:
        """What an earlier visit noted."""
        query = "SELECT value FROM notes WHERE run = ? AND key = ?"
        row = self.store.one(query, self.run, key) if self.number > 1 else None
        return row[0] if row else None

    def put(self, statement: str, key: Hashable, row: Row) -> None:
        """Have a row written with the next commit, in the place of any that waits under `key`."""
        rows = self._pending.get(statement)
        if rows is None:
            self._pending[statement] = {key: row}
        else:
            rows[key] = row
        self._waiting += 1

    def commit_only(self, statement: str) -> None:
        """Commit one statement's rows, and leave the others waiting."""
        self._write({statement: self._pending[statement]})
        self._waiting -= len(self._pending.pop(statement))

    def commit_if_many(self) -> None:
        if self._waiting > _PENDING and self.failure is None:
            with suppress(JournalError):  # the next step, or the end of the run, raises it
                self.commit()

    def commit(self) -> None:
        if self._pending:
            self._write(self._pending)
            self._pending.clear()
            self._waiting = 0

    def _write(self, batches: Mapping[str, Mapping[Any, Row]]) -> None:
        try:
            self.store.write(batches)
        except JournalError as error:
            self.failure = error
            raise

    def close(self) -> None:
        self._counts.close()
        self.earlier.close()
