"""Reading files as people save them. Every reader in the project starts here."""

from __future__ import annotations

import codecs
import gzip
import io
import json
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, TextIO, cast

from .runtime.errors import ScaffoldError
from .runtime.hooks import logger

Source = str | os.PathLike[str]

LIMIT = 64 * 2**20
"""The most characters, after decompression, in a text that is read whole or in one record."""

NESTING = 200
"""The most levels of arrays and objects in a record."""

_BLOCK = 2**16
_SPACE = re.compile(r"\s*")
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


def read_records(path: Source, *, limit: int = LIMIT, keep_going: bool = False) -> Iterator[tuple[int, Any]]:
    """The line number and value of each record in JSON Lines, a JSON array, or one JSON value.

    Records are read one at a time, so the file may be of any size. A file that holds one array and nothing
    else is a list of records; arrays on several lines are a record each. With `keep_going`, a broken line
    of JSON Lines has its `InputError` as its value, and the next line is read.

    Raises:
        InputError: A record is broken, nested too deeply, or longer than `limit` characters.
    """
    with open_text(path) as file:
        yield from _Records(file, path, limit, keep_going)


def parse_records(text: str, path: Source | None = None) -> Iterator[tuple[int, Any]]:
    """`read_records` for text that has been read already, as standard input must be to tell its format."""
    return iter(_Records(io.StringIO(text), path, LIMIT))


class _Records:
    def __init__(self, file: TextIO, path: Source | None, limit: int, keep_going: bool = False) -> None:
        self.file, self.path, self.limit, self.keep_going = file, path, limit, keep_going
        self.text, self.at, self.line = "", 0, 1
        self.decoder = json.JSONDecoder()

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        if self._peek() == "[" and not self._array_is_a_record():
            yield from self._array()
        while self._peek():
            yield self._line() if self.keep_going else self._value()

    def _line(self) -> tuple[int, Any]:
        """The record on this line, or what is wrong with it."""
        while (end := self.text.find("\n", self.at)) in (-1, len(self.text) - 1):
            if len(self.text) - self.at > self.limit + 1:
                return self._value()
            if not self._more():
                end = len(self.text)
                break
        text = self.text[self.at : end].rstrip()
        if text.endswith(("{", "[", ",")) and self.text.startswith((" ", "\t"), end + 1):
            return self._value()  # it is indented over several lines
        alone = _Records(io.StringIO(text), self.path, self.limit)
        alone.line = self.line
        self._advance(end)
        try:
            record = alone._value()
            if alone._peek():
                raise alone._error("not valid JSON: there is more after the record's end")
        except InputError as error:
            return alone.line, error
        return record

    def _array_is_a_record(self) -> bool:
        """Whether the first line is a whole array with more after it."""
        while (end := self.text.find("\n", self.at)) < 0 or not self.text[end:].strip():
            if len(self.text) > self.limit or not self._more():
                return False
        try:
            json.loads(self.text[self.at : end])
        except (ValueError, RecursionError):
            return False
        return True

    def _array(self) -> Iterator[tuple[int, Any]]:
        self._advance(self.at + 1)
        while self._peek() != "]":
            yield self._value()
            if self._peek() == ",":
                self._advance(self.at + 1)
            elif self._peek() != "]":
                raise self._error("expected ',' or ']' after a record")
        self._advance(self.at + 1)
        if self._peek():
            raise self._error("there is more after the array's end")

    def _value(self) -> tuple[int, Any]:
        while True:
            if len(self.text) - self.at > 2 * self.limit:
                raise self._error(f"a record is longer than the limit of {self.limit:,} characters")
            try:
                value, end = self.decoder.raw_decode(self.text, self.at)
            except json.JSONDecodeError as error:
                # No token spans lines, so an error before a line's end is not for want of more text.
                if self.text.find("\n", error.pos) < 0 and self._more():
                    continue
                self._advance(min(error.pos, len(self.text.rstrip())))
                raise self._error(f"not valid JSON: {error.msg.removesuffix(' at')}") from None
            except RecursionError:
                raise self._error(f"a record is nested more than {NESTING} levels deep") from None
            except ValueError as error:
                raise self._error(f"not valid JSON: {error}") from None
            if len(self.text) - end < 32 and self._more():  # a number may go on in the next block
                continue
            if end - self.at > self.limit:
                raise self._error(f"a record is longer than the limit of {self.limit:,} characters")
            if end - self.at > NESTING and _too_deep(value):
                raise self._error(f"a record is nested more than {NESTING} levels deep")
            line = self.line
            self._advance(end)
            return line, value

    def _peek(self) -> str:
        while True:
            self._advance(cast(re.Match[str], _SPACE.match(self.text, self.at)).end())
            if self.at < len(self.text) or not self._more():
                return self.text[self.at : self.at + 1]

    def _advance(self, to: int) -> None:
        self.line += self.text.count("\n", self.at, to)
        self.at = to

    def _more(self) -> bool:
        block = self.file.read(max(_BLOCK, len(self.text) - self.at))
        if block:
            self.text, self.at = self.text[self.at :] + block, 0
        return bool(block)

    def _error(self, message: str) -> InputError:
        return InputError(message, path=self.path, line=self.line)


def _too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(NESTING + 1):
        level = [item for item in level if isinstance(item, list | dict)]
        if not level:
            return False
        level = [member for item in level for member in (item.values() if isinstance(item, dict) else item)]
    return True
