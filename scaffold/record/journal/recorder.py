"""The hook that answers from the journal what it holds, and writes down what it does not."""

from __future__ import annotations

import json
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from time import time
from typing import Any, TypeVar
from zlib import crc32

from ...redaction import Redactor, describe
from ...runtime.errors import JournalError
from ...runtime.events import Event, FrameClosed
from ...runtime.frame import Frame
from ...runtime.hooks import Fork, Hook
from ...runtime.protocol import Reply, ToolCall, ToolResult
from ...runtime.requests import Query
from ..display import shorten, show, show_arguments
from . import codec
from .delta import difference
from .keys import LANE, Lane, Overflow, call_text
from .races import Decision, Race, pass_gates
from .store import Row, Store, damaged

Outcome = TypeVar("Outcome", Reply, ToolResult)

_PREVIEW = 400  # characters kept of a frame's arguments and result, which are only for show
_ROOT_PREVIEW = 20_000
_PENDING = 512  # rows that may wait for the next answer's transaction

_FRAME = """INSERT INTO frames VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (run, key) DO UPDATE SET
    (visit, parent, arguments, bound, size, status, outcome, closed) = (excluded.visit, excluded.parent,
    excluded.arguments, excluded.bound, excluded.size, excluded.status, excluded.outcome,
    CASE status WHEN 'done' THEN closed ELSE excluded.closed END) WHERE status != 'done' OR excluded.status != 'open'"""
_STEP = "REPLACE INTO steps VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
_REPLAYED = "UPDATE steps SET visit = ? WHERE number = ?"
_RACE = "REPLACE INTO races VALUES (?, ?, ?)"


