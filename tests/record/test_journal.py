import asyncio
import itertools
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import anyio
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scaffold import (
    BudgetExceeded,
    FrameOverflow,
    GeneratorError,
    JournalError,
    Limits,
    ProtocolError,
    Runtime,
    all_of,
    any_of,
    fallback,
    gather,
    gen,
    recursive,
    self_call,
    vote,
)
from scaffold.record.journal import JournalReader, delta, keys
from scaffold.testing import Scripted


class Sampler:
    """Never gives the same reply twice, and takes a random time."""

    name = "sampler"

    def __init__(self, seed=0, slowest=0.004):
        self.rng, self.slowest, self.prompts = random.Random(seed), slowest, []

    async def generate(self, request):
        self.prompts.append(request.text)
        await anyio.sleep(self.rng.random() * self.slowest)
        return str(self.rng.randrange(10**9))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.db"


@recursive(memo=True)
async def shared(n):
    return await gen(f"shared {n}")


@recursive
async def tree(n):
    samples = await gather(*(gen("same") for _ in range(3)))
    if not n:
        return [*samples, await shared(int(samples[0]) % 3)]
    finished = []

    async def racer(index):
        finished.append(text := await gen(f"racer {index}"))
        return int(text) % 3 == 0

    won = await any_of(map(racer, range(4)))
    return [*samples, won, sorted(finished), await gather(self_call(n - 1), self_call(n - 1))]


@recursive
async def steps(count):
    return [await gen(f"step {n}") for n in range(count)]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
@pytest.mark.parametrize("seed", range(4))
def test_a_finished_run_replays_exactly_and_without_a_request(path, seed, backend):
    first = anyio.run(Runtime(Sampler(seed), journal=path).run, tree, 2, backend=backend)
    assert len(set(first.value[:3])) == 3
    again = anyio.run(Runtime(Sampler(99), journal=path, run_id=first.run_id).run, tree, 2, backend=backend)
    assert (again.value, again.stats.requests) == (first.value, 0)
    assert again.stats.replayed == first.stats.requests - first.stats.estimated


def test_a_finished_run_is_not_replayed_unasked(path):
    runtime = Runtime(Sampler(), journal=path)
    first, second = runtime.run_sync(steps, 2), runtime.run_sync(steps, 2)
    assert (first.run_id != second.run_id, first.value != second.value) == (True, True)


def test_raising_a_limit_resumes_and_keeping_it_spends_no_more(path):
    model = Sampler()
    runtime = Runtime(model, journal=path, limits=Limits(requests=3))
    for _ in range(2):
        with pytest.raises(BudgetExceeded):
            runtime.run_sync(steps, 5)
    stats = runtime.options(limits=Limits(requests=5)).run_sync(steps, 5).stats
    assert (stats.replayed, stats.requests, len(model.prompts)) == (3, 2, 5)


def test_a_cut_reply_is_not_kept(path):
    runtime = Runtime(lambda _: "a long reply", journal=path)
    with pytest.raises(FrameOverflow):
        runtime.options(limits=Limits(frame_tokens=10)).run_sync(steps, 1)
    assert runtime.run_sync(steps, 1).value == ["a long reply"]


def test_only_what_an_edit_changed_is_asked_again(path):
    def asks(prompts, model):
        @recursive
        async def root():
            return [await gen(prompt) for prompt in prompts]

        Runtime(model, journal=path, run_id="one").run_sync(root)
        return model.prompts

    other = Sampler()
    other.name = "other"
    assert asks("abc", Sampler()) == list("abc")
    assert asks("xaBc", Sampler()) == list("xB")
    with JournalReader(path) as reader:
        assert sorted(request["prompt"] for _, request in reader.requests(reader.runs()[0])) == sorted("xaBc")
    assert asks("ab", other) == list("ab")


def test_a_race_whose_winner_was_edited_is_run_anew(path):
    def decided(prompts):
        async def model(prompt):
            if prompt == "n":
                await anyio.wait_all_tasks_blocked()
                return ""
            await anyio.sleep(3600 if "n" in prompts else 0)
            return "yes"

        @recursive
        async def root():
            return await all_of(map(gen, prompts))

        result = Runtime(model, journal=path, run_id="one").run_sync(root)
        return result.value, result.stats.requests

    assert decided(["yes", "n"]) == (False, 2)
    assert decided(["yes", "n"]) == (False, 0)
    assert decided(["yes", "y"]) == (True, 2)


def test_a_caught_failure_replays_but_a_fatal_one_is_tried_again(path):
    spare = fallback(Scripted(GeneratorError("down")), Sampler())
    first = Runtime(spare, journal=path).run_sync(steps, 1)
    assert Runtime(spare, journal=path, run_id=first.run_id).run_sync(steps, 1).stats.requests == 0
    with pytest.raises(GeneratorError):
        Runtime(Scripted("a", GeneratorError("down")), journal=path).run_sync(steps, 2)
    assert Runtime(Scripted("b"), journal=path).run_sync(steps, 2).value == ["a", "b"]


