"""Values on their way into a sandbox and out of it. Only data crosses.

The classes are handles: what they hold is not in the model's window.
"""

from __future__ import annotations

import dataclasses
import logging
import re
import reprlib
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cached_property
from hashlib import sha256
from itertools import islice
from pathlib import PurePath
from typing import Any
from uuid import UUID

from ... import Document, InputError
from .columns import describe_columns

_BATCH = 10_000  # rows that cross at a time, so that we never hold a whole table
_ROWS = 25  # bytes for each character of a table: about 9 as dicts, and the rest to take their snapshot
_LONGEST_INT = 14_000  # bits; Python refuses to print a longer one
_PREVIEW = 200  # characters

_short = reprlib.Repr()
_short.maxstring = _short.maxother = 60
_short.maxlevel = 3


class Call:
    """A call that code made of one of our functions.

    Attributes:
        stray: The type of an object among the arguments that is not data; "" if there is none.
        result: What the code gets for it. An exception is raised there, and code may catch it.
    """

    def __init__(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any], stray: str) -> None:
        self.name, self.args, self.kwargs, self.stray = name, args, kwargs, stray
        self.result: object = None


class Outcome:
    """What came of a block that did not give the answer.

    Attributes:
        error: What it raised or which limit it met; "" if it ran to its end.
        useless: It could not be read, or gave an answer that was not valid.
    """

    def __init__(self, printed: str = "", error: str = "", *, useless: bool = False) -> None:
        self.printed, self.error, self.useless = printed, error, useless


class Done:
    """The answer that a block gave."""

    def __init__(self, value: Any) -> None:
        self.value = value


class Variable:
    """A value for a sandbox. It is a handle, so it takes no room in a frame, and a journal keeps only its hash.

    Args:
        value: A `Document`, or what `plain` gave.
    """

    def __init__(self, value: Any) -> None:
        self.value = value
        self.kind: str = (
            value.kind if isinstance(value, Document) else "text" if isinstance(value, str) else "data"
        )
        if isinstance(value, Document) and len(value.sheets) > 1:
            self.kind = "workbook"

    @cached_property
    def fingerprint(self) -> str:
        if isinstance(self.value, Document):
            return f"{self.kind}:{self.value.fingerprint}"
        text = self.value if self.kind == "text" else repr(self.value)
        return f"{self.kind}:{sha256(text.encode()).hexdigest()[:32]}"

    @cached_property
    def description(self) -> str:
        """Its type, size and start, for the model.

        Raises:
            InputError: It is a table or JSON, and broken.
        """
        value = self.value
        if self.kind == "text":
            start = value[:_PREVIEW].read() if isinstance(value, Document) else value[:_PREVIEW]
            return f"str of {len(value):,} characters: {start!r}{'...' * (len(value) > _PREVIEW)}"
        if self.kind == "table":
            rows = value.rows()
            first = next(rows, None)
            count = (first is not None) + sum(1 for _ in rows)
            return f"list of {count:,} dicts, one a row, with str values. The first: {_row(first or {})}"
        if self.kind == "workbook":
            sheets = _contents(value)
            lines = (f"{name!r}: {_sheet(rows)}" for name, rows in islice(sheets.items(), 12))
            return f"dict from the name of each of {len(sheets)} sheets to its rows. {'; '.join(lines)}"
        if self.kind == "folder":
            files = value.files
            return f"dict from path to str, {len(files):,} files, {len(value):,} characters: {_start(list(files))}"
        value = _contents(value) if self.kind == "json" else value
        if isinstance(value, list | tuple) and value and isinstance(value[0], dict):
            return f"{type(value).__name__} of {len(value):,} items. The first: {_row(value[0])}"
        size = f" of {len(value):,} items" if isinstance(value, list | tuple | set | dict | bytes) else ""
        kind = "set" if isinstance(value, set) else type(value).__name__
        return f"{kind}{size}: {_row(value) if isinstance(value, dict) else _start(value)}"

    @cached_property
    def columns(self) -> list[str]:
        """A line on each column, if it is a table or a list of dicts."""
        if self.kind == "table":
            return list(describe_columns(self.value.rows()))
        value = _contents(self.value) if self.kind == "json" else self.value
        return list(describe_columns(value)) if isinstance(value, list | tuple) else []

    def text(self) -> str:
        return self.value.read() if isinstance(self.value, Document) else str(self.value)

    def start(self) -> Any:
        """The value that a sandbox is given. A table starts empty, and its `batches` follow."""
        if self.kind == "table":
            return []
        if self.kind == "text":
            return self.text()
        return _contents(self.value) if isinstance(self.value, Document) else self.value

    def batches(self) -> Iterator[list[list[str]]]:
        """A table's rows, some at a time, each batch after the names of the columns."""
        rows = self.value.rows() if self.kind == "table" else iter(())
        while batch := list(islice(rows, _BATCH)):
            yield [list(batch[0]), *(list(row.values()) for row in batch)]


