"""Word's styles and automatic numbers (ECMA-376, part 1, 17.7 and 17.9). A file stores only the rules."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from ...files.office import Element, Package, attribute, child, integer, name_of
from .conversion import Conversion
from .numerals import STYLES, numeral

Properties = dict[str, str]
"""The `val` of each property of a paragraph or a run. One that has none is "1"."""

_HEADING = re.compile(r"heading ?([1-9])|title", re.IGNORECASE)
_LEVELS = 9


def properties_of(element: Element | None) -> Properties:
    """From a `pPr` or an `rPr`. What it was before a tracked change is left out."""
    found: Properties = {}
    for each in () if element is None else element:
        name = name_of(each)
        found.update(properties_of(each) if name == "numPr" else {name: attribute(each, default="1")})
    return found


class Styles:
    def __init__(self, styles: Iterable[Element]) -> None:
        self._own: dict[str, Properties] = {}
        self._resolved: dict[str, Properties] = {}
        for style in styles:
            own = self._own[attribute(style, "styleId")] = {"basedOn": attribute(child(style, "basedOn"))}
            own |= _outline(attribute(child(style, "name")))
            own |= properties_of(child(style, "pPr")) | properties_of(child(style, "rPr"))

    def __getitem__(self, id: str) -> Properties:
        """With all that the style inherits."""
        if id not in self._resolved:
            found, name = Properties(), id
            for _ in range(50):  # a damaged file may have a circle
                found = self._own.get(name, _outline(name)) | found
                if not (name := self._own.get(name, {}).get("basedOn", "")):
                    break
            self._resolved[id] = found
        return self._resolved[id]


def _outline(name: str) -> Properties:
    found = _HEADING.fullmatch(name)
    return {"outlineLvl": str(int(found[1] or 1) - 1)} if found else {}


class _Level(NamedTuple):
    start: int = 0
    style: str = "decimal"
    text: str = ""
    restarts_after: int = _LEVELS  # the levels that restart it are those below this number
    in_digits: bool = False
    paragraph_style: str = ""


@dataclass
class _List:
    """Lists of one definition count together, unless one of them says where to start."""

    definition: str
    levels: dict[int, _Level] = field(default_factory=dict)
    starts: dict[int, int] = field(default_factory=dict)  # not used yet


class Numbering:
    def __init__(self, package: Package, part: str, styles: Styles, conversion: Conversion) -> None:
        self._conversion = conversion
        self._definitions: dict[str, dict[int, _Level]] = {}
        self._lists: dict[str, _List] = {}
        self._counts: dict[str, dict[int, int]] = {}
        links = {}
        for element in package.stream(part, "abstractNum", "num"):
            if name_of(element) == "abstractNum":
                id = attribute(element, "abstractNumId")
                self._definitions[id] = {
                    integer(e, "ilvl"): _level(e) for e in element.iterchildren("{*}lvl")
                }
                links[id] = attribute(child(element, "numStyleLink"))
                continue
            own = self._lists[attribute(element, "numId")] = _List(attribute(child(element, "abstractNumId")))
            for override in element.iterchildren("{*}lvlOverride"):
                if (level := child(override, "lvl")) is not None:
                    own.levels[integer(override, "ilvl")] = _level(level)
                if (start := child(override, "startOverride")) is not None:
                    own.starts[integer(override, "ilvl")] = integer(start)
        for own in self._lists.values():
            if linked := self._lists.get(styles[links.get(own.definition, "")].get("numId", "")):
                own.definition = linked.definition
            own.levels = self._definitions.get(own.definition, {}) | own.levels
            own.levels |= {
                n: own.levels[n]._replace(start=s) for n, s in own.starts.items() if n in own.levels
            }

    def next(self, properties: Properties) -> tuple[int, str] | None:
        """Count a paragraph, and give its level and its label. None if it has no number or bullet."""
        if (own := self._lists.get(properties.get("numId", ""))) is None:
            return None
        style = properties.get("pStyle")
        linked = next((n for n, level in own.levels.items() if level.paragraph_style == style), 0)
        depth = int(properties.get("ilvl", linked))
        if (level := own.levels.get(depth)) is None or not 0 <= depth < _LEVELS:
            return None
        counts = self._counts.setdefault(own.definition, {})
        for above in range(depth):
            if above in own.starts or above not in counts:
                counts[above] = own.starts.pop(above, own.levels.get(above, level).start)
        counts[depth] = own.starts.pop(depth, counts.get(depth, level.start - 1) + 1)
        for below in range(depth + 1, _LEVELS):
            if depth < own.levels.get(below, _Level()).restarts_after:
                counts.pop(below, None)
        if level.style == "bullet":
            return depth, "☐" if level.text in ("☐", "\uf0a8", "\uf06f") else "*"

        def number(place: re.Match[str]) -> str:
            index = int(place[1]) - 1
            other = own.levels.get(index, level)
            if other.style not in STYLES:
                self._conversion.warn("numbers of these styles are given in digits", other.style)
            in_digits = level.in_digits and other.style != "decimalZero"
            return numeral(counts.get(index, other.start), "decimal" if in_digits else other.style)

        return depth, re.sub("%([1-9])", number, level.text[:255])


def _level(element: Element) -> _Level:
    return _Level(
        integer(child(element, "start")),
        attribute(next(element.iter("{*}numFmt"), None), default="decimal"),
        attribute(child(element, "lvlText")),
        integer(child(element, "lvlRestart"), default=_LEVELS),
        properties_of(element).get("isLgl") in ("1", "true", "on"),
        attribute(child(element, "pStyle")),
    )
