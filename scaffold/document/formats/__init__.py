"""The text of a file that is not plain text, as a reader sees it.

Each format has a module with a function `read`, which gives the file's sections and notes what it left out.
`check` compares the result with the file itself, and `cache` keeps it for the next time.
"""

from __future__ import annotations

import hashlib
import io
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ...extras import MissingExtra, needs
from ...files.binary import Format, copied, is_binary, parsing
from ...files.encodings import widest
from ...files.errors import InputError, Source, warn
from ...files.sheets import WORKBOOKS
from ...files.text import as_text, read_all, suffix_of
from . import cache
from .conversion import SHEET, Conversion, Section

__all__ = ["SHEET", "Section", "convert"]

_LARGEST = 2**26  # bytes in a page or a notebook
_NAMES = {"PDF": "a PDF", "DOCX": "a Word file", "PPTX": "a PowerPoint file"}
_DECLARED = re.compile(
    rb"""<(?:meta|\?xml)\s[^<>]*(?:charset|encoding)\s*=\s*["']?([\w:.-]+)""", re.IGNORECASE
)


def convert(
    stream: io.BufferedReader, path: Source, encoding: str | None, links: bool = True
) -> list[Section] | None:
    """The file's text; None, with the stream untouched, if it needs no converting.

    Raises:
        InputError: It is damaged, locked, too large or without text.
        MissingExtra: It is a PDF or an Office file, and the extra is not installed.
    """
    if is_binary(stream, path):
        with copied(stream, path) as (copy, kind):
            with copy.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            name = _NAMES.get(kind, "a spreadsheet")
            return _converted(partial(_read_binary, copy, kind), name, digest, path, links)
    start, suffix = stream.peek(1024)[:1024], suffix_of(path)
    is_page = start.removeprefix(b"\xef\xbb\xbf").lstrip().lower().startswith((b"<!doctype html", b"<html"))
    if suffix == ".ipynb":
        from .notebook import read
    elif suffix in (".html", ".htm", ".xhtml") or (is_page and suffix in ("", ".xls", ".doc")):
        try:
            with needs("documents", "Reading HTML"):
                from .html import read
        except MissingExtra as error:
            warn(f"is read with its markup. {error.message}", path=path)
            return None
    else:
        return None
    text = _decoded(stream, path, encoding)
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()
    return _converted(
        partial(read, text), "a notebook" if suffix == ".ipynb" else "HTML", digest, path, links
    )


def _converted(
    read: Callable[[Conversion], list[Section]], name: str, digest: str, path: Source, links: bool
) -> list[Section]:
    key = f"{digest} {name} {links}"
    if (found := cache.load(key)) is None:
        conversion = Conversion(links)
        with parsing(name, path):
            found = read(conversion), conversion.warnings
        cache.save(key, *found)
    sections, warnings = found
    for warning in warnings:
        warn(warning, path=path)
    return sections


def _read_binary(file: Path, kind: Format, conversion: Conversion) -> list[Section]:
    with needs("documents", f"Reading {kind}"):
        if kind in WORKBOOKS:
            from . import spreadsheet

            return spreadsheet.read(file, kind, conversion)
        if kind == "PDF":
            from .pdf import read
        elif kind == "DOCX":
            from .docx import read
        else:
            from .pptx import read
    return read(file, conversion)


def _decoded(stream: io.BufferedReader, path: Source, encoding: str | None) -> str:
    """A page that was saved again as UTF-8 keeps its old declaration, so one counts only if it fits."""
    if len(data := stream.read(_LARGEST + 1)) > _LARGEST:
        raise InputError(f"is larger than the limit of {_LARGEST:,} bytes", path=path)
    if not encoding and (declared := _DECLARED.search(data, 0, 2**16)) and not _fits(data, "utf-8"):
        name = widest(declared[1].decode())
        encoding = name if name and not name.startswith("utf") and _fits(data, name) else None
    with as_text(io.BufferedReader(io.BytesIO(data), 2**16), path, encoding) as file:
        return read_all(file, path)


def _fits(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True