def as_variable(name: str, value: object, memory: int) -> Variable:
    """A caller's keyword argument, for a sandbox of `memory` bytes.

    Raises:
        TypeError: It is not data.
    """
    if isinstance(value, Variable):
        return value
    if isinstance(value, Document) and value.kind in ("table", "json") and len(value) * _ROWS > memory:
        logging.getLogger("scaffold").warning(
            "%s is given to the code as text: as rows it would not fit in memory=%d", value.name, memory
        )
        variable = Variable(value)
        variable.kind = "text"
        return variable
    try:
        return Variable(value if isinstance(value, Document) else plain(value))
    except (TypeError, RecursionError) as error:
        raise TypeError(f"The variable {name} cannot go in the sandbox: {error}") from None


class _Set(set[Any]):
    """Python orders a set anew in each process. A resumed run must show the model what the first one did."""

    def __iter__(self) -> Iterator[Any]:
        return iter(sorted(super().__iter__(), key=repr))

    def __repr__(self) -> str:
        return f"{{{', '.join(map(repr, self))}}}" if self else "set()"


def plain(value: Any, spend: Callable[[int], None] = lambda size: None) -> Any:
    """A copy of `value` made of built-in types. An object with fields becomes a dict.

    Args:
        spend: Is told the rough size in bytes of each part, and may raise to stop the copy.

    Raises:
        TypeError: A part is not data. A function must not cross: the sandbox could call it.
    """
    spend(64 + (len(value) if isinstance(value, str | bytes) else 0))
    if isinstance(value, Enum):
        return plain(value.value, spend)
    if isinstance(value, str):
        return str(value) if value.isascii() else value.encode("utf-8", "backslashreplace").decode()
    if isinstance(value, int) and value.bit_length() > _LONGEST_INT:
        raise TypeError(f"an int may have {_LONGEST_INT:,} bits. Use hex() for a longer one")
    if value is None or isinstance(value, int | float | bytes | date | time | timedelta | Decimal):
        return value
    if isinstance(value, Mapping):
        return {_key(plain(key, spend)): plain(item, spend) for key, item in value.items()}
    if isinstance(value, list | range):
        return [plain(item, spend) for item in value]
    if isinstance(value, tuple):
        return tuple(plain(item, spend) for item in value)
    if isinstance(value, set | frozenset):
        return _Set(_key(plain(item, spend)) for item in value)
    return plain(_fields(value), spend)


def _key(key: Any) -> Any:
    return tuple(key) if isinstance(key, set) else key


def _fields(value: Any) -> object:
    if isinstance(value, Document):
        return _contents(value)
    if isinstance(value, PurePath | UUID):
        return str(value)
    if not isinstance(value, type):
        if dataclasses.is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if type(value).__name__ == "MontyClassProxy":  # an instance of a class that the model wrote
            return value.attributes
        if hasattr(value, "model_dump"):
            return value.model_dump()
        if hasattr(value, "tolist"):  # NumPy and its kin
            return value.tolist()
    raise TypeError(f"a {type(value).__name__} is not data. Use text, numbers, lists and dicts")


def _contents(document: Document) -> Any:
    if document.kind == "text":
        return document.read()
    if document.kind == "folder":
        return {path: file.read() for path, file in document.files.items()}
    if len(sheets := document.sheets) > 1:
        return {name: _rows_or_text(sheet) for name, sheet in sheets.items()}
    rows = list(document.rows())
    if document.kind == "json" and not rows and not document.read().strip():
        raise InputError("is empty", path=document.path)
    lines = not (document.path or "").lower().removesuffix(".gz").endswith(".json")
    is_list = lines or len(rows) != 1 or document.read(0, 4096).lstrip().startswith("[")
    return plain(rows if is_list else rows[0])


def _rows_or_text(sheet: Document) -> list[Any] | str:
    """A cover sheet or a form is no table, and must not keep the code from the other sheets."""
    try:
        return list(sheet.rows()) or sheet.read()
    except InputError:
        return sheet.read()


def _sheet(rows: list[Any] | str) -> str:
    if isinstance(rows, str):
        return f"no table, but a str: {_start(rows)}"
    return f"list of {len(rows):,} dicts with str values, the first {_row(rows[0])}"


def _start(value: object) -> str:
    return _short.repr(set(islice(value, 7)) if isinstance(value, set) else value)[:_PREVIEW]


def _row(row: Mapping[Any, Any]) -> str:
    """Code needs the name of each column, so a row is shown at more length, and in its own order."""
    cells = ", ".join(f"{_short.repr(key)}: {_start(cell)}" for key, cell in islice(row.items(), 40))
    return (
        f"{{{cells}}}" if len(row) <= 40 and len(cells) <= 3 * _PREVIEW else f"{{{cells[: 3 * _PREVIEW]}..."
    )


def named(documents: Iterable[Document], taken: Container[str] = ()) -> dict[str, Document]:
    """Files under names that Python takes, as in "sales_2024_csv". The suffix keeps them from hiding a module."""
    variables: dict[str, Document] = {}
    for document in documents:
        name = re.sub(r"^(?=\d)", "_", "_".join(re.findall(r"[A-Za-z0-9]+", document.name)))
        name += "" if "_" in name[1:] else f"_{document.kind}"
        while name in variables or name in taken:
            name += "_"
        variables[name] = document
    return variables
