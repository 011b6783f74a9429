import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

from scaffold import InputError, Reply, Runtime, ToolCall, Usage, gen, recursive
from scaffold.bundled import agent
from scaffold.cli import command
from scaffold.evaluation import evaluate
from scaffold.testing import Scripted

SOLVE = """
from pathlib import Path
from scaffold import Reply, Usage, gen, recursive, self_call

class Model:
    name = "adder"

    async def generate(self, request):
        with open(Path(__file__).with_name("asked"), "a") as log:
            log.write(request.prompt + "\\n")
        a, b = map(int, request.prompt.split("+"))
        return Reply("no idea" if a == 7 else str(a + b), usage=Usage(1, 1, 0.25))

@recursive(model=Model())
async def new(question: str, deeper: bool = True):
    return await self_call(question, False) if deeper else int(await gen(question))

@recursive(model=Model())
async def old(question: str, id: int):
    return int(await gen(question)) + (id >= 2)

@recursive(model=Model())
async def judge(value, expected=None):
    return await gen(f"{value}+{-expected}") == "0"

async def everything(**record):
    return sorted(record)

def picky(value, expected):
    return {3: 0.5, 4: float("nan"), 5: "yes"}[value]
"""
RECORDS = [{"id": n, "question": f"{n}+3", "answer": n + 3} for n in range(12)]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "solve.py").write_text(SOLVE)
    (tmp_path / "asked").touch()
    write(RECORDS)


def write(records, name="q.jsonl"):
    with open(name, "w") as file:
        file.writelines((each if isinstance(each, str) else json.dumps(each)) + "\n" for each in records)


def run(name="new", flags="", data="q.jsonl", **options):
    arguments = ["eval", f"solve.py:{name}", data, "--expected", "answer", *flags.split()]
    return CliRunner().invoke(command, arguments, **options)


def result(name="new", flags="", **options):
    done = run(name, f"{flags} --json", **options)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def asked():
    with open("asked") as file:
        return len(file.readlines())


def test_a_failed_record_scores_nothing_and_keeps_its_cost_also_when_replayed(tmp_path):
    first = result(flags="--journal runs.db -o out.json")
    figures = [first[key] for key in ("score", "count", "errors", "cost", "requests", "depth")]
    assert figures == [11 / 12, 12, 1, 3.0, 12, 2]
    assert (first["rows"][7]["cost"], first["rows"][7]["line"], first["rows"][7]["score"]) == (0.25, 8, 0)
    assert first == json.loads((tmp_path / "out.json").read_text()) == result(flags="--journal runs.db")
    assert asked() == 12
    table = run(flags="--journal runs.db").stdout
    assert "0.917 (exact)" in table and table.splitlines()[-1].split()[:3] == [
        "8",
        "0.000",
        first["rows"][7]["run_id"],
    ]


def test_each_sample_is_a_run_of_its_own_and_more_can_be_added():
    result(flags="--journal runs.db --limit 2")
    three = result(flags="--journal runs.db --limit 2 --samples 3")
    assert (three["count"], len({row["run_id"] for row in three["rows"]}), asked()) == (2, 6, 6)
    assert [(row["index"], row["sample"]) for row in three["rows"]] == [divmod(n, 3) for n in range(6)]


def test_records_are_paired_by_content_whatever_their_order():
    before = result("old", "-o before.json")
    write(RECORDS[::-1])
    after = result(flags="--against before.json")
    assert after["difference"] == pytest.approx(after["score"] - before["score"])
    assert 0 < after["difference_interval"][0] < after["difference"]
    assert [row["before"] for row in after["rows"]] == [0] * 10 + [1] * 2
    assert "Better, by more" in run(flags="--against before.json").stdout
    assert "could be chance" in run(flags="--against before.json --limit 3").stdout


def test_the_scaffold_never_gets_the_answer_and_a_table_may_list_several():
    assert result("everything")["rows"][0]["value"] == ["id", "question"]
    table = 'Question;answer\n1+1;2\n2+2;"[5, 4]"\n'
    assert result(data="-", input=table)["score"] == 1


def test_a_judge_is_paid_and_recorded_apart():
    flags = "--score solve.py:judge --journal runs.db --requests 1 --limit 4"
    judged = result(flags=flags)
    assert [judged[key] for key in ("score", "cost", "requests", "scorer_cost", "scorer_requests")] == [
        1,
        1,
        4,
        1,
        4,
    ]
    assert len({row[key] for row in judged["rows"] for key in ("run_id", "scorer_run_id")}) == 8
    assert (result(flags=flags), asked()) == (judged, 8)


