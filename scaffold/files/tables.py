"""CSV and its kin, as spreadsheets save them, read a row at a time."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from .errors import InputError, Source, warn
from .text import LIMIT

TABLES = (".csv", ".tsv")

_DELIMITERS = "\t;,|"  # in a tie the first wins: a comma in a cell is likelier than a tab
_SAMPLE = 100  # lines that tell the delimiter and the header
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d[\d.,]*")


def parse_rows(
    lines: Iterable[str], path: Source | None = None, *, keep_going: bool = False
) -> Iterator[tuple[int, dict[str, str] | InputError]]:
    """The line number of each row, and its cells by the names in the header. Cells stay text.

    The delimiter is a comma, a semicolon, a tab or a bar. Spaces around a cell, empty rows and unnamed empty
    columns are left out, and so, with a warning, are titles above the header. With `keep_going`, a row with too
    few or too many cells has its `InputError` as its value.

    Raises:
        InputError: A row does not fit the header, a quote is out of place, or there is no header.
    """
    csv.field_size_limit(max(csv.field_size_limit(), LIMIT))  # Python has only the one, for all readers
    lines = iter(lines)
    sample = list(islice(lines, _SAMPLE))
    if sample and (declared := _DECLARED.fullmatch(sample[0])):
        sample[0], delimiters = "\n", declared[1]
    else:
        delimiters = _DELIMITERS
    delimiter = max(delimiters, key=lambda delimiter: _shape(sample, delimiter)[0])
    rows = _rows(chain(sample, lines), delimiter, path)
    names = _header(rows, _shape(sample, delimiter)[1], path)
    for line, cells in rows:
        if len(cells) >= len(names) and not "".join(cells[len(names) :]).strip():
            yield line, {name: cell.rstrip(" ") for name, cell in zip(names, cells, strict=False)}
            continue
        message = f"the row has {len(cells)} cells and the header has {len(names)}"
        if len(cells) > len(names):
            message += f". Put a cell that holds {delimiter!r} in double quotes"
        error = InputError(message, path=path, line=line)
        if not keep_going:
            raise error
        yield line, error


def _shape(sample: list[str], delimiter: str) -> tuple[float, int]:
    """How well a delimiter parts the lines, and into how many filled columns."""
    rows = [row for row in csv.reader(sample, delimiter=delimiter, skipinitialspace=True) if any(row)]
    if not rows:
        return 0, 1
    width, count = Counter(map(len, rows)).most_common(1)[0]
    filled = max(len(_trimmed(row)) for row in rows if len(row) == width)
    # If no delimiter parts them, there is one column, and its quotes are those of CSV.
    return count / len(rows) if width > 1 else 0.01 * (delimiter == ","), filled


def _rows(lines: Iterable[str], delimiter: str, path: Source | None) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"a quote in this row is out of place or not closed ({error})", path=path, line=line
        ) from None


def _header(rows: Iterator[tuple[int, list[str]]], width: int, path: Source | None) -> list[str]:
    titles = []
    for line, cells in rows:
        names = _trimmed([cell.strip() for cell in cells])
        if len(names) < width and (len(names) == 1 or names[0].startswith("#")):
            titles.append(line)
            continue
        if all(_NUMBER.fullmatch(name) for name in names):
            raise InputError(
                "this row holds only numbers. Put the columns' names above it", path=path, line=line
            )
        if titles:
            warn(f"is read as the header, and the {len(titles)} above it as a title", path=path, line=line)
        return _distinct(names + [""] * (min(width, len(cells)) - len(names)))
    return []


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)]


def _distinct(names: list[str]) -> list[str]:
    """A column without a name, or with one that is taken, gets its number: a dict would lose it."""
    seen: dict[str, None] = {}
    for number, name in enumerate(names, 1):
        while not name or name in seen:
            name = f"{name or 'column'}_{number}"
        seen[name] = None
    return list(seen)
