"""Telling a table's data from what people put around it: titles, headers, units, totals and notes.

A row is left out only on firm evidence, since to drop data is worse than to keep a note. Either way, a row that
does not look like data is named in a warning.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain

from .errors import InputError, Source, warn

Row = tuple[int, list[str]]
"""A line number, and the cells there. No row is empty."""

_SAMPLE, _SAMPLED = 100, 2**20  # the rows that tell what the columns hold, and their most characters
_SUMMED = 4  # columns that are added up to find a total
_WARNINGS = 5  # about rows that look like totals

_NUMBER = re.compile(r"[-+]?\d[\d.,]*")
_FIGURE = re.compile(r"\s*[-−+(]?[$€£¥]?\s?-?[.,]?\d[\d\s.,:/'TZeE+-]*[%$€£¥)]?\s*")  # dates and times too
_YEAR = re.compile(r"(19|20)\d\d")
_AMOUNT = re.compile(r"(-?\d{1,3}(?:([., '])\d{3})(?:\2\d{3})*|-?\d+)(?:[.,](\d+))?")
_MISSING = re.compile(r"\s*(?:n/?a|n\.a\.|nan|null|none|nil|unknown|[-–—?.]*)\s*", re.IGNORECASE)
_TOTAL = re.compile(
    r"\W*(?:(?:grand |sub-? ?|sous-)?total[ei]?s?|sum|summ[ae]|gesamt\w*|insgesamt|zwischensumme|totaal|suma|soma"
    r"|razem|celkem|toplam|yhteensä|итого|всего|[合小総总總][计計]|[합총소]계)\b|.*\btotals?\W*$",
    re.IGNORECASE,
)


def named_rows(
    rows: Iterator[Row], path: Source | None, advice: str = ""
) -> Iterator[tuple[int, dict[str, str] | InputError]]:
    """Each row of data by the names of its columns, or its error. `advice` is for a row with too many cells.

    Raises:
        InputError: There is no header.
    """
    sample, size = [], 0
    for row in rows:
        sample.append(row)
        if len(sample) == _SAMPLE or (size := size + sum(map(len, row[1])) + len(row[1])) > _SAMPLED:
            break
    if not sample:
        return
    table = _Table(sample, path)
    names = table.names
    for line, cells in chain(table.body, rows):
        if len(cells) < len(names) or "".join(cells[len(names) :]).strip():
            message = f"the row has {len(cells)} cells and the header has {len(names)}"
            yield line, InputError(message + advice * (len(cells) > len(names)), path=path, line=line)
        elif table.is_data(line, cells):
            yield line, dict(zip(names, cells, strict=False))
    table.check_end()


def trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)]


class _Table:
    """Takes the header off a sample of the first rows, and then watches the data go by."""

    def __init__(self, sample: list[Row], path: Source | None) -> None:
        self._path, self.body = path, sample
        length = Counter(len(cells) for _, cells in sample).most_common(1)[0][0]
        self._width = max(len(trimmed(cells)) for _, cells in sample if len(cells) == length)
        self._figures = _columns_of_figures(sample, self._width)
        self.names = _distinct(self._take_header())
        self._figures = [column for column in self._figures if column < len(self.names)]
        self._labels = [column for column in range(len(self.names)) if column not in self._figures][:3]
        self._summed = self._figures[-_SUMMED:]
        self._sums = [0.0] * len(self._summed)  # of all the data
        self._earlier = self._sums  # and as they were at the last total
        self._rows = self._totals = self._lone_cells = 0
        self._last: tuple[int, list[str], list[float]] | None = None

    def _take_header(self) -> list[str]:
        titles = 0
        while titles + 1 < len(self.body) and self._is_title(titles):
            titles += 1
        (line, cells), self.body = self.body[titles], self.body[titles + 1 :]
        self._header, names = cells, trimmed([cell.strip() for cell in cells])
        if all(_NUMBER.fullmatch(name) for name in names):
            message = "this row holds only numbers. Put the columns' names above it"
            raise InputError(message, path=self._path, line=line)
        if titles:
            self._warn(line, f"is read as the header, and the {titles} above it as a title")
        names += [""] * (min(self._width, len(cells)) - len(names))
        while (
            len(self.body) > 1 and len(self.body[0][1]) >= len(names) and self._names_figures(self.body[0][1])
        ):
            under, cells = self.body[0]
            if not all(names[column] for column in self._figures if column < len(names)) or (
                len(set(names)) < len(names)
            ):
                names = _joined(names, cells)
                self._warn(under, f"is read as a second row of the header: {_shown(names)}")
            elif len(self._figures) < len(names) and not any(
                cell.strip() for column, cell in enumerate(cells) if column not in self._figures
            ):
                self._warn(under, f"is left out as a row of units: {_shown(cells)}")
            else:
                self._warn(under, f"is read as data, but may be a header or a row of units: {_shown(cells)}")
                return names
            del self.body[0]
        if not all(names[1:]) or len(set(names)) < len(names) or not self._could_name(names):
            self._warn(
                line, f"is read as the header, but may be a title, data or half a header: {_shown(names)}"
            )
        return names

    def _is_title(self, index: int) -> bool:
        names = trimmed(self.body[index][1])
        if len(names) < self._width and (len(names) == 1 or names[0].startswith("#")):
            return True
        if names[0].rstrip().endswith(":") and not names[-1].rstrip().endswith(":"):  # as in "Printed:,today"
            return True
        # Rows of a few cells, set off by an empty line from a full row of names.
        for (line, cells), (next_line, below) in zip(
            self.body[index:10], self.body[index + 1 :], strict=False
        ):
            if len(trimmed(cells)) >= self._width:
                break
            if next_line > line + 1 and len(trimmed(below)) == self._width and self._names_figures(below):
                return True
        return False

    def _names_figures(self, cells: list[str]) -> bool:
        """Whether a row has words where the others have figures."""
        above = [cells[column] for column in self._figures if column < len(cells)]
        return not any(map(_FIGURE.fullmatch, above)) and not all(map(_MISSING.fullmatch, above))

    def _could_name(self, names: list[str]) -> bool:
        """A lone figure is no name. Several, such as years or days, may be."""
        figures = [name for name in names if _FIGURE.fullmatch(name) and not _YEAR.fullmatch(name)]
        return len(figures) != 1

    def is_data(self, line: int, cells: list[str]) -> bool:
        if cells == self._header and len(self.names) > 1:
            self._warn(line, "is left out, since it repeats the header")
            return False
        amounts = [_amount(cells[column]) for column in self._summed]
        self._last = None
        if any(len(cells[column]) < 40 and _TOTAL.match(cells[column]) for column in self._labels):
            since = [total - before for total, before in zip(self._sums, self._earlier, strict=True)]
            adds_up = self._rows > 0 and any(_equal(amounts, self._sums) + _equal(amounts, since))
            self._earlier, self._totals = self._sums, self._totals + 1
            if self._totals <= _WARNINGS and (adds_up or self._figures):
                verdict = "is left out as a total" if adds_up else "is read as data, but may be a total"
                more = ". Further totals are not named" * (self._totals == _WARNINGS)
                self._warn(line, f"{verdict}: {_shown(cells)}{more}")
            return not adds_up
        self._last = line, cells, self._sums
        self._sums = [total + amount for total, amount in zip(self._sums, amounts, strict=True)]
        self._rows += 1
        self._lone_cells += not any(cells[1:])
        return True

    def check_end(self) -> None:
        """The last row has been given by now, since a pipe's reader cannot wait to see whether more follows."""
        if self._last is None or self._rows < 3:
            return
        line, cells, sums = self._last
        equal = _equal([_amount(cells[column]) for column in self._summed], sums)
        is_odd = not all(cells[: len(self.names)]) or bool(self._labels)
        if any(equal) and (is_odd or self._rows > 4):
            self._warn(line, f"was read as data, but is the sum of the rows above it: {_shown(cells)}")
        elif len(self.names) > 2 and self._lone_cells <= self._rows / 2 and not any(cells[1:]):
            self._warn(line, f"was read as data, but may be a note: {_shown(cells)}")

    def _warn(self, line: int, message: str) -> None:
        warn(message, path=self._path, line=line)


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    """The names in two rows of a header. The upper is used only if the lower does not tell the columns apart."""
    lower = [cell.strip() for cell in lower[: len(upper)]]
    if all(lower) and len(set(lower)) == len(lower):
        return lower
    names, top = [], ""
    for above, low in zip(upper, lower, strict=True):
        top = above or top  # a merged cell names its neighbours too
        names.append(top if low in ("", top) else f"{top} {low}".strip())
    return names


