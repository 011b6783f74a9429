"""The reading order of a page. A PDF knows no columns, tables or paragraphs, so they are told by position.

A strip that no text crosses parts either two columns of prose or two columns of a table. Prose is read one column
after the other, and a table row by row. In doubt it is a table, which keeps both directions.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

from .conversion import Conversion
from .pdf_grids import Rule, with_grids
from .pdf_lines import Line, Piece, Run, is_right_to_left, lines_of, starts_item, text_of, turned
from .pdf_tables import table_at

_DEEPEST = 8  # columns side by side, or sets of columns one below the other
_TRIED = 12  # left edges that may start a column


class Block(NamedTuple):
    """A paragraph with the size of its type, or something else with a size of 0."""

    text: str
    size: float = 0


def blocks_of(runs: list[Run], rules: list[Rule], conversion: Conversion) -> list[Block]:
    """Text that lies at another angle than most, such as a label in the margin, comes last."""
    angles = defaultdict(list)
    for run in turned(runs):
        angles[run.angle].append(run)
    groups = sorted(angles.values(), key=lambda runs: -sum(len(run.text) for run in runs))
    if rules and groups:
        groups[0] = with_grids(groups[0], rules, conversion)
    return [
        block
        for runs in groups
        for part in _columns(lines_of(runs), 0)
        for block in _blocks(part, conversion)
    ]


def _columns(lines: list[Line], depth: int) -> Iterator[list[Line]]:
    """The parts of a page that are read from top to bottom."""
    if depth > _DEEPEST or not (found := _gutter(lines)):
        yield lines
        return
    start, stop, edge = found
    pieces = [piece for line in lines[start:stop] for piece in line]
    sides = [[run for p in pieces if (p.left > edge) == side for run in p.runs] for side in (False, True)]
    left, right = map(lines_of, sides[::-1] if is_right_to_left(pieces) else sides)
    for part in lines[:start], left, right, lines[stop:]:
        yield from _columns(part, depth + 1)


def _gutter(lines: list[Line]) -> tuple[int, int, float] | None:
    """The longest stretch of lines that a strip parts into columns of prose, and the strip's position."""
    if len(lines) < 2:
        return None
    margin = min(line[0].right for line in lines)
    edges = Counter(
        round(piece.left) for line in lines for piece in line if piece.left > margin and piece.is_wordy
    )
    found = []
    for left, count in edges.most_common(_TRIED):
        if count < 2:
            break
        edge, stop = left - 3, 0
        for is_crossed, group in groupby(lines, lambda line: any(p.left <= edge < p.right for p in line)):  # noqa: B023
            start, stop = stop, stop + len(list(group))
            if not is_crossed:
                whole = _without_margins(lines, start, stop)
                for first, last in (_drawn_as_columns(lines, *whole, edge), whole):
                    if _is_prose([piece for line in lines[first:last] for piece in line], edge):
                        found.append((first, last, edge))
                        break
    return max(found, key=lambda each: (each[1] - each[0], -each[2]), default=None)


def _without_margins(lines: list[Line], start: int, stop: int) -> tuple[int, int]:
    """A running head or a page's number belongs to neither column."""

    def is_far(above: int) -> bool:
        return lines[above + 1][0].baseline - lines[above][0].baseline > 2.2 * lines[above][0].size

    if stop - start > 4 and start == 0 and is_far(start):
        start += 1
    if stop - start > 4 and stop == len(lines) and is_far(stop - 2):
        stop -= 1
    return start, stop


def _drawn_as_columns(lines: list[Line], start: int, stop: int, edge: float) -> tuple[int, int]:
    """The lines in which the file draws most of the prose, one side after the other. Others may be a table below."""
    drawn = sorted((piece.order, at, piece) for at in range(start, stop) for piece in lines[at])
    sides = [list(side) for _, side in groupby(drawn, lambda entry: entry[2].left > edge)]
    wordy = [sum(piece.is_wordy for *_, piece in side) for side in sides]
    for number, counts in enumerate(pairwise(wordy)):
        if min(counts) > 2 and sum(counts) > 0.6 * sum(wordy):
            used = [at for _, at, _ in sides[number] + sides[number + 1]]
            return min(used), max(used) + 1
    return start, start


