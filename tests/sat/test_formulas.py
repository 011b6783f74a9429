from collections import Counter
from random import Random

import pytest

from scaffold_generators.tasks.sat import notation, random_formulas
from scaffold_generators.tasks.sat.formula import arrange, satisfies, tidy, variables
from scaffold_generators.tasks.sat.notation import Root, State


def test_arranging_keeps_the_clauses_and_numbers_variables_densely(formulas):
    for formula in formulas(200, 40):
        arranged = arrange(formula)
        restored = Counter(frozenset(arranged.restore(clause)) for clause in arranged.formula)
        assert restored == Counter(map(frozenset, tidy(formula)))
        assert sorted(variables(arranged.formula)) == list(range(1, len(arranged.names) + 1))


def test_the_arrangement_cannot_see_signs(formulas):
    for formula in map(tidy, formulas(200, 40)):
        unsigned = arrange(tuple(tuple(map(abs, clause)) for clause in formula))
        signed = arrange(formula)
        assert signed.names == unsigned.names
        assert tuple(tuple(map(abs, clause)) for clause in signed.formula) == unsigned.formula


def test_contradictory_values_satisfy_nothing():
    assert satisfies([1, -2], [(1,), (-2, 3)])
    assert not satisfies([1, -1], [(1,), (-1,)])
    assert not satisfies([1], [(1,), ()])


def test_puzzles_are_seeded_sized_and_about_half_satisfiable(satisfiable):
    def draw(rng):
        return [random_formulas.puzzle(rng, size) for size in range(4, 97) for _ in range(3)]

    puzzles = draw(Random(1))
    assert puzzles == draw(Random(1))
    assert [len(puzzle) for puzzle in puzzles[::3]] == list(range(4, 97))
    assert max(len(variables(puzzle)) for puzzle in puzzles) <= 90
    assert 0.35 < sum(map(satisfiable, puzzles)) / len(puzzles) < 0.6


def test_scrambling_keeps_the_answer(formulas, satisfiable):
    for formula in formulas(100, 30):
        assert satisfiable(random_formulas.scramble(Random(0), formula)) == satisfiable(formula)


def test_a_prompt_is_read_as_it_was_written(formulas):
    for formula in [(), *formulas(50, 20)]:
        root, state = Root(formula, 200), State(200 + len(formula), (5, -70))
        assert notation.read_prompt(notation.write_root(root) + notation.write_state(state)) == (root, state)


@pytest.mark.parametrize(
    "prompt",
    ["", "hello", " cnf 1: x1 3: end", " cnf 1: x0 2: end", " cnf 1: x1 2: end @3 ;", " cnf 1: end @1"],
)
def test_other_prompts_are_refused(prompt):
    with pytest.raises(ValueError):
        notation.read_prompt(prompt)
