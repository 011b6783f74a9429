"""The points at which records plug into a run. A run without hooks pays nothing for them."""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, Protocol

from .escapes import printable_record
from .events import Event
from .frame import Frame
from .protocol import Reply, ToolCall, ToolResult
from .query import Query

logger = logging.getLogger("scaffold")
logger.addFilter(printable_record)


class Fork(Protocol):
    """A hook's view of one `gather`, `all_of` or `any_of`."""

    async def branch(self, index: int, call: Awaitable[Any]) -> Any:
        """Await the call at `index`, in its own task."""

    def ended(self, index: int, decided: bool) -> None:
        """That call is over; if `decided`, its value or its failure ended the race."""


class Hook:
    """Override what you need; the runtime calls only that.

    Attributes:
        wants_text: Ask generators to stream, and get `TextGenerated` and `ReasoningGenerated` events.
    """

    wants_text = False

    def event(self, event: Event) -> None:
        """Hear of something that happened. An exception here is logged, and the run goes on."""

    def frame(
        self, frame: Frame, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> AbstractContextManager[object]:
        """A context around a frame, in the frame's own task."""
        return nullcontext()

    async def request(self, query: Query, proceed: Callable[[], Awaitable[Reply]]) -> Reply:
        """Wrap a request, retries included. Answering without `proceed` counts as a replay."""
        return await proceed()

    async def tool(
        self, frame: Frame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> ToolResult:
        """Wrap a tool call."""
        return await proceed()

    def fork(self) -> Fork | None:
        """Follow a combinator that starts now. Only the first hook that gives a `Fork` is heard."""
        return None


class Listener(Hook):
    """A function of events as a hook."""

    def __init__(self, listen: Callable[[Event], object], *, wants_text: bool = False) -> None:
        self.listen = listen
        self.wants_text = wants_text

    def event(self, event: Event) -> None:
        self.listen(event)


class Hooks:
    """A run's hooks as one. The first is outermost."""

    def __init__(self, hooks: Iterable[Hook]) -> None:
        hooks = list(hooks)

        def overriding(name: str) -> list[Hook]:
            return [hook for hook in hooks if getattr(type(hook), name) is not getattr(Hook, name)]

        self.listeners = overriding("event")
        self.readers = [hook for hook in self.listeners if hook.wants_text]
        self._frames = overriding("frame")
        self._requests = overriding("request")[::-1]
        self._tools = overriding("tool")[::-1]
        self._forks = overriding("fork")
        self._broken: set[int] = set()

    def emit(self, event: Event, to: list[Hook] | None = None) -> None:
        for hook in self.listeners if to is None else to:
            try:
                hook.event(event)
            except Exception:
                # A broken display must not lose a run that has been paid for.
                if id(hook) not in self._broken:
                    self._broken.add(id(hook))
                    logger.exception("An event listener failed; its later failures will not be logged")

    def frame(
        self, frame: Frame, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> AbstractContextManager[object]:
        if len(self._frames) == 1:
            return self._frames[0].frame(frame, args, kwargs)
        return (
            _nested([hook.frame(frame, args, kwargs) for hook in self._frames])
            if self._frames
            else nullcontext()
        )

    def request(self, query: Query, proceed: Callable[[], Awaitable[Reply]]) -> Awaitable[Reply]:
        for hook in self._requests:
            proceed = partial(hook.request, query, proceed)
        return proceed()

    def tool(
        self, frame: Frame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> Awaitable[ToolResult]:
        for hook in self._tools:
            proceed = partial(hook.tool, frame, call, proceed)
        return proceed()

    def fork(self) -> Fork | None:
        return next(filter(None, (hook.fork() for hook in self._forks)), None)


@contextmanager
def _nested(contexts: list[AbstractContextManager[object]]) -> Iterator[None]:
    with ExitStack() as stack:
        for context in contexts:
            stack.enter_context(context)
        yield
