"""Reading a journal, also while a run writes to it."""

from __future__ import annotations

import json
import os
import sqlite3
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self
from zlib import crc32

from ...redaction import Redactor
from ...runtime.errors import JournalError
from .delta import Piece, apply
from .schema import OF_RUN, SPENT_IN_FORMAT_1
from .seals import Seals
from .store import damaged, explained, format_of, is_alive


@dataclass(frozen=True, slots=True)
class RunRecord:
    """A run. One that was killed stays "running", but is not `alive`. Times here and below are seconds since 1970."""

    number: int
    id: str
    scaffold: str
    status: Literal["running", "done", "failed", "interrupted", "paused"]
    error: str | None
    started: float
    settled: int  # rows last touched before this visit were left behind by an edit
    alive: bool = False


@dataclass(frozen=True, slots=True)
class FrameRecord:
    """A frame. `arguments` and `outcome` (the result or the error) are shortened, and are for show."""

    key: bytes
    parent: bytes | None
    name: str
    arguments: str
    bound: int | None
    size: int
    status: Literal["open", "done", "failed", "cancelled", "paused"]
    outcome: str | None
    opened: float
    closed: float | None
    forced: str | None = None  # the limit that made it answer early


@dataclass(frozen=True, slots=True)
class StepRecord:
    """A request or a tool call; `docs/journal-format.md` lists the keys of its request and its outcome.

    Attributes:
        frame: The key of its frame.
        name: The model or the tool.
        base: The number of the step whose request `pieces` refers to, or None.
        pieces: The JSON text of the request, as a change of the base's.
        size: Tokens of the request with its reply.
        current: False for a step that an edit left behind. It may still be the base of others.
    """

    number: int
    frame: bytes
    kind: Literal["request", "tool"]
    name: str
    base: int | None
    pieces: list[Piece]
    outcome: dict[str, Any]
    size: int
    started: float
    ended: float
    current: bool


@dataclass(frozen=True, slots=True)
class QuestionRecord:
    """What a `pause` asked. `value` and `answer` are as JSON has them. A "withdrawn" one needs no answer now."""

    id: str
    frame: bytes
    path: tuple[str, ...]
    value: Any
    schema: dict[str, Any]
    status: Literal["open", "answered", "withdrawn"]
    answer: Any
    asked: float


class JournalReader:
    """One unchanging view of a journal. Use it in a `with` block.

    Raises:
        JournalError: The file is missing, damaged, too new, or not a journal.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._seals = Seals(self.path, Redactor(content=True))
        with explained(self.path):
            self.path.stat()
            # Not mode=ro: only a connection that may write removes the write-ahead files when it is the last.
            self._db = sqlite3.connect(
                f"{self.path.as_uri()}?mode=rw", uri=True, timeout=60, isolation_level=None
            )
            try:
                self._db.execute("PRAGMA query_only = ON")
                self._db.execute("BEGIN")
                self._format = format_of(self._db, self.path)
                if not self._format:
                    raise JournalError(f"{self.path} is empty, not a journal")
            except BaseException:
                self._db.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def runs(self) -> list[RunRecord]:
        """All runs, oldest first."""
        query = (
            "SELECT number, id, scaffold, status, error, started, settled, owner FROM runs ORDER BY number"
        )
        rows = list(self._rows(query))
        living = {owner for owner in {row[-1] for row in rows} if owner and is_alive(self.path, owner)}
        return [RunRecord(*row, alive=owner in living) for *row, owner in rows]  # type: ignore[misc]

    def spent(self, run: RunRecord) -> tuple[int, float]:
        """The requests sent and the US dollars spent in all of a run's visits, with those in flight at a kill."""
        rows = "SELECT * FROM spent WHERE run = :run AND budget = x'' AND NOT replayed"
        if self._format == 1:
            rows = f"{SPENT_IN_FORMAT_1} AND {OF_RUN}"
        ((requests, cost),) = self._rows(f"SELECT total(requests), total(cost) FROM ({rows})", run=run.number)
        return int(requests), cost

    def questions(self, run: RunRecord) -> list[QuestionRecord]:
        """A run's questions, oldest first."""
        query = """SELECT id, frame, path, value, schema, status, coalesce(answer, 'null'), asked
            FROM questions WHERE run = :run ORDER BY rowid"""
        found = []
        for id, frame, *texts, status, answer, asked in (
            self._rows(query, run=run.number) if self._format > 1 else ()
        ):
            try:
                path, value, schema, answer = map(json.loads, (*texts, self._seals.blank(answer)))
            except ValueError as error:
                raise damaged(self.path, f"question {id}: {error}") from None
            found.append(QuestionRecord(id, frame, tuple(path), value, schema, status, answer, asked))
        return found

    def frames(self, run: RunRecord) -> Iterator[FrameRecord]:
        """A run's frames in the order of their first opening. A memoized one may come before its parent."""
        # A memoized call that was cancelled and taken over has two rows.
        query = f"""SELECT key, parent, name, arguments, bound, size, status, outcome, opened, closed,
            {"NULL" if self._format == 1 else "forced"} FROM frames
            WHERE number IN (SELECT max(number) FROM frames WHERE {OF_RUN} AND visit >= :settled GROUP BY key)
            ORDER BY number"""
        return (FrameRecord(*row) for row in self._rows(query, run=run.number, settled=run.settled))

    def steps(self, run: RunRecord) -> Iterator[StepRecord]:
        """A run's steps in the order in which they ended."""
        query = f"""SELECT number & 0xFFFFFFFF, frame, kind, name, base & 0xFFFFFFFF, request, outcome, checksum,
            size, started, ended, visit FROM steps WHERE {OF_RUN} ORDER BY number"""
        for number, *head, request, outcome, checksum, size, started, ended, visit in self._rows(
            query, run=run.number
        ):
            try:
                if crc32(outcome.encode()) != checksum:
                    raise ValueError("wrong checksum")
                parsed = json.loads(request), json.loads(self._seals.blank(outcome))
            except (ValueError, AttributeError) as error:
                raise damaged(self.path, f"step {number}: {error}") from None
            frame, kind, name, base = head
            yield StepRecord(
                number, frame, kind, name, base, *parsed, size, started, ended, visit >= run.settled
            )

    def requests(self, run: RunRecord) -> Iterator[tuple[StepRecord, dict[str, Any]]]:
        """Each current step with its whole request. A text is kept only while later steps refer to it."""
        uses = Counter(
            base
            for (base,) in self._rows(
                f"SELECT base & 0xFFFFFFFF FROM steps WHERE {OF_RUN} AND base", run=run.number
            )
        )
        texts: dict[int, str] = {}
        for step in self.steps(run):
            try:
                text = apply("" if step.base is None else texts[step.base], step.pieces)
                request = json.loads(text)
            except (KeyError, TypeError, ValueError):
                raise damaged(self.path, f"the request of step {step.number} cannot be rebuilt") from None
            if step.base is not None:
                uses[step.base] -= 1
                if not uses[step.base]:
                    del texts[step.base], uses[step.base]
            if step.number in uses:
                texts[step.number] = text
            if step.current:
                yield step, request

    def _rows(self, query: str, **parameters: object) -> Iterator[Any]:
        with explained(self.path):
            yield from self._db.execute(query, parameters)
