"""Budgets across retries, races, crashes and resumes."""

import random
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing, suppress

import anyio
import anyio.lowlevel
import pytest

from scaffold import (
    BudgetExceeded,
    GeneratorError,
    Limits,
    Reply,
    Runtime,
    ToolCall,
    Usage,
    any_of,
    budget,
    current_frame,
    gather,
    gen,
    recursive,
)
from scaffold.record.journal import JournalReader
from scaffold.tools import call_tool


class Server:
    """Bills a request in full when it arrives, whether or not anyone waits for the reply.

    At the kill it copies what the journal has committed, which is all that a dead process leaves, and stops
    counting.
    """

    name, hosted, price = "server", True, (0.001, 0.002)

    def __init__(self, rng, faults):
        self.rng, self.faults, self.seen = rng, faults, Counter()
        self.kill = self.dead = None
        self.guessed = Counter()  # a request with no cap that is cancelled may be charged too little

    async def generate(self, request):
        rng = self.rng
        fault = rng.random() < self.faults and rng.choice(["busy", "broken", "fatal"])
        wanted = 0 if fault == "busy" else rng.randrange(1, 30)
        tokens = min(wanted, request.max_tokens or wanted)
        usage = Usage(len(request.text), tokens)
        guessed = Counter()
        if not self.dead:
            cost = 0 if fault == "busy" else usage.input_tokens * self.price[0] + tokens * self.price[1]
            self.seen.update(requests=1, hosted_requests=1, output_tokens=tokens, cost=cost)
            self.seen.update(in_block=request.text.startswith("block"))
            if request.max_tokens is None:
                guessed.update(output_tokens=tokens, cost=tokens * self.price[1])
            if self.kill and rng.random() < 0.15:
                self.dead = self.kill()
        try:
            for _ in range(rng.randrange(12)):
                await anyio.lowlevel.checkpoint()
        except anyio.get_cancelled_exc_class():
            self.guessed += guessed
            raise
        if fault:
            spent = None if fault == "busy" else usage
            raise GeneratorError(fault, retryable=fault != "fatal", retry_after=0, usage=spent)
        calls = (ToolCall("1", "t", "x" * tokens),) if rng.random() < 0.2 else ()
        text = "" if calls else "x" * (tokens // 2)  # the rest is reasoning
        return Reply(text, "length" if tokens < wanted else "stop", usage=usage, tool_calls=calls)


@recursive
async def node(name, height):
    rng = random.Random(name)
    kind = rng.choice(["ask", "gather", "race", "catch", "chain"]) if height else "ask"
    if kind == "ask":
        return len(await gen(name, max_tokens=rng.choice([30, 30, 40, None]))) % 2
    children = [(f"{name}.{n}", height - 1) for n in range(rng.randrange(2, 5))]
    if kind == "gather":
        return sum(await gather(*(node(*child) for child in children)))
    if kind == "race":
        return await any_of(node(*child) for child in children)
    for child in children:
        with suppress(*((GeneratorError, BudgetExceeded) if kind == "catch" else ())):
            await node(*child)
    return 0


@recursive
async def forest(seed):
    async def in_block():
        with suppress(BudgetExceeded), budget(requests=6):
            await gather(*(node(f"block {seed} {n}", 2) for n in range(3)))

    await gather(in_block(), *(node(f"tree {seed} {n}", 3) for n in range(3)))


def copy_committed(source, target):
    with closing(sqlite3.connect(source)) as db, closing(sqlite3.connect(target)) as copy:
        db.backup(copy)
    return target


@pytest.mark.parametrize("seed", range(20))
def test_a_server_never_sees_more_than_a_limit_or_than_the_journal_shows(seed, tmp_path):
    rng = random.Random(seed)
    ranges = {"requests": 40, "hosted_requests": 40, "output_tokens": 600, "cost": 2}
    chosen = {
        name: rng.uniform(0.2, 1) * ranges[name] for name in rng.sample(sorted(ranges), rng.randrange(1, 3))
    }
    chosen = {name: amount if name == "cost" else int(amount) for name, amount in chosen.items()}
    limits = Limits(**chosen, concurrency=rng.choice([1, 4, None]))
    server, journal = Server(rng, rng.choice([0, 0.1, 0.3])), tmp_path / "0.db"
    for visit in range(1, 7):
        server.dead, server.guessed, before = None, Counter(), server.seen.copy()
        server.kill = visit < 5 and (lambda: copy_committed(journal, tmp_path / f"{visit}.db"))  # noqa: B023
        runtime = Runtime(server, limits=limits, journal=journal, run_id="one")
        try:
            stats, done = (
                anyio.run(runtime.run, forest, seed, backend=["asyncio", "trio"][seed % 2]).stats,
                True,
            )
        except (BudgetExceeded, GeneratorError) as error:
            stats, done = error.stats, False
        journal = server.dead or journal
        for name, allowed in {**chosen, "in_block": 6}.items():
            assert server.seen[name] <= allowed + 1e-9, name
        for name in "requests", "output_tokens", "cost":
            least = server.seen[name] - before[name] - server.guessed[name]
            assert getattr(stats, name) >= least - 1e-9, name
        with JournalReader(journal) as reader:
            requests, cost = reader.spent(reader.runs()[0])
        assert requests == server.seen["requests"]
        assert cost >= server.seen["cost"] - 1e-9 or not chosen.keys() & {"cost", "output_tokens"}
        if done and not server.dead:
            break


KILLED = """
import os, signal, sys, anyio
from scaffold import *

sent = 0

async def model(prompt):
    global sent
    os.write(1, b"x")
    if (sent := sent + 1) == 12:
        os.kill(os.getpid(), signal.SIGKILL)
    await anyio.sleep(0.001)
    return "ok"

async def chain(name):
    for n in range(100):
        await gen(f"{name} {n}")

@recursive
async def root():
    await gather(*map(chain, range(8)))

Runtime(model, journal=sys.argv[1], limits=Limits(requests=30)).run_sync(root)
"""


def test_requests_in_flight_at_a_real_kill_are_spent(tmp_path):
    runs = [
        subprocess.run([sys.executable, "-c", KILLED, tmp_path / "j"], capture_output=True) for _ in range(3)
    ]
    assert [len(run.stdout) for run in runs] == [12, 12, 6]
    assert b"BudgetExceeded" in runs[-1].stderr


async def model(prompt):
    await anyio.lowlevel.checkpoint()
    return prompt


@pytest.fixture
def runtime(tmp_path):
    return Runtime(model, journal=tmp_path / "runs.db", run_id="one")


async def ideas(name):
    made = 0
    with suppress(BudgetExceeded):
        while await gen(f"{name} {made}"):
            made += 1
    return made


def test_a_raised_limit_of_a_run_or_a_block_buys_just_the_difference(runtime):
    @recursive
    async def root(most):
        with budget(requests=most):
            return sum(await gather(*map(ideas, "abc")))

    def sent(of_run, of_block):
        result = runtime.options(limits=Limits(requests=of_run)).run_sync(root, of_block)
        return result.value, result.stats.requests

    assert [sent(6, 20), sent(6, 20), sent(10, 20), sent(50, 20)] == [(6, 6), (6, 0), (10, 4), (20, 10)]
    assert sent(50, 25) == (25, 5)


def test_an_edit_of_a_finished_run_pays_for_what_it_reuses_and_not_for_what_it_drops(runtime):
    @recursive
    async def root(prompts):
        return "".join([await gen(prompt) for prompt in prompts])

    runtime = runtime.options(limits=Limits(requests=3))
    assert [runtime.run_sync(root, prompts).stats.requests for prompts in ("abc", "abX", "aYX")] == [3, 1, 1]
    for _ in range(2):
        with pytest.raises(BudgetExceeded):
            runtime.run_sync(root, "aYXZ")


def test_what_is_left_and_a_share_of_it_replay_as_they_were(runtime):
    async def branch(name):
        seen = [await gen(f"{name} {current_frame().left('requests')}") for _ in range(3)]
        with budget(share=0.25):
            return seen, await ideas(name)

    @recursive
    async def root():
        return await gather(*map(branch, "abc"))

    runtime = runtime.options(limits=Limits(requests=40))
    first, again = runtime.run_sync(root), runtime.run_sync(root)
    assert (again.value, again.stats.requests) == (first.value, 0)


@pytest.mark.parametrize("escapes", [False, True])
def test_a_tool_that_a_limit_cut_short_runs_again_only_under_other_limits(runtime, escapes):
    acted = []

    async def think():
        acted.append(1)
        return await ideas("a") + (escapes and await gen("one more"))

    @recursive
    async def root():
        with suppress(BudgetExceeded):
            await call_tool(ToolCall("1", "think", "{}"), [think])

    sent = [runtime.options(limits=Limits(requests=most)).run_sync(root).stats.requests for most in (2, 2, 5)]
    assert (sent, len(acted)) == ([2, 0, 3], 2)
