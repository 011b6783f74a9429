"""Chat messages as they can be sent."""

from __future__ import annotations

import json
from collections.abc import Container, Iterator, Mapping
from typing import Any

from scaffold import Message

REASONING_FIELDS = ("reasoning_content", "reasoning_details", "reasoning_items", "thinking_blocks")
CALL_FIELDS = ("extra_content", "provider_specific_fields")  # where a tool call's signature comes


def encodable(value: Any) -> Any:
    """A copy, since LiteLLM edits in place, in which half of a surrogate pair is U+FFFD: UTF-8 has no other way."""
    if isinstance(value, str):
        return (
            value if value.isascii() else value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        )
    if isinstance(value, Mapping):
        return {encodable(key): encodable(item) for key, item in value.items()}
    return [encodable(item) for item in value] if isinstance(value, list | tuple) else value


def sendable(original: Message, reasoning: bool, stale: Container[int]) -> dict[str, Any]:
    """A copy of a message: without its reasoning, unless that is wanted and has no `stale` signature."""
    message: dict[str, Any] = encodable(original)
    if not reasoning or any(each in stale for each in signatures(message)):
        message = {name: value for name, value in message.items() if name not in REASONING_FIELDS}
    for call in message.get("tool_calls") or ():
        for name in () if reasoning else CALL_FIELDS:
            call.pop(name, None)
        function = call["function"]
        if isinstance(function["arguments"], str) and not is_object(function["arguments"]):
            # Providers parse the history, and would refuse the very turn that mends a broken call.
            function["arguments"] = json.dumps({"invalid_json": function["arguments"]})
    return message


def has_reasoning(message: Message) -> bool:
    signed = any(name in call for call in message.get("tool_calls") or () for name in CALL_FIELDS)
    return signed or any(name in message for name in REASONING_FIELDS)


def signatures(message: Message) -> Iterator[int]:
    """A hash of each signed block of reasoning."""
    for block in (*(message.get("thinking_blocks") or ()), *(message.get("reasoning_details") or ())):
        if signature := block.get("signature") or block.get("data"):
            yield hash(signature)


def is_object(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict)
    except (ValueError, RecursionError):
        return False
