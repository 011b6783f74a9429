"""Tools, and the parts of an agent's loop. `scaffold.bundled.agent` is written with these alone."""

from .approval import approval
from .calls import call_tool
from .conversation import Conversation
from .shelf import Shelf
from .tool import Tool, ToolLike, as_tools

__all__ = ["Conversation", "Shelf", "Tool", "ToolLike", "approval", "as_tools", "call_tool"]
