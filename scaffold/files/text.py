"""Opening a file as text, whatever its encoding, line ends and compression."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, TextIO, cast

from ..runtime.errors import ScaffoldError
from ..runtime.hooks import logger

Source = str | os.PathLike[str]

LIMIT = 64 * 2**20
"""The most characters, after decompression, in a text that is read whole or in one record."""

_BLOCK = 2**16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class InputError(ScaffoldError, ValueError):
    """A file or an argument cannot be used. The message starts with the file and the line, where known."""

    def __init__(self, message: str, *, path: Source | None = None, line: int | None = None) -> None:
        place = [] if path is None else ["standard input" if path == "-" else os.fspath(path)]
        if line is not None:
            place.append(f"line {line}")
        super().__init__(f"{', '.join(place)}: {message}" if place else message)
        self.line = line


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("scaffold.cp1252", _as_windows_1252)


@contextmanager
def open_text(path: Source) -> Iterator[TextIO]:
    """Open a file, or standard input for "-", as text with "\\n" line ends.

    It may be gzipped, and in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark (UTF-32 with one).
    Bytes that are not valid UTF-8 are read as Windows-1252.

    Raises:
        InputError: It cannot be opened or decoded, or is not text.
    """
    try:
        with ExitStack() as stack:
            raw = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            stream = raw if hasattr(raw, "peek") else io.BufferedReader(cast(Any, raw))
            if cast(Any, stream).peek(2)[:2] == b"\x1f\x8b":
                stream = cast(BinaryIO, stack.enter_context(gzip.GzipFile(fileobj=stream)))
            encoding = _encoding(cast(Any, stream).peek(_BLOCK), path)
            errors = "scaffold.cp1252" if encoding == "utf-8-sig" else "strict"
            text = io.TextIOWrapper(stream, encoding, errors)
            stack.callback(text.detach)  # or it would close standard input
            yield text
    except (OSError, EOFError, zlib.error, UnicodeDecodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read: {reason}", path=path) from None


def _encoding(start: bytes, path: Source) -> str:
    head = start[:256]
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" not in head:
        _warn_of_another_code_page(start, path)
        return "utf-8-sig"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) >= len(head) // 4 and min(even, odd) <= len(head) // 32:
        return "utf-16-be" if even > odd else "utf-16-le"
    raise InputError("is not a text file", path=path)


def _warn_of_another_code_page(start: bytes, path: Source) -> None:
    """Western text has an accent here and there. Whole words of such bytes are Cyrillic, Chinese or the like."""
    for word in re.finditer(rb"[\x80-\xff]{5,}(?=[\0-\x7f])", start):
        try:
            word[0].decode()
        except UnicodeDecodeError:
            line = start.count(b"\n", 0, word.start()) + 1
            message = (
                "this is not UTF-8 and is read as Windows-1252, which looks wrong. Save the file as UTF-8"
            )
            logger.warning("%s", InputError(message, path=path, line=line).message)
            return


def read_text(path: Source, *, limit: int = LIMIT) -> str:
    """All of a file, as `open_text` reads it.

    Raises:
        InputError: It cannot be read, or has more than `limit` characters.
    """
    blocks, size = [], 0
    with open_text(path) as file:
        while block := file.read(_BLOCK):
            blocks.append(block)
            size += len(block)
            if size > limit:
                raise InputError(f"is larger than the limit of {limit:,} characters", path=path)
    return "".join(blocks)
