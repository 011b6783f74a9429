"""The operations of a `Store`, in the SQL that SQLite and PostgreSQL share.

Each database adds its tables, a function `alive(owner)`, and a way to run statements. In the tables, the
bits of a frame's or a step's number above the lowest 32 are its run's number.
"""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

from ....runtime.errors import JournalError, RunCancelled, ScaffoldError
from .protocol import (
    Batch,
    Change,
    FrameRow,
    NoteRow,
    Numbered,
    QuestionRow,
    R,
    Refund,
    Reuse,
    RunRow,
    SpentRow,
    StateRow,
    StepChange,
    StepRow,
    Store,
    Stored,
    in_use,
    taken_over,
)

T = TypeVar("T")

_WATCH = 0.25  # seconds between looks at the runs that are going on here
_PAGE = 1000  # rows read or written at a time
TABLES: dict[type, str] = {
    FrameRow: "frames",
    StepRow: "steps",
    NoteRow: "notes",
    SpentRow: "spent",
    QuestionRow: "questions",
    StateRow: "states",
}
_TO_SERVE = "client IS NOT NULL AND status IN ('running', 'interrupted')"
INDEXES = (
    "CREATE INDEX states_of_run ON states (run)",
    "CREATE INDEX old_runs ON runs (old_visits) WHERE old_visits > 0",
    "CREATE INDEX runs_of_client ON runs (client, number) WHERE client IS NOT NULL",
    f"CREATE INDEX to_serve ON runs (status) WHERE {_TO_SERVE}",
    "CREATE INDEX deadlines ON questions (deadline) WHERE status = 'open'",
)
_FIRST = "(CAST(:run AS BIGINT) << 32)"
_OF_RUN = f"number BETWEEN {_FIRST} AND {_FIRST} + 4294967295"
_RUNS = f"SELECT {', '.join(RunRow._fields[:-1])}, alive(owner) FROM runs"


def _insert(kind: Any, conflict: str, *updated: str) -> str:
    fields = kind._fields if "number" in kind._fields else ("run", *kind._fields)
    values = (f"{_FIRST} + :{name}" if name in ("number", "base") else f":{name}" for name in fields)
    changes = ", ".join(f"{name} = excluded.{name}" for name in updated)
    return f"""INSERT INTO {TABLES[kind]} ({", ".join(fields)}) VALUES ({", ".join(values)})
        ON CONFLICT ({conflict}) DO {f"UPDATE SET {changes}" if updated else "NOTHING"}"""


# Each may be repeated, as it is when a connection was lost before the answer came.
WRITES: dict[type, list[str]] = {
    # A replay must not make a finished frame look open, or change its times.
    FrameRow: [
        _insert(FrameRow, "number", "visit", "parent", "arguments", "bound", "size", "status", "outcome")
        + """, forced = excluded.forced,
        closed = CASE frames.status WHEN 'done' THEN frames.closed ELSE excluded.closed END
        WHERE frames.status != 'done' OR excluded.status != 'open'"""
    ],
    StepRow: [_insert(StepRow, "number")],
    NoteRow: [_insert(NoteRow, "run, key", "value")],
    SpentRow: [_insert(SpentRow, "run, budget, visit, replayed", *SpentRow._fields[3:])],
    QuestionRow: [
        _insert(QuestionRow, "id", "deadline", "status", "answer") + " WHERE questions.answer IS NULL"
    ],
    StateRow: [_insert(StateRow, "state, run")],
    RunRow: [
        """UPDATE runs SET status = CASE status WHEN 'cancelled' THEN status ELSE :status END,
        (states, error, settled, since, files, crashes, owner) =
        (:states, :error, :settled, :since, :files, :crashes, :owner) WHERE number = :run""",
        "DELETE FROM states WHERE run = :run AND :status = 'done'",
    ],
    StepChange: [
        f"""UPDATE steps SET visit = coalesce(:visit, visit), key = coalesce(:key, key),
        failed = coalesce(:failed, failed), rejected = coalesce(:rejected, rejected)
        WHERE number = {_FIRST} + :number"""
    ],
    Reuse: [
        f"UPDATE {table} SET visit = :visit WHERE number BETWEEN {_FIRST} + :first AND {_FIRST} + :last"
        for table in ("frames", "steps")
    ],
    Refund: ["DELETE FROM spent WHERE run = :run AND visit = :visit"],
}


