"""Searching a text of any size, one window at a time."""

from __future__ import annotations

import heapq
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from .sources import BLOCK

REACH = 4096
"""Characters by which a regular expression may look past a window, so the longest match that is never cut."""

_EXCERPT = 100  # characters on each side of a match


@dataclass(frozen=True, slots=True)
class Hit:
    """A match, which is `document[start:stop]`.

    Attributes:
        line: The number of its first line in the document that was searched, from 1.
        excerpt: That line, cut to 100 characters on each side of the match.
        place: Its file and page, as `Document.place` gives them.
    """

    start: int
    stop: int
    line: int
    excerpt: str
    place: str = ""


def find(
    read: Callable[[int, int], str], length: int, terms: Sequence[str | re.Pattern[str]], ignore_case: bool
) -> Iterator[Hit]:
    # "é" is one character or two, as the program that saved the text chose.
    spellings = {
        spelling
        for term in terms
        if isinstance(term, str)
        for spelling in (term, unicodedata.normalize("NFC", term), unicodedata.normalize("NFD", term))
    }
    words = {_fold(word) for word in spellings} if ignore_case else spellings
    patterns = [term for term in terms if not isinstance(term, str)]
    margin = max([REACH, *map(len, words)]) + _EXCERPT
    line, done = 1, 0  # `done` is the end of the last match
    for block in range(0, length, BLOCK):
        offset = max(block - margin, 0)
        window = read(offset, min(block + BLOCK + margin, length))
        folded = _fold(window) if ignore_case and words else window
        counted, end = block - offset, block - offset + BLOCK
        first = max(counted, done - offset)
        spans = heapq.merge(
            *(_occurrences(word, folded, first) for word in words),
            *((match.span() for match in pattern.finditer(window, first)) for pattern in patterns),
        )
        for start, stop in spans:
            if start >= end:
                break
            if offset + start >= done:
                line += window.count("\n", counted, start)
                counted, done = start, offset + stop
                yield Hit(offset + start, done, line, _excerpt(window, start, stop))
        line += window.count("\n", counted, end)


def _occurrences(word: str, text: str, start: int) -> Iterator[tuple[int, int]]:
    while (start := text.find(word, start)) >= 0:
        yield start, (start := start + len(word))


def _fold(text: str) -> str:
    """Lower case, with every character in its place: "İ" alone would grow, and "Σ" depends on its neighbours."""
    return text.replace("İ", "i").lower().replace("ς", "σ")


def _excerpt(text: str, start: int, stop: int) -> str:
    before = text[max(start - _EXCERPT, 0) : start].rpartition("\n")[2]
    return before + text[start : stop + _EXCERPT].partition("\n")[0]
