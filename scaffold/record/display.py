"""Users' values and text, made short and safe to show."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ..runtime.values import to_json

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def show(value: object) -> str:
    """Text as it is, anything else as JSON. A handle shows as its type: its `repr` might hold a key."""
    if isinstance(value, str):
        return value
    return to_json(value, _type_name)


def _type_name(handle: object) -> str:
    return f'"<{type(handle).__name__}>"'


def show_arguments(args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> str:
    parts = list(map(show, args))
    for name, value in kwargs.items():
        parts.append(f"{name}={show(value)}")
    return ", ".join(parts)


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def printable(text: str) -> str:
    """`text` with the characters that would command a terminal written as escapes."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text.replace("\r\n", "\n"))
