"""The size of a request: everything in its messages that a model may be shown."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from .images import image_tokens, is_image
from .protocol import Message, Prompt, as_text

# Labels, and sealed data that a provider does not read as text.
_NOT_READ = frozenset(
    {"role", "type", "id", "tool_call_id", "tool_use_id", "cache_control", "format"}
    | {"signature", "encrypted_content", "file_data", "extra_content", "provider_specific_fields"}
)

_REMEMBERED = 100_000  # texts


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
    content = message.get("content")
    for part in () if isinstance(content, str) else content or ():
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
