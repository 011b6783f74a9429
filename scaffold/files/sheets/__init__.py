"""Spreadsheets: XLSX, XLS and ODS, with each cell as the sheet shows it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from ...extras import needs
from ..binary import Format
from ..errors import InputError, Source, warn
from ..headers import named_rows
from .workbook import Sheet, Shown, Workbook

__all__ = ["WORKBOOKS", "Sheet", "Shown", "Workbook", "read_workbook", "sheet_rows", "split_sheet"]

WORKBOOKS = ("XLSX", "XLS", "ODS")


def read_workbook(file: Path, kind: Format) -> Workbook:
    """Call this inside `parsing`, which names the file in an error."""
    with needs("documents", "Reading a spreadsheet"):
        from .ods import read_ods
        from .xls import read_xls
        from .xlsx import read_xlsx

    if kind not in WORKBOOKS:
        raise InputError(f"is not a table, but a {kind} file")
    book = Workbook()
    {"XLSX": read_xlsx, "XLS": read_xls, "ODS": read_ods}[kind](file, book)
    book.sheets = [sheet for sheet in book.sheets if sheet.width]
    if not book.sheets:
        raise InputError("; ".join(["has no cell with a value", *book.warnings]))
    return book


def split_sheet(path: Source) -> tuple[Source, str | None]:
    """The file and the sheet in "book.xlsx#Sales". A file that really has such a name is left alone."""
    whole = os.fspath(path)
    if not os.path.exists(whole):
        for at in (at for at, character in enumerate(whole) if character == "#"):
            if os.path.isfile(whole[:at]):
                return whole[:at], whole[at + 1 :]
    return path, None


def sheet_rows(
    book: Workbook, name: str | None, path: Source
) -> Iterator[tuple[int, dict[str, str] | InputError]]:
    """The rows of the sheet with this name, or of the first, as `parse_rows` gives those of a CSV file."""
    names = ", ".join(repr(sheet.name) for sheet in book.sheets)
    sheet = next((sheet for sheet in book.sheets if name in (None, sheet.name)), None)
    if sheet is None:
        raise InputError(f"has no sheet {name!r}. It has {names}", path=path)
    for warning in book.warnings:
        warn(warning, path=path)
    if name is None and len(book.sheets) > 1:
        example = f"{os.fspath(path)}#{book.sheets[1].name}"
        warn(f"only the first of its sheets {names:.200} is read. Name another as in {example!r}", path=path)
    return named_rows(sheet.rows(), path)
