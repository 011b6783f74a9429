"""XLS, the format of Excel before 2007."""

from __future__ import annotations

import io
from functools import cache
from pathlib import Path

import xlrd  # type: ignore[import-untyped]

from ..errors import InputError
from .number_formats import BUILT_IN, NumberFormat
from .workbook import Workbook

LARGEST = 2**26
"""The most bytes in such a file, which is held in memory."""


def read_xls(file: Path, book: Workbook) -> None:
    if file.stat().st_size > LARGEST:
        raise InputError(f"is larger than the limit of {LARGEST:,} bytes for an old Office file")
    try:
        source = xlrd.open_workbook(
            file_contents=file.read_bytes(),
            logfile=io.StringIO(),
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
        )
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError):
        raise InputError(
            "is an old or locked Office file. Save it as DOCX, XLSX, PPTX or PDF, without a password"
        ) from None

    @cache
    def format_of(style: int) -> NumberFormat:
        id = source.xf_list[style].format_key
        code = BUILT_IN.get(id) if id > 8 else None  # below that are currencies, which a file spells out
        return NumberFormat(code or source.format_map[id].format_str or "General", bool(source.datemode))

    for index in range(source.nsheets):
        page = source.sheet_by_index(index)
        if sheet := book.add_sheet(page.name, bool(page.visibility)):
            for row in range(page.nrows):
                cells = {}
                for column, cell in enumerate(page.row(row)):
                    if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
                        if doubt := format_of(cell.xf_index).doubt:
                            sheet.warn("format", row + 1, column, doubt)
                        cells[column] = format_of(cell.xf_index).show(float(cell.value))
                    elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
                        cells[column] = "TRUE" if cell.value else "FALSE"
                    elif cell.ctype == xlrd.XL_CELL_ERROR:
                        cells[column] = xlrd.error_text_from_code.get(cell.value, "#N/A")
                    else:
                        cells[column] = cell.value
                sheet.put(row + 1, cells)
            for first, stop, column, _ in page.merged_cells:
                sheet.merge_down(first + 1, stop, column)
            for row in (row for row, info in page.rowinfo_map.items() if info.hidden):
                sheet.note_hidden(row + 1)
            for column in (column for column, info in page.colinfo_map.items() if info.hidden):
                sheet.note_hidden(1, column)
            for (row, column), note in page.cell_note_map.items():
                sheet.note_comment(row + 1, column, note.text)
        source.unload_sheet(index)
