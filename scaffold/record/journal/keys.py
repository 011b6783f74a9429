"""Keys by place in the tree, so that the order in which replies arrive never matters."""

from __future__ import annotations

import os
from contextvars import ContextVar
from dataclasses import dataclass
from hashlib import sha256
from typing import Protocol

from .activity import Work
from .store.sqlite import DiskMap

CANCELLED = b"cancelled"  # in a note's key, between a frame's key and the visit

_IN_MEMORY = 2048  # distinct things that a lane counts before it moves the counts to disk


def digest(place: bytes, text: str) -> bytes:
    return sha256(place + text.encode("utf-8", "surrogatepass")).digest()[:16]


class Contest(Protocol):
    """A call's part in a race that is being replayed."""

    async def before_new_work(self) -> None: ...


@dataclass(slots=True)
class FrameState:
    """What the lanes of one frame share.

    Attributes:
        base: The number and text of the latest request here or above, which the next is stored as a change of.
        tries: The numbers of its latest request, and of the rejected ones that led up to that.
        failures: By the request's hash, the numbers of failed steps that no success has yet followed.
        cancelled: The attempts, tokens in and out, and cost of its cancelled requests, which leave no step.
    """

    key: bytes
    base: tuple[int, str] | None = None
    tries: tuple[int, ...] = ()
    failures: dict[int, list[int]] | None = None
    forced: str | None = None
    cancelled: tuple[float, ...] = (0, 0, 0, 0)


class Lane:
    """A line of work that goes in order: a frame's body, a step, a task, or one call of a combinator.

    A thing's key is made of the lane's key, the thing itself, and how many equal ones came before it in the
    lane. So five equal requests are five entries, and a new request does not move the keys of later ones.

    Only one task counts in a lane. If two did, the counts would follow the order in which replies arrived, and a
    replay, where all come at once, would hand each task the other's.

    Attributes:
        contest: The innermost recorded race that it is part of, while that is being replayed.
        task: The task that works in it.
        work: The step or the task that it belongs to.
        reply: The number of its latest reply; 0 once that is known to be rejected.
    """

    __slots__ = ("_counts", "_overflow", "_salt", "contest", "frame", "key", "reply", "task", "work")

    def __init__(self, key: bytes, frame: FrameState, overflow: DiskMap, task: object, work: Work) -> None:
        self.key = key
        self.frame = frame
        self.task = task
        self.work = work
        self.reply = 0
        self.contest: Contest | None = None
        self._counts: dict[bytes, int] = {}
        self._overflow = overflow
        self._salt = b""  # set once counts are on disk; it parts them from an earlier lane with the same key

    def below(self, key: bytes, task: object, work: Work) -> Lane:
        lane = Lane(key, self.frame, self._overflow, task, work)
        lane.contest = self.contest
        return lane

    def next_key(self, text: str, step: int = 1) -> bytes:
        """The key of the next occurrence of `text`. A `step` of -1 gives the last one back."""
        first = digest(self.key, text)
        count = self._counts.get(first)
        if count is None:
            (count,) = (self._salt and self._overflow.get(first + self._salt)) or (0,)
            if len(self._counts) >= _IN_MEMORY:
                self._salt = self._salt or os.urandom(4)
                self._overflow.put(sorted((key + self._salt, seen) for key, seen in self._counts.items()))
                self._counts.clear()
        self._counts[first] = count + step
        return digest(first, str(count)) if count else first


LANE: ContextVar[Lane] = ContextVar("scaffold.lane")
