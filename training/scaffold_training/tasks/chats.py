"""Reading a sample in the chat form of `scaffold export`, which is TRL's conversational form."""

from __future__ import annotations

import json
from functools import partial
from typing import Any, Literal

from pydantic import BaseModel, Field, ValidationError

from scaffold.extend import text_of
from scaffold_training.task import Sample, Turn

_json = partial(json.dumps, ensure_ascii=False)


class _Text(BaseModel):
    type: Literal["text"]
    text: str


class _Function(BaseModel):
    name: str
    arguments: Any


class _Call(BaseModel):
    function: _Function


class _Message(BaseModel):
    role: str
    content: str | list[_Text] | None = None
    tool_calls: list[_Call] | None = None


class _Schema(BaseModel):
    name: str
    description: str = ""
    parameters: dict[str, Any] = {}


class _Tool(BaseModel):
    function: _Schema


class _Chat(BaseModel):
    messages: list[_Message] = Field(min_length=2)
    tools: list[_Tool] = []
    prefill: str = ""


def read_chat(fields: dict[str, Any]) -> Sample | Turn | None:
    """The last message as a sample. None if it is empty, or has a call whose arguments are no object.

    Raises ValueError for anything but a chat of text that ends with the assistant's message.
    """
    try:
        chat = _Chat.model_validate(fields)
    except ValidationError as error:
        problem = error.errors()[0]
        raise ValueError(f"`{'.'.join(map(str, problem['loc'][:3]))}`: {problem['msg']}") from None
    *messages, reply = fields["messages"]
    content, calls = text_of(reply), chat.messages[-1].tool_calls or []
    if reply["role"] != "assistant" or not content.startswith(chat.prefill):
        raise ValueError("the last message must be the assistant's, and start with `prefill` if there is one")
    if calls and not chat.tools:
        raise ValueError("a reply with tool calls needs `tools`")
    prefill = "" if calls else chat.prefill  # a template writes calls only as part of a whole turn
    content = content.removeprefix(prefill)
    if not (content or calls) or not all(_is_object(call.function.arguments) for call in calls):
        return None
    if not chat.tools and [message["role"] for message in messages] == ["user"]:  # as a text is exported
        return Sample(text_of(messages[0]), prefill, content)
    tools = [tool.function.model_dump() for tool in chat.tools]
    return Turn(_json(messages), _json(tools), _json({**reply, "content": content}), prefill)


def asked(turn: Turn) -> str:
    """What the user said, which the steps of a frame share."""
    return "\n".join(text_of(message) for message in json.loads(turn.messages) if message["role"] == "user")


def _is_object(arguments: object) -> bool:
    try:
        return isinstance(json.loads(arguments) if isinstance(arguments, str) else arguments, dict)
    except ValueError:
        return False
