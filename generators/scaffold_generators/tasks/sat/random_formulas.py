"""Seeded formulas: uniform random ones, and puzzles with the structure of SATBench's."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, pairwise, product
from random import Random

from scaffold_generators.tasks.sat.formula import Clause, Formula, rename, variables

BANDS = {"easy": (4, 19), "medium": (20, 30), "hard": (31, 50)}
"""The paper's bands of difficulty, as the least and the most clauses."""


def uniform(rng: Random, clauses: int, count: int, widths: Sequence[int] = (3,)) -> Formula:
    """Random clauses over `count` variables. Each draws its width from `widths`, and is at most `count`."""
    names = range(1, count + 1)
    return tuple(
        tuple(name * rng.choice((1, -1)) for name in rng.sample(names, min(rng.choice(widths), count)))
        for _ in range(clauses)
    )


def puzzle(rng: Random, clauses: int, *, most_variables: int = 90) -> Formula:
    """A contradiction, padded with random clauses up to `clauses`, which must be at least 4.

    Half of the puzzles lack one clause of the contradiction, and most of those are satisfiable.
    """
    missing = rng.random() < 0.5
    room = clauses if rng.random() < 0.7 else rng.randint(4, clauses)
    core = rng.choice(_CONTRADICTIONS)(rng, min(room + missing, most_variables))
    if missing:
        del core[rng.randrange(len(core))]
    used = variables(tuple(core))
    least = max(len(used), 3)
    count = rng.randint(least, max(least, min(2 * clauses, most_variables)))
    names = dict(zip(used, rng.sample(range(1, count + 1), len(used)), strict=True))
    widths = rng.choice([(3,), (3,), (2, 3)])
    return rename(tuple(core), names) + uniform(rng, clauses - len(core), count, widths)


def scramble(rng: Random, formula: Formula) -> Formula:
    """The same problem with its clauses and literals shuffled, and some variables' signs flipped."""
    flipped = rename(formula, {name: name * rng.choice((1, -1)) for name in variables(formula)})
    return tuple(tuple(rng.sample(clause, len(clause))) for clause in rng.sample(flipped, len(flipped)))


# Each of these gives the largest contradiction of its kind that has at most `room` clauses.


def _implications(rng: Random, room: int) -> list[Clause]:
    """x1, and each implies the next, and the last is false or implies that x1 is."""
    last = room - 1
    chain = [(-a, b) for a, b in pairwise(range(1, last + 1))]
    return [(1,), *chain, (-last,)] if rng.random() < 0.5 else [*chain, (-last, -1), (1,)]


def _equivalences(rng: Random, room: int) -> list[Clause]:
    """Each equals the next, and the last differs from the first."""
    last = room // 2
    chain = [clause for a, b in pairwise(range(1, last + 1)) for clause in ((a, -b), (-a, b))]
    return [*chain, (1, last), (-1, -last)]


def _one_and_none(rng: Random, room: int) -> list[Clause]:
    """Exactly one of the variables is true, and none is."""
    count = max(n for n in range(2, room) if 1 + n * (n + 1) // 2 <= room)
    names = range(1, count + 1)
    return [tuple(names), *((-a, -b) for a, b in combinations(names, 2)), *((-a,) for a in names)]


def _sign_patterns(rng: Random, room: int) -> list[Clause]:
    """Every way to set the variables is ruled out by a clause of its own."""
    return list(product(*((name, -name) for name in range(1, room.bit_length()))))


_CONTRADICTIONS = (_implications, _equivalences, _one_and_none, _sign_patterns)
