"""Tools, and the parts of an agent's loop. `scaffold.bundled.agent` is written with these alone."""

from .approval import approval
from .calls import call_tool
from .conversation import Conversation
from .images import Image
from .shelf import Shelf
from .tool import Tool, ToolLike, as_tools
from .transcript import Transcript

__all__ = [
    "Conversation",
    "Image",
    "Shelf",
    "Tool",
    "ToolLike",
    "Transcript",
    "approval",
    "as_tools",
    "call_tool",
]
