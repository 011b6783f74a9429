"""HTML as Markdown. The parser reports each tag as it comes, so there is no tree, and depth costs nothing."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from lxml import etree

from ...files.errors import InputError
from .check import check, html_pieces
from .conversion import Conversion, Section, unplaced
from .html_tables import HtmlTable
from .markdown import RAISED, STRUCK, TICKED, UNTICKED, fenced, heading, link, marked
from .numerals import numeral

TAGS = 5_000_000
"""The most start and end tags in a page."""

_FED = 2**14  # characters at a time
_OPEN = 512
_DEEPEST = 16  # lists, quotations and tables inside each other. Deeper ones are read as plain blocks
_BLOCKS = frozenset(
    "address article aside body caption center dd details dialog div dl dt fieldset figcaption figure footer form "  # noqa: SIM905
    "header hgroup hr legend main nav option p section summary title textarea text "
    "blockquote h1 h2 h3 h4 h5 h6 li menu ol ul pre table thead tbody tfoot tr td th".split()
)
_UNSEEN = frozenset(["script", "style", "template", "desc", "metadata", "annotation", "annotation-xml"])
_MARKS = {"sup": RAISED, "del": STRUCK, "s": STRUCK, "strike": STRUCK, "code": "`", "kbd": "`"}
_COUNTED = {"a": "lowerLetter", "A": "upperLetter", "i": "lowerRoman", "I": "upperRoman"}
# What opens a piece of MathML, what comes before its second and third child, and what closes it.
_MATH = {
    "mfrac": ("\\frac{", "}{", "", "}"),
    "msqrt": ("\\sqrt{", "", "", "}"),
    "mroot": ("{", "}^{1/", "", "}"),
    **dict.fromkeys(["msup", "mover"], ("", "^{", "", "}")),
    **dict.fromkeys(["msub", "munder"], ("", "_{", "", "}")),
    **dict.fromkeys(["msubsup", "munderover"], ("", "_{", "}^{", "}")),
    "mtd": (" ", "", "", " "),
}
_NOT_DISPLAYED = re.compile(r"display\s*:\s*none", re.IGNORECASE)
_SPACES = re.compile(r"[^\S\u3000]+")


def read(page: str, /, conversion: Conversion) -> list[Section]:
    if page.count("<") > TAGS:
        raise InputError(f"has more than the limit of {TAGS:,} tags. Split it, or read it with raw=True")
    writer, start = _Writer(conversion), 0
    parser = etree.HTMLParser(target=writer, huge_tree=True)  # type: ignore[arg-type]
    while start <= len(page):
        stop = page.find("<", start + _FED) % (len(page) + 1)  # or the end
        parser.feed(page[start:stop] or " ")
        # The parser searches all open tags for each stray end tag. Like a browser, we let only so many be open.
        if len(writer.open_tags) > 2 * _OPEN:
            parser.feed("".join(f"</{tag}>" for tag in writer.open_tags[:_OPEN:-1]))
        start = stop + (stop == len(page))
    parser.close()
    if not writer.blocks:
        raise InputError("has no text: a script may write it. Save the page from a browser")
    sections = unplaced([*writer.blocks[1:], "\n"])
    del writer, parser
    check(html_pieces(page), sections, conversion)
    return sections


@dataclass
class _List:
    style: str | None  # None has bullets
    number: int
    step: int
    marker: str = ""  # of an item that has no text yet
    indent: str = ""
    is_new: bool = True


@dataclass
class _Flow:
    """Where blocks go: the page, or a table's cell. Each block follows the line ends that part it from the last."""

    blocks: list[str] = field(default_factory=list)
    lists: list[_List] = field(default_factory=list)
    quotes: int = 0
    has_structure: bool = False


