"""XLSX, a row at a time."""

from __future__ import annotations

import re
import zipfile
from functools import lru_cache
from pathlib import Path

from ..office import Element, Package, child, integer, is_on, name_of
from .number_formats import BUILT_IN, NumberFormat
from .workbook import Sheet, Workbook

_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_RANGE = re.compile(r"([A-Z]+)(\d+):[A-Z]+(\d+)")
_STRING = 16  # what a shared string counts for against the limit, besides its characters


def read_xlsx(file: Path, book: Workbook) -> None:
    with zipfile.ZipFile(file) as archive:
        _Reader(Package(archive), book).read()


class _Reader:
    def __init__(self, package: Package, book: Workbook) -> None:
        self._package, self._book = package, book
        self._main = main = package.main("xl/workbook.xml")
        self._strings = []
        for item in package.stream(package.related(main, "sharedStrings", "xl/sharedStrings.xml"), "si"):
            self._strings.append(text := _text(item))
            book.spend(len(text) // 4 + _STRING)
        from_1904 = any(is_on(each.get("date1904")) for each in package.stream(main, "workbookPr"))
        codes, ids = dict(BUILT_IN), []
        for group in package.stream(package.related(main, "styles", "xl/styles.xml"), "numFmts", "cellXfs"):
            if name_of(group) == "numFmts":
                codes.update((integer(each, "numFmtId"), each.get("formatCode", "")) for each in group)
            else:
                ids = [integer(each, "numFmtId") for each in group]
        formats = {id: NumberFormat(codes.get(id, "General"), from_1904) for id in set(ids)}
        self._formats = {str(style): formats[id] for style, id in enumerate(ids)}
        self._general = NumberFormat("General", from_1904)

    def read(self) -> None:
        for entry in self._package.stream(self._main, "sheet"):
            part = self._package.target(self._main, entry)
            if part not in self._package:
                raise ValueError(f"the sheet {entry.get('name')!r} is missing")
            if sheet := self._book.add_sheet(
                entry.get("name", ""), entry.get("state", "visible") != "visible"
            ):
                self._read_sheet(part, sheet)
                self._name_the_rest(part, sheet)

    def _read_sheet(self, part: str, sheet: Sheet) -> None:
        row = 0
        for element in self._package.stream(part, "row", "col", "mergeCell"):
            name = name_of(element)
            if name == "row" and name_of(element.getparent()) == "sheetData":  # type: ignore[arg-type]
                row = int(element.get("r") or row + 1)
                cells, column = {}, -1
                for cell in element:
                    column = _column(place.rstrip("0123456789")) if (place := cell.get("r")) else column + 1
                    if len(cell):
                        cells[column] = self._shown(cell, sheet, row, column)
                sheet.put(row, cells)
                if cells and is_on(element.get("hidden")):
                    sheet.note_hidden(row)
            elif name == "col" and is_on(element.get("hidden")):
                sheet.note_hidden(1, integer(element, "min", 1) - 1)
            elif merged := _RANGE.fullmatch(element.get("ref", "")):
                sheet.merge_down(int(merged[2]), int(merged[3]), _column(merged[1]))

    def _shown(self, cell: Element, sheet: Sheet, row: int, column: int) -> str:
        kind, value, has_formula = cell.get("t", "n"), None, False
        for inner in cell:
            if (tag := inner.tag[-3:]).endswith("}v"):
                value = inner.text
            elif tag == "}is":
                value = _text(inner)
            elif tag.endswith("}f"):
                has_formula = True
        if value is None:
            if has_formula and kind != "str":
                advice = "Open the file in a spreadsheet program and save it"
                sheet.warn(
                    "formula", row, column, f"is empty, since its formula's result was not saved. {advice}"
                )
            return ""
        if kind == "s":
            return self._strings[int(value)]
        if kind == "b":
            return "TRUE" if is_on(value) else "FALSE"
        if kind != "n":
            return value
        number_format = self._formats.get(cell.get("s", "0"), self._general)
        if number_format.doubt:
            sheet.warn("format", row, column, number_format.doubt)
        return number_format.show(float(value))

    def _name_the_rest(self, part: str, sheet: Sheet) -> None:
        """Comments and text boxes lie over the cells, and have no place in a table."""
        for kind, target in self._package.relationships(part).values():
            if kind in ("comments", "drawing"):
                for element in self._package.stream(target, "comment", "txBody"):
                    if text := "".join(each.text or "" for each in element.iter("{*}t")):
                        what = f"the comment on {element.get('ref')}" if kind == "comments" else "a text box"
                        message = f"sheet {sheet.name!r}: {what} is left out, as are any others: {text!r:.80}"
                        self._book.warn((sheet.name, kind), message)


def _text(item: Element) -> str:
    """A string's runs, without the phonetic guide that may follow them."""
    pieces = []
    for run in item:
        if (name := name_of(run)) == "t":
            pieces.append(run.text or "")
        elif name == "r" and (text := getattr(child(run, "t"), "text", None)):
            raised = (align := child(run, "rPr", "vertAlign")) is not None and align.get(
                "val"
            ) == "superscript"
            pieces.append(f"^{text}^" if raised else text)
    return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), "".join(pieces))


@lru_cache(2**14)
def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters[:4]))) - 1
