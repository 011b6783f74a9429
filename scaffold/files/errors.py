"""Saying what is wrong with an input, and where."""

from __future__ import annotations

import os

from ..runtime.calls.live import LIVE
from ..runtime.errors import ScaffoldError
from ..runtime.escapes import printable
from ..runtime.hooks import logger

Source = str | os.PathLike[str]


class InputError(ScaffoldError, ValueError):
    """A file or an argument cannot be used. The message starts with the file and the line, where known."""

    def __init__(self, message: str, *, path: Source | None = None, line: int | None = None) -> None:
        place = [] if path is None else ["standard input" if path == "-" else os.fspath(path)]
        if line is not None:
            place.append(f"line {line}")
        where = ", ".join(place).replace("\n", "\\n")
        super().__init__(printable(f"{where}: {message}" if place else message))
        self.line, self.reason = line, message


def warn(message: str, *, path: Source | None = None, line: int | None = None) -> None:
    """Log a doubt about an input that is read all the same. A run that reads it again says so once."""
    message = InputError(message, path=path, line=line).message
    if (frame := LIVE.get()) is None:
        logger.warning(message)
    else:
        frame.run.warn_once(message)
