from itertools import islice, product
from random import Random

import pytest

from scaffold import GeneratorError, Request, Runtime
from scaffold_generators.tasks.sat import notation, random_formulas
from scaffold_generators.tasks.sat.formula import arrange, satisfies
from scaffold_generators.tasks.sat.notation import Root
from scaffold_generators.tasks.sat.search import Search
from scaffold_generators.tasks.sat.teacher import Teacher

both_teachers = pytest.mark.parametrize(
    "teacher", [Teacher(), Teacher(lookahead=False)], ids=["exact", "plain"]
)


@both_teachers
def test_it_agrees_with_pysat_on_thousands_of_formulas(teacher, formulas, satisfiable):
    verdicts = []
    for formula in formulas(3000, 40):
        root = Root(arrange(formula).formula)
        *_, last = teacher.steps(root)
        answer = teacher.write(root, last).partition("<return>")[2].removesuffix("</return>")
        values = notation.read_answer(answer)
        verdicts.append(values is not None)
        assert verdicts[-1] == satisfiable(formula), formula
        assert values is None or satisfies(values, root.formula)
    assert 1000 < sum(verdicts) < 2000


@both_teachers
async def test_a_checked_run_takes_every_step_and_answers_in_the_formulas_own_numbers(
    teacher, formulas, satisfiable
):
    for formula in formulas(100, 30):
        search = Search(formula)
        result = await Runtime(teacher).run(search.scaffold, search.task)
        assignment = search.assignment(result.value)
        assert (assignment is not None) == satisfiable(formula)
        assert assignment is None or satisfies(assignment, formula)
        assert result.stats.requests == len(list(teacher.steps(Root(search.arranged.formula))))


def test_a_contradiction_hidden_in_shuffled_padding_is_found_quickly():
    rng = Random(0)
    puzzles = (random_formulas.scramble(rng, random_formulas.puzzle(rng, 50)) for _ in range(100))
    steps = sorted(len(list(Teacher(lookahead=False).steps(Root(arrange(each).formula)))) for each in puzzles)
    assert steps[95] < 200


async def test_a_prompt_outside_the_notation_is_a_generator_error():
    with pytest.raises(GeneratorError, match="not a formula"):
        await Teacher().generate(Request("Is it raining?"))


def test_short_padding_does_not_outrank_a_contradiction_of_wide_clauses():
    rng = Random(0)
    core = tuple(product(*((name, -name) for name in range(1, 6))))
    for _ in range(200):
        formula = core + random_formulas.uniform(rng, 18, rng.randint(20, 70))
        steps = Teacher(lookahead=False).steps(Root(arrange(formula).formula))
        assert len(list(islice(steps, 500))) < 500
