"""ODS, the format of LibreOffice. It stores each cell as shown, beside its value."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path

from ..errors import InputError
from ..office import Element, Package, attribute, child, name_of
from .workbook import COLUMNS, Sheet, Shown, Workbook

_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "text")
)
_CELL, _PARAGRAPH, _VALUE, _DATE = (
    f"{_TABLE}table-cell",
    f"{_TEXT}p",
    f"{_OFFICE}value",
    f"{_OFFICE}date-value",
)
_WIDE, _LONG, _HIGH = (
    f"{_TABLE}number-{name}" for name in ("columns-repeated", "rows-repeated", "rows-spanned")
)
_RAISED = re.compile("super|[1-9]")
_SPACES = {"s": " ", "tab": "\t", "line-break": "\n"}


def read_ods(file: Path, book: Workbook) -> None:
    with zipfile.ZipFile(file) as archive:
        package = Package(archive)
        if any(True for _ in package.stream("META-INF/manifest.xml", "encryption-data")):
            raise InputError("is locked with a password. Save a copy without one")
        hidden, raised = set(), set()
        table, sheet, row, column = None, None, 1, 0
        merged: list[tuple[Sheet, int, int, int]] = []
        for element in package.stream("content.xml", "style", "table-column", "table-row"):
            if (name := name_of(element)) == "style":
                if attribute(child(element, "table-properties"), "display") == "false":
                    hidden.add(attribute(element, "name"))
                if _RAISED.match(attribute(child(element, "text-properties"), "text-position")):
                    raised.add(attribute(element, "name"))
                continue
            if (around := next(element.iterancestors(f"{_TABLE}table"))) is not table:
                table, row, column = around, 1, 0
                sheet = book.add_sheet(attribute(table, "name"), attribute(table, "style-name") in hidden)
            if sheet is None:
                continue
            is_hidden = element.get(f"{_TABLE}visibility", "visible") != "visible"
            if name == "table-column":
                if is_hidden:
                    sheet.note_hidden(1, column)
                column += int(element.get(_WIDE, 1))
                continue
            cells, times = _cells(element, sheet, row, raised, merged), int(element.get(_LONG, 1))
            for number in range(row, row + times) if cells else ():
                sheet.put(number, cells)
            if cells and is_hidden:
                sheet.note_hidden(row)
            row += times
        for sheet, first, last, column in merged:
            sheet.merge_down(first, last, column)


def _cells(
    element: Element, sheet: Sheet, row: int, raised: set[str], merged: list[tuple[Sheet, int, int, int]]
) -> dict[int, str]:
    cells, column = {}, 0
    for cell in element:
        times = int(cell.get(_WIDE, 1))
        if cell.tag == _CELL:
            lines = []
            for inner in cell:
                if inner.tag == _PARAGRAPH:
                    lines.append(_text(inner, raised))
                elif text := " ".join(_text(each, raised) for each in inner.iter(_PARAGRAPH)).strip():
                    sheet.note_comment(row, column, text)
            value = cell.get(_VALUE) or cell.get(_DATE) or ""
            text = "\n".join(lines).strip() if lines else value
            if text:
                shown = Shown(text, value) if value and value != text else text
                cells.update(dict.fromkeys(range(column, min(column + times, COLUMNS + 1)), shown))
                if (height := int(cell.get(_HIGH, 1))) > 1:
                    merged.append((sheet, row, row + height - 1, column))
        column += times
    return cells


def _text(element: Element, raised: set[str]) -> str:
    pieces = [element.text or ""]
    for inner in element:
        if space := _SPACES.get(name_of(inner)):
            pieces.append(space * min(int(inner.get(f"{_TEXT}c", 1)), 100))
        elif inner.get(f"{_TEXT}style-name") in raised:
            pieces.append(f"^{_text(inner, raised)}^")
        else:
            pieces.append(_text(inner, raised))
        pieces.append(inner.tail or "")
    return "".join(pieces)