def _columns_of_figures(sample: list[Row], width: int) -> list[int]:
    """The columns that hold numbers or dates, to judge by the sample's second half."""
    rows = [cells for _, cells in sample[len(sample) // 2 :]]
    columns = []
    for column in range(min(width, 1000)):
        cells = [row[column] for row in rows if column < len(row) and not _MISSING.fullmatch(row[column])]
        if cells and sum(bool(_FIGURE.fullmatch(cell)) for cell in cells) >= 0.6 * len(cells):
            columns.append(column)
    return columns


def _amount(cell: str) -> float:
    """A cell's number with either decimal mark, or 0. It serves only to compare a row with a sum."""
    if cell.isascii() and cell.isdigit():
        return float(cell)
    if not (found := _AMOUNT.fullmatch(cell.strip(" $€£¥\xa0"))):
        return 0
    whole, separator, fraction = found.groups("")
    return float(f"{whole.replace(separator, '')}.{fraction}")


def _equal(amounts: list[float], sums: list[float]) -> list[bool]:
    pairs = zip(amounts, sums, strict=True)
    return [
        bool(amount) and math.isclose(amount, total, rel_tol=1e-9, abs_tol=0.005) for amount, total in pairs
    ]


def _shown(cells: list[str]) -> str:
    return f"{', '.join(trimmed(cells))!r:.100}"


def _distinct(names: list[str]) -> list[str]:
    """A column without a name, or with one that is taken, gets its number: a dict would lose it."""
    seen: dict[str, None] = {}
    for number, name in enumerate(names, 1):
        while not name or name in seen:
            name = f"{name or 'column'}_{number}"
        seen[name] = None
    return list(seen)
