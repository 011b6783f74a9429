"""The text of a PDF, a Word file or a web page."""

from __future__ import annotations

import io
import logging
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

from ..extras import MissingExtra, needs
from ..files.errors import InputError, Source, warn
from ..files.text import as_text, read_all, suffix_of

Section = tuple[str, str]
"""A place, such as "page 3", and its text. A text without parts is one section, with no place."""

LARGEST = 2**29
"""The most bytes in a file that is converted, packed or unpacked."""

_SILENT = logging.NullHandler()
_LIGATURES = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFB00, 0xFB07)}  # as in "ﬁle"


def convert(stream: io.BufferedReader, path: Source, encoding: str | None) -> list[Section] | None:
    """The file's text; None, with the stream untouched, if it needs no converting.

    Raises:
        InputError: It is damaged, locked, too large or without text.
        MissingExtra: It is a PDF or a Word file, and the extra is not installed.
    """
    start, suffix = stream.peek(1024)[:1024], suffix_of(path)
    if start.startswith(b"%PDF-") or (suffix == ".pdf" and b"%PDF-" in start):
        return _pdf(_whole(stream, path), path)
    if start.startswith(b"PK\x03\x04"):
        return [("", _docx(_whole(stream, path), path))]
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or locked Office file. Save it as DOCX, PDF or CSV", path=path)
    is_page = start.removeprefix(b"\xef\xbb\xbf").lstrip().lower().startswith((b"<!doctype html", b"<html"))
    if suffix in (".html", ".htm", ".xhtml") or (is_page and not suffix):
        try:
            return [("", _html(stream, path, encoding))]
        except MissingExtra as error:
            warn(f"is read with its markup. {error.message}", path=path)
    return None


def _pdf(file: io.BytesIO, path: Source) -> list[Section]:
    with needs("documents", "Reading PDF"):
        import pypdf

    logging.getLogger("pypdf").addHandler(_SILENT)  # or each flaw that it mends is printed
    with _damage("a PDF", path):
        reader = pypdf.PdfReader(file)
        if reader.is_encrypted and not reader.decrypt(""):
            raise InputError("is locked with a password. Save a copy without one", path=path)
        pages = [page.extract_text().translate(_LIGATURES).strip() for page in reader.pages]
    blank = [str(number) for number, text in enumerate(pages, 1) if not text]
    if len(blank) == len(pages):
        raise InputError("has no text: it may be a scan. Run it through OCR first", path=path)
    if blank:
        warn(f"these pages have no text, and may be scans: {', '.join(blank):.200}", path=path)
    return [
        (f"page {n}", text or "(No text: the page is blank or a scan.)") for n, text in enumerate(pages, 1)
    ]


def _docx(file: io.BytesIO, path: Source) -> str:
    with _damage("a Word file", path), zipfile.ZipFile(file) as archive:
        names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
    if not any(name.startswith("word/") for name in names):
        advice = "Save the sheet as CSV" if "xl/workbook.xml" in names else "Unpack it, or save it as PDF"
        raise InputError(f"is not a text file, but a ZIP archive or an Office file. {advice}", path=path)
    if size > LARGEST:
        raise InputError(f"unpacks to more than the limit of {LARGEST:,} bytes", path=path)
    with needs("documents", "Reading DOCX"):
        import mammoth  # type: ignore[import-untyped]

    with _damage("a Word file", path):
        html = mammoth.convert_to_html(file, convert_image=lambda _: []).value
    if not (text := _markdown(html, path)).strip():
        raise InputError("has no text: it may hold only pictures", path=path)
    return text


def _html(stream: io.BufferedReader, path: Source, encoding: str | None) -> str:
    with needs("documents", "Reading HTML"):
        import lxml  # type: ignore[import-untyped]  # noqa: F401 (these two, before the stream is touched)
        import markdownify  # noqa: F401
        from bs4.dammit import EncodingDetector

    data = _whole(stream, path).getvalue()
    try:
        data.decode()  # a page that was saved again as UTF-8 keeps its old declaration
    except UnicodeDecodeError:
        declared = EncodingDetector.find_declared_encoding(data, is_html=True) or ""
        # Browsers read Latin-1 as Windows-1252, as we do unless told otherwise.
        if not encoding and declared and not declared.startswith("utf") and declared != "iso-8859-1":
            encoding = declared if "\ufffd" not in _decoded(data, declared) else None
    with as_text(io.BufferedReader(io.BytesIO(data), 2**16), path, encoding) as file:
        html = read_all(file, path)
    if not (text := _markdown(html, path)).strip():
        raise InputError("has no text: a script may write it. Save the page from a browser", path=path)
    return text


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding, "replace")
    except LookupError:
        return "\ufffd"


def _markdown(html: str, path: Source) -> str:
    with needs("documents", "Reading HTML and DOCX"):
        import lxml  # noqa: F401

        from .markup import to_markdown

    with _damage("HTML", path), warnings.catch_warnings(action="ignore"):
        return to_markdown(html)


def _whole(stream: io.BufferedReader, path: Source) -> io.BytesIO:
    file = io.BytesIO()
    while block := stream.read(2**20):
        if file.write(block) and file.tell() > LARGEST:
            raise InputError(f"is larger than the limit of {LARGEST:,} bytes", path=path)
    file.seek(0)
    return file


@contextmanager
def _damage(kind: str, path: Source) -> Iterator[None]:
    """Parsers meet a damaged file with errors of every type."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot be read as {kind}: {type(error).__name__}: {error!s:.200}", path=path
        ) from error
