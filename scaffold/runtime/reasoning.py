"""A model's reasoning: telling it from the answer, and leaving it out of earlier replies."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

from .messages import Message

_LEADING = re.compile(r"\s*<(think|thinking)>(.*?)(?:</\1>|\Z)", re.DOTALL)
# A tag that is mentioned has a space or a quotation mark beside it. One that ends reasoning does not.
_CLOSING = re.compile(
    r"""(?:^[ \t]*|(?<![\s`"'(])|(?<=[.?!] ))</think(?:ing)?>(?![`"',.)]| \w)""", re.MULTILINE
)
_BLOCKS = "thinking_blocks", "reasoning_details"  # LiteLLM's field, and OpenRouter's


def split_reasoning(text: str) -> tuple[str, str]:
    """The answer, and the reasoning that came before it.

    Reasoning is a `<think>` block at the very start, finished or not. Some chat templates open that block
    themselves, and then the text has only its end. A tag anywhere else is part of the answer.
    """
    if block := _LEADING.match(text):
        return text[block.end() :].lstrip("\n"), block[2]
    if closing := lone_closing(text):
        return text[closing.end() :].lstrip("\n"), text[: closing.start()]
    return text, ""


def lone_closing(text: str) -> re.Match[str] | None:
    """The tag that ends a reasoning block which began before `text` did."""
    if "</think" not in text or not (closing := _CLOSING.search(text)):
        return None
    before = text[: closing.start()]
    line = before.rpartition("\n")[2]
    quoted = before.count("```") % 2 or line.count("`") % 2 or line.count('"') % 2
    return None if "<think" in before or quoted or _is_json(text) else closing


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def reasoning_of(message: Message) -> str:
    """The reasoning that a provider sent beside a reply's text."""
    blocks = (block for field in _BLOCKS for block in _blocks(message, field))
    texts = (block.get("thinking") or block.get("text") or block.get("summary") or "" for block in blocks)
    return str(message.get("reasoning_content") or "".join(map(str, texts)))


def unsigned(message: Message) -> Message:
    """The message without Claude's signed blocks. Other providers' signatures stay, as they must.

    Claude 5.1 and later accept a signed block only after the very tools and messages that it followed.
    """
    kept = dict(message)
    for field in _BLOCKS:
        for block in _blocks(message, field):
            if block.get("type") in ("thinking", "redacted_thinking") or "anthropic" in str(
                block.get("format")
            ):
                kept.pop(field, None)
                kept.pop("reasoning_content", None)
    return kept


def without_reasoning(message: Message) -> Message:
    kept = dict(unsigned(message))
    if kept.get("reasoning_content"):
        kept["reasoning_content"] = " "  # DeepSeek refuses a call without the field
    if message["role"] == "assistant" and isinstance(kept.get("content"), str) and kept.get("tool_calls"):
        kept["content"] = split_reasoning(kept["content"])[0]
    return kept


def _blocks(message: Message, field: str) -> list[Mapping[str, Any]]:
    blocks = message.get(field)
    return [each for each in blocks if isinstance(each, Mapping)] if isinstance(blocks, list | tuple) else []
