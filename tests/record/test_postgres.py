"""What only a journal across a network meets: leases, outages, passwords, and runs copied into it."""

import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import anyio
import pytest
from databases import PASSWORD, STORES
from record import format_2_runs, old_runs, test_format_1, test_format_2, test_store
from record.test_journal import Sampler, steps, tree
from record.test_runs_by_id import asked, cli, echo, listed

from scaffold import JournalError, Limits, Runtime, gather, gen, recursive
from scaffold.clients import side_effect
from scaffold.record.journal import JournalReader, retire
from scaffold.record.journal.store import connect
from scaffold.record.journal.store.protocol import NoteRow, RunInUse, StepRow

connections = pytest.importorskip("scaffold.record.journal.store.connections")
postgres_store = pytest.importorskip("scaffold.record.journal.store.postgres")
writer = pytest.importorskip("scaffold.record.journal.store.writer")

KEY = "0123456789abcdef0123456789abcdef"


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(postgres_store, "LEASE", 2.0)


@pytest.mark.parametrize("location", STORES[1:], indirect=True)
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_tree_of_races_and_memos_replays_exactly(location, backend):
    first = anyio.run(Runtime(Sampler(), journal=location).run, tree, 2, backend=backend)
    again = anyio.run(
        Runtime(Sampler(99), journal=location, run_id=first.run_id).run, tree, 2, backend=backend
    )
    assert (again.value, again.stats.requests) == (first.value, 0)
    assert listed(location)[first.run_id]["requests"] == first.stats.requests


def test_any_text_survives(postgres):
    @recursive
    async def root(text):
        return await gen(text)

    text = "a\0b \ud800 \ufdd00041 \\u0000 é"
    runtime = Runtime(lambda prompt: prompt * 2, journal=postgres.url, run_id="\0\udfff")
    assert runtime.run_sync(root, text).value == runtime.resume_sync(root, "\0\udfff").value == text * 2
    with JournalReader(postgres.url) as reader:
        (run,) = reader.runs()
        assert [request["prompt"] for _, request in reader.requests(run)] == [text]
        assert [frame.arguments for frame in reader.frames(run)] == [text.replace("\ud800", "?")]


def test_the_event_loop_makes_no_blocking_call_to_the_database(postgres, monkeypatch):
    threads, execute = set(), connections.Connections._retrying

    def noting(*args):
        threads.add(threading.get_ident())
        return execute(*args)

    monkeypatch.setattr(connections.Connections, "_retrying", noting)
    runtime = Runtime(Sampler(), journal=postgres.url)
    question = asked(runtime.options(run_id="one").run_sync, echo, 1)
    runtime.resume_sync(echo, "one", answers={question.id: 1})
    runtime.options(fork="one").run_sync(tree, 1)
    runtime.cancel_sync("one")
    for fresh in True, False:
        assert [row.error for row in runtime.map(steps, [1, 2], fresh=fresh, budget={"requests": 9})] == [
            None
        ] * 2
    assert threads
    assert threading.get_ident() not in threads


@pytest.mark.parametrize("location", STORES[1:], indirect=True)
@pytest.mark.parametrize("then", ["the loop reads", "the loop is blocked", "the connection is lost"])
async def test_a_stalled_commit_leaves_the_loop_free_and_keeps_its_place(postgres, location, then):
    with closing(connect(location)) as store, postgres.psycopg.connect(postgres.url) as blocker:
        run = store.create(test_store.new("one"), list)
        blocker.execute("LOCK scaffold.notes")
        written = [store.append(run, {NoteRow: {None: NoteRow(b"key", value, None)}}) for value in "ab"]
        assert store._writer._attempt is not None
        stalled = "FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
        while not postgres.execute(f"SELECT 1 {stalled}"):
            await anyio.sleep(0.01)
        assert not any(each.done() for each in written)
        if then == "the connection is lost":
            postgres.execute(f"SELECT pg_terminate_backend(pid) {stalled}")
        blocker.commit()
        while then != "the loop is blocked" and not written[-1].done():
            await anyio.sleep(0.01)
        assert [each.result(60) for each in written] == [None, None]
        assert store.note(run, b"key") == "b"
        await anyio.sleep(0)  # the loop gives the connection back


@pytest.mark.parametrize("location", STORES[1:], indirect=True)
def test_a_lone_run_commits_without_the_thread(location, monkeypatch):
    by_thread, commit = [], writer.Writer._commit
    monkeypatch.setattr(writer.Writer, "_commit", lambda *args: (by_thread.append(1), commit(*args)))
    monkeypatch.setattr(postgres_store.PostgresStore, "_look", lambda _: None)  # it borrows a connection
    Runtime(Sampler(), journal=location).run_sync(steps, 20)
    assert not by_thread


def test_a_sync_effect_on_the_loop_is_still_committed(postgres):
    done = []
    send = side_effect(lambda: done.append(1))

    async def root():
        send()

    for _ in range(2):
        Runtime(journal=postgres.url, run_id="one").run_sync(root)
    assert done == [1]


