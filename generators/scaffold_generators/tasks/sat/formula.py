"""Formulas in conjunctive normal form, and the order in which a model is shown them."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

Clause: TypeAlias = tuple[int, ...]
"""Literals as in DIMACS: 7 is the variable x7, and -7 its negation."""

Formula: TypeAlias = tuple[Clause, ...]


class Arranged(NamedTuple):
    """A formula over the variables 1 to n, and the number that each of them had before."""

    formula: Formula
    names: tuple[int, ...]

    def restore(self, literals: Iterable[int]) -> list[int]:
        """Give `literals` their first numbers again."""
        return [self.names[abs(literal) - 1] * sign(literal) for literal in literals]


def sign(literal: int) -> int:
    """1 for a variable, -1 for a negation."""
    return 1 if literal > 0 else -1


def variables(formula: Formula) -> list[int]:
    """The variables that occur, in order of first appearance."""
    return list(dict.fromkeys(abs(literal) for clause in formula for literal in clause))


def satisfies(literals: Iterable[int], formula: Sequence[Clause]) -> bool:
    """Whether `literals` agree with each other and make every clause true."""
    true = set(literals)
    return all(-literal not in true for literal in true) and not any(map(true.isdisjoint, formula))


def rename(formula: Formula, names: dict[int, int]) -> Formula:
    """Put `names[v]` for each variable v. A negative name flips the variable's sign."""
    return tuple(tuple(names[abs(literal)] * sign(literal) for literal in clause) for clause in formula)


def tidy(formula: Formula) -> Formula:
    """Drop repeated literals, and clauses that hold a variable with both signs."""
    clauses = (tuple(dict.fromkeys(clause)) for clause in formula)
    return tuple(clause for clause in clauses if len(set(map(abs, clause))) == len(clause))


def arrange(formula: Formula) -> Arranged:
    """Tidy a formula, number its variables from 1 in a static order, and sort it by those numbers.

    A search that takes the clauses as they come then meets each one soon after its variables are set.
    The order depends on which variables share clauses and never on signs, so it decides nothing.
    """
    formula = tidy(formula)
    names = _static_order(formula)
    renamed = rename(formula, {name: number for number, name in enumerate(names, 1)})
    clauses = [tuple(sorted(clause, key=abs)) for clause in renamed]
    clauses.sort(key=lambda clause: [abs(literal) for literal in reversed(clause)])
    return Arranged(tuple(clauses), tuple(names))


def _static_order(formula: Formula) -> list[int]:
    """Take next, each time, the variable with the most clauses that few other variables still hold open."""
    holders = defaultdict(list)
    for index, clause in enumerate(formula):
        for literal in clause:
            holders[abs(literal)].append(index)
    left = [len(clause) for clause in formula]
    scores = {name: sum(_weight(left[index]) for index in held) for name, held in holders.items()}
    ties = {name: place for place, name in enumerate(holders)}
    queue = sorted((-score, ties[name], name) for name, score in scores.items())
    order = []
    while scores:
        name = heapq.heappop(queue)[-1]
        if scores.pop(name, None) is None:
            continue  # scores only grow, so an outdated entry comes after the current one
        order.append(name)
        for index in holders[name]:
            left[index] -= 1
            if gain := _weight(left[index]) - _weight(left[index] + 1):
                for other in scores.keys() & map(abs, formula[index]):
                    scores[other] += gain
                    heapq.heappush(queue, (-scores[other], ties[other], other))
    return order


def _weight(unplaced: int) -> int:
    """By the inverse square. A steeper fall lets short padding outrank a contradiction of wide clauses."""
    return 3600 // min(max(unplaced, 1), 10) ** 2
