"""From a path to a document's text, and to where its files and pages lie in that text."""

from __future__ import annotations

import gzip
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ..extras import MissingExtra
from ..files.errors import InputError, Source, warn
from ..files.tables import TABLES
from ..files.text import as_text, open_bytes, read_all, suffix_of
from .formats import Section, convert
from .sources import Copied, InPlace, TextSource, blocks_of

Kind = Literal["text", "table", "json", "folder"]

_JSON = (".json", ".jsonl", ".ndjson")
_NAMED = 10  # skipped files in a warning


@dataclass
class Layout:
    """What is known of a text besides its characters. Offsets are in the whole text.

    Attributes:
        places: Where each file and page starts, in order.
        files: The range of each file of a folder.
        skipped: Why each of its other files was left out.
    """

    kind: Kind = "text"
    places: list[tuple[int, str]] = field(default_factory=list)
    files: dict[str, tuple[int, int]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)


def load(path: Source, encoding: str | None, raw: bool) -> tuple[TextSource, Layout]:
    layout = Layout()
    if path != "-" and os.path.isdir(path):
        layout.kind = "folder"
        return Copied(_folder(Path(path), encoding, raw, layout), path), layout
    with open_bytes(path) as stream:
        if not raw and (sections := convert(stream, path, encoding)):
            return Copied([_joined(sections, "", 0, layout)], path), layout
        if not raw:
            layout.kind = (
                "table" if suffix_of(path) in TABLES else "json" if suffix_of(path) in _JSON else "text"
            )
        ordinary = path != "-" and os.path.isfile(path) and not isinstance(stream.raw, gzip.GzipFile)
        with as_text(stream, path, encoding) as file:
            return InPlace(file, path) if ordinary else Copied(blocks_of(file), path), layout


def _folder(folder: Path, encoding: str | None, raw: bool, layout: Layout) -> Iterator[str]:
    from .folders import walk

    offset = 0
    for name, path in walk(folder, layout.skipped):
        try:
            sections = _sections(path, encoding, raw)
        except (InputError, MissingExtra) as error:
            layout.skipped[name] = error.reason if isinstance(error, InputError) else error.message
            continue
        name = _encodable(name)
        layout.places.append((offset, name))
        heading = f"[File {name}]\n"
        text = _joined(sections, f"{name}, ", offset + len(heading), layout)
        layout.files[name] = offset + len(heading), offset + len(heading) + len(text)
        yield (text := heading + text + ("\n" if text.endswith("\n") else "\n\n"))
        offset += len(text)
    reasons = [_encodable(f"{name} {reason}") for name, reason in layout.skipped.items()]
    some = "; ".join(reasons[:_NAMED]) + ("; ..." if len(reasons) > _NAMED else "")
    if not layout.files:
        raise InputError(f"has no file that can be read{': ' if some else ''}{some}", path=folder)
    if reasons:
        warn(f"skipped {len(reasons):,}: {some}", path=folder)
        layout.places.append((offset, ""))
        yield "".join(f"[Skipped: {reason}]\n" for reason in reasons)  # so that the model knows what it lacks


def _sections(path: Path, encoding: str | None, raw: bool) -> list[Section]:
    with open_bytes(path) as stream:
        if not raw and (sections := convert(stream, path, encoding)):
            return sections
        with as_text(stream, path, encoding) as file:
            text = read_all(file, path)
    if "\0" in text:
        raise InputError("is not a text file", path=path)
    return [("", text)]


def _joined(sections: Iterable[Section], within: str, offset: int, layout: Layout) -> str:
    """The sections as one text that starts at `offset`, each under a line that a model can cite."""
    pieces = []
    for place, text in sections:
        if place:
            layout.places.append((offset, within + place))
            text = f"[{place.capitalize()}]\n{_encodable(text)}\n\n"
        pieces.append(text)
        offset += len(text)
    return "".join(pieces)


def _encodable(text: str) -> str:
    """A file's name, or a PDF's map of characters, may give lone surrogates."""
    return text.encode("utf-8", "replace").decode()