def test_a_lease_is_kept_while_its_run_is_watched_and_lost_after(postgres, short_lease):
    with closing(connect(postgres.url)) as first, closing(connect(postgres.url)) as second:
        kept, lost = (first.create(test_store.new(id), list) for id in "ab")
        first.watch(kept, lambda _: None)
        while second.run("b").alive:
            time.sleep(0.1)
        assert (second.run("a").alive, test_store.claim(second, kept)) == (True, None)
        assert test_store.claim(second, second.run("b"))
        with pytest.raises(RunInUse, match="taken over"):
            test_store.append(first, lost, test_store.step(1))
        assert list(second.rows(StepRow, lost)) == []


WORKER = """
import sys, anyio
from scaffold import *
from scaffold.record.journal.store import postgres
from scaffold.tools import call_tool

postgres.LEASE = 2.0

async def model(prompt):
    print(prompt, flush=True)
    return prompt

def act():
    print("tool", flush=True)

async def work():
    await gen("first")
    await gen("second")
    print("waiting", flush=True)
    sys.stdin.readline()  # holds up the loop, so that no notice of the takeover reaches the run
    await (gen("third") if sys.argv[2] == "request" else call_tool(ToolCall("1", "act", "{}"), [act]))

try:
    Runtime(model, journal=sys.argv[1], run_id="one").run_sync(work)
except JournalError as error:
    print(error.message)
"""


@pytest.mark.parametrize("next_step", ["request", "tool"])
def test_a_frozen_process_loses_its_run_and_starts_nothing_more(postgres, short_lease, next_step):
    command = [sys.executable, "-c", WORKER, postgres.url, next_step]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as frozen:
        assert [frozen.stdout.readline().strip() for _ in range(3)] == ["first", "second", "waiting"]
        frozen.send_signal(signal.SIGSTOP)
        try:
            while listed(postgres.url)["one"]["status"] == "running":
                time.sleep(0.1)
            heir = subprocess.run(command, input="\n", capture_output=True, text=True).stdout.split()
            before = test_format_1.contents(postgres.url)
        finally:
            frozen.send_signal(signal.SIGCONT)
        assert frozen.communicate("\n")[0].startswith("Another process has taken over the run one")
    assert heir == ["waiting", "third" if next_step == "request" else "tool"]
    assert test_format_1.contents(postgres.url) == before


async def test_runs_wait_through_a_crash_of_the_database_and_lose_nothing(postgres):
    model, runtime = Sampler(), Runtime(journal=postgres.url, limits=Limits(requests=20))

    async def crash():
        while len(model.prompts) < 20:
            await anyio.sleep(0.001)
        postgres.crash()
        try:
            await anyio.sleep(0.5)
            assert len(model.prompts) < 80
        finally:
            await anyio.to_thread.run_sync(postgres.start)

    runs = [runtime.options(model=model, run_id=str(n)) for n in range(4)]
    *results, _ = await gather(*(each.run(steps, 20) for each in runs), crash())
    assert [(await each.run(steps, 20)).value for each in runs] == [result.value for result in results]
    assert len(model.prompts) == sum(row["requests"] for row in listed(postgres.url).values()) == 80


def test_a_commit_whose_answer_was_lost_counts_once(postgres, monkeypatch):
    retrying = connections.Connections._retrying
    monkeypatch.setattr(
        connections.Connections, "_retrying", lambda *args: (retrying(*args), retrying(*args))[1]
    )
    runtime = Runtime(Sampler(), journal=postgres.url)
    first = runtime.run_sync(steps, 2)
    assert runtime.resume_sync(steps, first.run_id).value == first.value
    assert [row["requests"] for row in listed(postgres.url).values()] == [2]


def test_ten_that_start_together_on_an_empty_database_all_come_up(postgres):
    together, results = threading.Barrier(10), []

    def start(number):
        with closing(connect(postgres.url)) as store:
            together.wait()
            results.append(store.create(test_store.new(str(number)), list))

    threads = [threading.Thread(target=start, args=[number]) for number in range(10)]
    for step in threading.Thread.start, threading.Thread.join:
        [*map(step, threads)]
    assert len({run.number for run in results}) == 10


