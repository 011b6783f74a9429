"""From runs of text to lines, and to the pieces of a line that gaps set apart. Positions are in points."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from .markdown import LOWERED, RAISED, joined

_RIGHT_TO_LEFT = re.compile("[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc]")
_UNSPACED = re.compile("[\u0e00-\u0eff\u2e80-\u9fff\uff00-\uffef]")
_MARKER = re.compile(
    r"[-–—*•◦▪■●○·‣☐☒]|\(?(?:\d{1,3}|[a-zA-Z]|[ivxIVX]{1,5})[.)]|\[\d{1,3}\]|\d+(?:\.\d+)+\.?"
)


class Run(NamedTuple):
    """Text in one size on one baseline, which is measured downwards. `order` is that in which the file draws it."""

    text: str
    order: int
    left: float
    right: float
    baseline: float
    size: float
    apart: bool
    angle: int
    is_table: bool = False


@dataclass(slots=True)
class Piece:
    """A line of a column, or of a table's cell."""

    runs: list[Run]
    text: str
    left: float
    right: float
    baseline: float
    size: float
    order: int

    @property
    def is_wordy(self) -> bool:
        return self.text.count(" ") >= 2 + (len(self.text) < 20) or len(_UNSPACED.findall(self.text)) >= 10


Line = list[Piece]
"""From left to right."""


def lines_of(runs: list[Run]) -> list[Line]:
    """From top to bottom. A raised or lowered mark belongs to the line beside it."""
    rows: list[list[Run]] = []
    baseline = size = 0.0
    for run in sorted(runs, key=attrgetter("baseline")):
        is_level = run.baseline - baseline < min(0.55 * max(run.size, size), 0.9 * min(run.size, size))
        if rows and is_level and not (run.is_table or rows[-1][0].is_table):
            rows[-1].append(run)
            if run.size <= size:
                continue
        else:
            rows.append([run])
        baseline, size = run.baseline, run.size
    return [_pieces(row) if len(row) > 1 else [_piece(row)] for row in rows]


def turned(runs: list[Run]) -> list[Run]:
    """Chinese and Japanese that is written downwards comes a character at a time. Give it an angle of its own."""
    stacked = set()
    for above, below in pairwise(runs):
        if len(above.text) == len(below.text) == 1 and _UNSPACED.match(above.text) and not above.angle:  # noqa: SIM102
            if (
                abs(below.left - above.left)
                < above.size / 2
                < below.baseline - above.baseline
                < 1.25 * above.size
            ):
                stacked.update([above.order, below.order])
    if len(stacked) < 6:
        return runs
    return [
        run._replace(
            left=run.baseline - run.size,
            right=run.baseline + run.size / 4,
            baseline=-run.left,
            apart=False,
            angle=270,
        )
        if run.order in stacked
        else run
        for run in runs
    ]


def text_of(pieces: Line) -> str:
    return " ".join(piece.text for piece in (pieces[::-1] if is_right_to_left(pieces) else pieces))


def is_right_to_left(pieces: Line) -> bool:
    if len(pieces) < 2 or (text := "".join(piece.text for piece in pieces)).isascii():
        return False
    return 2 * len(_RIGHT_TO_LEFT.findall(text)) > sum(map(str.isalpha, text))


def starts_item(text: str) -> bool:
    return bool(_MARKER.fullmatch(text.partition(" ")[0]))


def _pieces(row: list[Run]) -> Line:
    row.sort(key=attrgetter("left"))
    groups, right = [[row[0]]], row[0].right
    for run in row[1:]:
        last = groups[-1][-1]
        gap = (run.left - right) / max(run.size, last.size)
        follows = run.order == last.order + 1
        touches = gap < (0.45 if follows or min(len(run.text), len(last.text)) < 12 else 0.1)
        if (touches and not (follows and run.apart and gap > 0.1)) or (follows and not run.apart and gap < 1):
            groups[-1].append(run)
            right = max(right, run.right)
        else:
            groups.append([run])
            right = run.right
    # A bullet or a number stands off from its item, and is no column.
    if len(groups) == 2 and len(groups[0]) == 1 and _MARKER.fullmatch(row[0].text.strip()):  # noqa: SIM102
        if row[1].left - row[0].right < 2.5 * row[1].size and not row[1].text[0].isdigit():
            groups = [row]
    return [_piece(group) for group in groups]


def _piece(runs: list[Run]) -> Piece:
    if len(runs) == 1:
        (run,) = runs
        return Piece(runs, run.text.strip(), run.left, run.right, run.baseline, run.size, run.order)
    largest = max(run.size for run in runs)
    # The line's own type is the largest, unless that is a lone initial or symbol.
    main = max(
        runs, key=lambda run: (run.size > 0.85 * largest or len(run.text) > 12, len(run.text), run.baseline)
    )
    marks, right = list[tuple[str, str]](), runs[0].left
    for run in runs:
        rise, is_small = (main.baseline - run.baseline) / main.size, run.size < 0.9 * main.size
        mark = RAISED if rise > (0.15 if is_small else 0.28) else LOWERED if rise < -0.08 and is_small else ""
        is_value = run.text[0] == " "  # of a form, whose box tells its height only roughly
        if (
            marks
            and (abs(run.left - right) > 0.14 * main.size or is_value)
            and not marks[-1][1].endswith(" ")
        ):
            marks.append(("", " "))
        marks.append(("" if is_value else mark, run.text.lstrip()))
        right = max(right, run.right)
    text = "".join(run.text for run in runs)
    if not text.isascii() and 2 * len(_RIGHT_TO_LEFT.findall(text)) > sum(map(str.isalpha, text)):
        marks.reverse()
    order = min(run.order for run in runs)
    return Piece(runs, joined(marks).strip(), runs[0].left, right, main.baseline, main.size, order)
