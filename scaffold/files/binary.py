"""Files that are not text: telling what they are, and giving a parser a copy that it can seek in."""

from __future__ import annotations

import io
import os
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from ..extras import MissingExtra
from .errors import InputError, Source
from .text import suffix_of

Format = Literal["PDF", "DOCX", "PPTX", "XLSX", "XLS", "ODS"]

LARGEST = 2**29
"""The most bytes in such a file, after gzip."""

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FOLDERS: dict[str, Format] = {"word": "DOCX", "ppt": "PPTX", "xl": "XLSX"}


def is_binary(stream: io.BufferedReader, path: Source) -> bool:
    """Whether the file is one for `copied`. The stream is left where it was."""
    start = stream.peek(1024)[:1024]
    return start.startswith((b"%PDF-", _ZIP, _COMPOUND)) or (suffix_of(path) == ".pdf" and b"%PDF-" in start)


@contextmanager
def copied(stream: io.BufferedReader, path: Source) -> Iterator[tuple[Path, Format]]:
    """A temporary copy, which cannot change while it is read, and its format.

    Raises:
        InputError: It is too large, or of no format that we read.
    """
    too_large = InputError(f"is larger than the limit of {LARGEST:,} bytes", path=path)
    if os.path.isfile(path) and os.path.getsize(path) > LARGEST:
        raise too_large
    with tempfile.TemporaryDirectory(prefix="scaffold-") as folder:
        with (copy := Path(folder, "input")).open("wb") as file:
            while block := stream.read(2**20):
                if file.write(block) and file.tell() > LARGEST:
                    raise too_large
        with parsing("an Office file", path):
            kind = _format_of(copy)
        yield copy, kind


def _format_of(copy: Path) -> Format:
    with copy.open("rb") as file:
        start = file.read(4)
    if start != _ZIP:
        return "XLS" if start == _COMPOUND else "PDF"
    with zipfile.ZipFile(copy) as archive:
        names = archive.namelist()
        if "mimetype" in names:
            with archive.open("mimetype") as member:
                if b"opendocument.spreadsheet" in member.read(100):
                    return "ODS"
    for name in names:
        if name.endswith(".xml") and name.count("/") == 1 and (kind := _FOLDERS.get(name.partition("/")[0])):
            return kind
    raise InputError(
        "is not a text file, but a ZIP archive or an Office file that we do not read. "
        "Unpack it, or save it as DOCX, XLSX, PPTX or PDF"
    )


@contextmanager
def parsing(kind: str, path: Source) -> Iterator[None]:
    """Give an error the file's name. Parsers meet a damaged file with errors of every type."""
    try:
        yield
    except MissingExtra:
        raise
    except InputError as error:
        raise InputError(error.reason, path=path, line=error.line) from None
    except MemoryError:
        raise InputError("needs more memory than there is. Split it", path=path) from None
    except Exception as error:
        message = f"cannot be read as {kind}: {type(error).__name__}: {error!s:.200}"
        raise InputError(message, path=path) from error
