"""What the reader writes for a condition, and the clauses that it stands for.

    reading    rule ; rule ...
    rule       side | [if] side then side | side if side | side = side | literal or literal not both
    side       literal and literal or literal ... | exactly two : literal , literal ... (or `most`, `least`)
    literal    name | not name

It follows the order of an English sentence, so that the reader mostly copies.
"""

from __future__ import annotations

import re
from itertools import combinations, product
from math import comb, prod
from typing import NamedTuple, TypeAlias

from scaffold_generators.tasks.sat.stories.names import Name, fold

STORY, UNREADABLE = " -", " ?"
"""Whole replies: the text sets no condition; it sets one that the notation cannot say."""

NUMBERS = ("one", "two", "three", "four", "five")
MOST_CLAUSES = 500  # for one condition
WORD = re.compile(
    r"[^\W_]+(?:(?:[-_.:/]|'(?!(?:s|t|d|m|ll|re|ve)\b))[^\W_]+)*[+#]*"
)  # with T'Ren, but not Ann's

_OPERATORS = {"if", "then", "and", "or", "not"}
KEYWORDS = {*_OPERATORS, "both", "exactly", "most", "least", *NUMBERS}
"""The words that a reading may have though its sentence does not."""

_COUNT = re.compile(rf"(exactly|most|least) ({'|'.join(NUMBERS)}) : (.*)")


class Literal(NamedTuple):
    """A statement (`sign` is true) or its denial."""

    sign: bool
    name: Name

    def __invert__(self) -> Literal:
        return Literal(not self.sign, self.name)


Clauses: TypeAlias = list[tuple[Literal, ...]]


def parse(reading: str) -> Clauses:
    """The clauses of a reading. Raises ValueError if it is not in the notation."""
    clauses = [clause for rule in " ".join(reading.split()).split(" ; ") for clause in _rule(rule)]
    return list(dict.fromkeys(tuple(dict.fromkeys(clause)) for clause in clauses))


def names_in(clauses: Clauses) -> list[Name]:
    """The distinct names, in order."""
    return list(dict.fromkeys(name for clause in clauses for _, name in clause))


def _rule(text: str) -> Clauses:
    if match := re.fullmatch(r"(?:if )?(.+) then (.+)", text):
        return _any([_side(match[1], False), _side(match[2], True)])
    if match := re.fullmatch(r"(.+) if (.+)", text):
        return _any([_side(match[1], True), _side(match[2], False)])
    if match := re.fullmatch(r"(.+) = (.+)", text):
        return _rule(f"if {match[1]} then {match[2]}") + _rule(f"{match[1]} if {match[2]}")
    if match := re.fullmatch(r"(.+) or (.+) not both", text):
        return _count("exactly", 1, [_literal(match[1]), _literal(match[2])], True)
    return _side(text, True)


def _side(text: str, holds: bool) -> Clauses:
    """The clauses which say that a side holds, or that it does not."""
    if match := _COUNT.fullmatch(text):
        return _count(
            match[1], NUMBERS.index(match[2]) + 1, list(map(_literal, match[3].split(" , "))), holds
        )
    options = [list(map(_literal, option.split(" and "))) for option in text.split(" or ")]
    if holds:
        return _any([[(literal,) for literal in option] for option in options])
    return [tuple(~literal for literal in option) for option in options]


def _count(kind: str, count: int, literals: list[Literal], holds: bool) -> Clauses:
    if count > len(literals) or len({fold(literal.name) for literal in literals}) < len(literals):
        raise ValueError("it counts too few statements, or one of them twice")
    denials, size = [~literal for literal in literals], len(literals)
    bounds = []
    if kind != "most":
        bounds.append(_at_least(count, literals) if holds else _at_least(size - count + 1, denials))
    if kind != "least":
        bounds.append(_at_least(size - count, denials) if holds else _at_least(count + 1, literals))
    return [clause for bound in bounds for clause in bound] if holds else _any(bounds)


def _at_least(count: int, literals: list[Literal]) -> Clauses:
    width = len(literals) - count + 1
    _limit(comb(len(literals), width))
    return list(combinations(literals, width))


def _any(options: list[Clauses]) -> Clauses:
    _limit(prod(map(len, options)))
    return [sum(choice, ()) for choice in product(*options)]


def _limit(clauses: int) -> None:
    if clauses > MOST_CLAUSES:
        raise ValueError(f"it takes more than {MOST_CLAUSES} clauses")


def _literal(text: str) -> Literal:
    name = tuple(text.removeprefix("not ").split())
    if not name or _OPERATORS.intersection(name) or not all(map(WORD.fullmatch, name)):
        raise ValueError(f"{text!r} is not a statement")
    return Literal(not text.startswith("not "), name)