def test_what_a_replayed_step_asked_in_its_turn_is_not_given_to_the_next(path):
    async def wrapper(prompt):
        return await gen(prompt, using=inner)

    @recursive
    async def root():
        return [await gen("same"), await gen("same")]

    inner = Scripted("first", KeyError(), "second")
    with pytest.raises(KeyError):
        Runtime(wrapper, journal=path).run_sync(root)
    assert Runtime(wrapper, journal=path).run_sync(root).value == ["first", "second"]


def test_equal_requests_keep_their_order_when_their_counts_move_to_disk(path, monkeypatch):
    monkeypatch.setattr(keys, "_IN_MEMORY", 2)

    @recursive
    async def root():
        return [await gen(prompt) for prompt in "abcde" * 4]

    runtime = Runtime(Sampler(slowest=0), journal=path, run_id="one")
    assert runtime.run_sync(root).value == runtime.run_sync(root).value


async def test_overlapping_runs_of_one_call_stay_apart(path):
    runtime = Runtime(Sampler(), journal=path)
    results = await gather(runtime.run(steps, 3), runtime.run(steps, 3))
    assert [result.stats.replayed for result in results] == [0, 0]
    same = runtime.options(run_id="one")
    with pytest.raises(JournalError, match="going on"):
        await gather(same.run(steps, 3), same.run(steps, 3))


WORKER = """
import os, resource, signal, sys, anyio
from scaffold import *

async def model(prompt):
    os.write(1, f"{prompt}\\n".encode())
    await anyio.sleep(0.01)
    return prompt[::-1] + "." * int(sys.argv[2])

@recursive
async def tree(name):
    text = await gen(name)
    return len(text) + sum(await gather(*(self_call(name + x) for x in "abc" if len(name) < 6)))

if len(sys.argv) > 3:  # a disk that is full at this size
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[3]),) * 2)
print(Runtime(model, journal=sys.argv[1], limits=Limits(concurrency=4)).run_sync(tree, "r").value)
"""
FRAMES, TOTAL = sum(3**n for n in range(6)), sum((n + 1) * 3**n for n in range(6))


def worker(path, padding=0, *more):
    command = [sys.executable, "-c", WORKER, path, str(padding), *more]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_killing_the_process_repeats_only_what_was_in_flight(path):
    rng, asked, kills = random.Random(0), [], 12
    for _ in range(kills):
        with worker(path) as process:
            sent = [line.strip() for line in itertools.islice(process.stdout, rng.randrange(1, 16))]
            time.sleep(rng.random() * 0.01)
            process.kill()
            sent += process.stdout.read().split()
        asked += sent
    *sent, value = worker(path).communicate()[0].split()
    assert (int(value), len(set(asked + sent))) == (TOTAL, FRAMES)
    assert len(asked + sent) <= FRAMES + 4 * kills
    assert [file.name for file in path.parent.iterdir()] == ["runs.db"]


def test_two_processes_write_to_one_journal(path):
    outputs = [process.communicate()[0].split() for process in [worker(path), worker(path)]]
    assert [(len(output), int(output[-1])) for output in outputs] == [(FRAMES + 1, TOTAL)] * 2
    with JournalReader(path) as reader:
        assert [len(list(reader.steps(run))) for run in reader.runs()] == [FRAMES] * 2


def test_a_full_disk_is_a_clear_error_and_the_run_resumes(path):
    sent, error = worker(path, 1000, "400000").communicate()
    assert "Free some space" in error.splitlines()[-1]
    *later, value = worker(path, 1000).communicate()[0].split()
    assert int(value) == TOTAL + 1000 * FRAMES
    assert 10 < len(sent.split()) <= FRAMES + 4 - len(later)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def scribble(path):
    content = bytearray(path.read_bytes())
    content[2048:6000] = b"\xff" * (6000 - 2048)
    path.with_name("copy").write_bytes(content)
    return path.with_name("copy")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("my notes\n" * 99) and None, "not a journal"),
        (lambda path: path.write_text("x") and None, "not a journal"),
        (lambda path: path.unlink() or execute(path, "CREATE TABLE mine (x)"), "not a journal"),
        (lambda path: execute(path, "PRAGMA user_version = 99"), "format 99"),
        (scribble, "damaged"),
    ],
)
def test_a_file_that_cannot_be_used_is_left_as_it_is(path, spoil, message):
    Runtime(Sampler(), journal=path).run_sync(steps, 20)
    path = spoil(path) or path
    before = path.read_bytes()
    with pytest.raises(JournalError, match=message):
        Runtime(Sampler(), journal=path).run_sync(steps, 1)
    assert path.read_bytes() == before


