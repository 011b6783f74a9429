"""The recursive model over native tool calls."""

from __future__ import annotations

from collections.abc import Coroutine, Iterable
from functools import partial
from typing import Any, Protocol, TypedDict, TypeVar, Unpack, overload

from .. import Document, GeneratorLike, Tool, recursive
from ..tools import Conversation, Shelf, ToolLike, as_tools

DELEGATE = (
    "Have a fresh copy of you solve a smaller subtask. It sees only what you give it. Calls run in parallel."
)
WITH_DOCUMENTS = " Give each document as name or name[start:stop]."

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Agent(Protocol[T_co]):
    """A scaffold from a task, and any documents, to the answer."""

    def __call__(self, task: str, *documents: Document) -> Coroutine[Any, Any, T_co]: ...


class _Options(TypedDict, total=False):
    tools: Iterable[ToolLike]
    using: GeneratorLike | None
    instructions: str | None
    retries: int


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
) -> Agent[Any]:
    """A scaffold in which the model calls `tools`, and `delegate` to hand a subtask to a fresh frame like its own.

    Args:
        tools: Functions or `Tool`s, which every frame may call.
        using: The generator. None is the run's.
        instructions: The system message of every frame; None for none.
        output: The type of the final answer. A subtask is answered in text.
        retries: How many replies in a row may have no working call and no valid answer. After them comes
            `ProtocolError`, which a parent is told of as a failed `delegate`.

    Raises:
        ValueError: Two tools have one name, or one has the name of the agent's own.
    """
    if retries < 0:
        raise ValueError(f"retries must be at least 0; got {retries}")

    def answering_in(kind: object) -> Agent[Any]:
        @recursive(name="agent", model=using)
        async def solve(task: str, *documents: Document) -> Any:
            chat = Conversation(
                task, instructions=instructions, documents=documents, output=kind, retries=retries
            )
            while (reply := await chat.ask([*own, delegation(chat.shelf)])).tool_calls:
                await chat.run_tools(reply)
                del reply  # in strict mode it would count twice
            return chat.answer

        return solve

    async def delegate(task: str) -> str:
        return await subtask(task)

    async def delegate_reading(shelf: Shelf, task: str, documents: tuple[str, ...] = ()) -> str:
        return await subtask(task, *map(shelf.get, documents))

    def delegation(shelf: Shelf) -> Tool:
        if not shelf.documents:
            return plain
        return as_delegate(partial(delegate_reading, shelf), description=DELEGATE + WITH_DOCUMENTS)

    # A child is a frame, with its own limits and records, and not a tool call.
    as_delegate = partial(Tool, name="delegate", description=DELEGATE, timeout=None, hooks=False)
    plain = as_delegate(delegate)
    own = as_tools(tools)
    as_tools([*own, plain, *Shelf([Document("")]).tools])  # a clash of names fails now, and not in mid-run
    subtask: Agent[str] = answering_in(str)
    return answering_in(output)
