"""The hook that answers from the journal what it holds, and writes down what it does not."""

from __future__ import annotations

import json
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from time import time
from typing import Any, TypeVar
from zlib import crc32

from ...redaction import Redactor, describe
from ...runtime.calls.live import live
from ...runtime.calls.run import task_getter
from ...runtime.errors import JournalError, ProtocolError
from ...runtime.events import Event, FrameClosed
from ...runtime.frame import Frame
from ...runtime.hooks import Fork, Hook
from ...runtime.protocol import Reply, ToolCall, ToolResult
from ...runtime.query import Query
from ...runtime.values import Identity
from ..display import shorten, show, show_arguments
from . import codec
from .delta import difference
from .disk_map import DiskMap
from .keys import LANE, Lane, call_text, receiver_text
from .races import Decision, Race, pass_gates
from .store import OF_RUN, Row, Store, damaged

Outcome = TypeVar("Outcome", Reply, ToolResult)

_PREVIEW = 400  # characters kept of a frame's arguments and result, which are only for show
_ROOT_PREVIEW = 20_000
_PENDING = 512  # rows that may wait for the next answer's transaction

# A replay must not make a finished frame look open, or change its times.
_FRAME = """INSERT INTO frames VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
    (visit, parent, arguments, bound, size, status, outcome, closed) = (excluded.visit, excluded.parent,
    excluded.arguments, excluded.bound, excluded.size, excluded.status, excluded.outcome,
    iif(status = 'done', closed, excluded.closed)) WHERE status != 'done' OR excluded.status != 'open'"""
_STEP = "INSERT INTO steps VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
_OUTCOME = "SELECT outcome, checksum FROM steps WHERE number = ?"
_REPLAYED = "UPDATE steps SET visit = ? WHERE number = ?"
_RACE = "REPLACE INTO races VALUES (?, ?, ?)"


