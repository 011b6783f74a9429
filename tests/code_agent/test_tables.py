"""What helps a model with a table, and with Python that it often writes."""

import json

import pytest

from scaffold import Document, Limits, Runtime
from scaffold.bundled import code_agent
from scaffold.bundled.code_agent import prompts
from scaffold.bundled.code_agent.columns import describe_columns
from scaffold.testing import Scripted

ROWS = [
    {"Title": f"Book {n}", "Author": "Twain", "Pages": f"{n},000 pp.", "Price": f"${n}"} for n in range(1, 40)
]
ROWS += [{"Title": "Emma", "Author": "Austen", "Pages": "", "Price": "n/a"}]


def run(*blocks, limits=None, tools=(), **variables):
    model = Scripted(*(f"```python\n{block}\n```" for block in blocks))
    value = (
        Runtime(model, limits=limits or Limits()).run_sync(code_agent(tools=tools), "Go", **variables).value
    )
    return value, [[message["content"] for message in request.prompt] for request in model.requests]


def test_rare_forms_of_a_cell_are_shown(tmp_path):
    (path := tmp_path / "shelf.csv").write_text("status,kg\n" + "late,5 kg\nok,7 kg\n" * 30 + "ok,?\n")
    _, [[system, task]] = run("done(1)", shelf=Document.open(path), books=ROWS)
    assert "'status' is one of 'late', 'ok'\n" in task and "'kg' is one of '5 kg', '7 kg', '?'\n" in task
    assert "'Pages' is like '1,000 pp.', '', '2,000 pp.'" in task
    assert "row in shelf" in system


def test_a_doubt_about_a_table_is_told_once_in_each_run(tmp_path, caplog):
    (path := tmp_path / "sales.csv").write_text("shop,sold\nA,1\nB,2\nC,4\nTotal 100%,7\n")
    assert [run("done(len(sales))", sales=Document.open(path))[0] for _ in range(2)] == ["3", "3"]
    assert caplog.messages == [f"{path}, line 5: is left out as a total: 'Total 100%, 7'"] * 2


def test_values_are_called_complete_only_if_every_row_was_seen():
    assert list(describe_columns([{"a": "x"}] * 2000)) == ["'a' is one of 'x'"]
    assert list(describe_columns([{"a": "x"}] * 2000 + [{"a": "y"}])) == ["'a' is like 'x'"]
    assert list(describe_columns([1, None, {"a": [1], 2: None}])) == ["2 is one of None"]


def test_the_examples_that_the_model_is_shown_are_right():
    blocks = [code for _, code, _ in prompts._blocks(prompts.TABLES.format("books"))]
    assert [run(block, books=ROWS)[0] for block in blocks] == ["39", "Book 1", "Austen"]


@pytest.mark.parametrize("options", [{"limits": Limits(frame_tokens=2000)}, {"number": 3}])
def test_a_table_gets_no_help_that_would_crowd_the_frame_or_be_untrue(options):
    _, [[system, task]] = run("done(1)", books=ROWS, **options)
    assert "number(" not in system and " is like " not in task


def test_a_frame_without_a_table_does_not_carry_number():
    _, prompts = run("print(number('5'))", "done(1)", text="5")
    assert "NameError" in prompts[1][-1]


def test_number_reads_the_first_number_of_a_cell():
    cells = {
        "$1,200 a year": 1200,
        "n/a": None,
        "-$3.5": -3.5,
        "F-16": 16,
        "2nd of 9": 2,
        ".5": 0.5,
        "−4": -4,
    }
    cells |= {"1,234,567.8": 1234567.8, "1e-7": 1e-7, "": None, 7: 7, None: None}
    value, _ = run("str = int = 0\ndone([number(cell) for cell in cells])", cells=list(cells), books=ROWS)
    assert json.loads(value) == list(cells.values())


def test_a_printed_answer_a_repeat_and_a_placeholder_each_get_advice():
    value, chats = run("print(len(books))", "1 / 0", "1 / 0", "books = [...]", "done(len(books))", books=ROWS)
    printed, failed, repeated, replaced = (chat[-1] for chat in chats[1:])
    assert value == "40" and printed == "Output:\n40" + prompts.FINISH
    assert repeated == failed + prompts.REPEATED and "holds the whole input" in replaced


@pytest.mark.parametrize(
    "expression",
    [
        "next(n for n in [1, 2, 3] if n > 1)",
        "next((n for n in []), 'none')",
        "['é€', next(next(c for c in word) for word in ['äb'])]",
        "next(\n    n * 2\n    for n in [4]\n) + len('next(n for n in x)')",
    ],
)
def test_next_takes_a_generator_expression_as_in_python(expression):
    assert json.loads(run(f"done([{expression}])")[0]) == [eval(expression)]
