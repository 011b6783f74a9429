"""Telling the files of a journal, which no reader may open.

When a process closes any descriptor of a file, POSIX drops all its locks on that file. SQLite does not notice.
Another process then takes the journal for unused, and deletes its log with the answers in it, or runs a live run
a second time. So a file that this process has open is inspected through the descriptor that it has already.
The journal's key must not reach a model either.
"""

from __future__ import annotations

import os
import re
import stat
from contextlib import suppress

from .errors import InputError, Source

APPLICATION_ID = b"SCAF"
"""What marks an SQLite database as a journal."""

_DATABASE = b"SQLite format 3\0"
_LOGS = (b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83", b"\x18\xe2\x2d\x00", b"\x00\x2d\xe2\x18")  # -wal and -shm
_SQLITE = (_DATABASE, *_LOGS)
_COMPANION = re.compile(r"(.+)-(?:wal|shm|journal|key)", re.DOTALL)
_LOCK = re.compile(r"-owner-[0-9a-f]{16}$")
_PAGE = 512  # the size of each file that SQLite locks is a multiple of this
_KEY = 32
_HEADER = 100


def is_journal_file(path: Source) -> bool:
    """Whether this is a journal's database, log, key or lock file, under its own name or through any link.

    The file need not exist yet, if its name is kept for a journal that does.
    """
    try:
        real = os.path.realpath(path)
        if _LOCK.search(real) or ((name := _COMPANION.fullmatch(real)) and _is_journal(_head(name[1]))):
            return True
        found = os.stat(real)
    except (OSError, ValueError):
        return False
    if not stat.S_ISREG(found.st_mode):
        return False
    if found.st_size == _KEY:
        may_be_key = found.st_nlink > 1 or not found.st_mode & 0o077 or "-key" in os.path.basename(real)
        return may_be_key and "\ufffd" in _head(real).decode(errors="replace")
    if found.st_nlink > 1:  # then the name tells nothing
        if not found.st_size:
            return _descriptor(found) is not None
        if _head(real).startswith(_LOGS):
            return True
    return found.st_size % _PAGE == 0 and _is_journal(_head(real))


def check_openable(path: Source) -> None:
    """Call this before you open a file that a user or a model named.

    Raises:
        InputError: It is a journal's file, or a part of another SQLite database, whose locks matter as much.
    """
    if is_journal_file(path):
        raise InputError("is a journal's own file. To see a journal, use `scaffold runs`", path=path)
    if os.path.isfile(path) and os.path.getsize(path) % _PAGE == 0 and _head(path).startswith(_SQLITE):
        raise InputError("is not a text file", path=path)


def _is_journal(head: bytes) -> bool:
    # A new journal has all its tables and its mark in its log, and so looks like a database without a schema.
    return head.startswith(_DATABASE) and (head[68:72] == APPLICATION_ID or head[40:44] == bytes(4))


def _head(path: Source) -> bytes:
    """The first bytes of an ordinary file, read without harm to its locks. Empty if there is no such file."""
    with suppress(OSError):
        found = os.stat(path)
        if stat.S_ISREG(found.st_mode) and found.st_size:
            if found.st_size % _PAGE == 0 and (descriptor := _descriptor(found)) is not None:
                return os.pread(descriptor, _HEADER, 0)
            with open(path, "rb", buffering=0) as file:
                return file.read(_HEADER)
    return b""


def _descriptor(file: os.stat_result) -> int | None:
    """One that this process has open on the file. Windows lists none, and its locks need no such care."""
    with suppress(OSError):
        for descriptor in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                if os.path.samestat(os.fstat(descriptor), file):
                    return descriptor
    return None
