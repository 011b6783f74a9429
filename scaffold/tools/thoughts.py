"""Reasoning in earlier replies.

Claude 5.1 and later accept a signed block only after the very tools and messages that it followed.
"""

from __future__ import annotations

import re
from collections.abc import Mapping

from ..runtime.protocol import Message
from ..runtime.reasoning import split_reasoning

_UNBOUND = re.compile(r"claude\D*[34]\b")  # these do not check, and stop reasoning if a block is missing


def binds_reasoning(model_name: str) -> bool:
    return not _UNBOUND.search(model_name)


def unsigned(message: Message) -> Message:
    """The message without Claude's signed blocks. Other providers' signatures stay, as they must."""
    kept = dict(message)
    for field in ("thinking_blocks", "reasoning_details"):
        blocks = message.get(field)
        if isinstance(blocks, list | tuple) and any(map(_is_signed, blocks)):
            del kept[field]
            kept.pop("reasoning_content", None)
    return kept


def without_reasoning(message: Message) -> Message:
    kept = dict(unsigned(message))
    if kept.get("reasoning_content"):
        kept["reasoning_content"] = " "  # DeepSeek refuses a call without the field
    if message["role"] == "assistant" and isinstance(kept.get("content"), str) and kept.get("tool_calls"):
        kept["content"] = split_reasoning(kept["content"])[0]
    return kept


def _is_signed(block: object) -> bool:
    return isinstance(block, Mapping) and (
        block.get("type") in ("thinking", "redacted_thinking") or "anthropic" in str(block.get("format"))
    )
