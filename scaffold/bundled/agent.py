"""The recursive model over tool calls."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine, Hashable, Iterable, Sequence
from functools import cache, partial
from typing import Any, Protocol, TypedDict, TypeVar, Unpack, overload

from .. import Document, GeneratorLike, Message, Tool, ToolResult, current_frame, recursive
from ..chat import Conversation
from ..tools import Image, Shelf, ToolLike, as_tools
from .guards import Guard

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

DELEGATE = (
    "Have a fresh copy of you solve a smaller subtask. It sees only what you give it. Calls run in parallel."
)
WITH_DOCUMENTS = " Give each document as name or name[start:stop]."
REPEATED = "That task is already being worked on here. Solve it yourself, or delegate a smaller part."
NO_PLACE = "No more can be delegated. Solve it yourself."


class Agent(Protocol[T_co]):
    """A scaffold from a task, with any documents and images and the chat before it, to the answer."""

    def __call__(
        self, task: str, *documents: Document | Image, history: Iterable[Message] = ()
    ) -> Coroutine[Any, Any, T_co]: ...


class _Options(TypedDict, total=False):
    tools: Iterable[ToolLike]
    using: GeneratorLike | None
    instructions: str | None
    retries: int
    name: str | None


@overload
def agent(**options: Unpack[_Options]) -> Agent[str]: ...
@overload
def agent(*, output: type[T], **options: Unpack[_Options]) -> Agent[T]: ...
@overload
def agent(*, output: object, **options: Unpack[_Options]) -> Agent[Any]: ...
def agent(
    *,
    tools: Iterable[ToolLike] = (),
    using: GeneratorLike | None = None,
    instructions: str | None = None,
    output: object = str,
    retries: int = 3,
    name: str | None = None,
) -> Agent[Any]:
    """A scaffold in which the model calls `tools`, and `delegate` to hand a subtask to a fresh frame like its own.

    Args:
        tools: Functions or `Tool`s, which every frame may call.
        using: The generator. None is the run's.
        instructions: The system message of every frame; None for none.
        output: The type of the final answer. A subtask is answered in text.
        retries: How many replies in a row may have no working call and no valid answer. After them comes
            `ProtocolError`, which a parent is told of as a failed `delegate`.
        name: What spans and the page call its frames, and its name as another agent's tool.

    Raises:
        ValueError: Two tools have one name, or one has the name of the agent's own.
    """
    if retries < 0:
        raise ValueError(f"retries must be at least 0; got {retries}")
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise ValueError(f"name must be text that is not empty; got {name!r}")

    def answering_in(kind: object) -> Agent[Any]:
        @recursive(name=name or "agent", model=using, handles=["history"])
        async def solve(task: str, *documents: Document | Image, history: Iterable[Message] = ()) -> Any:
            guard = Guard(str(task), *documents)
            delegation = Delegation(subtask, guard, documents)
            chat = Conversation(
                task,
                instructions=instructions,
                documents=documents,
                output=kind,
                retries=retries,
                history=history or (),
                must_answer=lambda: guard.force(guard.must_answer()),
            )
            with guard:
                while (reply := await chat.ask([*own, *delegation.offer(chat.shelf)])).tool_calls:
                    await chat.run_tools(reply, [*own, delegation.tool(chat.shelf)])
                    del reply  # in strict mode it would count twice
                return chat.answer

        if name is not None:
            solve.__name__ = "_".join(name.split())
        return solve

    own = as_tools(tools)
    # A clash of names fails now, and not in mid-run.
    as_tools([*own, Delegation.prototype(reading=False), *Shelf([Document("")]).tools])
    subtask: Agent[str] = answering_in(str)
    return answering_in(output)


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
