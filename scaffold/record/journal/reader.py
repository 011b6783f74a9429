"""Reading a journal, also while a run writes to it."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self, TypeVar
from zlib import crc32

from ...files import InputError
from ...redaction import Redactor
from .delta import Piece, apply
from .encryption import Secrets
from .keys import CANCELLED
from .rewards import read_rewards
from .store import Location, connect
from .store.protocol import (
    FrameRow,
    NoteRow,
    Numbered,
    QuestionRow,
    RunRow,
    SpentRow,
    StepRow,
    Store,
    damaged,
)

T = TypeVar("T")

_LISTED = 5


@dataclass(frozen=True, slots=True)
class RunRecord:
    """A run. One that was killed stays "running", but is not `alive`. Times here and below are seconds since 1970."""

    number: int
    id: str
    scaffold: str
    status: Literal["running", "done", "failed", "interrupted", "paused", "cancelled"]
    error: str | None
    started: float
    settled: int  # rows last touched before this visit were left behind by an edit
    alive: bool = False
    parent: str | None = None  # the run that it is a fork of
    call: str = ""  # the same for the runs of one scaffold on the same arguments, which form a group

    @classmethod
    def of(cls, row: RunRow) -> RunRecord:
        return _record(cls, row)

    @property
    def state(self) -> str:
        """Its status, but "interrupted" for one that was killed."""
        return "interrupted" if self.status == "running" and not self.alive else self.status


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

    @property
    def id(self) -> str:
        """What `redo` and the page name it by. It stays the same for the life of the run."""
        return self.key[:6].hex()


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
        rejected: Whether the scaffold made no use of this reply. None if it was written before that was noted.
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
    rejected: bool | None = None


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
    deadline: float | None = None


class JournalReader:
    """One unchanging view of a journal. Use it in a `with` block.

    Raises:
        JournalError: The file is missing, damaged, too new, or not a journal.
    """

    def __init__(self, path: Location) -> None:
        self._store = connect(path, snapshot=True)
        self.name, self.path = self._store.name, Path(self._store.name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._store.close()

    def runs(self, ids: Iterable[str] | None = None) -> list[RunRecord]:
        """All runs, or those with these ids, oldest first."""
        rows = self._store.runs() if ids is None else filter(None, map(self._store.run, set(ids)))
        return [RunRecord.of(row) for row in sorted(rows, key=lambda row: row.number)]

    def select(self, ids: Iterable[str] | None) -> list[RunRecord]:
        """As `runs`, but raises `InputError` if there are none."""
        if runs := self.runs(ids):
            return runs
        latest = ", ".join(run.id for run in self.runs()[-_LISTED:])
        problem = f"has no such run. Its latest are: {latest}" if latest else "holds no runs"
        raise InputError(problem, path=self._store.name)

    def spent(self, run: RunRecord) -> tuple[int, float]:
        """The requests sent and the US dollars spent in all of a run's visits, with those in flight at a kill."""
        return read_spent(self._store, run)

    def cancelled(self, run: RunRecord) -> list[tuple[bytes, int, int, int, float]]:
        """Requests that were cancelled in flight leave no step. For their frames: requests, tokens in and out, cost."""
        return read_cancelled(self._store, run)

    def extent(self, run: RunRecord) -> int:
        """A number that grows with each new frame and step."""
        return self._store.last_number(run)

    def root(self, run: RunRecord) -> FrameRecord | None:
        rows = (row for row in self._store.rows(FrameRow, run) if row.parent is None and row.visit)
        return next((_record(FrameRecord, row) for row in rows), None)

    def questions(self, run: RunRecord) -> list[QuestionRecord]:
        """A run's questions, oldest first."""
        return read_questions(self._store, run)

    def frames(self, run: RunRecord) -> Iterator[FrameRecord]:
        """A run's frames in the order of their first opening. A memoized one may come before its parent."""
        # A memoized call that was cancelled and taken over has two rows.
        latest = {row.key: row for row in self._store.rows(FrameRow, run) if row.visit >= run.settled}
        return (_record(FrameRecord, row) for row in sorted(latest.values()))

    def rewards(self, run: RunRecord) -> dict[bytes, float]:
        """The reward of each frame that has its own, by its key. The root's is the run's score, if it has one."""
        return read_rewards(self._store, run)

    def steps(self, run: RunRecord) -> Iterator[StepRecord]:
        """A run's steps in the order in which they ended."""
        return _read_steps(self._store, run)

    def requests(self, run: RunRecord) -> Iterator[tuple[StepRecord, dict[str, Any]]]:
        """Each current step with its whole request."""
        return read_requests(self._store, run)


def _record(kind: type[T], row: object, **given: Any) -> T:
    names: tuple[str, ...] = kind.__slots__  # type: ignore[attr-defined]
    return kind(*[given[name] if name in given else getattr(row, name) for name in names])


def read_spent(store: Store, run: Numbered) -> tuple[int, float]:
    own = [row for row in store.rows(SpentRow, run) if not (row.budget or row.replayed)]
    return sum(row.requests for row in own), sum((row.cost for row in own), 0.0)


def read_cancelled(store: Store, run: Numbered) -> list[tuple[bytes, int, int, int, float]]:
    notes = (row for row in store.rows(NoteRow, run) if CANCELLED in row.key)
    found: list[Any] = [(bytes(row.frame or b""), *json.loads(row.value)) for row in notes]
    return found


def read_questions(store: Store, run: Numbered) -> list[QuestionRecord]:
    found = []
    for row in store.rows(QuestionRow, run):
        answer = Secrets(store, Redactor(content=True)).blank(row.answer) if row.answer else "null"
        try:
            path, value, schema, answer = map(json.loads, (row.path, row.value, row.schema, answer))
        except ValueError as error:
            raise damaged(store.name, f"question {row.id}: {error}") from None
        found.append(
            _record(QuestionRecord, row, path=tuple(path), value=value, schema=schema, answer=answer)
        )
    return found


def _read_steps(store: Store, run: RunRecord | RunRow) -> Iterator[StepRecord]:
    secrets = Secrets(store, Redactor(content=True))
    for row in store.rows(StepRow, run):
        try:
            if crc32(row.outcome.encode()) != row.checksum:
                raise ValueError("wrong checksum")
            pieces, outcome = json.loads(row.request), json.loads(secrets.blank(row.outcome))
        except (ValueError, AttributeError) as error:
            raise damaged(store.name, f"step {row.number}: {error}") from None
        current, rejected = row.visit >= run.settled, None if row.rejected is None else bool(row.rejected)
        yield _record(StepRecord, row, pieces=pieces, outcome=outcome, current=current, rejected=rejected)


def read_requests(store: Store, run: RunRecord | RunRow) -> Iterator[tuple[StepRecord, dict[str, Any]]]:
    """A text is kept only while later steps refer to it."""
    uses = Counter(row.base for row in store.rows(StepRow, run))
    texts: dict[int, str] = {}
    for step in _read_steps(store, run):
        try:
            text = apply("" if step.base is None else texts[step.base], step.pieces)
            request = json.loads(text)
        except (KeyError, TypeError, ValueError):
            raise damaged(store.name, f"the request of step {step.number} cannot be rebuilt") from None
        if step.base is not None:
            uses[step.base] -= 1
            if not uses[step.base]:
                del texts[step.base], uses[step.base]
        if step.number in uses:
            texts[step.number] = text
        if step.current:
            yield step, request
