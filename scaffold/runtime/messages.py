"""Chat messages: reading their content, changing it, and counting all in them that a model may be shown.

A message's content is text, a list of parts, or None. Other modules go through these functions, and need not know.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from .images import image_tokens, is_image

Message: TypeAlias = Mapping[str, Any]
"""A chat message in OpenAI's form: `role`, `content`, and for tools `tool_calls` or `tool_call_id`."""

Prompt: TypeAlias = str | Sequence[Message]

# Labels, and sealed data that a provider does not read as text.
_NOT_READ = frozenset(
    {"role", "type", "id", "tool_call_id", "tool_use_id", "cache_control", "format"}
    | {"signature", "encrypted_content", "file_data", "extra_content", "provider_specific_fields"}
)

_REMEMBERED = 100_000  # texts


def as_messages(prompt: Prompt) -> list[Message]:
    """A prompt as a chat. Text is one message from the user."""
    return [from_user(prompt)] if isinstance(prompt, str) else list(prompt)


def from_user(text: str, images: Iterable[str] = ()) -> Message:
    """A user's message, with the images at these URLs."""
    parts = [{"type": "image_url", "image_url": {"url": url}} for url in images]
    return {"role": "user", "content": [{"type": "text", "text": text}, *parts] if parts else text}


def is_system(message: Message) -> bool:
    return message["role"] in ("system", "developer")


def parts_of(message: Message) -> list[Mapping[str, Any]]:
    """A message's content as parts, whichever form it has."""
    content = message.get("content") or ()
    return [{"type": "text", "text": content}] if isinstance(content, str) else list(content)


def text_of(message: Message) -> str:
    """A message's text, without its images, tool calls and reasoning blocks."""
    content = message.get("content") or ""
    return content if isinstance(content, str) else "".join(part.get("text", "") for part in content)


def with_text(message: Message, *, before: str = "", after: str = "") -> Message:
    """A copy with more text around its content."""
    content = message.get("content") or ""
    if isinstance(content, str):
        return {**message, "content": before + content + after}
    first, last = (parts_of(from_user(text)) for text in (before, after))
    return {**message, "content": [*first, *content, *last]}


def merge_turns(messages: Iterable[Message]) -> tuple[Message, ...]:
    """With neighbours of one role joined, since many templates need roles to alternate."""
    merged: list[Message] = []
    for message in messages:
        if not merged or merged[-1]["role"] != message["role"] or message["role"] == "tool":
            merged.append(message)
        elif any(isinstance(each.get("content"), list | tuple) for each in (merged[-1], message)):
            merged[-1] = {**message, "content": parts_of(merged[-1]) + parts_of(message)}
        else:
            merged[-1] = with_text(message, before=f"{text_of(merged[-1])}\n\n")
    return tuple(merged)


def as_text(prompt: Prompt, prefill: str = "") -> str:
    """A request as a generator of plain text sees it."""
    if isinstance(prompt, str):
        return prompt + prefill
    lines = [f"{message['role']}: {text_of(message)}{_calls_as_text(message)}" for message in prompt]
    if prefill:
        lines.append(f"assistant: {prefill}")
    return "\n".join(lines)


def _calls_as_text(message: Message) -> str:
    calls = (call["function"] for call in message.get("tool_calls") or ())
    return "".join(f"{call['name']}({call['arguments']})" for call in calls)


def remembering(count: Callable[[str], int]) -> Callable[[str], int]:
    """`count`, done once for each text. A chat sends its whole history at each turn."""
    known: dict[tuple[int, int], int] = {}

    def recall(text: str) -> int:
        key = hash(text), len(text)  # not the text, which would outlive its frame
        if (tokens := known.get(key)) is None:
            if len(known) >= _REMEMBERED:
                known.clear()
            tokens = known[key] = count(text)
        return tokens

    return recall


def count_messages(messages: Sequence[Message], count: Callable[[str], int], model: str) -> int:
    """The tokens of a chat as `role: content` lines, counted one by one, and of all else that it holds."""
    lines = sum(count(as_text((message,))) for message in messages)
    return lines + count("\n") * (len(messages) - 1) + count_besides_text(messages, count, model)


def count_besides_text(prompt: Prompt, count: Callable[[str], int], model: str) -> int:
    """The tokens that `Request.text` leaves out: images, reasoning that is sent back, and any other field.

    Args:
        count: Counts text.
        model: The model's name, which decides what an image counts as.
    """
    if isinstance(prompt, str):
        return 0
    total = 0
    for message in prompt:
        if len(message) > 2 or not isinstance(message.get("content"), str):
            found = list(_besides_text(message))
            # Reasoning often comes twice, as plain text and in a signed block, and is read once.
            total += sum(map(count, {each for each in found if isinstance(each, str)}))
            total += sum(image_tokens(each, model) for each in found if not isinstance(each, str))
    return total


def _besides_text(message: Message) -> Iterator[str | Mapping[str, Any]]:
    yield from _contents(
        {key: value for key, value in message.items() if key not in ("content", "tool_calls")}
    )
    for part in parts_of(message):
        yield from _contents({key: value for key, value in part.items() if key != "text"})


def _contents(value: Any) -> Iterator[str | Mapping[str, Any]]:
    if isinstance(value, str) or is_image(value):
        yield value
    elif isinstance(value, Mapping):
        for key, item in value.items():
            if key == "input":  # a tool's arguments, whose keys are the user's own
                yield json.dumps(item, ensure_ascii=False, default=str)
            elif key not in _NOT_READ and (key != "data" or value.get("type") == "text"):
                yield from _contents(item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _contents(item)
