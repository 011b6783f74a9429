"""Bringing runs to rest, so that handing them over repeats no request and no tool call."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass
from time import monotonic
from typing import TypeVar

from ..runtime.frame import Frame
from ..runtime.hooks import Hook
from ..runtime.protocol import Reply, ToolCall, ToolResult
from ..runtime.query import Query

T = TypeVar("T")


@dataclass(eq=False, slots=True)
class _Step:
    outer: _Step | None


_STEP: ContextVar[_Step | None] = ContextVar("scaffold.serve.step", default=None)


class Drain(Hook):
    """Once it is `closing`, no step starts."""

    def __init__(self) -> None:
        self.closing = False
        self._in_flight: set[_Step] = set()

    async def close(self, seconds: float) -> None:
        self.closing, until = True, monotonic() + seconds
        while self._in_flight and monotonic() < until:
            await asyncio.sleep(0.02)

    async def request(self, query: Query, proceed: Callable[[], Awaitable[Reply]]) -> Reply:
        return await self._step(proceed)

    async def tool(
        self, frame: Frame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> ToolResult:
        return await self._step(proceed)

    async def _step(self, proceed: Callable[[], Awaitable[T]]) -> T:
        outer = _STEP.get()
        if self.closing:
            while outer in self._in_flight:  # a tool that waits for this step will not end
                self._in_flight.remove(outer)
                outer = outer.outer
            await asyncio.Future()
        self._in_flight.add(step := _Step(outer))
        token = _STEP.set(step)
        try:
            return await proceed()
        finally:
            self._in_flight.discard(step)
            _STEP.reset(token)
