"""`Conversation`: one frame's exchange with a model and its tools."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from ..document import Document
from ..runtime.calls.combinators import gather
from ..runtime.errors import Misconfigured
from ..runtime.messages import from_user
from ..runtime.protocol import Message, Text, ToolCall, ToolResult
from ..tools.calls import call_tool, with_valid_calls
from ..tools.images import Image, without_images
from ..tools.shelf import PAGE, Shelf
from ..tools.tool import Tool, ToolLike, as_tools
from .loop import Again, TurnLoop
from .transcript import Policy, Transcript, Turn

_MORE = "\n[More from start=1000000000]"
_GIVING_UP = (
    "{failures} replies in a row had no working tool call and no valid answer, against retries={retries}. "
    "The last problem: {problem:.300}"
)
_PREVIEW = 200  # tokens of a shelved result that the model sees at once


class Conversation:
    """A task, and the turns spent on it, kept under the bound of the frame that makes it.

    A result that does not fit goes on the shelf as a `Document`, and old turns are summarized as the frame fills.

    Args:
        task: The user's message. Its content as text and image parts, in OpenAI's form, does too.
        instructions: The system message; None for none.
        documents: What the model may read and search, and any images that go with the task.
        output: The type of the final answer.
        retries: How many replies in a row may be of no use: no call of theirs worked, or they have neither a
            call nor a valid answer. One more is a `ProtocolError`.
        history: Chat messages that came before the task. What does not fit is summarized, and put on the shelf.
        must_answer: Asked before each request. If it says yes, that request is for an answer and allows no call.
        policy: "drop" leaves old turns out, and does not summarize them.

    Attributes:
        shelf: The documents, and the results that were too long to show.
        answer: The final answer, once `ask` has given a reply without tool calls; None before.
    """

    def __init__(
        self,
        task: str,
        *,
        instructions: str | None = None,
        documents: Iterable[Document | Image] = (),
        output: object = str,
        retries: int = 3,
        history: Iterable[Message] = (),
        must_answer: Callable[[], object] = bool,
        policy: Policy = "summarize",
    ) -> None:
        task, images = without_images(task)
        given = list(documents)
        images += [item.url for item in given if isinstance(item, Image)]
        self.shelf = Shelf(item for item in given if not isinstance(item, Image))
        self.answer: Any = None
        self._loop = TurnLoop(retries, _GIVING_UP)
        self._bad_answers = 0
        self._tools: tuple[Tool, ...] = ()
        self._ids: set[str] = set()
        self._new_ids = (f"call{number:05}" for number in count(1))  # Mistral takes nine letters and digits
        self._shelved = 0
        self._output = None
        if self.shelf.documents:
            sizes = (f"{name} ({len(item)} characters)" for name, item in self.shelf.documents.items())
            task += f"\n\nDocuments: {', '.join(sizes)}"
        if output is not str:
            from ..runtime.requests.typed import (
                output_for,  # pydantic would double the time of `import scaffold`
            )

            self._output = output_for(output)
            task += f"\n\nWhen you have finished: {self._output.instruction}"
        self._transcript = Transcript(
            instructions or "",
            task,
            images=images,
            history=history,
            shelf=self.shelf,
            schema=self._output.schema if self._output else None,
            must_answer=must_answer,
            policy=policy,
        )
        self._ids.update(message.get("tool_call_id", "") for message in self._transcript.history.recent)
        models = self._transcript.frame.models
        self._sees = all(model.vision is not False and model.function is None for model in models[:1])
        if images and not self._sees:
            raise Misconfigured(
                f"The task has an image, but {models[0].name} reads only text. Use a vision model"
            )

    @property
    def messages(self) -> list[Message]:
        """The whole chat so far, to give as `history` to the next."""
        return self._transcript.messages

    async def ask(self, tools: Iterable[ToolLike] = ()) -> Text:
        """The model's next reply: one with `tool_calls` for `run_tools`, or one that has set `answer`.

        Raises:
            ProtocolError: Too many replies in a row were of no use, or no summary was short enough.
            FrameOverflow: The task and the tools' schemas leave no room to work.
        """
        self._tools = as_tools(tools)
        return await self._loop.run(self._ask, self._read)

    async def run_tools(self, reply: Text, tools: Iterable[ToolLike] | None = None) -> None:
        """Run the reply's calls concurrently, and add it and their results to the conversation.

        Args:
            tools: What may run, besides the shelf's. None is what `ask` offered.

        Raises:
            ProtocolError: Too many replies in a row were of no use.
        """
        calls = [replace(call, id=self._unique(call.id)) for call in reply.tool_calls]
        said = _as_message(reply, calls)
        self._transcript.note_reply(said)
        tools = as_tools((*(self._tools if tools is None else tools), *self.shelf.tools))
        if self.shelf.documents:
            room = self._room(said, calls, [ToolResult(_MORE)] * len(calls))
            self.shelf.page = int(max(min(PAGE, room / len(calls)), 16))
        if len(calls) == 1:  # without a task of its own, a chain of delegations stays on one driver
            results = [await call_tool(calls[0], tools)]
        else:
            results = await gather(*(call_tool(call, tools) for call in calls))
        if all(result.is_error for result in results):
            self._loop.count(results[-1].content or " ")
        else:
            self._loop.failures = self._bad_answers = 0
        results = self._fitted(
            said, calls, self._visible(said, calls, results), {tool.name: tool.longest for tool in tools}
        )
        self._transcript.turns.append(_turn(said, calls, results))

    async def _ask(self, attempt: int) -> Text:
        # Not after one bad answer, which may have been a remark on the way to a call.
        last = self._output is not None and self._bad_answers > 1
        return await self._transcript.ask(self._tools, attempt, last=last)

    async def _read(self, reply: Text) -> Text | Again:
        if reply.tool_calls:
            return reply
        try:
            if self._output is None and not reply.answer.strip():
                raise ValueError("the reply is empty. Call a tool, or give the answer")
            self.answer = reply.answer.strip() if self._output is None else self._output.parse(reply)
        except ValueError as error:
            self._bad_answers += 1
            said = {**reply.message, "content": reply.strip() or "(nothing)"}  # providers refuse ""
            self._transcript.turns.append([said, from_user(f"That is not a valid answer: {error}")])
            return Again(str(error))
        self._loop.count()
        return reply

    def _unique(self, call_id: str) -> str:
        """Some servers give no id, or the same one for every call."""
        while not call_id or call_id in self._ids:
            call_id = next(self._new_ids)
        self._ids.add(call_id)
        return call_id

    def _room(self, said: Message, calls: Sequence[ToolCall], results: Sequence[ToolResult]) -> float:
        return self._transcript.room(_turn(said, calls, results), self._tools)

    def _visible(
        self, said: Message, calls: Sequence[ToolCall], results: list[ToolResult]
    ) -> list[ToolResult]:
        """The results, with a note in the place of images that the model cannot be shown."""
        if not any(result.images for result in results):
            return results
        if self._sees and self._room(said, calls, [replace(each, content=_MORE) for each in results]) >= 0:
            return results
        note = f"\n[Images not shown: {'there is no room for them' if self._sees else 'you read only text'}]"
        return [
            replace(each, content=each.content + note, images=()) if each.images else each for each in results
        ]

    def _fitted(
        self,
        said: Message,
        calls: Sequence[ToolCall],
        results: list[ToolResult],
        longest: Mapping[str, float],
    ) -> list[ToolResult]:
        """The results, with the longest put on the shelf until the rest fit."""
        bound, shown = self._transcript.window.bound, list(results)
        shelved: dict[int, Document] = {}
        for index in sorted(range(len(results)), key=lambda index: -len(results[index].content)):
            is_long = len(results[index].content) > longest.get(calls[index].name, math.inf)
            if bound is None and not is_long:
                continue
            document = Document(results[index].content, name=f"result{self._shelved + 1}")
            if len(document) <= len(_notice(document.name, document)):
                break
            # `head` spares us counting all the tokens of a huge result.
            fits = bound is None or (
                len(document.head(bound)) == len(document) and self._room(said, calls, shown) >= 0
            )
            if fits and not is_long:
                continue
            self._shelved += 1
            self._transcript.footer = f"\nLong results are kept as documents, up to {document.name}."
            shelved[index] = document
            shown[index] = replace(results[index], content=_notice(self.shelf.add(document), document))
        if shelved:
            preview = int(min(self._room(said, calls, shown) / len(shelved) / 2, _PREVIEW))
            for index, document in shelved.items():
                if start := document.head(preview).read():
                    shown[index] = replace(shown[index], content=f"{shown[index].content}\n{start}...")
        return shown


def _notice(name: str, document: Document) -> str:
    return f"[Too long to show: document {name}, {len(document)} characters]"


def _turn(said: Message, calls: Sequence[ToolCall], results: Sequence[ToolResult]) -> Turn:
    answers = (
        {"role": "tool", "tool_call_id": call.id, "content": "Error: " * result.is_error + result.content}
        for call, result in zip(calls, results, strict=True)
    )
    turn = [said, *answers]
    # OpenAI's form has no images in a tool's message.
    for call, result in zip(calls, results, strict=True):
        if result.images:
            turn.append(from_user(f"From {call.name}, call {call.id}:", result.images))
    return turn


def _as_message(reply: Text, calls: Sequence[ToolCall]) -> Message:
    """The reply with its reasoning blocks, and with the ids of `calls`."""
    message = reply.message
    message["tool_calls"] = [
        {**sent, "id": call.id} for sent, call in zip(message["tool_calls"], calls, strict=True)
    ]
    return with_valid_calls(message)
