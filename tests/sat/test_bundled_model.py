import json
from pathlib import Path
from random import Random

import pytest

from scaffold_generators.tasks import sat as package
from scaffold_generators.tasks.sat import notation, random_formulas
from scaffold_generators.tasks.sat.formula import satisfies
from scaffold_generators.tasks.sat.readers import read_problems

pytestmark = pytest.mark.heavy

WEIGHTS = Path(package.__file__).parent / "weights"


def test_its_tokens_are_the_notations_words():
    tokenizer = json.loads((WEIGHTS / "tokenizer.json").read_bytes())
    assert set(notation.vocabulary()) <= set(tokenizer["model"]["vocab"])


def test_it_proves_the_example_in_a_small_window(sat, repository):
    path = repository / "examples" / "formula.cnf"
    (row,) = sat(path, "--json").rows
    assert row["checked"]
    assert satisfies(row["assignment"], read_problems(path)[0].formula)
    assert row["stats"]["local_space"] < 512 < row["stats"]["output_tokens"]


def test_it_answers_unseen_puzzles_raw(sat, satisfiable):
    rng = Random("test")
    puzzles = [random_formulas.scramble(rng, random_formulas.puzzle(rng, size)) for size in range(5, 51, 5)]
    puzzles += [(), ((),)]
    rows = sat("-", "--raw", "--json", stdin=json.dumps([{"clauses": each} for each in puzzles])).rows
    assert [row["answer"] for row in rows] == ["sat" if satisfiable(each) else "unsat" for each in puzzles]
    for row, puzzle in zip(rows, puzzles, strict=True):
        assert row["answer"] == "unsat" or satisfies(row["assignment"], puzzle)
