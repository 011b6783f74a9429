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
from ..runtime.escapes import encodable
from .formats import SHEET, Section, convert
from .sources import BLOCK, Copied, InPlace, TextSource, blocks_of

Kind = Literal["text", "table", "json", "folder"]

_JSON = (".json", ".jsonl", ".ndjson")
_NAMED = 10  # skipped files in a warning


@dataclass
class Layout:
    """What is known of a text besides its characters. Offsets are in the whole text.

    Attributes:
        places: Where each file and page starts, in order.
        files: The range of each file of a folder.
        sheets: The range of each sheet of a workbook.
        skipped: Why each of its other files was left out.
    """

    kind: Kind = "text"
    places: list[tuple[int, str]] = field(default_factory=list)
    files: dict[str, tuple[int, int]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    sheets: dict[str, tuple[int, int]] = field(default_factory=dict)


def load(path: Source, encoding: str | None, raw: bool, links: bool = True) -> tuple[TextSource, Layout]:
    layout = Layout()
    if path != "-" and os.path.isdir(path):
        layout.kind = "folder"
        return Copied(_folder(Path(path), encoding, raw, links, layout), path), layout
    with open_bytes(path) as stream:
        if not raw and (sections := convert(stream, path, encoding, links)):
            source = Copied(_marked(sections, "", 0, layout), path)
            layout.kind = "table" if layout.sheets else "text"
            return source, layout
        if not raw:
            layout.kind = (
                "table" if suffix_of(path) in TABLES else "json" if suffix_of(path) in _JSON else "text"
            )
        ordinary = path != "-" and os.path.isfile(path) and not isinstance(stream.raw, gzip.GzipFile)
        with as_text(stream, path, encoding) as file:
            return InPlace(file, path) if ordinary else Copied(blocks_of(file), path), layout


def _folder(folder: Path, encoding: str | None, raw: bool, links: bool, layout: Layout) -> Iterator[str]:
    from .folders import walk

    offset = 0
    for name, path in walk(folder, layout.skipped):
        try:
            sections = _sections(path, encoding, raw, links)
        except (InputError, MissingExtra) as error:
            layout.skipped[name] = error.reason if isinstance(error, InputError) else error.message
            continue
        name = encodable(name)
        layout.places.append((offset, name))
        heading = f"[File {name}]\n"
        text = "".join(_marked(sections, f"{name}, ", offset + len(heading), layout))
        layout.files[name] = offset + len(heading), offset + len(heading) + len(text)
        yield (text := heading + text + ("\n" if text.endswith("\n") else "\n\n"))
        offset += len(text)
    reasons = [encodable(f"{name} {reason}") for name, reason in layout.skipped.items()]
    some = "; ".join(reasons[:_NAMED]) + ("; ..." if len(reasons) > _NAMED else "")
    if not layout.files:
        raise InputError(f"has no file that can be read{': ' if some else ''}{some}", path=folder)
    if reasons:
        warn(f"skipped {len(reasons):,}: {some}", path=folder)
        layout.places.append((offset, ""))
        yield "".join(f"[Skipped: {reason}]\n" for reason in reasons)  # so that the model knows what it lacks


def _sections(path: Path, encoding: str | None, raw: bool, links: bool) -> list[Section]:
    with open_bytes(path) as stream:
        if not raw and (sections := convert(stream, path, encoding, links)):
            return sections
        with as_text(stream, path, encoding) as file:
            text = read_all(file, path)
    if "\0" in text:
        raise InputError("is not a text file", path=path)
    return [("", text)]


def _marked(sections: Iterable[Section], within: str, offset: int, layout: Layout) -> Iterator[str]:
    """The pieces of a text that starts at `offset`, with each section under a line that a model can cite."""
    for place, text in sections:
        if place:
            layout.places.append((offset, within + place))
            yield (label := encodable(f"[{place[0].upper()}{place[1:]}]\n"))
            offset += len(label)
            if place.startswith(SHEET) and not within:
                layout.sheets[place.removeprefix(SHEET)] = offset, offset + len(text)
        yield from (encodable(text[start : start + BLOCK]) for start in range(0, len(text), BLOCK))
        yield (end := "\n\n" if place else "")
        offset += len(text) + len(end)
