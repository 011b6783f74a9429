"""For a loop that is written against a provider's SDK, or in another framework: see `docs/own-loops.md`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .client import metered
from .delegation import delegate, delegate_schema
from .effects import Refused, side_effect

if TYPE_CHECKING:
    from .shortening import shorten

__all__ = ["Refused", "delegate", "delegate_schema", "metered", "shorten", "side_effect"]


def __getattr__(name: str) -> Any:
    if name == "shorten":  # it loads the formats, which `import scaffold` should not pay for
        from .shortening import shorten

        return shorten
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
