"""The files that a run's arguments name. When one changes between visits, the tools that name it run again."""

from __future__ import annotations

import hashlib
import json
import os
import stat
from collections.abc import Iterable
from itertools import islice
from pathlib import PurePath

from ...files import InputError
from ...files.journals import check_openable, is_journal_file
from ...runtime.hooks import logger
from ...runtime.values import members_of
from .visit import Visit

_HASHED = 1 << 28  # bytes; a larger file goes by its size and time
_LOOKED_AT = 1000


class InputFiles:
    """A file that changes while the run goes on is the run's own output, and keeps the version that it had.

    Otherwise a tool that appends to a file would find it changed on the resume, and append again.
    """

    def __init__(self, visit: Visit, arguments: Iterable[object]) -> None:
        self._visit = visit
        saved = visit.run.files
        # Only the first visit lists them: a file that has appeared since may be one that the run made.
        self._files: dict[str, list[str | bool]] = (
            json.loads(saved) if saved else {path: ["", False] for path in _paths(arguments)}
        )
        self._marks = {path: _mark(path) for path, (_, own) in self._files.items() if not own}
        for path in self._marks:
            before, self._files[path][0] = self._files[path][0], _version(path)
            if saved and before != self._files[path][0]:  # a tool may hold its contents, and not its name
                logger.warning(
                    "%s has changed. The run %s keeps the results of tool calls that do not name it: "
                    "if they rest on it too, start a fresh run",
                    *(path, visit.run.id),
                )
        self._save()

    def named_in(self, texts: list[str]) -> str:
        """The versions of the files whose names are in `texts`."""
        return " ".join(
            str(version)
            for path, (version, _) in self._files.items()
            for name in [os.path.basename(path)]
            if any(name in text for text in texts)
        )

    def notice_writes(self) -> None:
        for path in [path for path, mark in self._marks.items() if _mark(path) != mark]:
            del self._marks[path]
            self._files[path][1] = True
            self._save()

    def _save(self) -> None:
        if (files := json.dumps(self._files)) != self._visit.run.files:
            self._visit.update(files=files)


def _paths(arguments: Iterable[object]) -> list[str]:
    values = [item for value in arguments for item in (value, *islice(members_of(value) or (), _LOOKED_AT))]
    names = (os.fspath(value) for value in values if isinstance(value, str | PurePath))
    return [name for name in names if len(name) < 1024 and _mark(name)]


def _mark(path: str) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return (found.st_size, found.st_mtime_ns) if stat.S_ISREG(found.st_mode) else None


def _version(path: str) -> str:
    mark = _mark(path)
    if mark is None or mark[0] > _HASHED:
        return str(mark)
    try:
        check_openable(path)
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except InputError:  # a database, which must not be opened
        return "journal" if is_journal_file(path) else str(mark)
    except OSError:
        return "unreadable"
