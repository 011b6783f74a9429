"""Text that others wrote, made safe to encode or to print."""

from __future__ import annotations

import logging
import re

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\udc80-\udc9f]")


def encodable(text: str, errors: str = "replace") -> str:
    """`text` without lone surrogates, which JSON or a file's name may hold, and UTF-8 cannot."""
    return text if text.isascii() else text.encode("utf-8", errors).decode()


def escaped(text: str) -> str:
    """The same with an escape for each, so that a reader can still tell two names apart."""
    return encodable(text, "backslashreplace")


def printable(text: str) -> str:
    """`text` with the characters that would command a terminal written as escapes."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text.replace("\r\n", "\n"))


def printable_record(record: logging.LogRecord) -> bool:
    """A filter for a logger, whose messages hold the names of files and pieces of their text."""
    if _CONTROL.search(message := record.getMessage()):
        record.msg, record.args = printable(message), ()
    return True
