"""Many inputs at once, their rows in order, and only a window of them in memory."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import anyio
from anyio.abc import TaskGroup

from .inputs import Item
from .plan import Row

LOOK_AHEAD = 64
"""Inputs that may be read beyond the oldest row not yet taken, for each batch that may be in flight."""


class Executor(Protocol):
    """Where roots run. Both attributes may change as it goes.

    Attributes:
        slots: Limits the batches in flight.
        batch_size: The inputs that it would like in the next batch.
    """

    slots: anyio.CapacityLimiter
    batch_size: int

    async def run(self, items: list[Item]) -> list[Row[Any]]: ...


@dataclass(eq=False)
class _Batch:
    outcome: list[Row[Any]] | Exception = field(default_factory=list)
    done: anyio.Event = field(default_factory=anyio.Event)


class InOrder:
    """An async iterator of rows. An error of the whole job is raised after the rows that come before it."""

    def __init__(self, executor: Executor, items: AsyncIterator[Item], group: TaskGroup) -> None:
        self._executor, self._group = executor, group
        self._batches: deque[_Batch] = deque()
        self._rows: deque[Row[Any]] = deque()
        self._ahead = 0
        self._ending: Exception | None = None
        self._changed = anyio.Event()
        group.start_soon(self._feed, items)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Row[Any]:
        while not self._rows:
            if self._batches:
                batch = self._batches[0]
                await batch.done.wait()
                if isinstance(batch.outcome, Exception):
                    raise batch.outcome
                self._batches.popleft()
                self._rows.extend(batch.outcome)
                self._ahead -= len(batch.outcome)
                self._wake()
            elif self._ending is not None:
                raise self._ending
            else:
                await self._changed.wait()
        return self._rows.popleft()

    async def _feed(self, items: AsyncIterator[Item]) -> None:
        ending: Exception = StopAsyncIteration()
        waiting = []
        try:
            async for item in items:
                waiting.append(item)
                if len(waiting) >= self._executor.batch_size:
                    await self._start(waiting)
                    waiting = []
        except Exception as error:
            ending = error
        if waiting:
            await self._start(waiting)
        self._ending = ending
        self._wake()

    async def _start(self, items: list[Item]) -> None:
        slots, batch = self._executor.slots, _Batch()
        while self._ahead >= LOOK_AHEAD * slots.total_tokens:
            await self._changed.wait()
        await slots.acquire_on_behalf_of(batch)
        self._ahead += len(items)
        self._batches.append(batch)
        self._group.start_soon(self._run, batch, items)
        self._wake()

    async def _run(self, batch: _Batch, items: list[Item]) -> None:
        try:
            batch.outcome = await self._executor.run(items)
        except Exception as error:
            batch.outcome = error  # the slot stays taken, so that a job that has failed starts little more
        else:
            self._executor.slots.release_on_behalf_of(batch)
        batch.done.set()

    def _wake(self) -> None:
        self._changed.set()
        self._changed = anyio.Event()