class Recorder(Hook):
    """One visit to a run: its first start, a resumption or a replay.

    An answer is committed before the scaffold sees it. Rows that only describe the tree ride along with it.
    """

    def __init__(self, store: Store, run_id: str, run: int, visit: int) -> None:
        self.store, self.run_id, self.run, self.visit = store, run_id, run, visit
        self.redact = Redactor()
        self.asked = self.replayed = 0
        self.failure: JournalError | None = None
        self._counts = DiskMap()
        self._task = task_getter()
        self.top = Lane(b"", b"", self._counts, self._task())  # of the root, and of all memoized calls
        self._receivers: dict[Identity, str] = {}
        self._tries: dict[bytes, tuple[int, ...]] = {}  # of the latest request in each open frame
        self.rejected: tuple[ProtocolError, tuple[int, ...]] | None = None  # and the steps that led to it
        self._earlier = DiskMap()  # the numbers of the frames and steps of earlier visits
        self._last = run << 32
        self._open: dict[Frame, Row] = {}
        self._frames: dict[int, Row] = {}
        self._replays: list[Row] = []
        self._races: list[Row] = []

    def read_earlier_visits(self) -> None:
        for table in ("frames", "steps") if self.visit > 1 else ():
            rows = self.store.all(
                f"SELECT key, number FROM {table} WHERE {OF_RUN} ORDER BY number", run=self.run
            )
            self._earlier.put(self._noted(rows))

    def _noted(self, rows: Iterator[Row]) -> Iterator[tuple[bytes, int]]:
        for key, number in rows:
            self._last = max(self._last, number)
            yield key, number

    def _next_number(self) -> int:
        self._last += 1
        return self._last

    def close(self) -> None:
        self._counts.close()
        self._earlier.close()

    @contextmanager
    def frame(self, frame: Frame, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Iterator[None]:
        frame = live(frame)
        root, memoized = frame.depth == 1, frame.scaffold.memo
        if root:
            text = ""
        elif memoized:
            values = frame.scaffold.arguments((*frame.receiver, *args), kwargs)
            text = call_text(
                frame.name, (*map(self._receiver, frame.receiver), *values[len(frame.receiver) :]), {}
            )
        else:
            text = call_text(frame.name, args, kwargs)
        outer = self._lane(text)
        key = (self.top if memoized else outer).next_key(text)
        arguments = self._preview(show_arguments(args, kwargs), frame)
        number = self._earlier.get(key) or self._next_number()
        # sqlite3 binds a bytearray several times as fast as bytes, for which it first looks for an adapter.
        parent = bytearray(outer.frame) or None
        head = number, bytearray(key), self.visit, parent, frame.name, arguments, frame.bound, time()
        self._open[frame] = head
        self._frames[number] = *head, frame.size, "open", None, None
        token = LANE.set(outer.below(key, key, outer.task))
        try:
            yield
        except BaseException as error:
            if memoized and not isinstance(error, Exception):
                self.top.next_key(text, -1)  # whoever takes the call over takes its place too
            raise
        finally:
            LANE.reset(token)

    def _receiver(self, receiver: object) -> str:
        """As it was when first seen: a method may change its `self`."""
        if (identity := Identity(receiver)) not in self._receivers:
            self._receivers[identity] = receiver_text(receiver)
        return self._receivers[identity]

    def _lane(self, text: str) -> Lane:
        """The current lane. A task that the user started gets its own, named after the first thing it does."""
        lane, task = LANE.get(), self._task()
        if lane.task is not task:
            lane = lane.below(lane.next_key(f"task\0{text}"), lane.frame, task)
            LANE.set(lane)
        return lane

    def event(self, event: Event) -> None:
        if type(event) is not FrameClosed:
            return
        frame, error = event.frame, event.error
        if error is None:
            status, outcome = "done", self._preview(show(event.value), frame)
        elif isinstance(error, Exception):
            status, outcome = "failed", self._preview(describe(error, self.redact), frame)
        else:
            status, outcome = "cancelled", None
        head = self._open.pop(frame)
        tries = self._tries.pop(bytes(head[1]), ())
        if isinstance(error, ProtocolError) and not (self.rejected and self.rejected[0] is error):
            self.rejected = error, tries
        self._frames[head[0]] = *head, frame.size, status, outcome, time()
        self._flush_if_many()

    async def request(self, query: Query, proceed: Callable[[], Awaitable[Reply]]) -> Reply:
        text = codec.request_text(query.request)
        model = query.model
        try:
            return await self._step(
                "request", model.name, model.fingerprint, text, codec.read_reply, proceed, query
            )
        finally:
            live(query.frame).run.halt = self.failure

    async def tool(
        self, frame: Frame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> ToolResult:
        text = codec.dumps({"arguments": call.arguments})
        return await self._step(
            "tool", call.name, call.name, text, lambda fields: ToolResult(**fields), proceed, None
        )

    def fork(self) -> Fork:
        lane = self._lane("")
        key = lane.next_key("")
        query = "SELECT decision FROM races WHERE run = ? AND key = ?"
        row = self.store.one(query, self.run, key) if self.visit > 1 else None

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
        lane = self._lane(text)
        key = lane.next_key(f"{kind}\0{identity}\0{text}")
        if (number := self._earlier.get(key)) and (recorded := self._recall(number, read)) is not None:
            self.replayed += 1
            self._replays.append((self.visit, number))
            self._flush_if_many()
            if isinstance(recorded, Exception):
                raise recorded
            self._note_try(lane, number, query)
            return recorded
        if lane.gate is not None:
            await pass_gates(lane)

        head = bytearray(key), self.visit, bytearray(lane.frame), kind, name, time()
        # What a tool asks in its turn is skipped on replay, so it must not count in this lane.
        token = LANE.set(lane.below(key, lane.frame, lane.task))
        try:
            outcome = await proceed()
        except Exception as error:
            self._write(lane, head, text, query, error)
            raise
        finally:
            LANE.reset(token)
        self._write(lane, head, text, query, outcome)
        return outcome

    def _recall(self, number: int, read: Callable[[dict[str, Any]], Outcome]) -> Outcome | Exception | None:
        text, checksum = self.store.one(_OUTCOME, number) or (None, 0)
        if not isinstance(text, str) or crc32(text.encode()) != checksum:
            self.failure = damaged(self.store.path, "a step fails its checksum")
            raise self.failure
        fields = json.loads(self.redact.restore(text))
        return codec.read_error(fields) if "error" in fields else read(fields)

    def _write(
        self, lane: Lane, head: Row, request: str, query: Query | None, outcome: Outcome | Exception
    ) -> None:
        request = self.redact(request)
        base, old = lane.base or self.top.base or (None, "")
        pieces = difference(old, request)
        if len(pieces) == 1 and isinstance(pieces[0], str):
            base = None
        usage = query.usage if query else None
        size = query.size + (usage.output_tokens if usage else 0) if query else 0
        if isinstance(outcome, Exception):
            failed, text = 1, codec.error_text(outcome, usage, self.redact)
        else:
            failed, text = 0, codec.outcome_text(outcome, usage)
        text = self.redact.hide(text)
        number = self._next_number()
        self.asked += 1
        row = number, *head, time(), size, base, codec.pieces_text(pieces), failed, text, crc32(text.encode())
        self.flush((_STEP, row))
        if query and not failed:  # a failed step may be deleted, so it is no base
            lane.base = self.top.base = number, request
            self._note_try(lane, number, query)

    def _note_try(self, lane: Lane, number: int, query: Query | None) -> None:
        if query is not None:
            lane.tries = self._tries[lane.frame] = (*lane.tries, number) if query.rejections else (number,)

    def _preview(self, text: str, frame: Frame) -> str:
        length = _ROOT_PREVIEW if frame.depth == 1 else _PREVIEW
        text = shorten(self.redact(text[: 2 * length]), length)
        # SQLite refuses lone surrogates.
        return text if text.isascii() else text.encode("utf-8", "replace").decode()

    def _flush_if_many(self) -> None:
        if self.failure is None and len(self._frames) + len(self._replays) + len(self._races) > _PENDING:
            with suppress(JournalError):  # the next request, or the end of the run, raises it
                self.flush()

    def flush(self, last: tuple[str, Row] | None = None) -> None:
        try:
            self.store.write(
                {_FRAME: self._frames.values(), _REPLAYED: self._replays, _RACE: self._races}, last
            )
        except JournalError as error:
            self.failure = error
            raise
        self._frames.clear()
        self._replays.clear()
        self._races.clear()
