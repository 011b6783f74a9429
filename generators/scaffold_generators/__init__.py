"""Generators for scaffold. Each loads its dependencies on first use, so one extra is enough for one back end."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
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


class _ReleasedPaths:
    """Imports `scaffold_generators.sat` and `.go`, and all below them, as the same modules under `tasks`."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        moved = f"{name}.".startswith((f"{__name__}.sat.", f"{__name__}.go."))
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(module.__name__.replace(".", ".tasks.", 1))


sys.meta_path.insert(0, _ReleasedPaths())

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in _EXTRAS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        extra, feature = _EXTRAS[name]
        with needs(extra, feature):
            return getattr(import_module(f".{extra}", __name__), name)
