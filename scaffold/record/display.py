"""Users' values and text, made short and safe to show."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..runtime.values import to_json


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
