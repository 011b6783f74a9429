"""What the readers of spreadsheets fill in."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from typing import Self

from ..errors import InputError
from ..headers import Row
from ..text import LIMIT

COLUMNS = 2**14
"""The most in a sheet, as in Excel."""

# A row is kept as one string, since a string for each cell would take ten times the memory.
_CELL, _VALUE = "\x1f", "\x1e"
_ROW = 32  # what a row counts for against the limit, besides its cells
_WARNINGS = 10


class Shown(str):
    """A cell that shows a number or a date. `value` is the same in full, as in "1234.5" or "2024-03-01"."""

    value: str

    def __new__(cls, text: str, value: str = "") -> Self:
        self = super().__new__(cls, text)
        self.value = value
        return self


class Workbook:
    def __init__(self) -> None:
        self.sheets: list[Sheet] = []
        self._warnings: dict[object, str] = {}
        self._size = 0

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings.values())[:_WARNINGS]

    def warn(self, topic: object, message: str) -> None:
        """Only the first message on a topic is kept."""
        self._warnings.setdefault(topic, message)

    def add_sheet(self, name: str, hidden: bool) -> Sheet | None:
        if hidden:
            self.warn(name, f"the hidden sheet {name!r} is left out")
            return None
        self.sheets.append(sheet := Sheet(name, self))
        return sheet

    def spend(self, characters: int) -> None:
        self._size += characters
        if self._size > LIMIT:
            raise InputError(f"has more than the limit of {LIMIT:,} characters. Save each sheet as CSV")


class Sheet:
    """Rows are numbered from 1, and columns from 0. Rows must be put in order."""

    def __init__(self, name: str, book: Workbook) -> None:
        self.name, self.width, self._book = name, 0, book
        self._first = COLUMNS  # of the columns in use
        self._rows: dict[int, str] = {}
        self._last = 0

    def put(self, row: int, cells: dict[int, str]) -> None:
        """Add the cells that are not blank to a row."""
        cells = {column: cell for column, cell in cells.items() if cell.strip()}
        if not cells:
            return
        if row in self._rows:
            cells = {**dict(enumerate(self._cells(row))), **cells}
        else:
            self._first = min(self._first, *cells)
        if (width := max(cells) + 1) > COLUMNS:
            raise InputError(f"has more than the limit of {COLUMNS:,} columns")
        packed = [""] * width
        for column, cell in cells.items():
            packed[column] = f"{cell}{_VALUE}{cell.value}" if isinstance(cell, Shown) else _plain(cell)
        text = _CELL.join(packed)
        self._book.spend(len(text) + _ROW)
        self._rows[row], self.width, self._last = text, max(self.width, width), max(self._last, row)

    def merge_down(self, first: int, last: int, column: int) -> None:
        """A cell that spans rows belongs to each of them."""
        if last > first and column < len(cells := self._cells(first)):
            self._book.spend(max(min(last, self._last) - first, 0))
            for row in range(first + 1, min(last, self._last) + 1):
                if row in self._rows:
                    self.put(row, {column: cells[column]})

    def warn(self, topic: str, row: int, column: int | None, message: str) -> None:
        where = f"row {row}" if column is None else f"cell {_letters(column)}{row}"
        self._book.warn((self.name, topic), f"sheet {self.name!r}, {where}: {message}")

    def note_hidden(self, row: int, column: int | None = None) -> None:
        self.warn("hidden", row, column, "is hidden. Hidden rows and columns are read like the others")

    def note_comment(self, row: int, column: int, text: str) -> None:
        self.warn(
            "comment", row, column, f"its comment or text box is left out, as are any others: {text!r:.80}"
        )

    def rows(self) -> Iterator[Row]:
        for number in self._rows:
            cells = self._cells(number)
            yield number, (cells + [""] * (self.width - len(cells)))[self._first :]

    def as_csv(self) -> str:
        """Any stretch of empty rows is one empty line."""
        self._book.spend(sum(self.width - text.count(_CELL) for text in self._rows.values()))
        file = io.TextIOWrapper(data := io.BytesIO(), "utf-8", "replace", newline="")
        writer, last = csv.writer(file, lineterminator="\n"), None
        for number, cells in self.rows():
            if last is not None and number > last + 1:
                file.write("\n")
            writer.writerow(cells)
            last = number
        file.flush()
        return data.getvalue()[:-1].decode()

    def _cells(self, row: int) -> list[str]:
        cells = self._rows.get(row, "").split(_CELL)
        return [Shown(*cell.rsplit(_VALUE, 1)) if _VALUE in cell else cell for cell in cells]


def _plain(text: str) -> str:
    if text.isprintable():
        return text.strip()
    return text.replace(_CELL, " ").replace(_VALUE, " ").replace("\r\n", "\n").replace("\r", "\n").strip()


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)
