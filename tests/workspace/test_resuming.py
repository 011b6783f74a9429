"""Runs that a real `kill -9` ends."""

import json
import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from scaffold import Runtime, recursive
from scaffold.tools import Workspace

pytestmark = pytest.mark.usefixtures("bubblewrap")
BENCHMARKS = Path(__file__).parents[2] / "benchmarks"

PROGRAM = """
import json, os, sys
from scaffold import Reply, Runtime, ToolCall
from scaffold.bundled import agent, code_agent
from scaffold.tools import Workspace

CALLS = [
    ("edit_file", {"path": "log", "old": "start", "new": "start edited"}),
    ("shell", {"command": "echo finished >> log"}),
    ("shell", {"command": "echo begun >> log; mkfifo gate; cat gate"}),
]
CODE = "".join(f"await {name}(**{arguments})\\n" for name, arguments in CALLS)

class Model:
    name = "model"

    async def generate(self, request):
        turn, last = sum(each["role"] == "assistant" for each in request.prompt), request.prompt[-1]["content"]
        if not request.tools:
            return Reply(f"```python\\n{f'done({last!r})' if turn else CODE}\\n```")
        if turn == len(CALLS):
            return Reply(last)
        return Reply("", tool_calls=(ToolCall("", CALLS[turn][0], json.dumps(CALLS[turn][1])),))

worker = globals()[sys.argv[1]](tools=Workspace(".", timeout=float(sys.argv[2])).tools)
print(Runtime(Model(), journal="runs.db").run_sync(worker, "log").value)
"""


@pytest.mark.parametrize("kind", ["agent", "code_agent"])
def test_nothing_happens_twice_and_the_model_is_told_of_the_command_in_flight(folder, kind):
    (folder / "log").write_text("start\n")
    command = [sys.executable, "-c", PROGRAM, kind]
    with subprocess.Popen([*command, "100"], cwd=folder) as process:
        while not (folder / "gate").exists():
            assert process.poll() is None
            time.sleep(0.01)
        with open(folder / "gate", "wb", buffering=0) as gate:
            process.kill()
            with pytest.raises(BrokenPipeError):  # the command dies with the run
                while gate.write(b"x"):
                    time.sleep(0.01)
    with open(folder / "log", "a") as log:  # the task names it, so the journal takes it for an input
        log.write("by hand\n")
    said = subprocess.check_output([*command, "5"], cwd=folder, text=True)
    assert "shell was interrupted, and may have run" in said
    assert (folder / "log").read_text() == "start edited\nfinished\nbegun\nby hand\n"


async def test_an_edit_whose_result_was_lost_is_not_made_again(folder, use, monkeypatch):
    class Killed(BaseException):
        pass

    def rename_and_die(*args, rename=os.rename, **kwargs):
        rename(*args, **kwargs)
        raise Killed

    async def main():
        return await use(Workspace(folder, shell=False), "edit_file", path="a", old="x", new="xy")

    (folder / "a").write_text("x")
    runtime = Runtime(journal=folder / "runs.db", run_id="one")
    with monkeypatch.context() as patched, pytest.raises(Killed):
        patched.setattr(os, "rename", rename_and_die)
        await runtime.run(main)
    assert "may have run" in (await runtime.run(main)).value.content
    assert (folder / "a").read_text() == "xy"


def test_a_run_that_is_killed_at_random_ends_with_the_files_of_an_unbroken_one():
    command = [sys.executable, BENCHMARKS / "workspace.py", "resume", "--steps", "80", "--kills", "2"]
    assert "The same files: True" in subprocess.check_output(command, text=True)


def test_each_task_of_the_benchmark_can_be_done_and_is_done_once(tmp_path):
    command = [sys.executable, BENCHMARKS / "workspace_tasks.py", "--output", tmp_path]
    first = subprocess.check_output(command, text=True)
    results = json.loads((tmp_path / "results.json").read_text())
    del results["tasks"]["new-function"]  # as if it had stopped there
    (tmp_path / "results.json").write_text(json.dumps(results))
    assert subprocess.check_output(command, text=True) == first and first.endswith("10 of 10 finished\n")
    assert (tmp_path / "new-function/powers.py").read_text().count("cube") == 1


async def test_a_fork_works_on_the_folder_as_it_is_and_runs_only_what_it_redoes(folder, use, tmp_path):
    workspace = Workspace(folder)

    @recursive
    async def second():
        await use(workspace, "shell", command="echo second >> log")

    async def main():
        await use(workspace, "shell", command="echo first >> log")
        await second()

    runtime = Runtime(journal=tmp_path / "runs.db")
    await runtime.options(run_id="one").run(main)
    with closing(sqlite3.connect(tmp_path / "runs.db")) as journal:
        (key,) = journal.execute("SELECT key FROM frames WHERE name = 'second'").fetchone()
    await runtime.options(fork="one", redo=[key.hex()]).run(main)
    assert (folder / "log").read_text().split() == ["first", "second", "second"]