def _is_prose(pieces: list[Piece], edge: float) -> bool:
    sides = [[piece for piece in pieces if (piece.left > edge) == side] for side in (False, True)]
    wordy = [[piece for piece in side if piece.is_wordy] for side in sides]
    if min(map(len, wordy)) < 2:
        return False
    drawn = sorted(pieces, key=lambda piece: piece.order)
    crossings = sum((one.left > edge) != (other.left > edge) for one, other in pairwise(drawn))
    if crossings <= 1 + min(map(len, sides)) // 8:  # the file draws one side and then the other
        return all(
            _length(some) > 0.5 * _length(side) or len(some) > 8
            for some, side in zip(wordy, sides, strict=True)
        )
    # A file that draws whole lines across the page may still have columns, if sentences run on from line to line.
    shorter = min(map(len, sides))
    return crossings > 1.5 * shorter > 4 and all(
        len(some) > 0.75 * len(side) and _flows(side) for some, side in zip(wordy, sides, strict=True)
    )


def _length(pieces: list[Piece]) -> int:
    return sum(len(piece.text) for piece in pieces)


def _flows(pieces: list[Piece]) -> bool:
    width = max(piece.right - piece.left for piece in pieces)
    full = sum(piece.right - piece.left > 0.7 * width for piece in pieces)
    goes_on = sum(piece.text[:1].isalpha() and not piece.text[:1].isupper() for piece in pieces)
    return full > 0.6 * len(pieces) and goes_on > 0.3 * len(pieces)


def _blocks(lines: list[Line], conversion: Conversion) -> Iterator[Block]:
    for is_table, group in groupby(lines, lambda line: line[0].runs[0].is_table):
        part = list(group)
        yield from (Block(line[0].text) for line in part) if is_table else _unruled(part, conversion)


def _unruled(lines: list[Line], conversion: Conversion) -> Iterator[Block]:
    start = at = 0
    while at < len(lines):
        stop, table = table_at(lines, at, conversion) if len(lines[at]) > 1 else (at + 1, "")
        if table:
            yield from _paragraphs(lines[start:at], conversion)
            yield Block(table)
            start = stop
        at = stop
    yield from _paragraphs(lines[start:], conversion)


def _paragraphs(lines: list[Line], conversion: Conversion) -> Iterator[Block]:
    """A paragraph starts after a wider space than usual, at another size of type, or at an indented line."""
    if not lines:
        return
    mains = [line[0] if len(line) == 1 else max(line, key=lambda piece: len(piece.text)) for line in lines]
    steps = sorted((below.baseline - above.baseline) / below.size for above, below in pairwise(mains))
    usual = min(max(steps[len(steps) // 4], 1.1), 2.4 if len(steps) > 7 else 1.5) if steps else 0
    texts = [line[0].text if len(line) == 1 else text_of(line) for line in lines]
    start = 0
    for at in range(1, len(lines) + 1):
        above = mains[at - 1]
        if at < len(lines):
            own, left = mains[at], lines[at][0].left
            is_indented = (
                0.7 * own.size < left - lines[at - 1][0].left < 4 * own.size
                and texts[at - 1].endswith((".", "!", "?", ":", "。", "”", '"', "^"))
                and not starts_item(texts[at - 1])
                and (at + 1 == len(lines) or left - lines[at + 1][0].left > 0.7 * own.size)
            )
            is_spaced = own.baseline - above.baseline > (usual + 0.22) * own.size
            if not (is_indented or is_spaced or abs(own.size - above.size) > 0.12 * own.size):
                continue
        yield Block(conversion.spend("\n".join(texts[start:at])), round(2 * above.size) / 2)
        start = at
