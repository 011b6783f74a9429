"""The ZIP archives of XML that Office and LibreOffice save, read in memory that does not grow with them."""

from __future__ import annotations

import posixpath
import zipfile
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple, TypeAlias, cast
from urllib.parse import unquote

from lxml import etree

from .errors import InputError

Element: TypeAlias = etree._Element

UNPACKED = 256 * 2**20
"""The most bytes of XML in one file. Pictures do not count, since they are never unpacked."""

_TREE = 16 * 2**20  # bytes of XML that are held as a tree, which takes up to 30 times as much
_BLOCK = 2**16


class Relationship(NamedTuple):
    kind: str
    target: str
    """The name of a part, or a URL."""


class Package:
    """An open archive. Names are matched without their namespaces, which differ between versions of the standards."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {member.filename.replace("\\", "/").lower(): member for member in archive.infolist()}
        self.parts = [name for name in self._members if name.endswith((".xml", ".rels"))]
        if sum(self._members[name].file_size for name in self.parts) > UNPACKED:
            raise InputError(f"unpacks to more than the limit of {UNPACKED:,} bytes of XML")
        self._left = 4 * UNPACKED  # a part may be read more than once, but not without end
        self.relationships = cache(self._relationships)

    def __contains__(self, part: str) -> bool:
        return part.lower() in self._members

    def blocks(self, part: str) -> Iterator[bytes]:
        with self._archive.open(self._members[part.lower()]) as file:
            for block in iter(partial(file.read, _BLOCK), b""):
                self._left -= len(block)
                if self._left < 0:
                    raise InputError(f"unpacks to more than the limit of {UNPACKED:,} bytes of XML")
                yield block

    def stream(self, part: str, *names: str) -> Iterator[Element]:
        """The outermost elements with these names, if the part exists. Each is emptied when the next is asked for."""
        if part not in self:
            return
        tags = [f"{{*}}{name}" for name in names]
        parser = etree.XMLPullParser(
            tag=tags, resolve_entities=False, remove_comments=True, remove_pis=True, collect_ids=False
        )
        held = 0
        for block in self.blocks(part):
            if (held := held + len(block)) > _TREE:
                raise InputError(f"{part} has a piece larger than the limit of {_TREE:,} bytes of XML")
            parser.feed(block)
            last = None
            for _, element in cast("Iterator[tuple[str, Element]]", parser.read_events()):
                if next(element.iterancestors(*tags), None) is None:
                    yield element
                    element.clear()
                    last = element
            if last is not None:
                held = 0
                for node in (last, *last.iterancestors()):
                    if (parent := node.getparent()) is not None:
                        del parent[: parent.index(node)]
        parser.close()

    def main(self, default: str) -> str:
        """The part that holds the document itself."""
        part = self.related("", "officeDocument") or default
        if part not in self:
            raise InputError(f"is damaged: it lacks {part}")
        return part

    def related(self, part: str, kind: str, default: str = "") -> str:
        return next((each.target for each in self.relationships(part).values() if each.kind == kind), default)

    def target(self, part: str, element: Element, name: str = "id") -> str:
        """What an element of `part` points to, or ""."""
        ids = (str(value) for key, value in element.items() if str(key).endswith(f"relationships}}{name}"))
        found = self.relationships(part).get(next(ids, ""))
        return found.target if found else ""

    def _relationships(self, part: str) -> dict[str, Relationship]:
        folder, name = posixpath.split(part)
        found = {}
        for element in self.stream(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship"):
            target = element.get("Target", "")
            if element.get("TargetMode") != "External":
                target = posixpath.normpath(posixpath.join(folder, unquote(target))).lstrip("/")
            found[element.get("Id", "")] = Relationship(element.get("Type", "").rpartition("/")[2], target)
        return found


def name_of(element: Element) -> str:
    return str(element.tag).rpartition("}")[2]


def child(element: Element | None, *names: str) -> Element | None:
    """The first child with the first name, its first child with the second, and so on."""
    for name in names:
        if element is not None:
            element = next(element.iterchildren(f"{{*}}{name}"), None)
    return element


def attribute(element: Element | None, name: str = "val", default: str = "") -> str:
    if element is not None:
        for key, value in element.items():
            if str(key).rpartition("}")[2] == name:
                return str(value)
    return default


def integer(element: Element | None, name: str = "val", default: int = 0) -> int:
    try:
        return int(attribute(element, name))
    except ValueError:
        return default


def is_on(value: str | None) -> bool:
    return value in ("1", "true", "on")
