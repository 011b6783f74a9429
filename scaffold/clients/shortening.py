"""`shorten`: the policy of dropping old turns, for a list of messages in some other library's form."""

from __future__ import annotations

import dataclasses
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from ..chat.policies import drop_oldest
from ..providers import catalog
from ..runtime.errors import FrameOverflow
from ..runtime.limits import check_limit
from ..runtime.messages import is_system
from ..runtime.protocol import Message
from .formats import FORMATS, UNREADABLE
from .formats.base import Json, call_of, compact
from .sizes import GAUGES, Gauge
from .threads import frame_here

M = TypeVar("M")

_CUT = "\n[The rest was cut to fit]"


def shorten(messages: Sequence[M], *, spare: int | None = None) -> list[M]:
    """`messages` without as many of the oldest turns as it takes to fit the current frame.

    It keeps the system messages, the first and the last message of the user, and the latest turn. A tool call stays
    or goes with its results. If the latest results alone are too long, their ends are cut off.

    Args:
        messages: Those of Chat Completions, Responses, Anthropic's Messages, LangChain or pydantic-ai. They are
            not changed.
        spare: Tokens to leave for the reply. None is a quarter of the bound.

    Raises:
        FrameOverflow: What it keeps does not fit.
        TypeError: They are no such messages.
    """
    check_limit("spare", spare)
    frame, kept = frame_here(), list(messages)
    if frame is None:
        return kept
    gauge = GAUGES.get(frame)
    bound = min(filter(None, (frame.bound, gauge.window if gauge else None)), default=None)
    if bound is None:
        return kept
    room = bound - (bound // 4 if spare is None else spare)
    # Before the frame's first request, its model and its tools are not known.
    gauge = gauge or Gauge("", frame.run.models.count_tokens or catalog.tokenizer())
    read = [_read(item) for item in kept]
    # Frameworks, and many loops, put the system prompt in front of the list only afterwards.
    system = () if any(is_system(message) for item in read for message in item) else gauge.system

    def measure(messages: Sequence[Message]) -> int:
        return gauge.measure((*system, *messages))

    places, fits = drop_oldest(read, lambda messages: measure(messages) <= room)
    kept = [kept[place] for place in places]
    return kept if fits else _cut_results(kept, measure, room, bound)


def _cut_results(
    items: list[M], measure: Callable[[Sequence[Message]], int], room: int, bound: int
) -> list[M]:
    results = [any(message["role"] == "tool" for message in _read(item)) for item in items]

    def cut_to(length: int) -> list[M]:
        return [_cut(item, length) if result else item for item, result in zip(items, results, strict=True)]

    def size(length: int) -> int:
        return measure([message for item in cut_to(length) for message in _read(item)])

    if size(0) > room:
        if size(0) < bound:  # less than was to be spared is still room for a reply
            room = (size(0) + bound) // 2
        else:
            raise FrameOverflow(
                "The instructions, the task and the latest turn do not fit", allowed=bound, used=size(0)
            )
    too_long = bisect_left(range(32 * room), True, key=lambda length: size(length) > room)
    return cut_to(max(too_long - 1, 0))


def _cut(value: Any, length: int) -> Any:
    """A copy in which no text is longer than `length`, but for the mark of the cut."""
    if isinstance(value, str):
        return value if len(value) <= length + len(_CUT) else value[:length] + _CUT
    if isinstance(value, list):
        return [_cut(item, length) for item in value]
    fields = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
    names = ("content", "output", "text", "parts")
    changes = {name: _cut(fields[name], length) for name in names if fields.get(name)}
    if isinstance(value, Mapping):
        return {**value, **changes}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **changes)
    return value.model_copy(update=changes) if hasattr(value, "model_copy") else value


def _read(item: Any) -> list[Message]:
    """One item of a loop's list, as messages in OpenAI's form."""
    try:
        if hasattr(item, "parts"):
            return [_from_pydantic_ai(part) for part in item.parts]
        if hasattr(item, "additional_kwargs"):
            return [_from_langchain(item)]
        fields = _plain(item)
        content = fields.get("content")
        kinds = {part["type"] for part in content} if isinstance(content, list) else set()
        if "type" in fields or kinds & {"input_text", "output_text", "input_image", "input_file"}:
            read = FORMATS["responses"].read_messages([fields])
            answers = str(fields.get("type")).endswith(("_output", "_response"))  # a call of any kind
            return [{**message, "role": "tool"} for message in read] if answers else read
        anthropic = kinds - {"text", "image_url", "input_audio", "file", "refusal"}
        return FORMATS["anthropic" if anthropic else "chat"].read_messages([fields])
    except UNREADABLE:
        raise TypeError(f"shorten takes a list of chat messages; got one with {item!r:.80}") from None


def _plain(value: Any) -> Any:
    """Loops put the SDKs' own objects back in their lists, as messages and as the blocks in one."""
    if hasattr(value, "model_dump"):
        return value.model_dump(exclude_none=True, warnings=False)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return {name: _plain(item) for name, item in value.items()} if isinstance(value, Mapping) else value


def _from_langchain(item: Any) -> Json:
    role = {"human": "user", "system": "system", "tool": "tool"}.get(item.type, "assistant")
    content = item.content
    if not isinstance(content, str):
        content = [{"type": "text", "text": part} if isinstance(part, str) else part for part in content]
    calls = [call_of("", call["name"], compact(call["args"])) for call in getattr(item, "tool_calls", ())]
    return {"role": role, "content": content, "tool_calls": calls}


def _from_pydantic_ai(part: Any) -> Json:
    kind = part.part_kind
    if kind == "tool-call":
        return {
            "role": "assistant",
            "content": "",
            "tool_calls": [call_of("", part.tool_name, part.args_as_json_str())],
        }
    content = getattr(part, "content", "")
    if kind == "tool-return":
        content = part.model_response_str()
    elif isinstance(content, list):
        content = "".join(item for item in content if isinstance(item, str))
    answers = kind == "tool-return" or (kind == "retry-prompt" and part.tool_name)
    role = {"system-prompt": "system", "user-prompt": "user", "retry-prompt": "user"}.get(kind, "assistant")
    return {"role": "tool" if answers else role, "content": content if isinstance(content, str) else ""}
