"""Cutting a text into passages: paragraphs, or parts of long ones, each with the heading that it stands under."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

LONGEST = 1000
"""Bytes of UTF-8 in a passage. Bytes follow tokens better than characters do, whatever the script."""

_SHORT = 100  # characters in a line that may be a heading
_MARKER = re.compile(r"\[[^\n]*\]\r?\n")  # the line that opens a file or a page
_BREAK = re.compile(r"\n[^\S\n]*\n|\n(?=#{1,6} )")
_MARKDOWN = re.compile(r"#{1,6} +(.*\S)")
_FENCE = re.compile(r"^ *```", re.MULTILINE)
_LINES = re.compile(r"(.*)\n\s*(.*)")
# Where to cut a long paragraph, best first. An initial's full stop ends no sentence.
_CUTS = [re.compile(each) for each in (r"(?<!\b[A-Z])[.!?][\"')”]?\s+(?![a-z\d])|[。！？।]", r"\n", r"\s")]


class Passage(NamedTuple):
    start: int
    stop: int
    heading: str
    text: str


def cut(read: Callable[[int, int], str], length: int, places: Sequence[tuple[int, str]]) -> Iterator[Passage]:
    """All of a text but its white space and markers. No passage crosses one of `places`, its files and pages."""
    names, section, file = dict(places), "", ""
    for start, stop in pairwise(sorted({0, *names, length})):
        if name := names.get(start):
            marker = _MARKER.match(read(start, min(start + LONGEST, stop)))
            start += marker.end() if marker else 0
            if (within := name.rpartition(", ")[0] if ", " in name else "." in name and name) != file:
                section, file = "", within or ""
        heading, opens, fenced = section, True, False
        while start < stop:
            text = read(start, min(start + LONGEST + 1, stop))
            if blank := len(text) - len(text.lstrip()):
                start += blank
                continue
            size, closes = _extent(text)
            text = text[:size].rstrip()
            if opens:
                if marked := _MARKDOWN.findall(text) if text[0] == "#" and not fenced else None:
                    section = marked[-1][:_SHORT]
                heading = section or _title(text)
            yield Passage(start, start + len(text), heading, text)
            start, opens = start + size, closes
            fenced ^= len(_FENCE.findall(text)) % 2 == 1  # in code, "#" starts a comment


def _extent(text: str) -> tuple[int, bool]:
    """The length of the first passage, and whether its paragraph ends there."""
    most = len(text.encode("utf-8", "replace")[:LONGEST].decode("utf-8", "ignore"))
    for found in _BREAK.finditer(text, 0, most + 1):
        last = text[: found.start()].strip()
        is_heading = "\n" not in last and len(last) < _SHORT and (last[0] == "#" or len(last.split()) < 5)
        if not is_heading and not _MARKDOWN.fullmatch(
            last.rpartition("\n")[2]
        ):  # that stays with what follows
            return found.start(), True
    if most >= len(text):
        return len(text), True
    ends = ([found.end() for found in pattern.finditer(text, most // 2, most)] for pattern in _CUTS)
    return next((each[-1] for each in ends if each), most), False


def _title(paragraph: str) -> str:
    """A first line that is much shorter than the next was not broken for want of room."""
    lines = _LINES.match(paragraph)
    first = lines[1].strip() if lines else ""
    return first if lines and len(first) < min(_SHORT, len(lines[2]) / 2) else ""
