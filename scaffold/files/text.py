"""Opening a file as text, whatever its encoding, line ends and compression."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TextIO

from .encodings import DEFAULT, FALLBACK, Watched, encoding_of
from .errors import InputError, Source
from .journals import check_openable

LIMIT = 64 * 2**20
"""The most characters, after decompression, in a text that is read whole or in one record."""

_BLOCK = 2**16


def suffix_of(path: Source) -> str:
    """As in ".csv": in lower case, and without a ".gz" after it."""
    return os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]


@contextmanager
def open_bytes(path: Source) -> Iterator[io.BufferedReader]:
    """Open a file, or standard input for "-", unpacking it if it is gzipped.

    Raises:
        InputError: It cannot be opened, or read or decoded in the block.
    """
    try:
        if path != "-":
            check_openable(path)
        with ExitStack() as stack:
            stream: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb", _BLOCK))
            if not hasattr(stream, "peek"):
                stream = io.BufferedReader(stream, _BLOCK)
                stack.callback(stream.detach)  # or it would close standard input
            if stream.peek(2)[:2] == b"\x1f\x8b":
                stream = stack.enter_context(io.BufferedReader(gzip.GzipFile(fileobj=stream), _BLOCK))
            yield stream
    except (OSError, EOFError, zlib.error, UnicodeDecodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read: {reason}", path=path) from None


@contextmanager
def open_text(path: Source, *, encoding: str | None = None) -> Iterator[TextIO]:
    """Open a file, or standard input for "-", as text with "\\n" line ends.

    It may be gzipped, and in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark (UTF-32 with one).
    Bytes that are not valid UTF-8 are read as Windows-1252, unless there are enough of them to tell another code
    page. A warning is logged for such a guess, and for a word that looks garbled. `encoding` settles the matter.

    Raises:
        InputError: It cannot be opened or decoded, or is not text.
    """
    with open_bytes(path) as stream, as_text(stream, path, encoding) as text:
        yield text


@contextmanager
def as_text(stream: io.BufferedReader, path: Source, encoding: str | None = None) -> Iterator[TextIO]:
    """`open_text` for what `open_bytes` gave."""
    with ExitStack() as stack:
        if encoding is not None:
            text = io.TextIOWrapper(stream, _known(encoding))
        elif (encoding := encoding_of(stream.peek(_BLOCK), path)) == DEFAULT:
            watched = Watched(stream, path)
            stack.callback(watched.detach)
            text = io.TextIOWrapper(watched, DEFAULT, FALLBACK)
        else:
            text = io.TextIOWrapper(stream, encoding)
        stack.callback(text.detach)
        yield text


def _known(encoding: str) -> str:
    try:
        return DEFAULT if codecs.lookup(encoding).name == "utf-8" else encoding
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Give one such as 'cp1250'") from None


def read_text(path: Source, *, limit: int = LIMIT) -> str:
    """All of a file, as `open_text` reads it.

    Raises:
        InputError: It cannot be read, or has more than `limit` characters.
    """
    with open_text(path) as file:
        return read_all(file, path, limit)


def read_all(file: TextIO, path: Source, limit: int = LIMIT) -> str:
    blocks, size = [], 0
    while block := file.read(_BLOCK):
        blocks.append(block)
        size += len(block)
        if size > limit:
            raise InputError(f"is larger than the limit of {limit:,} characters", path=path)
    return "".join(blocks)
