"""CSV and its kin, as spreadsheets save them, read a row at a time."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice

from .errors import InputError, Source
from .headers import Row, named_rows, trimmed
from .text import LIMIT

TABLES = (".csv", ".tsv")

_DELIMITERS = "\t;,|"  # in a tie the first wins: a comma in a cell is likelier than a tab
_SAMPLE = 100  # lines that tell the delimiter
_SAMPLED = 2**20  # and their most characters
_CELLS = 2**22  # in a row. Each takes about 60 bytes, however short it is
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def parse_rows(
    lines: Iterable[str],
    path: Source | None = None,
    *,
    keep_going: bool = False,
    start: str = "",
    delimiter: str | None = None,
) -> Iterator[tuple[int, dict[str, str] | InputError]]:
    """The line number of each row, and its cells by the names in the header. Cells stay text.

    The delimiter is a comma, a semicolon, a tab or a bar. Spaces around a cell, empty rows and unnamed empty
    columns are left out. `named_rows` deals with titles, units and totals. With `keep_going`, a row with too
    few or too many cells has its `InputError` as its value. `start` is what has been read of a file already.

    Raises:
        InputError: A row does not fit the header or is too long, a quote is out of place, or there is no header.
    """
    csv.field_size_limit(max(csv.field_size_limit(), LIMIT))  # Python has only the one, for all readers
    if isinstance(lines, io.TextIOBase):
        read = partial(lines.readline, LIMIT + 2)
        lines = chain([start if start.endswith("\n") else start + read()], iter(read, ""))
    lines, sample, size = iter(lines), [], 0
    for line in islice(lines, _SAMPLE):
        sample.append(line)
        if (size := size + len(line)) > _SAMPLED:
            break
    if sample and not delimiter and (declared := _DECLARED.fullmatch(sample[0])):
        sample[0], delimiter = "\n", declared[1]
    delimiter = delimiter or max(_DELIMITERS, key=lambda delimiter: _fit(sample, delimiter))
    advice = f". Put a cell that holds {delimiter!r} in double quotes"
    for number, row in named_rows(_rows(chain(sample, lines), delimiter, path), path, advice):
        if isinstance(row, InputError) and not keep_going:
            raise row
        yield number, row


def _fit(sample: list[str], delimiter: str) -> float:
    """How well a delimiter parts the lines."""
    reader = csv.reader((line[:_SAMPLED] for line in sample), delimiter=delimiter, skipinitialspace=True)
    rows = [row for row in reader if any(row)]
    if not rows:
        return 0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    only_ends_lines = len(rows[0]) == 1 and all(len(trimmed(row)) <= 1 for row in rows)
    # If no delimiter parts them, there is one column, and its quotes are those of CSV.
    return count / len(rows) if width > 1 and not only_ends_lines else 0.01 * (delimiter == ",")


def _rows(lines: Iterable[str], delimiter: str, path: Source | None) -> Iterator[Row]:
    number, size, cells_at_most = 1, 0, 0

    def bounded() -> Iterator[str]:
        nonlocal size, cells_at_most
        for line in lines:
            size, cells_at_most = size + len(line), cells_at_most + line.count(delimiter)
            if size > LIMIT + 1 or cells_at_most > _CELLS:
                limit = f"{LIMIT:,} characters" if size > LIMIT else f"{_CELLS:,} cells"
                raise InputError(f"a row is longer than the limit of {limit}", path=path, line=number)
            yield line

    reader = csv.reader(bounded(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield number, [cell.rstrip(" ") for cell in cells]
            number, size, cells_at_most = reader.line_num + 1, 0, 0
    except csv.Error as error:
        raise InputError(
            f"a quote in this row is out of place or not closed ({error})", path=path, line=number
        ) from None
