"""Cutting a text into sentences, and into passages: paragraphs or parts of long ones, each with its heading."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

LONGEST = 1000
"""Bytes of UTF-8 in a passage. Bytes follow tokens better than characters do, whatever the script."""

_SHORT = 100  # characters in a line that may be a heading
# The line that opens a file or a page. A name may hold brackets, but "[1] and [2]" is no marker.
_MARKER = re.compile(r"^\[(?:[^][\n]|\[[^][\n]*\])*+\](?=\r?$)", re.MULTILINE)
_BREAK = re.compile(r"\n[^\S\n]*\n|\n(?=#{1,6} )")
_MARKDOWN = re.compile(r"#{1,6} +(.*\S)")
_FENCE = re.compile(r"^ *```", re.MULTILINE)
_LINES = re.compile(r"(.*)\n\s*(.*)")
_STOP = r"(?<!\b[A-Z])[.!?][\"')”]?\s+(?![a-z])"  # an initial's full stop ends no sentence
_WIDE_STOP = "[。！？।]"
# Where to cut a long paragraph, best first.
_CUTS = [re.compile(each) for each in (rf"{_STOP}(?!\d)|{_WIDE_STOP}", r"\n", r"\s")]
# A line that goes on in lower case was only wrapped.
_SENTENCE_ENDS = re.compile(rf"\n\s*\n|\n(?![^\S\n]*[a-z])|(?<=\])\n|(?<!\b[A-Z][a-z]){_STOP}|{_WIDE_STOP}")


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


def sentences(text: str, ends: re.Pattern[str] | None = None) -> Iterator[tuple[int, str]]:
    """Each sentence without the space around it, and where it starts."""
    found = (ends or _SENTENCE_ENDS).finditer(text)
    for start, stop in pairwise([0, *(end.end() for end in found), len(text)]):
        if sentence := text[start:stop].strip():
            yield text.index(sentence, start), sentence


def without_markers(text: str) -> str:
    """The text without the lines in brackets that open its files and pages."""
    return _MARKER.sub("", text)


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
