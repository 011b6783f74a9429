"""JSON Lines, a JSON array or one JSON value, read a record at a time."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator
from itertools import accumulate, chain
from typing import Any, TextIO, cast

from .errors import InputError, Source
from .text import LIMIT, open_text

NESTING = 200
"""The most levels of arrays and objects in a record."""

_BLOCK = 2**16
_LARGE = 2**20  # characters beyond which a record is parsed only once it is known to end
_SPACE = re.compile(r"\s*")
_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_PIECE = re.compile(rf'(?:{_STRING}|[^"]{{1,99}}+){{1,99}}+')  # of bounded size, and cut outside strings
_NOT_BRACKETS = re.compile(rf'{_STRING}|[^"\[\]{{}}]+')
_STEPS = {"[": 1, "{": 1, "]": -1, "}": -1}
_FRAGMENT = re.compile(rf"[\s\]}},]|{_STRING}\s*:|(?:{_STRING}|[-\w.]+)\s*[,\]}}]")


def read_records(path: Source, *, limit: int = LIMIT, keep_going: bool = False) -> Iterator[tuple[int, Any]]:
    """The line number and value of each record in JSON Lines, a JSON array, or one JSON value.

    Records are read one at a time, so the file may be of any size. A file that holds one array and nothing
    else is a list of records; arrays on several lines are a record each. With `keep_going`, a broken line
    of JSON Lines has its `InputError` as its value, and the next line is read.

    Raises:
        InputError: A record is broken, nested too deeply, or longer than `limit` characters.
    """
    with open_text(path) as file:
        yield from Records(file, path, limit, keep_going)


def parse_records(text: str, path: Source | None = None) -> Iterator[tuple[int, Any]]:
    """`read_records` for text that has been read already, as standard input must be to tell its format."""
    return iter(Records(io.StringIO(text), path, LIMIT))


class Records:
    """The records of an open file. `start` is what has been read of it already."""

    def __init__(
        self, file: TextIO, path: Source | None, limit: int = LIMIT, keep_going: bool = False, start: str = ""
    ) -> None:
        self.file, self.path, self.limit, self.keep_going = file, path, limit, keep_going
        self.text, self.at, self.line = start, 0, 1
        self.decoder = json.JSONDecoder()

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        if self._peek() == "[" and not self._array_is_a_record():
            yield from self._array()
        while self._peek():
            yield self._line() if self.keep_going else self._value()

    def _line(self) -> tuple[int, Any]:
        """The record that starts on this line, or what is wrong with the line."""
        lines = self._lines(1)
        if not lines or len(lines[0]) > self.limit:
            raise self._too_long()
        alone = Records(io.StringIO(), self.path, self.limit, start=lines[0])
        alone.line = self.line
        try:
            record = alone._value()
            if alone._peek():
                raise alone._error("not valid JSON: there is more after the record's end")
        except InputError as error:
            record = alone.line, error
            if lines[0].startswith(("{", "[")) and not _closes(lines[0]):
                try:
                    return self._value()
                except InputError:
                    # The pieces of a broken record must not pass for records, so nothing is read after one.
                    if any(_is_fragment(line) for line in self._lines(3)[1:]):
                        raise
        self._advance(self.at + len(lines[0]))
        return record

    def _lines(self, count: int) -> list[str]:
        """The next lines that are not blank, without going past them. Fewer if they pass the limit."""
        pattern = re.compile(rf"(?:\s*+\S.*+\n){{{count}}}")
        while not (found := pattern.match(self.text, self.at)):
            if len(self.text) - self.at > self.limit + 1:
                return []
            if not self._more():
                break
        text = found[0] if found else self.text[self.at :]
        return [line.rstrip() for line in text.split("\n") if line.strip()]

    def _array_is_a_record(self) -> bool:
        """Whether the first line is a whole array with more after it."""
        while (end := self.text.find("\n", self.at)) < 0 or not self.text[end:].strip():
            if len(self.text) > self.limit or not self._more():
                return False
        if end - self.at > self.limit:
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
        """The next value. If there is none, the place stays where it was."""
        while True:
            try:
                value, end = self.decoder.raw_decode(self.text, self.at)
            except json.JSONDecodeError as error:
                # No token spans lines, so an error before a line's end is not for want of more text.
                if self.text.find("\n", error.pos) < 0 and self._more_of_a_record():
                    continue
                lines = self.text.count("\n", self.at, min(error.pos, len(self.text.rstrip())))
                message = f"not valid JSON: {error.msg.removesuffix(' at')}"
                raise InputError(message, path=self.path, line=self.line + lines) from None
            except RecursionError:
                raise self._error(f"a record is nested more than {NESTING} levels deep") from None
            except ValueError as error:
                raise self._error(f"not valid JSON: {error}") from None
            if len(self.text) - end < 32 and self._more():  # a number may go on in the next block
                continue
            if end - self.at > self.limit:
                raise self._too_long()
            if end - self.at > NESTING and _too_deep(value):
                raise self._error(f"a record is nested more than {NESTING} levels deep")
            line = self.line
            self._advance(end)
            return line, value

    def _more_of_a_record(self) -> bool:
        """Read on. Parsed, a record can take 30 times its size, so one that is too long is refused before that."""
        if len(self.text) - self.at > self.limit:
            raise self._too_long()
        if not self._more():
            return False
        while len(self.text) > _LARGE and self.text[0] in "[{" and not _closes(self.text[: self.limit]):
            if len(self.text) > self.limit:
                raise self._too_long()
            if not self._more():
                break
        return True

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

    def _too_long(self) -> InputError:
        return self._error(f"a record is longer than the limit of {self.limit:,} characters")


def _closes(text: str) -> bool:
    """Whether the bracket that starts `text` is closed in it."""
    brackets = chain.from_iterable(_NOT_BRACKETS.sub("", piece[0]) for piece in _PIECE.finditer(text))
    return 0 in accumulate(map(_STEPS.__getitem__, brackets))


def _is_fragment(line: str) -> bool:
    """Whether a line can only be part of a larger value."""
    if line.startswith(("{", "[")):
        return line.endswith(",") and _closes(line)
    return bool(_FRAGMENT.match(line))


def _too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(NESTING + 1):
        level = [item for item in level if isinstance(item, list | dict)]
        if not level:
            return False
        level = [member for item in level for member in (item.values() if isinstance(item, dict) else item)]
    return True