def test_a_changed_reply_is_never_replayed(path):
    runtime = Runtime(lambda _: "yes", journal=path, run_id="one")
    runtime.run_sync(steps, 1)
    execute(path, "UPDATE steps SET outcome = replace(outcome, 'yes', 'no!')")
    with pytest.raises(JournalError, match="checksum"):
        runtime.run_sync(steps, 1)


def test_the_file_is_private_and_holds_no_secret(path, monkeypatch):
    monkeypatch.setenv("SOME_API_KEY", "hunter2hunter2")

    @recursive
    async def root(url):
        return await gen(f"{url} hunter2hunter2 \ud800")

    runtime = Runtime(lambda _: "it is hunter2hunter2 \udfff", journal=path, run_id="one")
    for _ in range(2):
        assert (
            runtime.run_sync(root, "https://me:password@example.invalid").value
            == "it is hunter2hunter2 \udfff"
        )
    assert path.stat().st_mode & 0o777 == 0o600
    assert b"hunter2" not in path.read_bytes()
    assert b"password" not in path.read_bytes()


@pytest.mark.parametrize("shape", ["{context}", "Step {n}: {context} What now?"])
def test_the_journal_grows_with_the_new_text(path, shape):
    prompts, rng = [], random.Random(0)

    @recursive
    async def root():
        context = ""
        for n in range(300):
            prompts.append(shape.format(n=n, context=context))
            context = (context + await gen(prompts[-1]))[-20_000:]

    async def model(_):
        return rng.randbytes(50).hex()

    Runtime(model, journal=path).run_sync(root)
    assert path.stat().st_size < 300 * 800 < sum(map(len, prompts)) / 10
    with JournalReader(path) as reader:
        assert [request["prompt"] for _, request in reader.requests(reader.runs()[0])] == prompts


TEXTS = st.lists(st.sampled_from(["a" * 30, "the quick brown fox jumps over", "x", "ab" * 20])).map("".join)


@given(TEXTS, TEXTS)
def test_a_difference_gives_the_text_back(old, new):
    assert delta.apply(old, delta.difference(old, new)) == new


def test_a_journal_of_format_1_still_replays(path):
    shutil.copy(Path(__file__).with_name("format-1.db"), path)
    result = Runtime(Sampler(99), journal=path, run_id="kept").run_sync(tree, 1)
    assert (result.value[:3], result.stats.requests) == (["273878287", "531969374", "126614242"], 0)
    with JournalReader(path) as reader:
        (run,) = reader.runs()
        assert [frame.name for frame in reader.frames(run)].count("tree") == 3
        assert len(list(reader.requests(run))) == result.stats.replayed


def test_one_object_never_resumes_the_run_of_another(path):
    class Desk:
        def __init__(self, user):
            self.user = user

        @recursive
        async def ask(self):
            return await gen("balance?") + await gen("more?")

    runtime = Runtime(Scripted("ann's", KeyError(), "bob's", "", ""), journal=path)
    with pytest.raises(KeyError):
        runtime.run_sync(Desk("ann").ask)
    assert [runtime.run_sync(Desk(user).ask).value for user in ("bob", "ann")] == ["bob's", "ann's"]


def test_replies_that_ended_a_run_as_useless_are_asked_again(path):
    @recursive
    async def root():
        return await gen("kept"), await gen("number", output=int)

    runtime = Runtime(Scripted("first", *["junk"] * 3, "7"), journal=path)
    with pytest.raises(ProtocolError):
        runtime.run_sync(root)
    assert runtime.run_sync(root).value == ("first", 7)


def test_a_user_s_own_tasks_get_their_own_samples_back(path):
    async def helper(name, delay):
        await gen(name)
        await asyncio.sleep(delay)
        return await gen("roll")

    @recursive
    async def root():
        return await asyncio.gather(helper("a", delays[0]), helper("b", delays[1]))

    runtime = Runtime(Sampler(slowest=0), journal=path, run_id="one")
    delays = 0.05, 0
    first = runtime.run_sync(root).value
    delays = 0, 0.05
    assert runtime.run_sync(root).value == first


def test_a_sample_that_failed_fails_again_on_replay(path):
    @recursive
    async def root():
        return await vote(gen, "q", ahead=1)

    runtime = Runtime(Scripted(ConnectionError("reset"), "1", "2"), journal=path, run_id="one")
    assert [runtime.run_sync(root).value for _ in range(2)] == ["1", "1"]


def test_a_reply_cannot_ask_for_a_secret_by_name(path, monkeypatch):
    monkeypatch.setenv("SOME_API_KEY", 'hunter2"é-hunter2')
    reply = '<secret:SOME_API_KEY> <secret:> hunter2"é-hunter2'
    runtime = Runtime(Scripted(reply), journal=path, run_id="one")
    assert [runtime.run_sync(steps, 1).value for _ in range(2)] == [[reply]] * 2
    assert b"hunter2" not in path.read_bytes()
