"""The user's cache folder, for what is slow to make and safe to delete."""

from __future__ import annotations

import os
from pathlib import Path


def cache_root() -> Path:
    """`$SCAFFOLD_CACHE`, or else `scaffold` in `$XDG_CACHE_HOME` or `~/.cache`. It may not exist yet."""
    if own := os.environ.get("SCAFFOLD_CACHE"):
        return Path(os.path.abspath(os.path.expanduser(own)))
    shared = os.environ.get("XDG_CACHE_HOME", "")
    return Path(shared if os.path.isabs(shared) else os.path.expanduser("~/.cache"), "scaffold")


def cache_folder(kind: str) -> Path | None:
    """The folder for one kind of thing, which only this user can enter. None if there can be no such folder.

    It holds the text of private documents, and what is found in it is trusted. So a folder that belongs to
    someone else is not used. Callers then work without a cache, as they must on a read-only disk.
    """
    folder = cache_root() / kind
    if not folder.is_absolute():  # the user has no home
        return None
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found = folder.stat()
        if hasattr(os, "geteuid") and found.st_uid != os.geteuid():
            return None
        if found.st_mode & 0o077:
            folder.chmod(0o700)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
