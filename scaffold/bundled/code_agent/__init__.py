"""An agent that works by writing Python, which runs in a sandbox and can recurse."""

from .loop import code_agent

__all__ = ["code_agent"]
