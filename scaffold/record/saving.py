"""Writing a file that is made from a journal."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from ..files import InputError, Source


@contextmanager
def saving(path: Source, journal: Path) -> Iterator[TextIO]:
    """A file that takes the place of `path` once it is whole, readable by its owner alone. "-" is standard output.

    Raises:
        InputError: `path` is the journal, or cannot be written.
    """
    if path == "-":
        yield sys.stdout
        return
    target = Path(path).expanduser()
    try:
        if _is_part_of(journal, target):
            raise InputError("is the journal; choose another file for the output", path=path)
        if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
            with target.open("w", encoding="utf-8", newline="") as file:
                yield file
        else:
            with _replacing(target.resolve()) as file:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}", path=path) from None


def _is_part_of(journal: Path, target: Path) -> bool:
    names = {Path(f"{journal.resolve()}{suffix}") for suffix in ("", "-wal", "-shm", "-key")}
    return target.resolve() in names or (target.exists() and journal.exists() and target.samefile(journal))


@contextmanager
def _replacing(target: Path) -> Iterator[TextIO]:
    descriptor, draft = tempfile.mkstemp(dir=target.parent, prefix=".scaffold-")
    try:
        with open(descriptor, "w", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, target)
    finally:
        Path(draft).unlink(missing_ok=True)
