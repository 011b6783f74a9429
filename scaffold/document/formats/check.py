"""Finding text that a file holds and our result lacks.

This shares nothing with the readers. It takes what stands between the file's tags, with a regular expression, and
looks for each piece in the result. So it also notices what a reader has never heard of.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from html import unescape
from typing import TYPE_CHECKING

from .conversion import Conversion, Section

if TYPE_CHECKING:
    from ...files.office import Package

Piece = tuple[str, str]
"""A place and a text."""

_NEAR = 20_000  # characters around the last match, where a piece that was moved a little is found
_SEARCHES = 200  # of the whole result. With more, the time would be quadratic
_MISSING = 50
_BLOCK = 2**20

_HTML = re.compile(
    r"<!--.*?(?:-->|\Z)|<(script|style|template|title|desc|metadata|annotation)(?=[\s>]).*?(?:</\1[^<>]*>|\Z)"
    r"""|<[a-z/!?](?:=\s*"[^"]*"|=\s*'[^']*'|[^>])*+>?|([^<]+)""",
    re.DOTALL | re.IGNORECASE,
)
_OFFICE = re.compile(rb"<(?:\w+:)?(?:t|text|text:p)(?: [^<>]*)?(?<!/)>([^<]+)(?=</[\w:]+>(?!</rPh>))")
_UNSEEN = re.compile("glossary|layout|master|theme|style|setting|customxml|docprops|_rels")


def check(pieces: Iterable[Piece], sections: list[Section], conversion: Conversion) -> None:
    """Warn of the pieces that are not in the sections. Pieces are found fastest in the result's own order."""
    result = b"".join(
        _squeezed(text[start : start + _BLOCK])
        for _, text in sections
        for start in range(0, len(text), _BLOCK)
    )
    at = searches = missing = 0
    for place, text in pieces:
        if not (piece := _squeezed(text)):
            continue
        found = result.find(piece, at, at + len(piece) + _NEAR)
        if found < 0:
            found = result.rfind(piece, max(at - _NEAR, 0), at + len(piece))
        if found < 0 and (searches := searches + 1) <= _SEARCHES:
            found = result.find(piece)
            if found < 0 and any(map(str.isalnum, text)):
                missing += 1
                conversion.warn(
                    "holds text that is hidden or could not be read",
                    f"{' '.join(text.split())!r:.60} ({place})",
                )
        if found >= 0:
            at = found + len(piece)
        if searches > _SEARCHES or missing >= _MISSING:
            return


def html_pieces(page: str) -> Iterator[Piece]:
    line = at = 0
    for match in _HTML.finditer(page):
        if (text := match[2]) and not text.isspace():
            line, at = line + page.count("\n", at, match.start()), match.start()
            yield f"line {line + 1}", unescape(text)


def office_pieces(package: Package, first: Iterable[str] = ()) -> Iterator[Piece]:
    """From every part but those that hold templates and settings."""
    for part in dict.fromkeys([*(part.lower() for part in first), *package.parts]):
        if part in package and not _UNSEEN.search(part):
            rest = b""
            for block in package.blocks(part):
                data, end = rest + block, 0
                for match in _OFFICE.finditer(data):
                    if len(data) - match.end() < 24 and len(block) > 2**15:
                        break  # what follows it is in the next block
                    end = match.end()
                    yield part, unescape(re.sub("_x[0-9A-F]{4}_", "", match[1].decode(errors="replace")))
                rest = data[max(end, len(data) - 2**12) :]


def _squeezed(text: str) -> bytes:
    """Without what a reader may add or change inside a piece: spaces, escapes, and the marks of a quotation."""
    return "".join(text.replace("\u2061", "").split()).encode(errors="replace").translate(None, b'\\">')
