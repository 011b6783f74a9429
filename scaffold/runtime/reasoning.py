"""Telling a model's reasoning from its answer, where both come in one text."""

from __future__ import annotations

import json
import re

_LEADING = re.compile(r"\s*<(think|thinking)>(.*?)(?:</\1>|\Z)", re.DOTALL)
# A tag that is mentioned has a space or a quotation mark beside it. One that ends reasoning does not.
_CLOSING = re.compile(
    r"""(?:^[ \t]*|(?<![\s`"'(])|(?<=[.?!] ))</think(?:ing)?>(?![`"',.)]| \w)""", re.MULTILINE
)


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
