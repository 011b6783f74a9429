"""Puzzles in words from files: typed text, and SATBench records."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from scaffold.extend import InputError, Source, parse_records, read_text
from scaffold_generators.tasks.sat.readers import Problem, parse_dimacs, parse_record
from scaffold_generators.tasks.sat.stories.layout import NUMBER, Condition, lay_out

MOST_CONDITIONS = 1_000

_RECORDS = re.compile(r"\s*(?:\{|\[(?!\d+\]\s*[^\W\d]))")  # "[1] Ann sings" is a numbered condition
_DIMACS_NAME = re.compile(r"\.(?:cnf|dimacs)(?:\.\w{2,3})?$", re.IGNORECASE)
_DIMACS_HEADER = re.compile(r"^\s*p\s+(?:\w*cnf\b|\w+\s+\d)", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Story:
    """A puzzle in words, and where it came from.

    Attributes:
        conditions: What the reader is to read.
        aside: The sentences of a typed file that its layout shows to be no conditions.
        path, line, record: As for a `Problem`.
    """

    conditions: tuple[Condition, ...]
    aside: tuple[str, ...] = ()
    path: str = "-"
    line: int | None = None
    record: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not self.conditions:
            raise InputError("has no conditions", path=self.path, line=self.line)
        if len(self.conditions) > MOST_CONDITIONS:
            message = f"has {len(self.conditions):,} conditions, and the limit is {MOST_CONDITIONS:,}"
            raise InputError(message, path=self.path, line=self.line)

    @property
    def name(self) -> str:
        """The file, and a record's line after a colon."""
        return self.path if self.line is None else f"{self.path}:{self.line}"


def read_puzzles(path: Source, *, prose: bool = False) -> list[Problem | Story]:
    """The formulas and stories in a file. A record that has both is a story if `prose`. Raises InputError."""
    text, name = read_text(path), os.fspath(path)
    if _RECORDS.match(text):
        if not (puzzles := list(_records(text, name, prose))):
            raise InputError("has no records", path=name)
        return puzzles
    if not _is_dimacs(text, name):
        return [from_text(text, name)]
    if prose:
        raise InputError("--prose needs words or SATBench records, and DIMACS has no story", path=name)
    return [parse_dimacs(text, name)]


def from_text(text: str, path: str = "-") -> Story:
    """A typed puzzle. Raises InputError if it has no conditions, or too many."""
    conditions, aside = lay_out(text)
    return Story(tuple(conditions), tuple(aside), path)


def from_record(record: Mapping[str, Any], path: str = "-", line: int | None = None) -> Story:
    """The story of a SATBench record. Its formula, if it has one, is not looked at. Raises InputError."""
    texts = record.get("conditions")
    if not isinstance(texts, list):
        raise InputError(
            'the record has no story: it needs "conditions", a list of sentences', path=path, line=line
        )
    conditions = []
    for number, text in enumerate(texts, 1):
        if not isinstance(text, str) or not (sentence := NUMBER.sub("", " ".join(text.split()))):
            raise InputError(
                f"condition {number} must be a sentence; found {text!r:.40}", path=path, line=line
            )
        conditions.append(Condition((sentence,)))
    return Story(tuple(conditions), (), path, line, record)


def _records(text: str, path: str, prose: bool) -> Iterator[Problem | Story]:
    for line, record in parse_records(text, path):
        fields = (
            {key.strip().lower(): value for key, value in record.items()} if isinstance(record, dict) else {}
        )
        if prose or ("conditions" in fields and fields.get("clauses") is None):
            yield from_record(fields, path, line)
        else:
            yield parse_record(record, path, line)


def _is_dimacs(text: str, path: str) -> bool:
    """Broken DIMACS must still count, or the reader would get it in place of a clear error."""
    if _DIMACS_NAME.search(path) or _DIMACS_HEADER.search(text):
        return True
    lines = [words for line in text.splitlines() if (words := line.split()) and words[0] not in ("c", "#")]
    numeric = sum(2 * sum(not re.search(r"[^\W\d]", word) for word in words) > len(words) for words in lines)
    return 2 * numeric >= len(lines)
