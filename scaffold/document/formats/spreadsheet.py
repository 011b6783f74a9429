"""A workbook as text: each sheet is CSV, so that `Document.rows` reads it as it reads any table."""

from __future__ import annotations

import zipfile
from pathlib import Path

from ...files.binary import Format
from ...files.office import Package
from ...files.sheets import read_workbook
from .check import check, office_pieces
from .conversion import SHEET, Conversion, Section


def read(file: Path, kind: Format, conversion: Conversion) -> list[Section]:
    book = read_workbook(file, kind)
    sections = [(SHEET + sheet.name, sheet.as_csv()) for sheet in book.sheets]
    for warning in book.warnings:
        conversion.warn(warning)
    if kind != "XLS" and not book.warnings:  # or the check would only say the same again
        with zipfile.ZipFile(file) as archive:
            check(office_pieces(Package(archive)), sections, conversion)
    return sections
