import json

import pytest
from click.testing import CliRunner

from scaffold import Runtime
from scaffold.cli import command
from scaffold_generators.tasks.go.boards import read_board
from scaffold_generators.tasks.go.search import BUNDLED_LIMITS, Search

BOARD = ".XO./XXOO/.XO./XXOO"


def go(*arguments, stdin=None):
    return CliRunner().invoke(command, ["go", *map(str, arguments)], input=stdin)


def rows(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def as_records(positions):
    return json.dumps([{"board": each.board, "to_move": "wb"[not each.white]} for each in positions])


def test_the_exact_model_reproduces_an_independent_solvers_proofs(reference, data):
    result = go(data / "go" / "roots.jsonl", "--model", "exact:go", "--json")
    assert result.exit_code == 0
    assert [(row["value"], row["tried"], row["checked"]) for row in rows(result)] == [
        (record["value"], record["tried"], True) for _, record in reference
    ]


def test_raw_and_checked_runs_list_the_same_tries(roots):
    raw, checked = (
        rows(go("-", "--model", "exact:go", "--json", *flag, stdin=as_records(roots)))
        for flag in (["--raw"], [])
    )
    assert [row["tried"] for row in raw] == [row["tried"] for row in checked]
    assert not any(row["checked"] for row in raw)
    assert (
        sum(row["stats"]["memo_hits"] for row in checked) > 0 == sum(row["stats"]["memo_hits"] for row in raw)
    )


def test_a_position_that_runs_out_is_unknown_and_the_rest_go_on(teacher):
    result = go(
        "..../..../..../....",
        ".XXX/XXXX/XXXX/XXX.",
        "--to-move",
        "White",
        "--model",
        "exact:go",
        "--frames",
        5,
    )
    first, second = result.stdout.splitlines()
    assert "unknown (The budget frames=5" in first
    assert second == ".XXX/XXXX/XXXX/XXX.: lose for White"
    assert result.exit_code == 1


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("XO./.../...", "must be 4x4"),
        ("XO../..Z./..../....", "row 2 has 'Z'"),
        ("XO../O.../..../....", "no liberties"),
        ("missing.sgf", "missing.sgf: cannot be read"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(argument, message):
    result = go(BOARD, argument)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_warning_names_its_file(teacher):
    result = go("-", "--model", "exact:go", "--frames", 1, stdin="(;SZ[4]KM[7])")
    assert "warning: standard input: the game's komi is 7" in result.stderr


@pytest.mark.heavy
def test_an_open_board_soon_ends_the_bundled_models_search_and_names_the_exact_one():
    (row,) = rows(go("..../..../..../....", "--json"))
    assert row["value"] == "unknown"
    assert "--model exact:go" in row["reason"]
    assert row["stats"]["requests"] <= 2_000
    assert row["stats"]["depth"] <= 40


def test_the_deepest_roots_proof_fits_the_bundled_models_limits(teacher):
    search = Search(read_board("X..X/X.OX/O..X/O.XX"), checked=False)
    result = Runtime(teacher, limits=BUNDLED_LIMITS).run_sync(search.scaffold, search.task)
    assert result.stats.depth == 34
