"""The little Markdown that we write. Bold and italics are left out: they would only break up phrases."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import groupby

from .conversion import Conversion

TICKED, UNTICKED = "☒", "☐"
RAISED, LOWERED, STRUCK = "^", "~", "~~"

_PADDED = 100  # columns to which a short row is filled up
_BAR = re.compile(r"(?<!\\)\|")


def marked(text: str, opening: str, closing: str | None = None) -> str:
    """The text between two marks, with the spaces at its ends outside them."""
    if not (core := text.strip()):
        return text
    start = text.index(core[0])
    return (
        f"{text[:start]}{opening}{core}{opening if closing is None else closing}{text[start + len(core) :]}"
    )


def joined(runs: Iterable[tuple[str, str]]) -> str:
    """A line from pieces, each with one of the three marks or with "".

    What is lowered is marked only after a digit, where it would change a number. So water stays H2O.
    """
    pieces = [""]
    for mark, group in groupby((run for run in runs if run[1]), lambda run: run[0]):
        text = "".join(text for _, text in group)
        is_plain = not mark or (mark == LOWERED and not pieces[-1][-1:].isdigit())
        pieces.append(text if is_plain else marked(text, mark))
    return "".join(pieces)


def link(text: str, target: str, conversion: Conversion) -> str:
    if (
        not conversion.links
        or not target
        or target == text.strip()
        or target.startswith(("data:", "javascript:"))
    ):
        return text
    return marked(text, "[", f"]({target})")


def heading(level: int, text: str) -> str:
    return f"{'#' * min(level, 6)} {' '.join(text.split())}"


def fenced(code: str, language: str = "") -> str:
    fence = "`" * max(3, *(len(ticks) + 1 for ticks in re.findall("`*", code[: 2**20]) if ticks), 0)
    return f"{fence}{language}\n{code}\n{fence}"


class Table:
    """The first row is taken for the header. An empty cell keeps its place."""

    def __init__(self, conversion: Conversion) -> None:
        self._conversion = conversion
        self.rows: list[str] = []
        self._above: list[str] = []
        self._widths: list[int] = []

    def add(self, cells: list[str]) -> None:
        self._above = cells
        if any(cells):
            flat = (_BAR.sub(r"\\|", cell) if "|" in cell else cell for cell in cells)
            self.rows.append(self._conversion.spend(f"| {' | '.join(' '.join(c.split()) for c in flat)} |"))
            self._widths.append(len(cells))

    def above(self, column: int) -> str:
        """Markdown has no cell that spans rows, so such a cell is repeated in each."""
        return self._above[column][:200] if column < len(self._above) else ""

    def text(self) -> str:
        if not self.rows:
            return ""
        width = max(self._widths)
        for number, own in enumerate(self._widths):
            if (missing := (min(width, _PADDED) if number else width) - own) > 0:
                self.rows[number] += self._conversion.spend("  |" * missing)
        self.rows[0] += "\n|" + " --- |" * width
        return "\n".join(self.rows)
