"""A Word file as Markdown, with its tracked changes accepted. It is read a paragraph or a table row at a time."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ...files.errors import InputError
from ...files.office import Element, Package, attribute, child, integer, is_on, name_of
from .charts import graphic
from .check import check, office_pieces
from .conversion import Conversion, Section, unplaced
from .docx_numbers import Numbering, Styles, properties_of
from .equations import equation
from .markdown import LOWERED, RAISED, STRUCK, TICKED, UNTICKED, Table, heading, joined, link
from .numerals import numeral

_CHARACTERS = {"tab": "\t", "ptab": "\t", "br": "\n", "cr": "\n", "noBreakHyphen": "-"}
_GONE = frozenset(["del", "moveFrom", "pPr", "rPr", "sdtPr", "sdtEndPr", "rubyPr"])
_NOTES = {"footnote": "decimal", "endnote": "lowerRoman", "comment": "decimal"}
_HYPERLINK = re.compile(r'\s*HYPERLINK\s+"([^"]+)"')
# These fonts draw a symbol for the code of an ordinary character.
_SYMBOLS = {
    "Symbol": dict(
        zip(
            "abgdezhqiklmnxoprstufcywDQLPSFW±³£¹´¸°»®¬¥Ö·×-+=<>",
            "αβγδεζηθικλμνξοπρστυφχψωΔΘΛΠΣΦΩ±≥≤≠×÷°≈→←∞√•⋅−+=<>",
            strict=True,
        )
    ),
    "Wingdings": dict(zip("þýx¨oqrüûàèßl§", "☒☒☒☐☐☐☐✓✗→→←●▪", strict=True)),
    "Wingdings 2": dict(zip("RSTQ£*PO", "☒☒☒☒☐☐✓✗", strict=True)),
}


def read(file: Path, conversion: Conversion) -> list[Section]:
    with zipfile.ZipFile(file) as archive:
        package = Package(archive)
        main = package.main("word/document.xml")
        blocks = _Reader(package, main, conversion).document()
        sections = unplaced("\n" * bool(number) + block + "\n" for number, block in enumerate(blocks))
        if not sections:
            raise InputError("has no text: it may hold only pictures")
        check(office_pieces(package, [main]), sections, conversion)
    return sections


@dataclass
class _Field:
    """Its instruction comes first, and then its result, which is what Word shows."""

    start: int  # in the line
    instruction: str = ""
    has_result: bool = False


@dataclass
class _Line:
    runs: list[tuple[str, str]] = field(default_factory=list)
    floating: list[str] = field(default_factory=list)  # text boxes and charts, which follow the paragraph
    font: dict[str, str] = field(default_factory=dict)


class _Reader:
    def __init__(self, package: Package, main: str, conversion: Conversion) -> None:
        self._package, self._main, self._part, self._conversion = package, main, main, conversion
        self._styles = Styles(package.stream(package.related(main, "styles", "word/styles.xml"), "style"))
        numbering = package.related(main, "numbering", "word/numbering.xml")
        self._numbering = Numbering(package, numbering, self._styles, conversion)
        self._labels: dict[str, dict[str, str]] = {kind: {} for kind in _NOTES}  # of the notes, by their ids
        self._fields: list[_Field] = []

    def document(self) -> Iterator[str]:
        yield from self._margins("header")
        yield from self._part_blocks(self._main)
        yield from self._notes()
        yield from self._margins("footer")

    def _margins(self, kind: str) -> list[str]:
        """The headers or the footers of the pages, each once."""
        parts = [
            each.target for each in self._package.relationships(self._main).values() if each.kind == kind
        ]
        texts = dict.fromkeys(" ".join(self._part_blocks(part)) for part in sorted(set(parts)))
        return [f"Page {kind}: {text}" for text in texts if text]

    def _notes(self) -> Iterator[str]:
        for kind, labels in self._labels.items():
            self._part = self._package.related(self._main, f"{kind}s", f"word/{kind}s.xml")
            texts = {}
            for note in self._package.stream(self._part, kind):
                if (id := attribute(note, "id")) in labels:
                    author = f"{attribute(note, 'author')}: " * bool(attribute(note, "author"))
                    texts[id] = author + "\n".join(self._blocks(_outermost(note)))
            yield from (f"[^{label}]: {texts[id]}" for id, label in list(labels.items()) if id in texts)

    def _part_blocks(self, part: str) -> Iterator[str]:
        self._part, self._fields = part, []
        elements = self._package.stream(part, "p", "tr", "altChunk", "oMathPara")
        return self._blocks(e for e in elements if next(e.iterancestors("{*}Fallback"), None) is None)

    def _blocks(self, elements: Iterable[Element]) -> Iterator[str]:
        """From paragraphs and the rows of tables."""
        table, around, line = Table(self._conversion), None, _Line()
        for element in elements:
            name = name_of(element)
            own = next(element.iterancestors("{*}tbl"), None) if name == "tr" else None
            if own is not around or (name != "tr" and table.rows):
                yield from filter(None, [table.text()])
                table, around = Table(self._conversion), own
            if name == "tr":
                self._row(element, table)
            elif name == "altChunk":
                self._conversion.warn("holds another document, which is not read. Save it again in Word")
            else:
                properties = properties_of(settings := child(element, "pPr"))
                properties = self._styles[properties.get("pStyle", "")] | properties
                line.font = self._styles[properties.get("pStyle", "")]
                self._inline([element] if name == "oMathPara" else element, line)
                ending = child(settings, "rPr")
                if (
                    child(ending, "del") is None and child(ending, "moveFrom") is None
                ):  # else the next joins it
                    yield from self._paragraph(line, properties)
                    line = _Line()
        yield from filter(None, [table.text(), *self._paragraph(line, {})])

    def _paragraph(self, line: _Line, properties: dict[str, str]) -> list[str]:
        depth, label = self._numbering.next(properties) or (0, "")
        text = joined(line.runs).strip()
        if text or label not in ("", "*"):
            text = f"{label} {text}".strip()
            level = int(properties.get("outlineLvl", 9)) + 1
            text = heading(level, text) if level < 10 else "  " * depth + text
        return [self._conversion.spend(block) for block in (text, *line.floating) if block]

    def _row(self, row: Element, table: Table) -> None:
        if child(row, "trPr", "del") is not None:
            return
        cells = [""] * min(integer(child(row, "trPr", "gridBefore")), 100)
        for cell in _outermost(row, ("tc",)):
            settings = properties_of(child(cell, "tcPr"))
            if "cellDel" not in settings:
                text = " ".join(self._blocks(_outermost(cell)))
                goes_on = settings.get("vMerge", "restart") != "restart"
                cells.append(table.above(len(cells)) if goes_on and not text else text)
                cells += [""] * (min(int(settings.get("gridSpan", 1)), 100) - 1)
        table.add(cells)

    def _inline(self, elements: Iterable[Element], line: _Line, mark: str = "") -> None:
        """What we do not know is searched for what we do."""
        for element in elements:
            name = name_of(element)
            if name == "t":
                self._write(line, element.text or "", mark)
            elif name == "r":
                self._run(element, line)
            elif name in _GONE:
                continue
            elif name in _CHARACTERS:
                self._write(line, _CHARACTERS[name])
            elif name in ("fldChar", "instrText"):
                self._field(element, line)
            elif name == "hyperlink":
                start = len(line.runs)
                self._inline(element, line)
                self._link(line, start, self._package.target(self._part, element))
            elif name in ("oMath", "oMathPara"):
                self._write(line, equation(element))
            elif name == "AlternateContent":  # the same thing for newer and for older programs
                before = len(line.runs), len(line.floating)
                for choice in element:
                    if before == (len(line.runs), len(line.floating)):
                        self._inline(choice, line, mark)
            else:
                self._other(element, name, line, mark)

    def _other(self, element: Element, name: str, line: _Line, mark: str) -> None:
        if name == "sym":
            self._write(
                line, self._symbol(attribute(element, "font"), int(attribute(element, "char"), 16)), mark
            )
        elif (kind := name.removesuffix("Reference")) in _NOTES:
            labels = self._labels[kind]
            label = "comment " * (kind == "comment") + numeral(len(labels) + 1, _NOTES[kind])
            self._write(line, f"[^{labels.setdefault(attribute(element, 'id'), label)}]")
        elif name == "txbxContent":
            line.floating += self._blocks(_outermost(element))
        elif name in ("chart", "relIds"):
            line.floating += graphic(element, self._part, self._package, self._conversion)
        elif name == "OLEObject":
            kind = attribute(element, "ProgID", "unknown")
            self._write(line, "(An embedded object.)")
            self._conversion.warn("embedded objects of these kinds are not read", kind)
        elif name == "ruby":  # a reading that stands above its word
            self._inline(element.iterchildren("{*}rubyBase"), line)
            self._write(line, f"({''.join(each.text or '' for each in element.iterfind('{*}rt//{*}t'))})")
        else:
            self._inline(element, line, mark)

    def _run(self, run: Element, line: _Line) -> None:
        font = line.font
        if len(run) and name_of(run[0]) == "rPr":
            own = properties_of(run[0])
            font = font | self._styles[own.get("rStyle", "")] | own
        if not is_on(font.get("vanish")):
            mark = {"superscript": RAISED, "subscript": LOWERED}.get(font.get("vertAlign", ""), "")
            if not mark and font.get("position", "").isdigit() and int(font["position"]) >= 6:  # half points
                mark = RAISED
            self._inline(
                run, line, STRUCK if is_on(font.get("strike")) or is_on(font.get("dstrike")) else mark
            )

    def _write(self, line: _Line, text: str, mark: str = "") -> None:
        if not self._fields or all(each.has_result for each in self._fields[-20:]):
            line.runs.append((mark, text.replace("\xa0", " ")))

    def _field(self, element: Element, line: _Line) -> None:
        kind = attribute(element, "fldCharType")
        if kind == "begin":
            self._write(line, _form_value(child(element, "ffData")))
            self._fields.append(_Field(len(line.runs)))
        elif not self._fields:
            return
        elif kind == "separate":
            self._fields[-1].has_result = True
        elif kind != "end":
            self._fields[-1].instruction = (self._fields[-1].instruction + (element.text or ""))[:4000]
        elif target := _HYPERLINK.match((ended := self._fields.pop()).instruction):
            self._link(line, ended.start, target[1])

    def _link(self, line: _Line, start: int, target: str) -> None:
        if target and self._conversion.links:
            line.runs[start:] = [("", link(joined(line.runs[start:]), target, self._conversion))]

    def _symbol(self, font: str, code: int) -> str:
        if font not in _SYMBOLS and not 0xF000 <= code < 0xF100:
            return chr(code)
        if (symbol := _SYMBOLS.get(font, {}).get(chr(code & 0xFF))) is None:
            self._conversion.warn("some symbols of these fonts are not known, and are given as \ufffd", font)
        return symbol or "\ufffd"


def _outermost(element: Element, names: tuple[str, ...] = ("p", "tr", "altChunk")) -> Iterator[Element]:
    for each in element:
        if (name := name_of(each)) in names:
            yield each
        elif name != "Fallback" and not name.endswith("Pr"):
            yield from _outermost(each, names)


def _form_value(data: Element | None) -> str:
    """A tick box or a drop-down list has no result in the text."""
    if (box := child(data, "checkBox")) is not None:
        state = properties_of(box)
        return TICKED if is_on(state.get("checked", state.get("default"))) else UNTICKED
    if (choices := child(data, "ddList")) is not None:
        chosen = integer(child(choices, "result"), default=integer(child(choices, "default")))
        return "".join(map(attribute, choices.findall("{*}listEntry")[chosen : chosen + 1]))
    return ""
