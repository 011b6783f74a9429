"""JSON Lines, a JSON array or one JSON value, read a record at a time."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator
from typing import Any, TextIO, cast

from .text import LIMIT, InputError, Source, open_text

NESTING = 200
"""The most levels of arrays and objects in a record."""

_BLOCK = 2**16
_SPACE = re.compile(r"\s*")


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