def test_the_password_appears_nowhere(postgres, tmp_path):
    (tmp_path / "pg_desk.py").write_text("async def desk():\n    return 1\n")
    run = "run", f"{tmp_path}/pg_desk.py:desk", "--html", tmp_path / "page.html", "--journal"
    in_query = postgres.url.replace(f":{PASSWORD}", "") + f"?password={PASSWORD}"
    bad = [postgres.url.replace(PASSWORD, PASSWORD + tail) for tail in ("x", "@x", "/x", "%zz")]
    bad += [
        postgres.url + "-missing",
        postgres.url + "?nonsense=1",
        postgres.url.replace("postgresql", "mysql"),
    ]
    results = [cli(*run, url) for url in (postgres.url, in_query, *bad)]
    results += [cli("runs", postgres.url, flag, "x") for flag in ("--delete", "--cancel")]
    results += [cli("view", in_query, "--run", "x", "-o", "-")]
    assert [result.exit_code for result in results] == [0, 0, *[2] * 10]
    assert "Replaying the run" in results[1].stderr
    stored = postgres.execute("SELECT * FROM scaffold.runs, scaffold.notes")
    assert (
        "sesame"
        not in f"{[result.output for result in results]}{stored}{(tmp_path / 'page.html').read_text()}"
    )


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        ("UPDATE scaffold.format SET version = 99", "format 99"),
        ("DROP SCHEMA scaffold CASCADE", "holds no journal"),
    ],
)
def test_a_database_that_cannot_be_read_says_why(postgres, spoil, problem):
    retire(postgres.url, "none")
    postgres.execute(spoil)
    with pytest.raises(JournalError, match=problem):
        JournalReader(postgres.url)


def test_secrets_are_encrypted_under_the_shared_key(postgres, monkeypatch):
    monkeypatch.setenv("SCAFFOLD_JOURNAL_KEY", KEY)
    monkeypatch.setenv("SOME_API_KEY", "hunter2hunter2")
    runtime = Runtime(lambda _: "it is hunter2hunter2", journal=postgres.url, run_id="one")
    value = runtime.run_sync(steps, 1).value
    assert "hunter2" not in str(postgres.execute("SELECT * FROM scaffold.steps, scaffold.frames"))
    monkeypatch.delenv("SOME_API_KEY")
    assert runtime.run_sync(steps, 1).value == value
    monkeypatch.setenv("SCAFFOLD_JOURNAL_KEY", KEY[::-1])
    with pytest.raises(JournalError, match="SCAFFOLD_JOURNAL_KEY"):
        runtime.run_sync(steps, 1)


def as_read(journal):
    export = cli("export", journal, "-o", "-").stdout
    return [rest for _, *rest in test_format_1.contents(journal)], listed(journal), export


def test_a_file_is_copied_whole_and_its_runs_go_on(postgres, tmp_path, monkeypatch):
    for suffix in "", "-key":
        shutil.copy(Path(__file__).with_name(f"format-2.db{suffix}"), tmp_path / f"runs.db{suffix}")
    file, url = tmp_path / "runs.db", postgres.url
    Runtime(journal=url, run_id="moves the numbers").run_sync(steps, 0)
    cli("runs", url, "--delete", "moves the numbers")
    untouched = file.read_bytes()
    assert "set the variable SCAFFOLD_JOURNAL_KEY" in cli("copy", file, url).stderr
    monkeypatch.setenv("SCAFFOLD_JOURNAL_KEY", KEY)
    assert cli("copy", file, url).stderr == "Copied 1 run; the target had 20 already\n"
    assert (as_read(url), file.read_bytes()) == (as_read(file), untouched)

    old_runs.EFFECTS.clear()
    test_format_2.test_a_killed_run_resumes_without_its_id(url, "letters")
    test_format_2.test_a_paused_run_takes_the_answer_that_it_lacks(url)
    assert test_format_2.run(url, "secret", (format_2_runs.leak,)).value[1] == format_2_runs.SECRET

    other = shutil.copy(Path(__file__).with_name("old-runs.db"), tmp_path / "other.db")
    refused = cli("copy", other, url)
    assert (refused.exit_code, "another run shop" in refused.stderr) == (2, True)


def test_runs_of_format_1_are_copied_and_resume(postgres, tmp_path):
    file = shutil.copy(Path(__file__).with_name("old-runs.db"), tmp_path / "runs.db")
    assert cli("copy", file, postgres.url).exit_code == 0
    assert as_read(postgres.url) == as_read(file)
    old_runs.EFFECTS.clear()
    for name in "instructed", "letters":
        test_format_1.test_a_finished_run_replays_and_a_killed_one_resumes(postgres.url, name)


def test_prune_deletes_old_runs_but_not_those_at_work_or_waiting(location):
    with closing(connect(location)) as store:
        for status in "done", "failed", "paused", "running":
            store.create(test_store.new(status, status=status, started=time.time() - 7200), list, own=False)
        store.create(test_store.new("going", started=0), list)
        store.create(
            test_store.new("handed over", status="interrupted", started=0, client=""), list, own=False
        )
        store.create(test_store.new("young", status="done", started=time.time()), list, own=False)
        assert cli("prune", location, "--older-than", "1").exit_code == 2
        assert (
            cli("prune", location, "--older-than", "1h").stderr
            == "Deleted 3 runs; kept 3 going on or paused\n"
        )
        cli("prune", location, "--older-than", "1h", "--paused")
        assert list(listed(location)) == ["going", "handed over", "young"]
