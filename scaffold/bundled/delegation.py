"""The agent's `delegate` tool, and when it is refused."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable, Sequence
from functools import cache, partial

from .. import Tool, ToolResult, current_frame
from ..tools import Shelf
from .guards import Guard

DELEGATE = (
    "Have a fresh copy of you solve a smaller subtask. It sees only what you give it. Calls run in parallel."
)
WITH_DOCUMENTS = " Give each document as name or name[start:stop]."
REPEATED = "That task is already being worked on here. Solve it yourself, or delegate a smaller part."
NO_PLACE = "No more can be delegated. Solve it yourself."


class Delegation:
    """One frame's way to its children.

    Args:
        subtask: The scaffold that a child runs.
        given: What the frame's own task came with.
    """

    def __init__(
        self, subtask: Callable[..., Awaitable[str]], guard: Guard, given: Sequence[Hashable]
    ) -> None:
        self._subtask = subtask
        self._guard = guard
        self._given = given
        self._repeats = 0
        self._refused = False
        self._warned = False  # the model has seen a refusal

    def must_answer(self) -> bool:
        if limit := self._guard.must_answer():
            self._guard.force(limit)
        return limit is not None

    def offer(self, shelf: Shelf) -> list[Tool]:
        """The tool for the next request, unless it has no chance. A small model calls whatever it is shown."""
        self._warned = self._refused
        if current_frame().left("depth") < 1:
            self._guard.force("depth")
            return []
        return [] if self._refused or self._repeats > 1 else [self.tool(shelf)]

    def tool(self, shelf: Shelf) -> Tool:
        return self.prototype(bool(shelf.documents)).with_function(partial(self._delegate, shelf))

    @staticmethod
    @cache
    def prototype(reading: bool) -> Tool:
        def plain(task: str) -> None: ...
        def with_documents(task: str, documents: tuple[str, ...] = ()) -> None: ...

        # A child is a frame, with its own limits and records, and not a tool call.
        make = partial(Tool, name="delegate", timeout=None, hooks=False)
        if reading:
            return make(with_documents, description=DELEGATE + WITH_DOCUMENTS)
        return make(plain, description=DELEGATE)

    async def _delegate(self, shelf: Shelf, task: str, documents: Sequence[str] = ()) -> str | ToolResult:
        guard, parts = self._guard, [shelf.get(name) for name in documents]
        # The same task without its documents is no smaller.
        if guard.repeats(task, *parts) or (not parts and guard.repeats(task, *self._given)):
            self._repeats += 1
            return ToolResult(REPEATED, is_error=True)
        limit = guard.cannot_call()
        # A model that insists meets the hard limit. Refused for ever, each level would try the next again.
        if limit and not (self._warned and limit != "requests"):
            guard.force(limit)
            self._refused = True
            return ToolResult(NO_PLACE, is_error=True)
        with guard.calling():
            return await self._subtask(task, *parts)
