"""A run's events as an async stream."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Generic, Self, TypeVar

import anyio

from ..runtime.events import Event
from ..runtime.hooks import Hook
from ..runtime.protocol import Reply
from ..runtime.query import Query
from ..runtime.stats import Result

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
        except (Exception, SystemExit) as error:
            self._outcome = error
        self._arrived.set()


@asynccontextmanager
async def streaming(run: Callable[[Hook], Awaitable[Result[T]]]) -> AsyncIterator[Stream[T]]:
    stream = Stream[T]()
    error = None
    async with anyio.create_task_group() as group:
        group.start_soon(stream._feed, run)
        try:
            yield stream
        except BaseException as raised:
            error = raised  # raised outside, where the group cannot wrap it
        group.cancel_scope.cancel()
    if error is not None:
        raise error
