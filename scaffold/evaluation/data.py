"""The records of an evaluation, and the earlier result to which they are compared. All is checked before any run."""

from __future__ import annotations

import json
import math
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from hashlib import sha256
from itertools import islice, repeat
from statistics import fmean
from typing import Any, NamedTuple, TypeAlias

from ..batch.inputs import Binder, Cells, Item, read_file
from ..files import InputError, Source, read_text
from ..runtime.identity import Exact

Data: TypeAlias = Source | Iterable[dict[str, Any]]


class Record(NamedTuple):
    """`item` is what the scaffold gets. `id` comes from the whole record, so it is the same for every scaffold."""

    id: str
    item: Item
    expected: Any


def read_data(
    data: Data, fn: Callable[..., Any], key: str, check: Callable[[Any], object], limit: int | None
) -> list[Record]:
    """Raises InputError for a record that is broken, does not fit `fn`, or has no answer that passes `check`."""
    binder, path = Binder(fn), path_of(data)
    given = read_file(data, binder) if isinstance(data, str | os.PathLike) else zip(repeat(None), data)
    records, copies = [], Counter[str]()
    for number, (line, whole) in enumerate(islice(given, limit)):
        if isinstance(whole, InputError):
            raise whole
        try:
            expected, rest = _split(whole, key)
            check(expected)
            item = Item(number, line, binder.narrowed(rest, path) if path else binder.taken(rest))
            binder.call(item)
        except ValueError as error:
            reason = error.reason if isinstance(error, InputError) else str(error)
            raise InputError(
                reason if line else f"record {number + 1}: {reason}", path=path, line=line
            ) from None
        digest = sha256(Exact()(dict(whole)).encode("utf-8", "surrogatepass")).hexdigest()[:12]
        copies[digest] += 1
        records.append(
            Record(digest if copies[digest] == 1 else f"{digest}-{copies[digest]}", item, expected)
        )
    if not records:
        raise InputError("there are no records", path=path)
    return records


def path_of(data: Data) -> Source | None:
    return data if isinstance(data, str | os.PathLike) else None


def _split(record: Any, key: str) -> tuple[Any, Any]:
    """The right answer, and the rest."""
    if not isinstance(record, dict):
        raise ValueError(f"a record must be an object with the key {key!r}")
    if key not in record:
        raise ValueError(f"there is no {key!r}. The record has: {', '.join(map(repr, record)):.200}")
    expected, rest = record[key], {name: value for name, value in record.items() if name != key}
    if not isinstance(record, Cells):
        return expected, rest
    if not expected.strip():
        raise ValueError(f"the cell for {key!r} is empty")
    with suppress(ValueError, RecursionError):
        expected = json.loads(expected) if expected.lstrip().startswith("[") else expected
    return expected, Cells(rest)


def read_result(
    path: Source, records: Sequence[Record], scorer: str, data: Source | None, *, whole: bool
) -> dict[str, float]:
    """Each record's score in a file that `-o` wrote. Unless the data is `whole`, the file may have more records.

    Raises:
        InputError: It is no such file, or is from other data or another scorer.
    """
    text, scores = read_text(path), defaultdict(list)
    try:
        result = json.loads(text)
        for row in result["rows"]:
            if not math.isfinite(row["score"]):
                raise ValueError
            scores[row["record"]].append(row["score"])
        earlier = result["scorer"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError("is not a result that `scaffold eval -o` wrote", path=path) from None
    if earlier != scorer:
        raise InputError(
            f"was scored with {earlier}, and not with {scorer}. Give the same --score", path=path
        )
    for record in records:
        if record.id not in scores:
            which = "this record" if data else f"record {record.item.number + 1}"
            raise InputError(f"{path} is from other data: it lacks {which}", path=data, line=record.item.line)
    if whole and len(scores) > len(records):
        ids = {record.id for record in records}
        line = next(row.get("line") for row in result["rows"] if row["record"] not in ids)
        raise InputError(
            f"is from other data: it has a record, from line {line}, that this data lacks", path=path
        )
    return {record: fmean(each) for record, each in scores.items()}
