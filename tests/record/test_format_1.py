import json
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from click.testing import CliRunner
from record import old_hosted, old_runs

from scaffold import BudgetExceeded, Limits, Runtime
from scaffold.bundled import agent, recursive_model
from scaffold.cli import command
from scaffold.record.journal import JournalReader, call_id, retire
from scaffold.testing import Scripted

PROGRAMS = old_runs.programs()


@pytest.fixture
def journal(tmp_path):
    old_runs.EFFECTS.clear()
    return shutil.copy(Path(__file__).with_name("old-runs.db"), tmp_path / "runs.db")


def run(journal, run_id, call, *replies, **limits):
    model = Scripted(*replies)
    model.name = "script"
    limits = Limits(frame_tokens=8000, **limits)
    return Runtime(model, journal=journal, run_id=run_id, limits=limits).run_sync(*call)


def output(*words):
    result = CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def contents(journal):
    with JournalReader(journal) as reader:
        return [
            (run, reader.spent(run), [*reader.frames(run)], [*reader.requests(run)]) for run in reader.runs()
        ]


def format_of(journal):
    with closing(sqlite3.connect(journal)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_finished_run_replays_and_a_killed_one_resumes(journal, name):
    call, replies, value = PROGRAMS[name]
    results = [run(journal, name, call), run(journal, name, call)]
    results += [run(journal, f"{name}-killed", call, replies[-1]), run(journal, f"{name}-killed", call)]
    assert [result.stats.requests for result in results] == [0, 0, 1, 0]
    assert all(result.value == value if value else result.value for result in results)
    assert old_runs.EFFECTS == []


@pytest.mark.parametrize("name", ["shop", "instructed", "letters"])
def test_a_killed_run_resumes_without_its_id(journal, name):
    call, replies, _ = PROGRAMS[name]
    assert run(journal, None, call, replies[-1]).run_id == f"{name}-killed"


def test_a_hosted_model_s_runs_replay_and_resume(provider, tmp_path):
    journal = shutil.copy(Path(__file__).with_name("old-hosted.db"), tmp_path / "runs.db")
    runtime = Runtime(provider.model(**old_hosted.OPTIONS), journal=journal)
    provider.script("later")
    values = [runtime.options(run_id=name).run_sync(old_hosted.errand).value for name in ("done", "failed")]
    assert values == [["hello", [1, 2], "sent", last] for last in ("bye", "later")]
    assert (len(provider.requests), old_hosted.EFFECTS) == (1, [])


def test_a_run_whose_tools_may_be_another_user_s_resumes_only_by_its_id(journal, caplog):
    assert run(journal, None, PROGRAMS["bound"][0], "anew").stats.replayed == 0
    assert "bound-killed" in caplog.text


@pytest.mark.parametrize("name", ["instructed", "reading"])
def test_a_command_or_a_job_finds_its_old_run_unless_it_starts_afresh(journal, name):
    call, replies, value = PROGRAMS[name]
    run_id = f"{call_id(*call)}-0"
    assert run(journal, run_id, call).value == value
    retire(journal, run_id)
    assert run(journal, run_id, call, *replies).stats.replayed == 0


def test_old_replies_are_not_given_to_another_task_or_other_instructions(journal):
    other_task = recursive_model(instructions=True, memo=True), "another question"
    assert run(journal, "instructed", other_task, "<return>new</return>").value == "new"
    other_instructions = agent(tools=[old_runs.send], instructions="Never write."), "Write"
    assert run(journal, "letters", other_instructions, "No.").value == "No."


def test_what_an_old_run_spent_still_counts(journal):
    call, replies, _ = PROGRAMS["paper"]
    with pytest.raises(BudgetExceeded):
        run(journal, "paper-killed", call, replies[-1], requests=len(replies) - 1)


def test_the_file_lists_shows_and_exports_the_same_before_and_after_its_migration(journal):
    def read():
        return contents(journal), output("runs", journal, "--json"), output("export", journal, "-o", "-")

    untouched, before = journal.read_bytes(), read()
    assert "all sent" in before[2]
    assert output("view", journal, "-o", "-").startswith("<!")
    assert journal.read_bytes() == untouched
    listed = {row["id"]: (row["status"], row["requests"]) for row in map(json.loads, before[1].splitlines())}
    assert (listed["paper"], listed["paper-killed"]) == (("done", 4), ("interrupted", 3))
    retire(journal, "no such run")
    assert (format_of(journal), read()) == (3, before)


KILLED = """
import os, signal, sqlite3, sys
from scaffold.record.journal import retire

def connect(*args, connect=sqlite3.connect, **kwargs):
    db = connect(*args, **kwargs)
    db.set_trace_callback(lambda text: text.startswith(sys.argv[2]) and os.kill(os.getpid(), signal.SIGKILL))
    return db

sqlite3.connect = connect
retire(sys.argv[1], "no such run")
"""


@pytest.mark.parametrize("statement", ["INSERT INTO spent", "COMMIT"])
def test_a_kill_in_the_middle_of_the_migration_loses_nothing(journal, statement):
    before = contents(journal)
    assert subprocess.run([sys.executable, "-c", KILLED, journal, statement]).returncode == -signal.SIGKILL
    assert (format_of(journal), contents(journal)) == (1, before)
    assert run(journal, "letters", PROGRAMS["letters"][0]).value == "all sent"
