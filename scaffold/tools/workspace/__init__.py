"""Tools for work on real files: `folder.py` confines paths, `shell.py` commands, and `workspace.py` has the tools."""

from .workspace import Workspace

__all__ = ["Workspace"]
