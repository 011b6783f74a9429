import csv
import random
import re
import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("prover_verifier", "is true"),
        ("turing_machine", "107 steps, 13 nonblank"),
        ("quantified_formula", r"true: (?s:.*) false: "),
        ("sudoku", "Solved in"),
        ("agent_loop", "After:"),
        ("call_tree", "The sum is 55"),
    ],
)
def test_it_runs_from_any_folder_without_arguments(repository, tmp_path, name, expected):
    command = [sys.executable, repository / "examples" / f"{name}.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(expected, done.stdout)


@pytest.mark.parametrize(
    "command",
    [
        ("quantified_formula", "forall x: x and y"),
        ("quantified_formula", "forall x exists x: x"),
        ("quantified_formula", "forall x: x and"),
        ("quantified_formula", "forall x: print(x)"),
        ("quantified_formula", "forall x: " + "not " * 5000 + "x"),
        ("sudoku", "123"),
        ("sudoku", "11" + "0" * 14),
        ("infilling", "No gap here"),
        ("summarize", "missing.txt"),
        ("summarize", "--frame-tokens", "3"),
        ("call_tree", "--otlp", "nowhere"),
        ("agent_loop", "--what"),
        ("prover_verifier", "rules.txt"),
        ("prover_verifier", "-", "Al is big."),
    ],
    ids=lambda command: " ".join(command)[:50],
)
def test_bad_input_is_a_line_and_status_2(example, command):
    assert not example(*command, status=2).stdout


def test_quantified_formulas_agree_with_their_definition(example):
    rng, formulas, truths = random.Random(0), [], []
    for _ in range(60):
        literals = [rng.choice(["", "not "]) + rng.choice("abcde") for _ in range(12)]
        body = " and ".join(f"({' or '.join(literals[at : at + 3])})" for at in range(0, 12, 3))
        kinds = {name: rng.choice(["forall", "exists"]) for name in "abcde"}
        formulas.append(" ".join(f"{kind} {name}" for name, kind in kinds.items()) + f": {body}")
        for name, kind in reversed(kinds.items()):
            body = f"{'all' if kind == 'forall' else 'any'}({body} for {name} in (False, True))"
        truths.append(eval(body))
    assert [row["value"] for row in example("quantified_formula", *formulas, "--json").rows] == truths
    assert 10 < sum(truths) < 50


def assert_solves(puzzle, grid):
    rows = [grid[at : at + 4] for at in range(0, 16, 4)]
    boxes = [rows[r][c : c + 2] + rows[r + 1][c : c + 2] for r in (0, 2) for c in (0, 2)]
    assert all(sorted(group) == list("1234") for group in [*rows, *zip(*rows, strict=True), *boxes])
    assert all(given in ("0", ".", digit) for given, digit in zip(puzzle, grid, strict=True))


def test_every_sudoku_is_solved_by_the_rules(example, data):
    with (data / "sudoku" / "4x4.csv").open() as file:
        puzzles = [row["Puzzle"] for row in csv.DictReader(file)]
    for puzzle, row in zip(puzzles, example("sudoku", *puzzles, "--json").rows, strict=True):
        assert_solves(puzzle, row["value"])


def test_sudoku_masks_cells_again(load):
    sudoku = load("sudoku")
    result, grids = sudoku.solve(sudoku.PUZZLE)
    assert_solves(sudoku.PUZZLE, result.value)
    cells = ("".join(history) for history in zip(*grids, strict=True))
    assert any(re.search(r"\d\.", history) for history in cells)


def test_a_sudoku_without_a_solution_ends(example):
    assert "no solution" in example("sudoku", "12.. ..3. .... ..4.", status=1).stderr


def test_recursion_keeps_the_agents_answer_and_shrinks_its_context(example, load):
    look_up, teams, staff = load("agent_loop").look_up, ["HQ"], 0
    for team in teams:
        staff += int(look_up(team).split()[0])
        teams += re.findall(r"HQ\S+", look_up(team))
    found = re.findall(r"(\d+) people\. Largest context ([\d,]+)", example("agent_loop").stdout)
    (before, large), (after, small) = ((int(a), int(b.replace(",", ""))) for a, b in found)
    assert before == after == staff and large > 5 * small


def test_the_call_tree_reaches_a_receiver_as_one_trace(example, receiver):
    out = example("call_tree", 10, 20, 30, 40, "--otlp", receiver.url).stdout
    assert "The sum is 100" in out and "\n    invoke_agent add_up" in out
    assert len(receiver.spans) == 7 and len({span.trace_id for span in receiver.spans}) == 1


@pytest.mark.heavy
def test_distilbert_fills_one_gap_a_step(example):
    lines = example("infilling", "The capital of France is [MASK], and of Italy [MASK].").stdout.splitlines()
    assert [line.count("[MASK]") for line in lines] == [2, 1, 0]
    assert re.fullmatch(r"The capital of France is \w+, and of Italy \w+\.", lines[-1])


@pytest.mark.heavy
def test_flan_t5_summarizes_a_text_many_times_the_window(example):
    out = example("summarize").stdout
    read, held, window = map(int, re.findall(r"\d+", out.splitlines()[-1].replace(",", "")))
    assert read > 4 * window >= 4 * held
    assert re.search(r"^Summary: .*(flood|river|water)", out, re.MULTILINE | re.IGNORECASE)


def test_the_reader_loses_nothing_of_a_text_without_sentences(load):
    from scaffold import Limits, Runtime

    summarize, seen = load("summarize"), []
    model = lambda prompt: seen.append(prompt.count("7")) or "notes"  # noqa: E731
    Runtime(model, limits=Limits(frame_tokens=200)).run_sync(
        summarize.summarize, summarize.Reader("7" * 3000), model
    )
    assert sum(seen) == 3000
