import os
import signal
import socket
import sys
import time

import anyio
import pytest

from scaffold import InputError, Runtime, ScaffoldError

pytest.importorskip("distributed")
pytestmark = [
    pytest.mark.heavy,
    pytest.mark.skipif(sys.platform == "win32", reason="kills processes by signal"),
]

SCRIPT = """
import json, sys, threading
import jobs
from scaffold import Runtime, recursive, self_call
from scaffold.bundled import recursive_model

@recursive(memo=True)
async def fibonacci(n: int, one: int = 1):
    return one if n < 2 else await self_call(n - 1) + await self_call(n - 2)

def show(fn, inputs, model=None):
    rows = Runtime(model).map(fn, inputs, cluster=sys.argv[1])
    print(json.dumps([str(row.error or row.value) for row in rows]))

show(fibonacci, [5, 30])
show(recursive_model(), ["a", "b"], lambda prompt: f"<return>{prompt * 2}</return>")
show(jobs.odd, ["picky", "lock", threading.Lock(), "plain"])
abandoned = iter(Runtime().map(fibonacci, range(100), cluster=sys.argv[1]))
next(abandoned)
"""


def test_a_worker_killed_in_the_middle_costs_no_result_and_no_finished_request(folder, cluster):
    folder.inputs(range(40))
    command = folder.start("gated", "--cluster", cluster, "--journal", "runs.db")
    victim = folder.held()
    os.kill(victim, signal.SIGKILL)
    (folder.path / "open").touch()

    status, rows, errors = folder.finish(command)
    assert (status, [row["value"] for row in rows]) == (0, list(range(40)))
    assert errors in ("", "Replaying answers from runs.db. --fresh starts anew\n")
    assert int(dict(folder.asked())["second8"]) != victim
    prompts = [prompt for prompt, _ in folder.asked()]
    assert len(set(prompts)) == 80
    assert len(prompts) <= 81  # one answer may have been on its way to the journal


def test_a_lasting_cluster_runs_each_version_of_a_file_and_scaffolds_from_scripts(folder, cluster):
    folder.inputs([1, 13])
    status, rows, _ = folder.run("shout", "--cluster", cluster)
    assert (status, rows[0]["value"]) == (1, "ROW1")
    assert rows[1]["error"].startswith("ValueError: unlucky (jobs.py, line ")
    jobs = folder.path / "jobs.py"
    jobs.write_text(jobs.read_text().replace("prompt.upper()", "prompt.title()"))
    assert folder.run("shout", "--cluster", cluster)[1][0]["value"] == "Row1"

    (folder.path / "script.py").write_text(SCRIPT)
    status, (numbers, words, odd), errors = folder.finish(folder.python("script.py", cluster))
    assert (status, numbers, words, errors) == (0, ["8", "1346269"], ["aa", "bb"], "")
    starts = ["Picky: 7 no", "The value cannot be sent back", "The input cannot be pickled", "Answer(n=1"]
    assert [text[: len(start)] for text, start in zip(odd, starts, strict=True)] == starts


def test_an_input_that_kills_its_worker_fails_alone(folder):
    folder.inputs(["plain", "plain", "crash", "lock", "plain"])
    status, rows, _ = folder.run("odd", "--workers", 1)
    assert (status, ["error" in row for row in rows]) == (1, [False, False, True, False, False])
    assert "died" in rows[2]["error"]
    assert (rows[0]["value"]["n"], "_thread.lock" in rows[3]["value"]) == (1, True)


def test_batches_that_turn_slow_are_split_and_workers_deliver_their_spans(folder, cluster, receiver):
    folder.inputs(range(300))
    status, rows, errors = folder.run("slows_down", "--cluster", cluster, "--otlp", receiver.url)
    assert (status, [row["value"] for row in rows], errors) == (0, list(range(300)), "")
    assert len(receiver.spans) == 300


def test_a_scheduler_that_goes_away_ends_the_job_with_one_line(folder, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "3s")
    scheduler = folder.cluster(workers=1)
    folder.inputs([8])
    command = folder.start("gated", "--cluster", scheduler.stdout.readline().strip())
    folder.held()
    os.killpg(scheduler.pid, signal.SIGKILL)
    status, rows, errors = folder.finish(command)
    assert (status, rows, errors.count("\n")) == (1, [], 1), errors
    assert errors.startswith("error: The cluster cannot go on")


def test_a_cluster_that_is_not_there_is_one_line(folder, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "0.2s")
    folder.inputs([1])
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        status, rows, errors = folder.run("shout", "--cluster", f"127.0.0.1:{unused.getsockname()[1]}")
    assert (status, rows, len(errors.splitlines())) == (1, [], 1)
    assert "No Dask scheduler answers" in errors


def test_settings_that_cannot_be_pickled_are_refused_before_a_worker_starts():
    async def holds_a_socket(_):
        return unused.fileno()

    with socket.socket() as unused, pytest.raises(ScaffoldError, match="cannot be sent to workers"):
        list(Runtime().map(holds_a_socket, [1], workers=2))


def test_on_workers_each_root_sets_its_limit_aside(folder, cluster):
    folder.inputs(range(12))
    status, rows, errors = folder.run("shout", "--cluster", cluster, "--job-requests", 7, "--requests", 2)
    assert (status, [row["value"] for row in rows]) == (1, [f"ROW{n}" for n in range(6)])
    assert "job's budget requests=7" in errors and len(folder.asked()) == 6
    with pytest.raises(InputError, match="needs a limit of cost for each root"):
        list(Runtime().map(anyio.sleep, [1], cluster=cluster, budget={"cost": 1}))


def test_a_scaffold_on_a_worker_may_start_processes_and_the_callers_environment_stays(folder):
    (folder.path / "script.py").write_text("""
import os
from concurrent.futures import ProcessPoolExecutor
from scaffold import Runtime

async def root(n):
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(abs, n).result()

if __name__ == "__main__":
    before = dict(os.environ)
    for row in Runtime().map(root, [-1], workers=1):
        print(row.error or row.value)
    print(len(os.environ.items() ^ before.items()))
""")
    assert folder.finish(folder.python("script.py")) == (0, [1, 0], "")


def test_on_workers_a_resumed_job_does_not_get_its_budget_anew(folder, cluster):
    folder.inputs(range(12))
    flags = "--cluster", cluster, "--journal", "runs.db", "--requests", 2, "--job-requests"
    for most, count in (4, 3), (4, 3), (6, 5):
        status, rows, _ = folder.run("shout", *flags, most)
        assert (status, [row["value"] for row in rows]) == (1, [f"ROW{n}" for n in range(count)])
        assert len(folder.asked()) == count


def test_on_postgresql_a_killed_worker_s_roots_resume_and_the_job_s_budget_holds(folder, postgres):
    folder.inputs(range(20))
    flags = "--workers", 2, "--journal", postgres.url, "--requests", 3
    command = folder.start("gated", *flags, "--job-requests", 30)
    victim = folder.held()
    while not postgres.execute("SELECT 1 FROM scaffold.steps WHERE outcome LIKE '%FIRST8%'"):
        time.sleep(0.05)
    os.kill(victim, signal.SIGKILL)
    (folder.path / "open").touch()
    status, _, errors = folder.finish(command)
    assert (status, "The job's budget" in errors, 24 <= len(folder.asked()) <= 30) == (1, True, True)

    status, rows, _ = folder.run("gated", *flags)
    assert (status, [row["value"] for row in rows]) == (0, list(range(20)))
    prompts = [prompt for prompt, _ in folder.asked()]
    assert (len(set(prompts)), prompts.count("first8")) == (40, 1)