class Recorder(Hook):
    """One visit to a run: its first start, a resumption or a replay.

    An answer is committed before the scaffold sees it. Rows that only describe the tree ride along with it.
    """

    def __init__(self, store: Store, run_id: str, run: int, visit: int) -> None:
        self.store, self.run_id, self.run, self.visit = store, run_id, run, visit
        self.redact = Redactor()
        self.overflow = Overflow()
        self.top = Lane(b"", b"", self.overflow)  # of the root, and of memoized calls wherever they are made
        self.asked = self.replayed = 0
        self.failure: JournalError | None = None
        self._open: dict[Frame, list[Any]] = {}
        self._frames: dict[bytes, Row] = {}
        self._replays: list[Row] = []
        self._races: list[Row] = []

    @contextmanager
    def frame(self, frame: Frame, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Iterator[None]:
        root, memoized = frame.depth == 1, frame.scaffold.memo
        outer = self.top if root else LANE.get()
        if root:
            text = ""
        elif memoized:
            values = frame.scaffold.arguments((*frame.receiver, *args), kwargs)
            text = call_text(frame.name, values[len(frame.receiver) :], {})
        else:
            text = call_text(frame.name, args, kwargs)
        key = (self.top if memoized else outer).next_key(text)
        arguments = self._preview(show_arguments(args, kwargs), frame)
        head = [self.run, key, self.visit, outer.frame or None, frame.name, arguments, frame.bound]
        self._open[frame] = self._frames[key] = [*head, frame.size, "open", None, time(), None]
        token = LANE.set(outer.below(key, key))
        try:
            yield
        except BaseException as error:
            if memoized and not isinstance(error, Exception):
                self.top.next_key(text, -1)  # whoever takes the call over goes on from its answers
            raise
        finally:
            LANE.reset(token)

    def event(self, event: Event) -> None:
        if type(event) is FrameClosed:
            if event.error is None:
                status, outcome = "done", self._preview(show(event.value), event.frame)
            elif isinstance(event.error, Exception):
                status, outcome = "failed", self._preview(describe(event.error, self.redact), event.frame)
            else:
                status, outcome = "cancelled", None
            row = self._open.pop(event.frame)
            row[-5:] = event.frame.size, status, outcome, row[-2], time()
            self._frames[row[1]] = row
            self._flush_if_many()

    async def request(self, query: Query, proceed: Callable[[], Awaitable[Reply]]) -> Reply:
        text = codec.request_text(query.request)
        return await self._step(
            "request", query.model.name, query.model.fingerprint, text, codec.read_reply, proceed, query
        )

    async def tool(
        self, frame: Frame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> ToolResult:
        text = codec.dumps({"arguments": call.arguments})
        return await self._step(
            "tool", call.name, call.name, text, lambda fields: ToolResult(**fields), proceed, None
        )

    def fork(self) -> Fork:
        lane = LANE.get()
        key = lane.next_key("")
        row = self.store.one("SELECT decision FROM races WHERE run = ? AND key = ?", self.run, key)

        def record(decision: Decision) -> None:
            self._races.append((self.run, key, codec.dumps(vars(decision))))

        return Race(lane, key, Decision(**json.loads(row[0])) if row else None, record, lambda: self.replayed)

    async def _step(
        self,
        kind: str,
        name: str,
        identity: str,
        text: str,
        read: Callable[[dict[str, Any]], Outcome],
        proceed: Callable[[], Awaitable[Outcome]],
        query: Query | None,
    ) -> Outcome:
        if self.failure is not None:  # spend nothing that cannot be kept
            raise self.failure
        lane = LANE.get()
        key = lane.next_key(f"{kind}\0{identity}\0{text}")
        text = self.redact(text)
        if (fields := self._recall(key)) is not None:
            if "error" not in fields:
                return read(fields)
            if (recorded := codec.read_error(fields)) is not None:
                raise recorded
        if lane.gate is not None:
            await pass_gates(lane)

        head, started = (self.run, key, self.visit, lane.frame, kind, name), time()
        try:
            outcome = await proceed()
        except Exception as error:
            failure = codec.error_text(error, query.usage if query else None, self.redact)
            self._write(lane, head, text, True, failure, query.size if query else 0, started)
            raise
        usage = query.usage if query else None
        size = query.size + (usage.output_tokens if usage else 0) if query else 0
        number = self._write(lane, head, text, False, codec.outcome_text(outcome, usage), size, started)
        if query is not None:
            lane.base = self.top.base = number, text
        return outcome

    def _recall(self, key: bytes) -> dict[str, Any] | None:
        query = "SELECT number, outcome, checksum FROM steps WHERE run = ? AND key = ?"
        if (row := self.store.one(query, self.run, key)) is None:
            return None
        number, outcome, checksum = row
        if not isinstance(outcome, str) or crc32(outcome.encode()) != checksum:
            self.failure = damaged(self.store.path, f"step {number} fails its checksum")
            raise self.failure
        self.replayed += 1
        self._replays.append((self.visit, number))
        self._flush_if_many()
        fields: dict[str, Any] = json.loads(self.redact.restore(outcome))
        return fields

    def _write(
        self, lane: Lane, head: Row, text: str, failed: bool, outcome: str, size: int, started: float
    ) -> int:
        base, old = lane.base or self.top.base or (None, "")
        pieces = difference(old, text)
        if len(pieces) == 1 and isinstance(pieces[0], str):
            base = None
        outcome = self.redact.hide(outcome)
        self.asked += 1
        row = (
            *head,
            base,
            codec.dumps(pieces),
            failed,
            outcome,
            crc32(outcome.encode()),
            size,
            started,
            time(),
        )
        return self.flush((_STEP, row))

    def _preview(self, text: str, frame: Frame) -> str:
        length = _ROOT_PREVIEW if frame.depth == 1 else _PREVIEW
        text = shorten(self.redact(text[: 2 * length]), length)
        return (
            text if text.isascii() else text.encode("utf-8", "replace").decode()
        )  # SQLite refuses surrogates

    def _flush_if_many(self) -> None:
        if self.failure is None and len(self._frames) + len(self._replays) + len(self._races) > _PENDING:
            with suppress(JournalError):  # the next request, or the end of the run, raises it
                self.flush()

    def flush(self, last: tuple[str, Row] | None = None) -> int:
        try:
            number = self.store.write(
                {_FRAME: self._frames.values(), _REPLAYED: self._replays, _RACE: self._races}, last
            )
        except JournalError as error:
            self.failure = error
            raise
        self._frames.clear()
        self._replays.clear()
        self._races.clear()
        return number
