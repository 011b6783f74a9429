"""Formulas from files: DIMACS CNF, and SATBench records in JSON or JSON Lines."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from scaffold.extend import InputError, Source, parse_records, read_text
from scaffold_generators.tasks.sat.formula import Clause, Formula

LARGEST_VARIABLE = 2**31 - 1
MOST_LITERALS = 1_000_000
"""In one formula, counting each clause's end as one. A file may have `scaffold.files.LIMIT` characters."""

_HEADER = re.compile(r"p\s+cnf\s+([0-9]{1,20})\s+([0-9]{1,20})(?:\s+0)?\s*(?:c.*)?", re.IGNORECASE)
_COMMENT = re.compile(r"[c#]", re.IGNORECASE)
_LITERAL = re.compile(r"0+|[-+]?0*[1-9][0-9]*")
_WORD = re.compile(r"\S+")


@dataclass(frozen=True)
class Problem:
    """A formula, and where it came from.

    Attributes:
        formula: The clauses, as the file has them.
        path: The file; "-" is standard input.
        line: Where the record starts. None for DIMACS.
        record: The whole SATBench record, with its keys in lower case. None for DIMACS.
        warnings: Where the file disagrees with itself.
    """

    formula: Formula
    path: str
    line: int | None = None
    record: Mapping[str, Any] | None = None
    warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The file, and a record's line after a colon."""
        return self.path if self.line is None else f"{self.path}:{self.line}"


def read_problems(path: Source) -> list[Problem]:
    """The formulas in a file, whose content tells its format. Raises InputError, with the line at fault."""
    text, name = read_text(path), os.fspath(path)
    if text.lstrip().startswith(("{", "[")):
        problems = [parse_record(record, name, line) for line, record in parse_records(text, name)]
        if not problems:
            raise InputError("has no records", path=name)
        return problems
    return [parse_dimacs(text, name)]


def parse_dimacs(text: str, path: str = "-") -> Problem:
    """Read DIMACS CNF. The clauses count; a header that is missing or disagrees gives a warning.

    A clause ends at a 0, and so may span lines. But people also type a clause a line and leave zeros out. Only the
    header's count can tell the two apart.

    Raises:
        InputError: The text is not DIMACS CNF, can be read in both ways, or is past a limit.
    """
    header = None
    clauses: list[Clause] = []
    clause: list[int] = []
    by_line: list[Clause] = []  # the other reading, in which a line's end is a clause's end too
    unended = None  # the first line on which the two differ
    warnings: list[str] = []
    size = last = 0
    for number, line in _lines(text, path):
        try:
            if line[0] in "pP":
                header = _parse_header(line, late=bool(header or size))
                continue
            carried = len(clause)
            for literal in _parse_literals(line):
                if (size := size + 1) > MOST_LITERALS:
                    raise ValueError(f"the formula is past the limit of {MOST_LITERALS:,} literals")
                if literal:
                    unended = unended or (last if carried else None)
                    clause.append(literal)
                    continue
                if not clause and not warnings:
                    warnings.append(f"the lone 0 on line {number} is an empty clause, which cannot be true")
                if not carried or clause[carried:]:
                    by_line.append(tuple(clause[carried:]))
                clauses.append(tuple(clause))
                clause, carried = [], 0
            if clause[carried:]:
                by_line.append(tuple(clause[carried:]))
                last = number
        except ValueError as error:
            raise InputError(str(error), path=path, line=number) from None
    if header is None and not clauses and not unended:
        raise InputError("has no formula: expected DIMACS ('p cnf ...') or SATBench records", path=path)
    if clause:
        clauses.append(tuple(clause))
        warnings.append("the last clause does not end in 0")
    declared = header[1] if header else None
    if unended and declared == len(by_line):
        clauses = by_line
        warnings = [f"line {unended} does not end in 0; by the header's count, each line is a clause"]
    elif unended and declared != len(clauses):
        raise InputError(
            f"this line does not end in 0, so there are {len(clauses)} clauses or {len(by_line)}. "
            "End each clause with 0, and give their number in the header 'p cnf VARIABLES CLAUSES'",
            path=path,
            line=unended,
        )
    formula = tuple(clauses)
    warnings += _disagreements("the header", *header, formula) if header else ["there is no 'p cnf' header"]
    return Problem(formula, path, warnings=tuple(warnings))


