"""A text as a change of an earlier one, so that a frame's context is stored once and not at each step."""

from __future__ import annotations

from collections.abc import Sequence

Piece = str | Sequence[int]
"""New text, or the start and length of a part of the earlier text."""

_ANCHOR = 24  # the shortest match worth a reference


def difference(old: str, new: str) -> list[Piece]:
    pieces: list[Piece] = []
    written = at = expected = 0
    while at + _ANCHOR <= len(new):
        anchor = new[at : at + _ANCHOR]
        start = old.find(anchor, expected)
        if start < 0 and expected:
            start = old.find(anchor)
        if start < 0:
            at += _ANCHOR + (at - written) // 4  # stride on through new text, or this would be quadratic
            continue
        length = _shared(old, start, new, at)
        if at > written:
            pieces.append(new[written:at])
        pieces.append((start, length))
        written = at = at + length
        expected = start + length
    if written < len(new):
        pieces.append(new[written:])
    return pieces


def apply(old: str, pieces: Sequence[Piece]) -> str:
    return "".join(
        piece if isinstance(piece, str) else old[piece[0] : piece[0] + piece[1]] for piece in pieces
    )


def _shared(old: str, start: int, new: str, at: int) -> int:
    """How far the texts agree from these places, by bisection: comparing slices is far faster than a loop."""
    low, high = _ANCHOR, min(len(old) - start, len(new) - at)
    while low < high:
        middle = (low + high + 1) // 2
        if old.startswith(new[at + low : at + middle], start + low):
            low = middle
        else:
            high = middle - 1
    return low
