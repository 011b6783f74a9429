"""What requests and tool calls have in common: their rows, and doing one that the journal has no answer for."""

from __future__ import annotations

import json
from collections.abc import Awaitable, Callable
from time import time
from typing import Any, TypeVar
from zlib import crc32

from ...runtime.calls.branches import Suspended
from ...runtime.calls.live import LiveFrame
from ...runtime.errors import JournalError
from . import codec
from .activity import Work
from .delta import difference
from .keys import LANE, FrameState, Lane
from .store.protocol import StepChange, StepRow, damaged
from .visit import Visit

T = TypeVar("T")


class StepRows:
    def __init__(self, visit: Visit) -> None:
        self.visit = visit

    def read(self, key: bytes) -> tuple[int, int, int, dict[str, Any]] | None:
        """An earlier step's number, the last visit that used it, its column `failed`, and its outcome."""
        visit = self.visit
        if (found := visit.earlier.get(key)) is None:
            return None
        number, last_visit, failed, text, checksum = found
        try:
            if not isinstance(text, str) or crc32(text.encode()) != checksum:
                raise damaged(visit.store.name, "a step fails its checksum")
            return number, last_visit, failed, json.loads(visit.secrets.decrypt(text))
        except JournalError as error:
            visit.failure = error
            raise

    def replayed(self, lane: Lane, number: int, key: bytes, outcome: dict[str, Any]) -> None:
        visit = self.visit
        first = number - outcome.get("inner", 0)
        lane.work.contains(first)
        if first < number:
            visit.skipped.append((first, number))
        visit.replayed += 1
        # A step of format 1 gets its new key. The scaffold judges a reply anew.
        visit.put(StepChange(number, visit.number, bytearray(key), None, 0), number)
        visit.flush_if_many()

    def add(
        self,
        lane: Lane,
        work: Work | None,
        key: bytes,
        kind: str,
        name: str,
        started: float,
        size: int,
        request: str,
        outcome: dict[str, Any],
    ) -> int:
        """Have a step written with the next commit, and give its number. `work` is what it did."""
        visit, frame = self.visit, lane.frame
        request, top = visit.redact(request), visit.top.frame
        # Several loops may share a frame, and each request of a loop may have a task of its own.
        own = lane.work
        around = own.outer if own.kind == "task" and own.outer else own
        latest = own.base or around.base
        base, old = latest[1:] if latest and latest[0] is frame else frame.base or top.base or (None, "")
        pieces = difference(old, request)
        if len(pieces) == 1 and isinstance(pieces[0], str):
            base = None
        first = number = visit.next_number()
        if work is not None and work.first_row is not None:
            first = work.first_row
            outcome["inner"] = number - first
        lane.work.contains(first)
        head = number, bytearray(key), visit.number, bytearray(frame.key), kind, storable(name), started
        visit.put(StepRow(*head, time(), size, base, codec.dumps(pieces), *self._tail(outcome)), number)
        if kind == "request":
            frame.base = top.base = number, request
            own.base = around.base = frame, number, request
        return number

    def reserve(
        self, frame: FrameState, key: bytes, name: str, started: float, request: str
    ) -> Callable[[dict[str, Any]], StepRow]:
        """A function with which another thread makes a tool's row from its outcome."""
        visit = self.visit
        head = visit.next_number(), key, visit.number, frame.key, "tool", name, started
        pieces = codec.dumps([visit.redact(request)])
        return lambda outcome: StepRow(*head, time(), 0, None, pieces, *self._tail(outcome))

    def _tail(self, outcome: dict[str, Any]) -> tuple[int, str, int]:
        text = self.visit.secrets.encrypt(codec.dumps(outcome))
        return int("error" in outcome), text, crc32(text.encode())


def storable(text: str) -> str:
    """SQLite refuses lone surrogates."""
    return text if text.isascii() else text.encode("utf-8", "replace").decode()


def check_going_on(visit: Visit, frame: LiveFrame) -> None:
    if visit.failure is not None:
        raise visit.failure
    if frame.run.verdict is not None:  # the code has caught what was to unwind it
        raise Suspended


async def do_anew(visit: Visit, lane: Lane, key: bytes, work: Work, proceed: Callable[[], Awaitable[T]]) -> T:
    if lane.contest is not None:
        await lane.contest.before_new_work()
        lane.contest = None
    activity = visit.activity
    visit.begin_new_work()
    # What a step asks in its turn is skipped on replay, so it must not count in the caller's lane.
    token = LANE.set(lane.below(key, lane.task, work))
    activity.open.add(work)
    try:
        return await proceed()
    finally:
        activity.open.remove(work)
        activity.changes += 1
        LANE.reset(token)
        if work.unwound:
            raise Suspended
