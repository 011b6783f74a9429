"""Tools: functions that a model may call."""

from typing import TYPE_CHECKING, Any

from .approval import approval
from .calls import call_tool
from .images import Image
from .shelf import Shelf
from .tool import Tool, ToolLike, as_tools
from .workspace import Workspace

if TYPE_CHECKING:
    from ..chat import Conversation, Transcript

__all__ = [
    "Conversation",
    "Image",
    "Shelf",
    "Tool",
    "ToolLike",
    "Transcript",
    "Workspace",
    "approval",
    "as_tools",
    "call_tool",
]


def __getattr__(name: str) -> Any:
    if name in (
        "Conversation",
        "Transcript",
    ):  # released under this path, though `chat` is built on this package
        from .. import chat

        return getattr(chat, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
