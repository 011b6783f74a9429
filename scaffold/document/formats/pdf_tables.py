"""Tables in a PDF that have no lines between their columns, told by how their cells line up."""

from __future__ import annotations

from bisect import bisect_left, bisect_right, insort
from collections import Counter, defaultdict
from itertools import accumulate, pairwise
from operator import attrgetter, itemgetter

from .conversion import Conversion
from .markdown import Table
from .pdf_lines import Line, Piece, text_of

Columns = list[tuple[float, float]]
"""Their left and right edges, in order."""

GridLine = list[tuple[int, Piece]]
"""The pieces of a line, each with its column."""

_FARTHEST = 3.6  # from one row to the next, in units of the font's size
_LONE = 6  # lines of one piece that may follow each other in a table


def table_at(lines: list[Line], start: int, conversion: Conversion) -> tuple[int, str]:
    """Where the lines that may be a table end, and the table, or "" if they are none."""
    stop = _end(lines, start)
    lines = lines[start:stop]
    full = [line for line in lines if len(line) > 1]
    if len(lines) < 2 or (len(full) < 2 and len(lines[0]) < 3) or not _is_aligned(full, lines):
        return start + 1 if len(lines) < 20 else stop, ""
    columns = _columns(lines)
    grid = [[(_column_of(piece, columns), piece) for piece in line] for line in lines]
    table = Table(conversion)
    for row in rows_of(grid):
        table.add(cells_of(row, len(columns)))
    return stop, table.text()


def cells_of(row: list[GridLine], width: int) -> list[str]:
    cells: list[list[str]] = [[] for _ in range(width)]
    for line in row:
        parts = defaultdict(list)
        for column, piece in line:
            parts[column].append(piece)
        for column, pieces in parts.items():
            cells[column].append(text_of(sorted(pieces, key=attrgetter("left"))))
    return [" ".join(cell) for cell in cells]


def _end(lines: list[Line], start: int) -> int:
    """A table goes on while its lines are near each other, and none runs across most of its columns."""
    stop, widest, step = start + 1, lines[start], 0.0
    for at in range(start + 1, len(lines)):
        line, first = lines[at], lines[at][0]
        distance = first.baseline - lines[at - 1][0].baseline
        # After a wider space, a line must fit the columns. A running head has two pieces and no table under it.
        is_spaced = (
            distance > 1.4 * step if at > start + 2 else len(widest) == 2 and distance > 2 * first.size
        )
        is_far = distance > max(_FARTHEST * first.size, 1.2 * step) or (
            is_spaced and not _lines_up(line, widest)
        )
        if is_far or at - stop >= _LONE:
            break
        if len(line) > 1:
            stop, widest = at + 1, max(widest, line, key=len)
        elif sum(first.left < piece.right and piece.left < first.right for piece in widest) > 1:
            break
        elif first.left > widest[0].right and stop == at and distance < max(1.3 * step, 2 * first.size):
            stop = at + 1  # a last row may have one cell, but a lone line at the margin is the next paragraph
        step = max(step, distance)
    return stop


def _lines_up(line: Line, widest: Line) -> bool:
    """Whether each piece lies under one of the other line's, and no two under the same."""
    columns = [(piece.left, piece.right) for piece in widest]
    places = {_overlapped(piece, columns) for piece in line}
    return len(places) == len(line) and all(stop == first + 1 for first, stop in places)


def _is_aligned(full: list[Line], lines: list[Line]) -> bool:
    """The spaces of two justified lines can be wide too, but not so wide, and not one above the other."""
    gaps = [(after.left - before.right) / after.size for line in full for before, after in pairwise(line)]
    if max(gaps) > 2.5:
        return True
    lefts = [round(piece.left) for line in full for piece in line[1:]]
    return len(set(lefts)) <= len(lefts) / 2 or (len(full) > 2 and len(full) > 0.7 * len(lines))


