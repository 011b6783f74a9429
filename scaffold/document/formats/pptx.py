"""A PowerPoint file: each slide with its title first, its other shapes in reading order, and its notes."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from ...files.errors import InputError
from ...files.office import Element, Package, attribute, child, integer, is_on, name_of
from .charts import graphic
from .check import check, office_pieces
from .conversion import Conversion, Section
from .equations import equation
from .markdown import LOWERED, RAISED, STRUCK, Table, heading, joined, link
from .numerals import numeral

_SCHEME = re.compile(r"(alphaLc|alphaUc|romanLc|romanUc)?.*?(ParenBoth|ParenR|Plain)?")
_STYLES = {
    "alphaLc": "lowerLetter",
    "alphaUc": "upperLetter",
    "romanLc": "lowerRoman",
    "romanUc": "upperRoman",
}
_FORMS = {"ParenBoth": "({})", "ParenR": "{})", "Plain": "{}"}


def read(file: Path, conversion: Conversion) -> list[Section]:
    with zipfile.ZipFile(file) as archive:
        package = Package(archive)
        main = package.main("ppt/presentation.xml")
        slides = [part for each in package.stream(main, "sldId") if (part := package.target(main, each))]
        sections, parts, has_text = [], list[str](), False
        for number, slide in enumerate(slides, 1):
            notes = package.related(slide, "notesSlide")
            blocks = _Slide(package, slide, conversion).blocks()
            if not blocks:
                conversion.warn("these slides have no text, and may be pictures", number)
            if spoken := _Slide(package, notes, conversion, is_notes=True).blocks():
                blocks.append("Notes: " + "\n".join(spoken))
            sections.append((f"slide {number}", conversion.spend("\n\n".join(blocks) or "(No text.)")))
            has_text = has_text or bool(blocks)
            parts += slide, notes
        if not has_text:
            raise InputError("has no text: it may hold only pictures")
        check(office_pieces(package, parts), sections, conversion)
    return sections


class _Slide:
    def __init__(self, package: Package, part: str, conversion: Conversion, is_notes: bool = False) -> None:
        self._package, self._part, self._conversion, self._is_notes = package, part, conversion, is_notes
        self._titles: list[str] = []

    def blocks(self) -> list[str]:
        blocks, is_hidden = [], False
        for slide in self._package.stream(self._part, "sld", "notes"):
            blocks, is_hidden = list(filter(None, self._shapes(slide))), slide.get("show") in ("0", "false")
        return [*self._titles, *["(This slide is hidden.)"] * is_hidden, *blocks]

    def _shapes(self, group: Element) -> Iterator[str]:
        for element in group:
            name = name_of(element)
            if name == "sp":
                yield self._shape(element)
            elif name == "tbl":
                yield self._table(element)
            elif name in ("chart", "relIds"):
                yield from graphic(element, self._part, self._package, self._conversion)
            elif name == "oleObj":
                self._conversion.warn("embedded objects of these kinds are not read", element.get("progId"))
            elif name == "AlternateContent":  # the same thing for newer and for older programs
                yield from next(filter(any, (list(self._shapes(choice)) for choice in element)), [])
            else:
                yield from self._shapes(element)

    def _shape(self, shape: Element) -> str:
        placeholder = child(shape, "nvSpPr", "nvPr", "ph")
        role = "" if placeholder is None else placeholder.get("type", "body")
        if role == "sldNum":
            return ""
        text = self._text(child(shape, "txBody"), role in ("body", "obj") and not self._is_notes)
        if text and role in ("title", "ctrTitle"):
            self._titles.append(heading(1, text))
            return ""
        return text

    def _table(self, element: Element) -> str:
        table = Table(self._conversion)
        for row in element.iterchildren("{*}tr"):
            table.add(
                [
                    table.above(column) if is_on(cell.get("vMerge")) else self._text(child(cell, "txBody"))
                    for column, cell in enumerate(row.iterchildren("{*}tc"))
                ]
            )
        return table.text()

    def _text(self, body: Element | None, has_bullets: bool = False) -> str:
        lines, counts = [], dict[int, int]()
        for paragraph in () if body is None else body.iterchildren("{*}p"):
            if not (text := joined(self._runs(paragraph)).strip()):
                continue
            settings = child(paragraph, "pPr")
            depth = min(integer(settings, "lvl"), 8)
            counts = {level: count for level, count in counts.items() if level <= depth}
            if (numbered := child(settings, "buAutoNum")) is not None:
                counts[depth] = counts.get(depth, integer(numbered, "startAt", 1) - 1) + 1
                scheme = _SCHEME.fullmatch(attribute(numbered, "type")[:40].strip())
                style, form = scheme.groups("") if scheme else ("", "")
                label = _FORMS.get(form, "{}.").format(numeral(counts[depth], _STYLES.get(style, ""))) + " "
            else:
                counts.pop(depth, None)
                is_item = has_bullets or child(settings, "buChar") is not None
                label = "* " * (is_item and child(settings, "buNone") is None)
            lines.append("  " * depth + label + text)
        return "\n".join(lines)

    def _runs(self, paragraph: Element) -> Iterator[tuple[str, str]]:
        for run in paragraph:
            name, font = name_of(run), child(run, "rPr")
            if name in ("r", "fld"):
                text, rise = run.findtext("{*}t") or "", attribute(font, "baseline", "0")
                if (click := child(font, "hlinkClick")) is not None:
                    target = self._package.target(self._part, click)
                    text = link(text, target if ":" in target else "", self._conversion)
                mark = "" if rise.strip("0%") == "" else LOWERED if rise.startswith("-") else RAISED
                yield STRUCK if attribute(font, "strike", "noStrike") != "noStrike" else mark, text
            elif name == "br":
                yield "", "\n"
            else:
                yield from (("", equation(each)) for each in run.iter("{*}oMath"))