def test_a_scorer_that_fails_costs_only_its_row():
    rows = result(flags="--score solve.py:picky --limit 4")["rows"]
    assert [(row["score"], (row["error"] or "")[:18]) for row in rows] == [
        (0.5, ""),
        (0, "The scorer must gi"),
        (0, "The scorer must gi"),
        (0, "The scorer failed:"),
    ]


def test_a_spent_budget_gives_no_score_and_a_larger_one_goes_on():
    flags = "--journal runs.db --samples 2 --limit 3 --job-requests"
    for _ in range(2):
        stopped = run(flags=f"{flags} 5")
        assert (stopped.exit_code, stopped.stdout, asked()) == (1, "", 5)
    assert (result(flags=f"{flags} 6")["score"], asked()) == (1, 6)


@pytest.mark.parametrize(
    ("last", "flags", "message"),
    [
        ({"question": "1+1"}, "", "q.jsonl, line 13: there is no 'answer'"),
        ("{broken", "", "line 13"),
        ([1], "", "line 13: a record must be an object"),
        ({"question": 5, "answer": 1}, "", "line 13: The argument question cannot be 5"),
        ({"question": "1+1", "answer": "two"}, "--score number", "line 13: 'two' is not a number"),
        (
            {"question": "1+1", "answer": 2},
            "--against before.json",
            "line 13: before.json is from other data",
        ),
        ("", "--against before.json --score f1", "was scored with exact"),
        ("", "--against q.jsonl", "is not a result"),
        ("", "--score F2", "There is no scorer"),
        ("", "--score solve.py:everything", "of (value, expected)"),
        ("", "-o q.jsonl", "in use"),
        ("", "-o nowhere/out.json", "not a folder"),
        ("", "--split test", "is for `scaffold eval RECIPE`"),
    ],
)
def test_bad_input_is_refused_before_any_request(last, flags, message):
    result("everything", "-o before.json")
    write([*RECORDS, last])
    refused = run(flags=flags)
    assert (refused.exit_code, asked()) == (2, 0) and message in refused.stderr


def test_a_result_with_more_records_is_from_other_data_and_total_failure_is_an_error():
    result("everything", "-o before.json")
    write(RECORDS[7:8])
    assert "from line 1, that this data lacks" in run(flags="--against before.json").stderr
    assert (run().exit_code, "Every run failed" in run().stderr) == (1, True)


def test_python_takes_dicts():
    async def double(n):
        return 2 * n

    report = evaluate(Runtime(), double, [{"n": 1, "is": 2, "id": 0}, {"n": 2, "is": 5}], expected="is")
    assert (report.score, report.difference) == (0.5, None)
    with pytest.raises(InputError, match="record 2: there is no 'is'"):
        evaluate(Runtime(), double, [{"n": 1, "is": 2}, {"n": 2}], expected="is")


@pytest.mark.heavy
def test_workers_give_the_same_rows_without_torch():
    code = "import sys; sys.modules['torch'] = None; from scaffold.cli import main; main()"
    flags = "eval solve.py:new q.jsonl --expected answer --json --samples 2 --journal runs.db --workers 1"
    done = subprocess.run([sys.executable, "-c", code, *flags.split()], capture_output=True, check=True)
    assert json.loads(done.stdout) == result(flags="--samples 2 --journal runs.db")


def test_a_replay_reports_the_requests_inside_its_tools_too():
    @recursive
    async def deeper(text: str) -> str:
        """Asks."""
        return await gen(text)

    paid = Usage(1, 1, 0.25)
    call = Reply("", "tool_calls", None, paid, (ToolCall("1", "deeper", '{"text": "a"}'),))
    reports = []

    async def solve(q):
        return await agent(tools=[deeper])(q)

    for model in (Scripted(call, Reply("b", usage=paid), Reply("c", usage=paid)), Scripted()):
        reports.append(
            evaluate(Runtime(model, journal="runs.db"), solve, [{"q": "?", "is": "c"}], expected="is")
        )
    assert [(each.score, each.cost, each.requests) for each in reports] == [(1, 0.75, 3)] * 2
    assert reports[0].depth == reports[1].depth > 1
