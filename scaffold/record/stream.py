"""A run's events as an async stream."""

from __future__ import annotations

import asyncio
import sys
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager
from contextvars import copy_context
from typing import Any, Generic, Self, TypeVar

import anyio

from ..runtime.events import Event, FinalAnswer, FrameClosed, RequestAnswered
from ..runtime.hooks import Hook
from ..runtime.protocol import Reply
from ..runtime.query import Query
from ..runtime.stats import Result
from .display import show

T = TypeVar("T")

_BACKLOG = 4096  # unread events at which new requests wait for the reader


class Stream(Hook, Generic[T]):
    """The events of one run, in order."""

    wants_text = True

    def __init__(self) -> None:
        self._events: deque[Event] = deque()
        self._arrived = anyio.Event()
        self._drained = anyio.Event()
        self._outcome: Result[T] | BaseException | None = None
        self._latest: tuple[int | None, str] = None, ""  # the latest reply

    @property
    def result(self) -> Result[T]:
        """The run's result, once the events have been read to their end."""
        if not isinstance(self._outcome, Result):
            raise RuntimeError("The run has no result: it failed, or its events were not read to their end")
        return self._outcome

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        while not self._events:
            if isinstance(self._outcome, BaseException):
                raise self._outcome
            if self._outcome is not None:
                raise StopAsyncIteration
            self._drained.set()
            self._arrived = anyio.Event()
            await self._arrived.wait()
        return self._events.popleft()

    def event(self, event: Event) -> None:
        if type(event) is RequestAnswered:
            self._latest = event.id, event.reply.text
        elif type(event) is FrameClosed and event.frame.depth == 1 and event.error is None:
            (id, reply), text = self._latest, show(event.value)
            self._events.append(FinalAnswer(event.frame, id if text.strip() in reply else None, text))
        self._events.append(event)
        self._arrived.set()

    async def request(self, query: Query, proceed: Callable[[], Awaitable[Reply]]) -> Reply:
        if len(self._events) > _BACKLOG:
            if self._drained.is_set():
                self._drained = anyio.Event()
            await self._drained.wait()
        return await proceed()

    async def _feed(self, run: Callable[[Hook], Awaitable[Result[T]]]) -> None:
        try:
            self._outcome = await run(self)
        except BaseException as error:  # the reader raises it; a cancellation comes only once that has left
            self._outcome = error
        self._arrived.set()


class SyncStream(Generic[T]):
    """A `Stream` for a plain `for`."""

    def __init__(self, stream: Stream[T], events: Iterator[Event]) -> None:
        self._stream, self._events = stream, events

    @property
    def result(self) -> Result[T]:
        return self._stream.result

    def __iter__(self) -> Iterator[Event]:
        return self._events


@asynccontextmanager
async def streaming(run: Callable[[Hook], Awaitable[Result[T]]]) -> AsyncIterator[Stream[T]]:
    """The run has a task of its own, and no task group spans the `yield`.

    The block may be in an async generator that its reader drops. Python then closes it from another task, and a
    group's cancellation would strike the reader, wherever that has got to.
    """
    stream, scope, ended = Stream[T](), anyio.CancelScope(), anyio.Event()

    async def feed() -> None:
        try:
            with scope:
                await stream._feed(run)
        finally:
            ended.set()

    task = _spawn(feed)
    try:
        yield stream
    finally:
        scope.cancel()
        with anyio.CancelScope(shield=True):
            await ended.wait()
        del task  # held until here, since asyncio keeps only a weak reference


def _spawn(main: Callable[[], Coroutine[Any, Any, None]]) -> object:
    if anyio.get_cancelled_exc_class() is asyncio.CancelledError:
        return asyncio.create_task(main())
    return sys.modules["trio"].lowlevel.spawn_system_task(main, context=copy_context())
