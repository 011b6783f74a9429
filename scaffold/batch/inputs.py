"""A job's inputs, and how one becomes the arguments of a call."""

from __future__ import annotations

import os
import re
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from pydantic import TypeAdapter, ValidationError

from ..files import LIMIT, InputError, Source
from ..files.binary import copied, is_binary, parsing
from ..files.errors import warn
from ..files.json_files import Records
from ..files.sheets import Shown, read_workbook, sheet_rows, split_sheet
from ..files.tables import TABLES, parse_rows
from ..files.text import as_text, open_bytes, suffix_of
from ..parameters import Parameters, from_json, from_word

Inputs: TypeAlias = str | os.PathLike[str] | Iterable[Any] | AsyncIterable[Any]
"""The path of a table or of a file of JSON records ("-" is standard input), or the values themselves."""

Call: TypeAlias = tuple[tuple[Any, ...], dict[str, Any]]

_WARNINGS = 10
_JSON = re.compile(
    r'\s*(?:[{\[]|"(?:[^"\\]|\\.)*+(?:"\s*)?$)'
)  # the start of a record, or a line that is one string


class Item(NamedTuple):
    """One input. `line` is None unless it came from a file, where a broken line's value is its `InputError`.

    Items of one `number` differ in their `sample`, and are runs of the same call.
    """

    number: int
    line: int | None
    value: Any
    sample: int = 0


class Cells(dict[str, str]):
    """A row of a table."""


class Arguments(tuple[Any, ...]):
    """Positional arguments, whatever the scaffold's defaults are."""


async def read_items(inputs: Inputs, binder: Binder) -> AsyncGenerator[Item, None]:
    if isinstance(inputs, str | os.PathLike):
        for number, (line, value) in enumerate(read_file(inputs, binder)):
            yield Item(number, line, binder.narrowed(value, inputs))
    elif isinstance(inputs, AsyncIterable):
        number = 0
        async for value in inputs:
            yield Item(number, None, value)
            number += 1
    else:
        for number, value in enumerate(inputs):
            yield value if isinstance(value, Item) else Item(number, None, value)


def read_file(path: Source, binder: Binder) -> Iterator[tuple[int, Any]]:
    """Each whole record, with its line."""
    path, sheet = split_sheet(path)
    with open_bytes(path) as stream:
        if is_binary(stream, path):
            with copied(stream, path) as (copy, kind), parsing("a spreadsheet", path):
                book = read_workbook(copy, kind)
            yield from _as_cells(sheet_rows(book, sheet, path))
            return
        if sheet is not None:
            raise InputError(f"is not a workbook, so it has no sheet {sheet!r}", path=path)
        with as_text(stream, path) as file:
            first = file.readline(2**16)
            # A pipe has no suffix. There, a table is known by a header that names a parameter.
            is_header = not _JSON.match(first) and any(map(binder.parameter, re.split(r"[,;|\t]", first)))
            if suffix_of(path) in TABLES or is_header:
                yield from _as_cells(parse_rows(file, path, keep_going=True, start=first))
            else:
                yield from Records(file, path, LIMIT, keep_going=True, start=first)


