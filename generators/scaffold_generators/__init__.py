"""Generators for scaffold. Each loads its dependencies on first use, so one extra is enough for one back end."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from scaffold.extend import needs

if TYPE_CHECKING:
    from .hosted import Hosted
    from .local import Local
    from .mcp import mcp_tools

__all__ = ["Hosted", "Local", "mcp_tools"]

_EXTRAS = {
    "Hosted": ("hosted", "A hosted model"),
    "Local": ("local", "A local model"),
    "mcp_tools": ("mcp", "An MCP server"),
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in _EXTRAS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        extra, feature = _EXTRAS[name]
        with needs(extra, feature):
            return getattr(import_module(f".{extra}", __name__), name)
