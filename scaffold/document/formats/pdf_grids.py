"""Tables in a PDF that have lines between their columns. The lines tell the cells, merged ones included."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby, pairwise
from operator import attrgetter
from typing import NamedTuple

from .conversion import Conversion
from .markdown import Table
from .pdf_lines import Run, lines_of
from .pdf_tables import GridLine, cells_of, has_stacked_figures, rows_of

_TOUCH = 2.5  # points within which two lines meet, or are one
_LONGEST = 1500  # characters in a cell. With more, the lines frame parts of the page


class Rule(NamedTuple):
    """A drawn line. `at` is its height if it runs across, and else its distance from the left."""

    across: bool
    at: float
    start: float
    stop: float


def with_grids(runs: list[Run], rules: list[Rule], conversion: Conversion) -> list[Run]:
    """The runs, with those of each such table replaced by one that holds the table."""
    for frame in _frames(_joined(rules)):
        xs, ys = (sorted({rule.at for rule in frame if rule.across == across}) for across in (False, True))
        # A table need not have lines around it.
        xs, ys = (
            _with_ends(xs, [r for r in frame if r.across]),
            _with_ends(ys, [r for r in frame if not r.across]),
        )
        if len(xs) < 3:
            continue
        inside, outside = list[Run](), list[Run]()
        for run in runs:
            is_inside = xs[0] < _x(run) < xs[-1] and ys[0] < _y(run) < ys[-1] and not run.is_table
            (inside if is_inside else outside).append(run)
        if text := _table(inside, frame, xs, ys, conversion):
            first = min(inside, key=attrgetter("order"))
            runs = [
                *outside,
                first._replace(text=text, left=xs[0], right=xs[-1], baseline=ys[0] + 1, is_table=True),
            ]
    return runs


def _x(run: Run) -> float:
    return min(run.left + _TOUCH, (run.left + run.right) / 2)


def _y(run: Run) -> float:
    return run.baseline - 0.3 * run.size


def _joined(rules: list[Rule]) -> list[Rule]:
    """A file may draw a line a cell at a time, or twice."""
    snapped: list[Rule] = []
    for rule in sorted(rules):
        is_same = snapped and snapped[-1].across == rule.across and rule.at - snapped[-1].at < _TOUCH
        snapped.append(rule._replace(at=snapped[-1].at) if is_same else rule)
    joined: list[Rule] = []
    for rule in sorted(snapped):
        if joined and joined[-1][:2] == rule[:2] and rule.start < joined[-1].stop + _TOUCH:
            joined[-1] = joined[-1]._replace(stop=max(joined[-1].stop, rule.stop))
        else:
            joined.append(rule)
    return joined


def _frames(rules: list[Rule]) -> Iterator[list[Rule]]:
    """The sets of lines that meet each other."""
    left = {across: [rule for rule in rules if rule.across == across] for across in (False, True)}
    while left[False] and len(rules) < 1000:  # more lines are a drawing
        frame = [left[False].pop()]
        for rule in frame:
            others, left[not rule.across] = left[not rule.across], []
            for other in others:
                meets = _covers(rule, other.at, _TOUCH) and _covers(other, rule.at, _TOUCH)
                (frame if meets else left[other.across]).append(other)
        if len(frame) > 1:
            yield frame


def _covers(rule: Rule, position: float, margin: float = 0) -> bool:
    return rule.start - margin < position < rule.stop + margin


def _with_ends(positions: list[float], crossing: list[Rule]) -> list[float]:
    start, stop = min(rule.start for rule in crossing), max(rule.stop for rule in crossing)
    return [start] * (start < positions[0] - 8) + positions + [stop] * (stop > positions[-1] + 8)


def _table(
    runs: list[Run], frame: list[Rule], xs: list[float], ys: list[float], conversion: Conversion
) -> str:
    """Empty if the lines do not explain the text, as when only some of the columns have them."""
    drawn = {key: list(group) for key, group in groupby(sorted(frame), lambda rule: rule[:2])}

    def has_line(across: bool, at: float, position: float) -> bool:
        return any(_covers(rule, position) for rule in drawn.get((across, at), ()))

    cells: dict[tuple[int, int], list[Run]] = defaultdict(list)
    for run in runs:
        row, column = bisect_right(ys, _y(run)) - 1, bisect_left(xs, _x(run)) - 1
        while column and not has_line(False, xs[column], _y(run)):
            column -= 1
        cells[row, column].append(run)
    lines = {place: lines_of(own) for place, own in cells.items()}
    parted = sum(
        any(after.left - before.right > 2.5 * after.size for before, after in pairwise(line))
        for own in lines.values()
        for line in own
    )
    columns = sorted({column for _, column in cells})
    if len(columns) < 2 or len({row for row, _ in cells}) < 2 or parted > max(len(cells) / 6, 1):
        return ""
    if any(sum(len(run.text) for run in own) > _LONGEST for own in cells.values()):
        return ""
    rows: list[list[str]] = []
    tops: list[float] = []
    for band, places in groupby(sorted(lines), lambda place: place[0]):
        pieces = [
            (columns.index(place[1]), piece) for place in places for line in lines[place] for piece in line
        ]
        grid: list[GridLine] = []
        for entry in sorted(pieces, key=lambda entry: entry[1].baseline):
            if not grid or entry[1].baseline - grid[-1][0][1].baseline > 0.4 * entry[1].size:
                grid.append([])
            grid[-1].append(entry)
        # Where there is a line only under the header, the rest holds many rows.
        wraps = len(grid) <= 8 and len(rows_of(grid, has_several=False)) < len(grid)
        is_one_row = (len(ys) > 4 or wraps) and not has_stacked_figures(grid, least=2)
        for part in [grid] if is_one_row else rows_of(grid):
            rows.append(cells_of(part, len(columns)))
            tops.append(ys[band])
    for number, column in enumerate(columns):
        _repeat_merged(
            rows, number, [has_line(True, top, (xs[column] + xs[column + 1]) / 2) for top in tops], tops
        )
    table = Table(conversion)
    for cells_in_row in rows:
        table.add(cells_in_row)
    return table.text()


def _repeat_merged(rows: list[list[str]], column: int, has_line_above: list[bool], tops: list[float]) -> None:
    """A cell that spans rows has its text in one of them, and belongs to all."""
    starts = [n for n in range(len(rows)) if not n or has_line_above[n] or tops[n] == tops[n - 1]]
    for start, stop in pairwise([*starts, len(rows)]):
        if len(texts := [row[column] for row in rows[start:stop] if row[column]]) == 1:
            for row in rows[start:stop]:
                row[column] = texts[0]
