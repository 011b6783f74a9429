"""Help with a table's cells, which are text. A model that has seen one row guesses the rest, and wrongly."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice, zip_longest

_ROWS = 2000  # that are looked at
_COLUMNS = 40
_ALL, _SOME = 12, 5  # values: so few are all shown, and of more, so many
_CELL = 40  # characters

# Code for the sandbox. It binds the built-ins that it needs, since the model's variables may hide them.
NUMBER = r"""def number(cell, known=(str, float, int)):
    import re
    str, float, int = known
    sign, whole = r"((?<![\w.])[-−][$€£]?)?", r"(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)"
    found = re.search(sign + r"((?:" + whole + r"(?:\.\d+)?|(?<!\w)\.\d+)(?:[eE][-+]?\d+)?)", str(cell))
    if found is None:
        return None
    digits = found.group(2).replace(",", "")
    return (int(digits) if digits.isdigit() else float(digits)) * (-1 if found.group(1) else 1)
"""


def describe_columns(rows: Iterable[object]) -> Iterator[str]:
    """A line for each key of the rows that are dicts."""
    columns = defaultdict[object, Counter[str]](Counter)
    left = iter(rows)
    for row in islice(left, _ROWS):
        for name, cell in islice(row.items(), _COLUMNS) if isinstance(row, dict) else ():
            if cell is None or isinstance(cell, str | int | float):
                columns[name][_shown(cell)] += 1
    is_whole = not list(islice(left, 1))
    for name, cells in islice(columns.items(), _COLUMNS):
        if is_whole and len(cells) <= _ALL:
            yield f"{_shown(name)} is one of {', '.join(cells)}"
        else:
            yield f"{_shown(name)} is like {', '.join(islice(_varied(cells), _SOME))}"


def _varied(cells: Counter[str]) -> Iterator[str]:
    """One cell of each form in turn, so that a blank, a dash or a unit is seen before it breaks the code."""
    forms = defaultdict[str, list[str]](list)
    for cell, _ in cells.most_common():
        forms[re.sub(r"[^\W\d]+(?: [^\W\d]+)*", "a", re.sub(r"\d+", "0", cell))].append(cell)
    common = sorted(forms.values(), key=lambda alike: -sum(cells[cell] for cell in alike))
    return filter(None, chain.from_iterable(zip_longest(*common)))


def _shown(cell: object) -> str:
    if isinstance(cell, str) and len(cell) > _CELL:
        return f"{cell[:_CELL]!r}..."
    return repr(cell)[: 4 * _CELL]
