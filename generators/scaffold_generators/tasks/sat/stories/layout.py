"""Finding the conditions in a typed file by its layout: headings, numbers, bullets and full stops."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

NUMBER = re.compile(
    r"^(?:\(\w{1,3}\)|\[\d+\]|#?\d+(?:[.):](?!\d)|\s+-\s)|[a-z][.)]\s|[A-Z]\)|[ivx]+[.)]\s|[CR]\d+[.):]"
    r"|(?i:condition|rule|constraint|clue)\s*#?\d+\s*[.):-])\s*"
)
WRAPPED = 60  # characters; a shorter line with no full stop is whole

_BULLET = re.compile(r"^(?:[-*+–]\s+|•\s*)")
_CONDITIONS = (
    r"conditions?|constraints?|rules?|clues?|requirements?|restrictions?|facts?|statements?|premises?"
)
_VARIABLES = r"variables?|propositions?|symbols?|people|names?|options?|choices?|characters?"
_HEADING = re.compile(
    rf"(?:the )?(?:({_CONDITIONS})|({_VARIABLES})|story|scenario|background|setting|question|title|puzzle)"
    r"(?: mapping)?(?:\s*\(.*?\))?\s*(?::\s*|$)",
    re.IGNORECASE,
)
_DEFINITION = re.compile(
    r"(?:[Ll]et )?[A-Za-z]\d*(?:\([\w, ]*\))?\s*(?::\s|=\s|\s(?:stands? for|denotes?)\s)|Let \w+.* mean"
)
_TITLES = ("Dr", "Mr", "Mrs", "Ms", "Prof", "St", "Mt", "Capt", "Col", "Lt", "Sgt", "No", "vs", "e.g", "i.e")
_STOP = re.compile(r"(?<![\w.])([\w.]*?)[.!?][\"')]?\s+(?=[\"(]?[^\W\d_a-z])(?!Otherwise\b|If (?:not|so),)")
_UNFINISHED = re.compile(
    r"[a-z]{3}[.!?] |(?:,|\b(?:then|and|n?or|if|unless|n?either|both|the|of|to|that|with))$"
)
_AFTER_LETTER = re.compile(r"(?:If|Either|Neither|Unless|The|At|Exactly|Not|It|Is|Can|[A-Z])\b")


class Condition(NamedTuple):
    """Sentences that must all hold. Unless it is `marked` as a condition, the reader may find it to be story."""

    sentences: tuple[str, ...]
    marked: bool = True

    @property
    def text(self) -> str:
        return " ".join(self.sentences)


class _Line(NamedTuple):
    text: str
    mark: str  # "number", "bullet", "heading" or ""
    section: str  # "conditions", "variables", "story" or "", by the last heading


def lay_out(text: str) -> tuple[list[Condition], list[str]]:
    """The conditions of a text, and its other sentences.

    Conditions are what stands under a heading such as "Rules", or else the items of a list; all before them is
    story. Where there is neither, and after them, any sentence but a question may be one.
    """
    lines = list(_lines(text))
    items = [line for line in lines if line.section != "variables" and not _DEFINITION.match(line.text)]
    starts = (
        filter(_is_surely_a_condition, items),
        (line for line in items if line.mark == "number"),
        (line for line in items if line.mark == "bullet"),
    )
    first = next((line for start in starts for line in start), None)
    conditions: list[Condition] = []
    aside: list[str] = []
    begun = first is None
    for line in lines:
        begun = begun or line is first
        parts = sentences(line.text)
        if not begun or line.mark == "heading" or line.section == "variables" or _DEFINITION.match(line.text):
            aside += parts
            continue
        aside += [part for part in parts if part.endswith("?")]
        parts = [part for part in parts if not part.endswith("?")]
        if line.mark and parts:
            conditions.append(Condition(tuple(parts)))
        else:
            conditions += [Condition((part,), line.section == "conditions") for part in parts]
    return conditions, aside


def sentences(text: str) -> list[str]:
    """Cut at full stops, but not after a title or an initial, nor before a sentence that leans on the last."""
    found, start = [], 0
    for stop in _STOP.finditer(text):
        initial = re.fullmatch(r"[A-Z]", stop[1]) and not _AFTER_LETTER.match(text, stop.end())
        if stop[1] not in _TITLES and not initial:
            found.append(text[start : stop.end()].strip())
            start = stop.end()
    return [*found, text[start:]]


def _is_surely_a_condition(line: _Line) -> bool:
    numbered_sentence = line.mark == "number" and line.text.endswith(".")
    return numbered_sentence or (line.section == "conditions" and line.mark != "heading")


def _lines(text: str) -> Iterator[_Line]:
    section, filled, previous = "", False, ""
    for line in _unwrap(text):
        if not any(map(str.isalnum, line)):
            section = "" if filled else section  # a section ends at the first gap after its content
            continue
        titled = bool(re.match(r"#+(?!\d)", line))
        line = (line.lstrip("# ") if titled else line).replace("**", "")
        mark = "number" if NUMBER.match(line) else "bullet" if _BULLET.match(line) else ""
        heading = None if mark else _HEADING.match(line)
        if mark:
            line = NUMBER.sub("", _BULLET.sub("", line))
        elif heading and heading[1] and heading[1][-1] not in "sS" and line[heading.end() :]:
            line = line[heading.end() :]  # "Fact: ..." labels one line, and starts no section
        elif heading:
            section, filled = "conditions" if heading[1] else "variables" if heading[2] else "story", False
            line = NUMBER.sub("", line[heading.end() :])
        elif titled or line.endswith(":"):
            *before, last = sentences(line)
            if before:
                yield _Line(" ".join(before), "", section)
            yield _Line(last, "heading", section)
            kinds = {"conditions": _CONDITIONS, "variables": "variables?|propositions?"}
            named = (kind for kind, words in kinds.items() if re.search(rf"(?i)\b(?:{words})\b", last))
            section, filled = next(named, ""), False
            continue
        form = mark or ("definition" if _DEFINITION.match(line) else "")
        if section == "variables" and filled and form != previous:
            section = ""  # the list of variables has ended
        if line:
            yield _Line(line, mark, section)
            if section == "variables" and heading:
                section = ""  # they were all on the heading's line
            filled, previous = True, form


def _unwrap(text: str) -> list[str]:
    """Join a line to the one before it where that was broken in the middle of a sentence."""
    lines: list[str] = []
    indent = length = 0
    for raw in text.splitlines():
        line, before = " ".join(raw.split()), lines[-1] if lines else ""
        margin = len(raw) - len(raw.lstrip())
        open_ended = before and not re.search(r"[.!?:][\"')]?$|^#", before)
        broken = _UNFINISHED.search(before) or (line[:1].islower() and not before[:1].islower())
        goes_on = margin > indent or (length >= WRAPPED and broken)
        if line and open_ended and goes_on and not (NUMBER.match(line) or _BULLET.match(line)):
            lines[-1] += f" {line}"
        else:
            lines.append(line)
            indent = margin
        length = len(line)
    return lines