def _columns(lines: list[Line]) -> Columns:
    """The fullest lines say where the columns are. The others widen them, or add one where there is none."""
    columns: Columns = []
    for line in sorted(
        lines, key=lambda line: (-len(line), -sum(piece.right - piece.left for piece in line))
    ):
        for piece in line:
            first, stop = _overlapped(piece, columns)
            if first == stop:
                insort(columns, (piece.left, piece.right))
            elif stop == first + 1 and len(line) > 1:
                columns[first] = min(columns[first][0], piece.left), max(columns[first][1], piece.right)
    return _with_headers(columns, lines)


def _with_headers(columns: Columns, lines: list[Line]) -> Columns:
    """Join a name at the left of its column with the figures at the right, which it need not overlap."""
    used: list[set[int]] = [set() for _ in columns]
    for number, line in enumerate(lines):
        for piece in line:
            used[_column_of(piece, columns)].add(number)
    joined, rows = columns[:1], used[0]
    for column, own in zip(columns[1:], used[1:], strict=True):
        is_near = column[0] - joined[-1][1] < 0.5 * lines[0][0].size
        if not rows & own and (is_near or {0} in (rows, own) or not own):
            joined[-1], rows = (joined[-1][0], column[1]), rows | own
        else:
            joined.append(column)
            rows = own
    return joined


def _overlapped(piece: Piece, columns: Columns) -> tuple[int, int]:
    return bisect_right(columns, piece.left, key=itemgetter(1)), bisect_left(
        columns, piece.right, key=itemgetter(0)
    )


def _column_of(piece: Piece, columns: Columns) -> int:
    """A cell that spans columns is put in the one that holds the most of it."""
    first, stop = _overlapped(piece, columns)
    if stop <= first + 1:
        return min(first, len(columns) - 1)
    return max(
        range(first, stop), key=lambda n: min(columns[n][1], piece.right) - max(columns[n][0], piece.left)
    )


def rows_of(grid: list[GridLine], has_several: bool = True) -> list[list[GridLine]]:
    """The lines of each row. A file draws a whole cell before the next, so within a row it goes back up."""
    latest = accumulate((max(piece.order for _, piece in line) for line in grid), max)
    earliest = list(accumulate((min(piece.order for _, piece in line) for line in reversed(grid)), min))[::-1]
    rows = [[grid[0]]]
    for line, before, after in zip(grid[1:], latest, earliest[1:], strict=False):
        (column, piece), above = line[0], dict(rows[-1][-1])
        is_close = column in above and piece.baseline - above[column].baseline < 1.45 * piece.size
        runs_on = (
            len(line) == 1 and column > 0 and is_close and above[column].is_wordy and piece.text[:1].isalpha()
        )
        if before > after or runs_on:
            rows[-1].append(line)
        else:
            rows.append([line])
    # That tells nothing if the file draws column by column, or fills in a form's values last.
    if len(rows) == 1 and has_several:
        return [[line] for line in grid]
    return [part for row in rows for part in ([row] if _is_wrapped(row) else [[line] for line in row])]


def _is_wrapped(lines: list[GridLine]) -> bool:
    """Whether the lines can be those of one row: they are close together, and not a list of words or figures."""
    firsts = [line[0][1] for line in lines]
    is_close = all(below.baseline - above.baseline < 1.6 * below.size for above, below in pairwise(firsts))
    has_phrases = len(lines) < 3 or any(" " in piece.text for line in lines[1:] for _, piece in line)
    return is_close and has_phrases and not has_stacked_figures(lines)


def has_stacked_figures(lines: list[GridLine], least: int = 1) -> bool:
    """Whether at least so many figures stand under others in their column. The lines are then not one row."""
    figures = Counter(
        column
        for line in lines
        for column in {column for column, piece in line if not any(map(str.isalpha, piece.text))}
    )
    return sum(count - 1 for count in figures.values()) >= least
