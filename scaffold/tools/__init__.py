"""Tools: functions that a model may call."""

from ..chat import Conversation, Transcript  # they were released under this path
from .approval import approval
from .calls import call_tool
from .images import Image
from .shelf import Shelf
from .tool import Tool, ToolLike, as_tools
from .workspace import Workspace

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