def _lines(text: str, path: str) -> Iterator[tuple[int, str]]:
    """Lines that are not blank, without SATLIB's closing `%` and `0` or the end-of-file mark of DOS."""
    closed = False
    for number, line in enumerate(text.rstrip().removesuffix("\x1a").split("\n"), 1):
        line = line.strip()
        if line.startswith("%") and line[1:].strip() in ("", "0"):
            closed = True
        elif closed and line not in ("", "0") and not _COMMENT.match(line):
            raise InputError("there is more after the closing '%'", path=path, line=number)
        elif line and not closed:
            yield number, line


def _parse_header(line: str, *, late: bool) -> tuple[int, int]:
    if not (match := _HEADER.fullmatch(line)):
        raise ValueError(f"expected the header 'p cnf VARIABLES CLAUSES', found {line[:40]!r}")
    if late:
        raise ValueError("a header must come first, and only once: give each formula a file of its own")
    return int(match[1]), int(match[2])


def _parse_literals(line: str) -> Iterator[int]:
    for match in _WORD.finditer(_COMMENT.split(line, maxsplit=1)[0]):
        word = match[0].replace("\N{MINUS SIGN}", "-")
        if not _LITERAL.fullmatch(word):
            raise ValueError(
                f"expected a literal such as 7 or -7, or the 0 of a clause's end; found {word[:40]!r}"
            )
        if len(word) > 20 or abs(int(word)) > LARGEST_VARIABLE:
            raise ValueError(f"the variable {word[:40]} is past the limit of {LARGEST_VARIABLE:,}")
        yield int(word)


def parse_record(record: Any, path: str, line: int) -> Problem:
    """Read a SATBench record that starts on `line`. Raises InputError if it has no valid clauses."""
    try:
        if not isinstance(record, dict):
            raise ValueError('a record must be an object, such as {"clauses": [[1, -2], [2]]}')
        record = {key.strip().lower(): value for key, value in record.items()}
        formula = _parse_clauses(record.get("clauses"))
    except ValueError as error:
        raise InputError(str(error), path=path, line=line) from None
    warnings = _disagreements("the record", record.get("num_vars"), record.get("num_clauses"), formula)
    return Problem(formula, path, line, record, tuple(warnings))


def _parse_clauses(clauses: Any) -> Formula:
    if not isinstance(clauses, list):
        raise ValueError('the record needs "clauses": a list of lists of literals, such as [[1, -2], [2]]')
    size = 0
    for number, clause in enumerate(clauses, 1):
        if not isinstance(clause, list):
            raise ValueError(f"clause {number} must be a list of literals; found {clause!r:.40}")
        if (size := size + len(clause) + 1) > MOST_LITERALS:
            raise ValueError(f"the formula is past the limit of {MOST_LITERALS:,} literals")
        for literal in clause:
            if not _is_whole(literal) or not 0 < abs(literal) <= LARGEST_VARIABLE:
                raise ValueError(
                    f"clause {number} has {literal!r:.40}; a literal is a whole number "
                    f"from 1 to {LARGEST_VARIABLE:,}, or its negative"
                )
    return tuple(tuple(map(int, clause)) for clause in clauses)


def _is_whole(value: Any) -> bool:
    return type(value) is int or (type(value) is float and value.is_integer())


def _disagreements(source: str, variables: Any, clauses: Any, formula: Formula) -> list[str]:
    found = []
    highest = max((abs(literal) for clause in formula for literal in clause), default=0)
    if _is_whole(variables) and highest > variables:
        found.append(f"{source} declares {variables} variables, but variable {highest} occurs")
    if _is_whole(clauses) and clauses != len(formula):
        found.append(f"{source} declares {clauses} clauses, but there are {len(formula)}")
    return found
