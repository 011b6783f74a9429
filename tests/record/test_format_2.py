"""What the last release wrote must open whole, and go on."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from record import format_2_runs, old_runs
from record.format_2_runs import PROGRAMS, SECRET
from record.test_format_1 import contents, output

from scaffold import BudgetExceeded, JournalError, Limits, Runtime, approval, pause
from scaffold.record.journal import retire


@pytest.fixture
def journal(tmp_path):
    old_runs.EFFECTS.clear()
    shutil.copy(Path(__file__).with_name("format-2.db-key"), tmp_path / "runs.db-key")
    return shutil.copy(Path(__file__).with_name("format-2.db"), tmp_path / "runs.db")


def run(journal, run_id, call, *replies, limits=format_2_runs.LIMITS, **options):
    model = old_runs.Script([*replies, AssertionError("one request too many")])
    return Runtime(model, journal=journal, run_id=run_id, limits=limits, **options).run_sync(*call)


def open_questions(journal, run_id):
    rows = map(json.loads, output("runs", journal, "--json").splitlines())
    return [question["id"] for row in rows if row["id"] == run_id for question in row["questions"]]


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_finished_run_replays_and_a_killed_one_resumes(journal, name):
    call, replies, value = PROGRAMS[name]
    results = [run(journal, name, call), run(journal, f"{name}-killed", call, replies[-1])]
    results.append(run(journal, f"{name}-killed", call))
    assert [result.stats.requests for result in results] == [0, 1, 0]
    assert all(result.value == value if value else result.value for result in results)
    if sys.version_info[:2] == (3, 11):  # a tool is known by its bytecode
        assert old_runs.EFFECTS == []


@pytest.mark.parametrize("name", ["shop", "instructed", "letters", "bound"])
def test_a_killed_run_resumes_without_its_id(journal, name):
    call, replies, _ = PROGRAMS[name]
    assert run(journal, None, call, replies[-1]).run_id == f"{name}-killed"


def test_what_a_killed_run_spent_still_counts(journal):
    call, replies, _ = PROGRAMS["paper"]
    limits = Limits(frame_tokens=8000, requests=len(replies) - 1)
    with pytest.raises(BudgetExceeded):
        run(journal, "paper-killed", call, replies[-1], limits=limits)


def test_a_paused_run_takes_the_answer_that_it_lacks(journal):
    (question,) = open_questions(journal, "paused")
    result = run(journal, "paused", (format_2_runs.refund, "kettle"), "done", answers={question: 40})
    assert (result.value, result.stats.requests) == ((40, "broken", "done"), 1)


def test_a_tool_call_that_waits_is_approved(journal):
    answers = dict.fromkeys(open_questions(journal, "approval"), True)
    call = format_2_runs.letters()
    assert run(journal, "approval", call, "sent", answers=answers, hooks=[approval(pause)]).value == "sent"
    assert old_runs.EFFECTS == ["ann"]


def test_a_secret_comes_back_with_the_key_file_or_the_variable(journal, monkeypatch):
    value, call = (f"it is {SECRET}", SECRET), (format_2_runs.leak,)
    assert SECRET.encode() not in journal.read_bytes()
    assert run(journal, "secret", call).value == value
    journal.with_name("runs.db-key").unlink()
    with pytest.raises(JournalError, match="SHOP_API_KEY"):
        run(journal, "secret", call)
    monkeypatch.setenv("SHOP_API_KEY", SECRET)
    assert run(journal, "secret", call).value == value


def test_reading_changes_nothing_and_a_first_write_loses_nothing(journal):
    def read():
        return contents(journal), output("runs", journal, "--json"), output("export", journal, "-o", "-")

    untouched, before = journal.read_bytes(), read()
    assert output("view", journal, "-o", "-").startswith("<!")
    assert journal.read_bytes() == untouched
    status = {row["id"]: row["status"] for row in map(json.loads, before[1].splitlines())}
    assert [status[id] for id in ("paper", "paper-killed", "paused")] == ["done", "interrupted", "paused"]
    assert "it is ***" in before[2]
    retire(journal, "no such run")
    assert read() == before
