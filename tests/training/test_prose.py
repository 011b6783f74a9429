import json
from random import Random

import pytest
from pysat.solvers import Minisat22

from scaffold.files import InputError
from scaffold_generators.tasks.sat import prose, random_formulas
from scaffold_generators.tasks.sat.prose import Puzzle
from scaffold_generators.tasks.sat.prose_teacher import ProseTeacher
from scaffold_training import record_sync
from scaffold_training.tasks.prose import Prose, read_puzzles, trace

RECORD = {
    "scenario": "Two cats.",
    "variable_mapping": "Let x(i,) mean that cat i visits.",
    "conditions": ["1. Tom stays away or Kit visits.", "2. Tom visits."],
    "question": "Can that be?",
    "readable": "(¬x(0,) ∨ x(2,)) ∧ (x(0,))",
}


def test_the_teacher_writes_the_papers_example():
    formula = ((1, -2), (-1, 2), (1, 2), (-1, -2), (-2, -3))
    steps = trace(Puzzle("Five scientists.", formula, ("Alice", "Carol", "Eve")))
    assert steps[0].assistant_content.startswith(
        "Condition 1:\n  Clause: (Alice v ~Carol)\n  (no simplification needed)\n  -> (not unit)\n"
    )
    branch = "No unit clause found. Unassigned: [Alice, Carol, Eve]\nTry Alice = True\n"
    assert steps[0].assistant_content.endswith(f"{branch}<call>Alice=True</call>")
    assert steps[1].user.endswith("[Root Problem]\nFive scientists.\n\n[Current Task]\nAlice=True")
    assert steps[1].assistant_content.endswith("Contradiction!\n<return>No</return>")
    assert steps[2].assistant_prefix.endswith(f"{branch}Alice=True. The answer is: No.\n")
    assert steps[2].assistant_content == "Try Alice = False\n<call>Alice=False</call>"


def test_the_teachers_answers_agree_with_pysat():
    rng, answers = Random(0), []
    for _ in range(150):
        formula = random_formulas.uniform(rng, rng.randint(1, 14), rng.randint(2, 6), (1, 2, 2, 3))
        puzzle = prose.write(rng, formula)
        answers.append(record_sync(ProseTeacher(puzzle), prose.decide, puzzle.story).value)
        with Minisat22(formula) as solver:
            assert answers[-1] == solver.solve() == ProseTeacher(puzzle).satisfiable()
    assert 30 < sum(answers) < 120


def test_a_story_says_what_its_clauses_do():
    puzzle = prose.write(Random(0), ((7, -3), (3,)))
    (first, second), lines = puzzle.names, puzzle.story.splitlines()
    theme = next(theme for theme in prose.THEMES if theme.choice in lines[0])
    assert lines[3:5] == [
        f"1. Either {first} {theme.does} or {second} {theme.does_not}.",
        f"2. {second} {theme.does}.",
    ]


def test_a_record_gives_its_clauses_in_the_order_of_its_conditions():
    puzzle = prose.from_record(RECORD)
    assert (puzzle.formula, puzzle.names) == (((-1, 2), (1,)), ("x(0)", "x(2)"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scenario": None}, "no story"),
        ({"readable": "(y)"}, "'y'"),
        ({"readable": "(x(1))"}, "1 clauses for 2"),
    ],
)
def test_a_broken_record_is_refused_with_its_line(tmp_path, change, message):
    (tmp_path / "puzzles.jsonl").write_text(f"{json.dumps(RECORD)}\n{json.dumps(RECORD | change)}")
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        read_puzzles(str(tmp_path / "puzzles.jsonl"))


def test_real_satbench_puzzles_get_their_labels(data):
    for line in (data / "satbench" / "real.jsonl").read_text(encoding="utf-8").splitlines():
        record = json.loads(line)
        puzzle = prose.from_record(record)
        assert record_sync(ProseTeacher(puzzle), prose.decide, puzzle.story).value == record["satisfiable"]


def test_a_files_held_out_puzzles_are_never_trained_on(tmp_path):
    records = [RECORD | {"scenario": f"Story {number % 10}."} for number in range(20)]
    (tmp_path / "puzzles.json").write_text(json.dumps(records))
    task = Prose(str(tmp_path / "puzzles.json"), bands={"small": [1, 3]}, train_bands=["small"])
    assert len(task.problems()["small"]) == len(task.training) == 5
    assert set(task.problems()["small"]).isdisjoint(task.training)


async def test_solving_tells_a_right_trace_from_a_lucky_guess_and_from_a_loop():
    task = Prose(tests=1)
    (puzzle,) = task.problems()["easy"]
    guess = "Yes" if ProseTeacher(puzzle).satisfiable() else "No"
    models = ProseTeacher(puzzle), lambda _: f"<return>{guess}</return>", lambda _: "<call>again</call>"
    found = [await task.solve(puzzle, model) for model in models]
    assert [(each["answer"], each["trace"]) for each in found] == [(1, 1), (1, 0), (0, 0)]
