"""A table of HTML, which holds either data or, on older pages, the layout of the page itself."""

from __future__ import annotations

from typing import Generic, TypeVar

from .conversion import Conversion
from .markdown import Table

Around = TypeVar("Around")

_WIDEST = 1000  # columns that a cell may span, as in a browser
_KEPT = 2000  # cells. A table with more is surely data, so its cells need not be kept apart


class HtmlTable(Generic[Around]):
    """Takes cells in the order of the page. `around` is the caller's note of where the table stands."""

    def __init__(self, conversion: Conversion, around: Around, is_layout: bool) -> None:
        self.around, self.in_cell = around, False
        self._table = Table(conversion)
        self._is_layout, self._has_header, self._has_structure = is_layout, False, False
        self._cells: list[str] | None = []
        self._row: list[str] = []
        self._number = 0
        self._spans = 1, 1
        self._merged: dict[int, tuple[int, int]] = {}  # by column: the row where a cell ends, and its width

    def start_cell(self, is_header: bool, columns: int, rows: int) -> None:
        self.in_cell, self._has_header = True, self._has_header or is_header
        self._spans = min(max(columns, 1), _WIDEST), rows or 2**31  # no rows means all the rest
        self._repeat_merged()

    def end_cell(self, text: str, has_structure: bool) -> None:
        self.in_cell, self._has_structure = False, self._has_structure or has_structure
        columns, rows = self._spans
        if rows > 1:
            self._merged[len(self._row)] = self._number + rows, columns
        self._row += [text] + [""] * (columns - 1 if len(self._row) < 10 * _WIDEST else 0)
        if self._cells is not None and text:
            self._cells.append(text)
            self._cells = self._cells if len(self._cells) <= _KEPT else None

    def end_row(self, ends_group: bool = False) -> None:
        if self._row:
            for column in sorted(self._merged):
                if column >= len(self._row) and self._merged[column][0] > self._number:
                    self._row += [""] * (column - len(self._row))
                    self._repeat_merged()
            self._table.add(self._row)
        self._row, self._number = [], self._number + 1
        if self._merged:
            self._merged = {
                column: span
                for column, span in self._merged.items()
                if span[0] > self._number and not ends_group
            }

    def text(self) -> str:
        self.end_row()
        is_layout = self._is_layout or (self._has_structure and not self._has_header)
        if self._cells is not None and (is_layout or len(self._cells) == 1):
            return "\n\n".join(self._cells)
        return self._table.text()

    def _repeat_merged(self) -> None:
        while (span := self._merged.get(len(self._row))) and span[0] > self._number:
            self._row += [self._table.above(len(self._row))] + [""] * (span[1] - 1)