class _Writer:
    """The parser's target. It closes what the page left open, and each start tag has its end."""

    def __init__(self, conversion: Conversion) -> None:
        self._conversion = conversion
        self._flow = _Flow()
        self.blocks = self._flow.blocks
        self.open_tags: list[str] = []
        self._line: list[str] = []
        self._marks: dict[str, tuple[int, Callable[[str], str]]] = {}  # where each starts in the line
        self._closers: list[Callable[[], object] | None] = []
        self._tables: list[HtmlTable[_Flow]] = []
        self._math: list[
            tuple[int, list[str]]
        ] = []  # the depth of each, and what comes before its next children
        self._unseen = self._level = self._in_svg = 0
        self._span_ended = -1  # the length of the line then
        self._is_code = False

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self.open_tags.append(tag)
        if self._unseen or tag in _UNSEEN or (self._in_svg and tag == "title") or _is_hidden(tag, attributes):
            self._unseen += 1
        elif tag in _BLOCKS:
            self._flush()
            self._closers.append(self._block(tag, attributes))
        else:
            if self._math and self._math[-1][0] == len(self._closers) - 1 and self._math[-1][1]:
                self._line.append(self._math[-1][1].pop(0))
            self._closers.append(self._inline(tag, attributes))

    def end(self, tag: str) -> None:
        del self.open_tags[-1:]
        if self._unseen:
            self._unseen -= 1
            return
        if tag in _BLOCKS:
            self._flush()
        elif tag == "span" and not self._is_code:
            self._span_ended = len(self._line) or -1
        if self._closers and (closer := self._closers.pop()):
            closer()

    def data(self, text: str) -> None:
        if not self._unseen:
            self._line.append(text if self._is_code else text.replace("\n", " "))

    def close(self) -> None:
        self._flush()

    def _inline(self, tag: str, attributes: Mapping[str, str]) -> Callable[[], object] | None:
        if tag == "br":
            self._line.append("\n")
        elif tag == "img":
            self._line.append(attributes.get("alt", ""))
        elif tag == "input":
            self._line.append(_value_of(attributes))
        elif tag == "button" or (
            tag == "span" and "class" in attributes and self._span_ended == len(self._line)
        ):
            # A style sheet may set two spans apart, as with a price and its cents. Joined, they are another number.
            self._line.append(" " * (tag == "button" or self._line[-1][-1:].isdigit()))
        elif tag == "svg":
            self._in_svg += 1
            return partial(setattr, self, "_in_svg", self._in_svg - 1)
        elif tag in _MATH:
            opening, second, third, closing = _MATH[tag]
            self._line.append(opening)
            self._math.append((len(self._closers), ["", second, third]))
            return partial(self._end_math, closing)
        elif self._is_code:
            return None
        elif tag == "a" and self._conversion.links and (target := attributes.get("href", "").strip()):
            return self._mark(tag, partial(link, target=target, conversion=self._conversion))
        elif tag in _MARKS:
            return self._mark(_MARKS[tag], partial(marked, opening=_MARKS[tag]))
        elif tag == "sub" and self._line and self._line[-1][-1:].isdigit():
            return self._mark(tag, partial(marked, opening="~"))
        return None

    def _end_math(self, closing: str) -> None:
        self._line.append(closing)
        self._math.pop()

    def _mark(self, name: str, wrap: Callable[[str], str]) -> Callable[[], None] | None:
        if name in self._marks:
            return None
        self._marks[name] = len(self._line), wrap
        return lambda: self._wrap(*self._marks.pop(name))

    def _wrap(self, start: int, wrap: Callable[[str], str]) -> None:
        self._line[start:] = [wrap("".join(self._line[start:]))]

    def _block(self, tag: str, attributes: Mapping[str, str]) -> Callable[[], object] | None:
        flow = self._flow
        if tag in ("td", "th") and self._tables:
            return self._cell(tag, attributes)
        if tag in ("tr", "thead", "tbody", "tfoot") and self._tables:
            self._end_cell(self._tables[-1])
            self._tables[-1].end_row(ends_group=tag != "tr")
        elif tag == "table" and len(self._tables) < _DEEPEST:
            self._tables.append(HtmlTable(self._conversion, flow, attributes.get("role") == "presentation"))
            return self._end_table
        elif tag == "li":
            return self._item(attributes)
        elif tag in ("ol", "ul", "menu") and len(flow.lists) < _DEEPEST:
            style = _COUNTED.get(attributes.get("type", ""), "decimal") if tag == "ol" else None
            # Without a start, a reversed list would have to be counted first.
            style = None if "reversed" in attributes and "start" not in attributes else style
            flow.lists.append(
                _List(style, _integer(attributes, "start", 1), -1 if "reversed" in attributes else 1)
            )
            return flow.lists.pop
        elif tag == "blockquote" and flow.quotes < _DEEPEST:
            flow.quotes += 1
            return partial(setattr, flow, "quotes", flow.quotes - 1)
        elif tag == "pre" and not self._is_code:
            self._is_code = True
            return partial(setattr, self, "_is_code", False)
        elif tag == "option" and "selected" in attributes:
            self._line.append(f"{TICKED} ")
        elif tag[0] == "h" and tag[1].isdigit():
            self._level, flow.has_structure = int(tag[1]), True
            return partial(setattr, self, "_level", 0)
        return None

    def _item(self, attributes: Mapping[str, str]) -> Callable[[], object] | None:
        if is_alone := not self._flow.lists:
            self._flow.lists.append(_List(None, 1, 1, is_new=False))
        own = self._flow.lists[-1]
        number = _integer(attributes, "value", own.number)
        own.marker = f"{numeral(number, own.style)}. " if own.style else "* "
        own.number, own.indent = number + own.step, " " * len(own.marker)
        return self._flow.lists.pop if is_alone else None

    def _cell(self, tag: str, attributes: Mapping[str, str]) -> Callable[[], None]:
        self._end_cell(table := self._tables[-1])  # which is still open if this one is inside an unclosed tag
        table.start_cell(tag == "th", _integer(attributes, "colspan", 1), _integer(attributes, "rowspan", 1))
        self._flow = _Flow()
        return partial(self._end_cell, table)

    def _end_cell(self, table: HtmlTable[_Flow]) -> None:
        if table.in_cell:
            table.end_cell("".join(self._flow.blocks[1:]), self._flow.has_structure)
            self._flow = table.around

    def _end_table(self) -> None:
        self._end_cell(table := self._tables.pop())
        if text := table.text():
            self._flow.has_structure = True
            self._add(text, counted=True)

    def _flush(self) -> None:
        if not self._line:
            return
        for name, (start, wrap) in reversed(self._marks.items()):  # a mark goes on in the next block
            self._wrap(start, wrap)
            self._marks[name] = 0, wrap
        text, self._line, self._span_ended = "".join(self._line), [], -1
        if not text or text.isspace():
            return
        if self._is_code:
            self._add(fenced(text.strip("\n")))
        elif self._level:
            self._add(heading(self._level, text))
            self._level = 0  # or an unclosed heading would take the rest of the page
        elif "\n" in text or len(text) > 2**16:
            self._add("\n".join(map(_collapsed, text.strip().split("\n"))))
        else:
            self._add(" ".join(text.split()))

    def _add(self, text: str, counted: bool = False) -> None:
        flow, gap, size = self._flow, "\n\n", len(text)
        if flow.lists or flow.quotes:
            first = rest = "> " * flow.quotes
            for own in flow.lists:
                first, rest = first + (own.marker or own.indent), rest + own.indent
                if own.marker and not flow.lists[0].is_new:
                    gap = "\n"
            for own in flow.lists:
                own.marker, own.is_new = "", False
            text = first + text.replace("\n", "\n" + rest)
        self._conversion.spend(text[size:] if counted else text)
        flow.blocks += gap, text


def _collapsed(text: str) -> str:
    """With single spaces. A list of all the words of a huge paragraph would take ten times its size."""
    blocks = (_SPACES.sub(" ", text[start : start + 2**16]) for start in range(0, len(text), 2**16))
    return "".join(blocks).strip()


def _is_hidden(tag: str, attributes: Mapping[str, str]) -> bool:
    """What a click or a script is sure to reveal does not count as hidden."""
    if not attributes or tag in ("html", "body") or attributes.get("role") == "tabpanel":
        return False
    hidden = attributes.get("hidden")
    return hidden not in (None, "until-found") or bool(_NOT_DISPLAYED.search(attributes.get("style", "")))


def _value_of(attributes: Mapping[str, str]) -> str:
    kind = attributes.get("type", "").lower()
    if kind in ("checkbox", "radio"):
        return f" {TICKED if 'checked' in attributes else UNTICKED} "
    return "" if kind in ("hidden", "password") else f" {attributes.get('value', '')} "


def _integer(attributes: Mapping[str, str], name: str, default: int) -> int:
    found = name in attributes and re.match(r"\s*-?[0-9]{1,9}", attributes[name])
    return int(found[0]) if found else default
