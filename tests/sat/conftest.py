import json
from random import Random

import pytest
from click.testing import CliRunner
from pysat.solvers import Minisat22

from scaffold.cli import command
from scaffold_generators.tasks.sat import random_formulas


@pytest.fixture(scope="session")
def satisfiable():
    """An independent solver's verdict."""

    def solve(formula):
        with Minisat22() as solver:
            for clause in formula:
                solver.add_clause(list(clause))
            return solver.solve()

    return solve


@pytest.fixture(scope="session")
def formulas():
    """Seeded formulas of every kind, some with repeated literals, tautologies or empty clauses."""

    def draw(count, most_clauses):
        rng = Random(f"{count} {most_clauses}")
        for index in range(count):
            clauses = rng.randint(4, most_clauses)
            if index % 4 == 0:
                yield random_formulas.scramble(rng, random_formulas.puzzle(rng, clauses))
            elif index % 4 == 1:
                yield random_formulas.uniform(rng, clauses, max(3, clauses // 5))
            elif index % 4 == 2:
                yield random_formulas.uniform(rng, clauses, rng.randint(2, clauses), (1, 2, 2, 3, 3, 5))
            else:
                widths = rng.choices(range(5), (1, 15, 30, 30, 20), k=clauses)
                yield tuple(tuple(rng.choices([-70, -9, -5, -2, 2, 5, 9, 70], k=width)) for width in widths)

    return draw


@pytest.fixture
def sat():
    """Run `scaffold sat`. With --json, `.rows` has the objects printed."""

    def run(*arguments, stdin=None):
        result = CliRunner().invoke(command, ["sat", *map(str, arguments)], stdin, catch_exceptions=False)
        if "--json" in arguments:
            result.rows = [json.loads(line) for line in result.stdout.splitlines()]
        return result

    return run
