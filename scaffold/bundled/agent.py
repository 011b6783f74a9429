"""The recursive model over tool calls."""

from __future__ import annotations

from collections.abc import Coroutine, Iterable
from typing import Any, Protocol, TypedDict, TypeVar, Unpack, overload

from .. import Document, GeneratorLike, Message, recursive
from ..tools import Conversation, Image, Shelf, ToolLike, as_tools
from .delegation import Delegation
from .guards import Guard

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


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
                must_answer=delegation.must_answer,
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