def _as_cells(rows: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    return ((line, Cells(row) if isinstance(row, dict) else row) for line, row in rows)


class Binder:
    """Makes calls of inputs. Records of a file are converted by the annotations; other values pass as they are."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._parameters = Parameters(function)
        parameters = self._parameters.signature.parameters.values()
        self._names = {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        self._optional = {p.name for p in parameters if p.default is not p.empty}
        self._any_name = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._required = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
        self._told: set[str] = set()
        self._header: dict[str, str] | None = None

    def call(self, item: Item) -> Call:
        """The arguments for `item`.

        Raises:
            InputError: It is a broken line, or does not fit the parameters.
        """
        if item.line is not None and isinstance(item.value, InputError):
            raise item.value
        is_row = isinstance(item.value, Cells)
        value = self._filled(item.value) if is_row else item.value
        args, kwargs = self._spread(value)
        try:
            if item.line is None:
                bound = self._parameters.checked(args, kwargs)
            else:
                bound = self._parameters.bind(args, kwargs, _from_cell if is_row else from_json)
        except InputError as error:
            raise InputError(self._unknown_keys(value) or error.message, line=item.line) from None
        return bound.args, bound.kwargs

    def parameter(self, column: str) -> str | None:
        """The parameter that a column is for: "Unit price" is for `unit_price`."""
        if column in self._names:
            return column
        folded = "_".join(re.findall(r"\w+", column.lower()))
        return next((name for name in sorted(self._names) if name.lower() == folded), None)

    def narrowed(self, record: Any, path: Source) -> Any:
        """A file's record without the columns or keys that no parameter takes. One that names none stays whole."""
        if isinstance(record, Cells):
            self._header = self._header or self._columns(record, path)
            return Cells((key, record[column]) for column, key in self._header.items())
        if not isinstance(record, dict) or self._any_name or record.keys() <= self._names:
            return record
        taken = self.taken(record)
        if taken is record or not self._fits(taken):
            return record
        if self._fits(record):
            self._tell("gets each record whole, although a key names a parameter", path)
            return record
        self._tell_left_out("keys", [key for key in record if key not in taken], path)
        return taken

    def taken(self, record: dict[str, Any]) -> dict[str, Any]:
        """The keys that name parameters, if any do."""
        return {key: value for key, value in record.items() if self._any_name or key in self._names} or record

    def _columns(self, header: Iterable[str], path: Source) -> dict[str, str]:
        """The keys under which a table's columns are passed."""
        keys = {column: self.parameter(column) or column for column in header}
        taken = {column: key for column, key in keys.items() if self._any_name or key in self._names}
        if not taken or len(set(keys.values())) < len(keys):
            return {column: column for column in keys}
        self._tell_left_out("columns", [column for column in keys if column not in taken], path)
        return taken

    def _fits(self, record: dict[str, Any]) -> bool:
        try:
            self.call(Item(0, 0, record))
        except InputError:
            return False
        return True

    def _tell_left_out(self, kind: str, names: list[str], path: Source) -> None:
        if left := ", ".join(map(repr, names)):
            self._tell(f"has no parameter for these {kind}, which are left out: {left:.200}", path)

    def _tell(self, what: str, path: Source) -> None:
        if what not in self._told and len(self._told) < _WARNINGS:
            self._told.add(what)
            warn(f"{self._parameters} {what}", path=path)

    def _filled(self, row: Cells) -> dict[str, str]:
        """An empty cell leaves its parameter's default."""
        return {name: cell for name, cell in row.items() if cell.strip() or name not in self._optional}

    def _spread(self, value: Any) -> Call:
        if isinstance(value, dict) and (value or not self._required):
            named = all(isinstance(key, str) for key in value) and self._any_name
            if named or value.keys() <= self._names:
                return (), value
        if isinstance(value, Arguments) or (isinstance(value, list | tuple) and self._required > 1):
            return tuple(value), {}
        return (value,), {}

    def _unknown_keys(self, value: Any) -> str | None:
        """For an object that names some parameters, the likely mistake is in its other keys."""
        if not isinstance(value, Mapping) or self._any_name or not value.keys() & self._names:
            return None
        unknown = ", ".join(f"{key!r:.40}" for key in value if key not in self._names)
        return f"{self._parameters} has no parameter {unknown:.200}" if unknown else None


def _from_cell(adapter: TypeAdapter[Any], cell: str | dict[str, str]) -> Any:
    if not isinstance(cell, str):
        return adapter.validate_python(cell)
    if isinstance(cell, Shown):  # a number or a date gets the cell's own value, and text gets what it shows
        with suppress(ValidationError):
            if not isinstance(value := from_word(adapter, cell.value), str):
                return value
        cell = str(cell)
    try:
        value = from_word(adapter, cell)
    except ValidationError:
        if cell.strip():
            raise
        return adapter.validate_python(None)
    if type(value) is int and re.fullmatch(r"\s*-?\d{1,3}\.000\s*", cell):
        raise InputError(f"{cell} may be {value} or {value * 1000}. Write it without the point")
    return value
