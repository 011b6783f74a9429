"""Converted files, kept in the user's cache folder under a hash of their contents."""

from __future__ import annotations

import hashlib
import marshal
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from ... import files
from ...files.cache import cache_folder
from .conversion import Section

CAPACITY = 2**30
"""Bytes beyond which the entries that were used longest ago are deleted."""

_unchecked = CAPACITY  # bytes written since the folder was measured. A process measures at its first write


def load(key: str) -> tuple[list[Section], list[str]] | None:
    """The sections and the warnings. None if they are missing or damaged."""
    if entry := _entry(key):
        with suppress(OSError, EOFError, ValueError, TypeError), entry.open("rb") as file:
            count, warnings = marshal.load(file)
            sections = [marshal.load(file) for _ in range(count)]
            os.utime(entry)
            return sections, warnings
    return None


def save(key: str, sections: list[Section], warnings: list[str]) -> None:
    """A full disk only means that the file is converted again."""
    global _unchecked
    if entry := _entry(key):
        with suppress(OSError), tempfile.TemporaryDirectory(dir=entry.parent) as folder:
            with (draft := Path(folder, "draft")).open("wb") as file:
                marshal.dump((len(sections), warnings), file)
                for section in sections:
                    marshal.dump(section, file)
            _unchecked += draft.stat().st_size
            draft.replace(entry)
            if _unchecked >= CAPACITY / 10:
                _unchecked = 0
                _trim(entry.parent)


def _entry(key: str) -> Path | None:
    folder = cache_folder("documents")
    return folder and folder / f"{hashlib.sha256(_version() + key.encode()).hexdigest()}.bin"


@cache
def _version() -> bytes:
    """A hash of the readers' own source, so that no result outlives a change to them."""
    folders = Path(__file__).parent, Path(files.__file__).parent
    sources = sorted(source for folder in folders for source in folder.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).digest()


def _trim(folder: Path) -> None:
    entries = [(entry.stat(), entry) for entry in folder.glob("*.bin")]
    total = 0
    for found, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime_ns):
        if (total := total + found.st_size) > CAPACITY:
            entry.unlink(missing_ok=True)