class SqlStore(Store):
    def __init__(self) -> None:
        self._watched: dict[tuple[int, int], tuple[RunRow, Callable[[ScaffoldError], None]]] = {}
        self._closed, self._started = threading.Event(), threading.Lock()

    @abstractmethod
    def _execute(self, statement: str, **values: object) -> list[Any]:
        """Run one statement, and give its rows."""

    @abstractmethod
    def _atomically(self, work: Callable[[], T]) -> T:
        """Call `work` in one transaction. It may be called again, also after it has been committed."""

    @abstractmethod
    def _write(self, run: RunRow, batch: Batch) -> None:
        """As `append`, inside `_atomically`."""

    @abstractmethod
    def _new_owner(self) -> str: ...

    def _runs(self, condition: str, **values: object) -> list[RunRow]:
        rows = self._execute(f"{_RUNS} {condition}", **values)
        return [RunRow._make((*row, bool(alive))) for *row, alive in rows]

    def _run(self, condition: str, **values: object) -> RunRow | None:
        return next(iter(self._runs(f"WHERE {condition} ORDER BY number DESC LIMIT 1", **values)), None)

    def runs(self) -> list[RunRow]:
        return self._runs("ORDER BY number")

    def latest(self, client: str | None, limit: int, before: int | None = None) -> list[RunRow]:
        own = "" if client is None else "client = :client AND"
        query = f"WHERE {own} number < :before ORDER BY number DESC LIMIT :limit"
        return self._runs(query, client=client, before=before or 1 << 62, limit=limit)

    def due(self, scaffolds: Sequence[str], now: float, limit: int) -> list[RunRow]:
        names = {f"name{n}": name for n, name in enumerate(scaffolds)}
        query = f"""WHERE number IN (SELECT number FROM runs WHERE {_TO_SERVE}
            UNION SELECT run FROM questions WHERE status = 'open' AND deadline <= :now)
            AND client || '' IS NOT NULL AND status IN ('running', 'interrupted', 'paused')
            AND scaffold IN (:{", :".join(names)}) AND NOT alive(owner) ORDER BY number LIMIT :limit"""
        return self._runs(query, now=now, limit=limit, **names)

    def last_number(self, run: Numbered) -> int:
        last = (
            f"(SELECT max(number) - {_FIRST} FROM {table} WHERE {_OF_RUN})" for table in ("frames", "steps")
        )
        return max(number or 0 for number in self._execute(f"SELECT {', '.join(last)}", run=run.number)[0])

    def run(self, run_id: str) -> RunRow | None:
        return self._run("id = :id", id=run_id)

    def resumable(self, call: str, state: str | None = None) -> RunRow | None:
        free = "status != 'done' AND status != 'cancelled' AND NOT alive(owner)"
        if state is None:
            return self._run(f"call = :call AND {free}", call=call)
        # `|| ''` keeps the planner off the index of calls, under which all of a service's runs may stand.
        found = "number IN (SELECT run FROM states WHERE state = :state) AND call || '' = :call"
        return self._run(f"{found} AND {free}", call=call, state=state)

    def asker(self, question_id: str) -> RunRow | None:
        return self._run("number = (SELECT run FROM questions WHERE id = :id)", id=question_id)

    def has_old_runs(self) -> bool:
        return bool(self._execute("SELECT 1 FROM runs WHERE old_visits > 0 LIMIT 1"))

    def last_place(self) -> int | None:
        stem = "rtrim(id, '0123456789')"
        query = f"""SELECT max(CAST(substr(id, length({stem}) + 1) AS NUMERIC)) FROM runs
            WHERE {stem} != id AND substr({stem}, length({stem})) = '-'"""
        ((last,),) = self._execute(query)
        return None if last is None else int(last)

    def rows(self, kind: type[R], run: Numbered, after: int = 0) -> Iterator[R]:
        make: Any = kind._make
        columns = (f"{name} - {_FIRST}" if name in ("number", "base") else name for name in kind._fields)
        select = f"SELECT {', '.join(columns)} FROM {TABLES[kind]}"
        if "number" not in kind._fields:
            order = "ORDER BY asked" if kind is QuestionRow else ""
            yield from map(make, self._execute(f"{select} WHERE run = :run {order}", run=run.number))
            return
        query = f"""{select} WHERE number > {_FIRST} + :after AND number <= {_FIRST} + 4294967295
            ORDER BY number LIMIT :size"""
        size = 1  # for those who want only the root
        while page := self._execute(query, run=run.number, after=after, size=size):
            yield from map(make, page)
            if len(page) < size:
                return
            after, size = page[-1][0], _PAGE

    def note(self, run: Numbered, key: bytes) -> str | None:
        rows = self._execute(
            "SELECT value FROM notes WHERE run = :run AND key = :key", run=run.number, key=key
        )
        return rows[0][0] if rows else None

    def create(self, run: RunRow, rows: Callable[[], Iterable[Stored]], *, own: bool = True) -> RunRow | None:
        run = run._replace(owner=self._new_owner() if own else None, alive=own)
        fields = RunRow._fields[:-2]
        insert = f"""INSERT INTO runs ({", ".join(fields)}) VALUES (:{", :".join(fields)})
            ON CONFLICT (id) DO NOTHING RETURNING number"""

        def work() -> RunRow | None:
            if not (added := self._execute(insert, **run._asdict())):
                return self._already_own(run)
            made, pending = run._replace(number=added[0][0]), iter(rows())
            while page := list(islice(pending, _PAGE)):
                batch: dict[type, dict[Hashable, Change]] = defaultdict(dict)
                for index, row in enumerate(page):
                    batch[type(row)][index] = row
                self._write(made, batch)
            return made

        return self._atomically(work)

    def claim(self, seen: RunRow, run: RunRow) -> RunRow | None:
        run = run._replace(owner=self._new_owner(), alive=True)
        update = """UPDATE runs SET (owner, visit, status, limits, since, call, states, crashes) =
            (:owner, :visit, :status, :limits, :since, :call, :states, :crashes)
            WHERE number = :number AND id = :id AND visit = :visit - 1 AND status = :before AND NOT alive(owner)
            RETURNING 1"""

        def work() -> RunRow | None:
            if not self._execute(update, **run._asdict(), before=seen.status):
                return self._already_own(run)
            self._write(run, {StateRow: {state: StateRow(state) for state in run.states.split()}})
            if seen.status == "failed":
                retry = f"UPDATE steps SET key = :none WHERE {_OF_RUN} AND failed = 1"
                self._execute(retry, none=b"", run=run.number)
            return run

        return self._atomically(work)

    def _already_own(self, run: RunRow) -> RunRow | None:
        """Across a network, an earlier try may have been committed without our hearing of it."""
        return self._run("id = :id AND owner = :owner", id=run.id, owner=run.owner) if self.remote else None

    def watch(self, run: RunRow, stop: Callable[[ScaffoldError], None]) -> None:
        self._watched[run.number, run.visit] = run, stop
        if self._started.acquire(blocking=False):
            threading.Thread(target=self._keep_watch, name="scaffold journal", daemon=True).start()

    def release(self, run: RunRow) -> None:
        self._watched.pop((run.number, run.visit), None)

    def _keep_watch(self) -> None:
        while not self._closed.wait(_WATCH):
            with suppress(JournalError):  # the runs will meet it themselves
                self._look()

    def _look(self) -> None:
        if watched := self._watched.copy():
            numbers = ", ".join(str(number) for number, _ in watched)
            rows = self._execute(f"SELECT number, visit, status FROM runs WHERE number IN ({numbers})")
            statuses = {(number, visit): status for number, visit, status in rows}
            for key, (run, stop) in watched.items():
                if key not in statuses:
                    stop(taken_over(self, run.id))
                elif statuses[key] == "cancelled":
                    stop(RunCancelled(run.id))

    def cancel(self, run: RunRow) -> bool:
        def work() -> bool:
            update = (
                "UPDATE runs SET status = 'cancelled' WHERE number = :run AND status != 'done' RETURNING 1"
            )
            found = self._execute(update, run=run.number)
            withdraw = "UPDATE questions SET status = 'withdrawn' WHERE run = :run AND status = 'open'"
            self._execute(withdraw, run=run.number)
            return bool(found)

        cancelled = self._atomically(work)
        self._look()
        return cancelled

    def retire(self, run: RunRow) -> bool:
        id = f"{run.id}~{run.number}"
        while self.run(id):  # a copy from another journal may have it
            id += f"~{run.number}"
        update = "UPDATE runs SET id = :id, call = '' WHERE number = :number AND NOT alive(owner) RETURNING 1"
        return bool(self._execute(update, id=id, number=run.number))

    def delete(self, runs: Sequence[RunRow]) -> bool:
        def work() -> None:
            for run in runs:
                self._execute("DELETE FROM runs WHERE number = :run AND NOT alive(owner)", run=run.number)
                if self._run("number = :run", run=run.number):
                    raise in_use(self, run.id)
                for table in TABLES.values():
                    own = _OF_RUN if table in ("frames", "steps") else "run = :run"
                    self._execute(f"DELETE FROM {table} WHERE {own}", run=run.number)

        self._atomically(work)
        return False
