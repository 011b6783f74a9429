import csv
import json

import pytest

from scaffold import Reply
from scaffold_generators import specs
from scaffold_generators.tasks.sat.formula import satisfies
from scaffold_generators.tasks.sat.readers import read_problems

EXACT = ("--model", "exact:sat")
CHAIN = [[1], *([-name, name + 1] for name in range(1, 30))]


def records(*formulas):
    return "\n".join(json.dumps({"clauses": formula}) for formula in formulas)


@pytest.fixture
def model_that_says(monkeypatch):
    def install(text):
        class Parrot:
            async def generate(self, request):
                return Reply(text)

        monkeypatch.setattr(specs, "bundled", lambda task: Parrot())

    return install


def test_answers_come_in_input_order_with_the_files_own_numbers(sat):
    result = sat(
        "-", *EXACT, "--json", "--concurrency", 8, stdin=records(CHAIN, [[7], [-7]], [[900], [-900, -4]])
    )
    assert result.exit_code == 0
    assert [(row["answer"], row.get("assignment"), row["checked"]) for row in result.rows] == [
        ("sat", list(range(1, 31)), True),
        ("unsat", None, True),
        ("sat", [-4, 900], True),
    ]
    assert result.rows[0]["stats"]["frames"] == 31


def test_plain_output_is_the_answer_with_warnings_and_the_window_on_standard_error(sat):
    result = sat("-", *EXACT, stdin="p cnf 1 2\n1 0\n-2 0\n")
    assert result.stdout == "sat 1 -2\n"
    assert "warning: standard input: the header declares 1 variables" in result.stderr
    assert "in the window" in result.stderr


def test_a_problem_that_runs_out_is_unknown_and_the_rest_go_on(sat):
    result = sat("-", *EXACT, "--json", "--requests", 5, stdin=records([[1]], CHAIN, [[2], [-2]]))
    assert result.exit_code == 1
    assert [row["answer"] for row in result.rows] == ["sat", "unknown", "unsat"]
    assert "requests=5" in result.rows[1]["reason"]
    assert not result.rows[1]["checked"]


def test_a_false_claim_is_printed_raw_and_unknown_when_checked(sat, model_that_says):
    model_that_says("<return> unsat</return>")
    (raw,) = sat("-", "--raw", "--json", stdin="1 0").rows
    (checked,) = sat("-", "--json", stdin="1 0").rows
    assert (raw["answer"], raw["checked"], raw["stats"]["requests"]) == ("unsat", False, 1)
    assert checked["answer"] == "unknown"
    assert "rejected" in checked["reason"]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("<return><call> @1 ;</return>", "requests=10000"),
        ("<return> perhaps</return>", "neither sat nor unsat"),
        ("<return> sat x5=1</return>", "does not have"),
        ("<return> sat x1=1 x1=0</return>", "both values"),
    ],
)
def test_a_raw_model_that_loops_or_babbles_gives_unknown(text, reason, sat, model_that_says):
    model_that_says(text)
    (row,) = sat("-", "--raw", "--json", "--output-tokens", "none", stdin="1 0").rows
    assert row["answer"] == "unknown"
    assert reason in row["reason"]


def test_a_formula_too_large_for_the_bundled_model_is_refused_before_any_run(sat):
    result = sat("-", stdin=records([[1]], [[name] for name in range(1, 98)]))
    assert (result.exit_code, result.stdout) == (2, "")
    assert "line 2: too large for bundled:sat: 97 clauses (at most 96)" in result.stderr


def test_a_missing_file_is_bad_input(sat, tmp_path):
    result = sat(tmp_path / "absent.cnf", *EXACT)
    assert result.exit_code == 2
    assert "absent.cnf: cannot be read" in result.stderr


def test_the_same_command_replays_from_its_journal(sat, tmp_path):
    arguments = ("-", *EXACT, "--json", "--journal", tmp_path / "runs.db")
    first, second = (sat(*arguments, stdin=records(CHAIN, CHAIN)).rows for _ in range(2))
    assert [row["stats"]["requests"] for row in first + second] == [31, 31, 0, 0]
    assert second[1]["assignment"] == first[1]["assignment"]


def test_prose_puts_each_records_own_story_to_the_model(sat):
    story = {"scenario": "A cat.", "question": "Can it?"}
    puzzles = [
        {**story, "conditions": ["1. In."], "readable": "(x(0,))", "clauses": [[1]]},
        {
            **story,
            "conditions": ["1. In.", "2. Out."],
            "readable": "(x(0,)) ∧ (¬x(0,))",
            "clauses": [[1], [-1]],
        },
    ]
    result = sat("-", "--prose", *EXACT, "--json", stdin=json.dumps(puzzles))
    assert [(row["answer"], row["checked"]) for row in result.rows] == [("sat", False), ("unsat", False)]


@pytest.mark.parametrize(
    ("model", "text", "message"),
    [((), "1 0", "DIMACS has no story"), (EXACT, "Bob hums.", "leave out --prose")],
)
def test_prose_needs_a_story_in_the_form_that_its_model_reads(model, text, message, sat):
    result = sat("-", "--prose", *model, stdin=text)
    assert result.exit_code == 2
    assert message in result.stderr


def test_the_teacher_answers_real_dimacs_files(sat, data):
    with (data / "dimacs" / "index.tsv").open(encoding="utf-8") as index:
        expected = {row["file"]: row["answer"].lower() for row in csv.DictReader(index, delimiter="\t")}
    names = [name for name in expected if name.startswith(("habits", "satlib/uf20"))]
    rows = sat(*(data / "dimacs" / name for name in names), *EXACT, "--json").rows
    assert len(rows) == 22
    for name, row in zip(names, rows, strict=True):
        assert row["answer"] == expected[name]
        assert satisfies(row["assignment"], read_problems(data / "dimacs" / name)[0].formula)


def test_the_teacher_agrees_with_satbenchs_labels(sat, data):
    path = data / "satbench" / "real.jsonl"
    labels = ["sat" if problem.record["satisfiable"] else "unsat" for problem in read_problems(path)]
    assert [row["answer"] for row in sat(path, *EXACT, "--json").rows] == labels
