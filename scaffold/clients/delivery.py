"""A reply on its way to the client, and the task that fills it."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import anyio

from ..runtime.calls.branches import BRANCH, Branch
from ..runtime.calls.live import LiveFrame
from ..runtime.errors import ScaffoldError


@dataclass(frozen=True)
class Head:
    """An HTTP response without its body."""

    status: int
    headers: Sequence[tuple[bytes, bytes]]
    extensions: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def made(cls, status: int, streamed: bool) -> Head:
        """For a reply that no server has just sent. A failure that is replayed needs no back-off."""
        kind = b"text/event-stream" if streamed else b"application/json"
        return cls(status, [(b"content-type", kind), *([(b"retry-after-ms", b"1")] if status >= 400 else [])])


class Delivery:
    """Writing never waits for the reader. A loop may call a tool in the middle of a stream, and if the stream held
    its slot until then, a child's request could wait for ever.

    Attributes:
        reading: Around the reading of a provider's stream. To cancel it is to drop the stream on purpose.
    """

    def __init__(self) -> None:
        self.head: Head | None = None
        self.reading: anyio.CancelScope | None = None
        self._chunks: deque[bytes] = deque()
        self._ended = False
        self._error: BaseException | None = None
        self._changed: anyio.Event | None = None
        self._branch: Branch | None = None

    def open(self, head: Head) -> None:
        self.head = head
        self._wake()

    def write(self, chunk: bytes) -> None:
        if chunk:
            self._chunks.append(chunk)
            self._wake()

    async def start(self, frame: LiveFrame, fill: Callable[[], Awaitable[None]]) -> None:
        """Have a task of the run fill it, and wait for the head. The task ends with the frame at the latest."""
        parent = BRANCH.get()
        await parent.tasks.ready.wait()
        self._branch = Branch(parent.tasks, parent)
        parent.tasks.group.start_soon(self._fill, frame, self._branch, fill)
        _enrol(frame, self)
        while self.head is None:
            await self._wait()

    async def read(self) -> bytes:
        """All that has come and is unread; nothing only at the end."""
        while not self._chunks and not (self._ended and self._error is None):
            await self._wait()
        return self.take()

    def take(self) -> bytes:
        chunks, self._chunks = self._chunks, deque()
        return b"".join(chunks)

    def drop(self, on_purpose: bool) -> None:
        """Stop the request. The journal keeps a stream that was dropped on purpose, as far as it came, and so a
        resumed loop reads the same start of it. One that was interrupted is asked for again.
        """
        if self._ended or self._branch is None:
            return
        if on_purpose and self.reading is not None:
            self.reading.cancel()
        else:
            self._branch.cancel()

    async def close(self, on_purpose: bool) -> None:
        """Drop what is still to come, and wait until that is charged and recorded."""
        self.drop(on_purpose)
        with anyio.CancelScope(shield=True):
            while not self._ended:
                await self._change()

    async def _fill(self, frame: LiveFrame, branch: Branch, fill: Callable[[], Awaitable[None]]) -> None:
        BRANCH.set(branch)
        try:
            with branch.scope:
                await fill()
            if branch.scope.cancelled_caught:
                raise ScaffoldError("The request was cancelled. Read a reply before its frame ends")
        except BaseException as error:  # one that left this task would cancel the whole run
            self._error = error
        finally:
            branch.end()
            _OPEN.get(frame, set()).discard(self)
            self._ended = True
            self._wake()

    async def _wait(self) -> None:
        if self._error is not None:
            raise self._error
        try:
            await self._change()
        except BaseException:
            await self.close(on_purpose=False)
            raise

    async def _change(self) -> None:
        self._changed = self._changed or anyio.Event()
        await self._changed.wait()

    def _wake(self) -> None:
        if self._changed is not None:
            self._changed.set()
            self._changed = None


def leaving_on_purpose() -> bool:
    """Whether the caller closes a stream because it has read enough, and not on its way out with an exception."""
    return isinstance(sys.exception(), GeneratorExit | None)


_OPEN: dict[LiveFrame, set[Delivery]] = {}


def _enrol(frame: LiveFrame, delivery: Delivery) -> None:
    """One callback a frame, since one a request would keep every reply of a long loop."""

    def drop_all() -> None:
        for each in _OPEN.pop(frame):
            each.drop(leaving_on_purpose())

    if frame in _OPEN:
        _OPEN[frame].add(delivery)
    else:
        _OPEN[frame] = {delivery}
        frame.on_close(drop_all)
