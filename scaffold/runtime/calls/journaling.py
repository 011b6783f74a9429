"""What calls need of a journal, beyond its being a hook. `record/journal/` provides it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

from ..frame import Frame
from ..protocol import ToolCall, ToolResult
from ..query import Query

PROMPT_VERSION = 2
"""Raise it when a bundled scaffold's requests change, and keep the old ones for runs that began with them."""

CALLED: ContextVar[tuple[ToolCall, object, Sequence[Any]] | None] = ContextVar(
    "scaffold.called", default=None
)
"""The call that is passing through the hooks, its tool, and the `Tool`s on offer. Hooks are told only a name."""

MUST_BLOCK = ContextVar("scaffold.must_block", default=False)
"""Set while sync code on the event loop passes through the hooks. It cannot await a commit, so the loop must wait."""


class Asking(NamedTuple):
    """The arguments of `pause`. `known_as` is the type in the question's id, where `output` has since been widened."""

    value: object
    output: object
    timeout: float | None = None
    default: object = None
    known_as: object = None


class Journal(Protocol):
    prompt_version: int

    async def ask(self, frame: Frame, asking: Asking) -> Any:
        """As `pause`."""

    async def keep(self, name: str, produce: Callable[[], Any]) -> Any:
        """As `recorded`."""

    def sending(self, query: Query) -> Awaitable[None]:
        """Wait until the request's next attempt may leave the process."""

    def starting_tool(self) -> Awaitable[None]:
        """Wait until the current tool call may act."""

    def reject(self) -> None:
        """As `Frame.note_rejected`."""

    def reward(self, frame: Frame, value: float) -> None:
        """As `reward`."""

    def create_key(self) -> None:
        """Make its key file now, and not with the first secret."""

    def idle(self) -> AbstractContextManager[object]:
        """Around a wait for another branch. If that one pauses, the run must not wait for this one."""

    def invalid_call(self, call: ToolCall, result: ToolResult) -> None:
        """Note a tool call that reached no hook."""

    def outlives(self, result: Future[ToolResult | None], seconds: float | None) -> None:
        """The current tool call was cancelled, but its thread goes on, for `seconds` at most, to give `result`."""


class Lineup(ABC):
    """A `Fork` that needs to see a combinator's calls before any of them runs."""

    @abstractmethod
    def line_up(self, calls: Sequence[Awaitable[Any]], *, whole: bool) -> None:
        """The next calls, in order; with `whole`, all that there are."""
