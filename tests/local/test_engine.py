"""What the engine computes, keeps and frees."""

import random
import threading

import anyio
import pytest
import torch

from scaffold import GeneratorError, Limits, Request, Runtime, gather, gen, recursive, self_call
from scaffold_generators import Local
from scaffold_generators.local import CacheSize
from scaffold_generators.local.engine import stores, tiers
from scaffold_generators.local.engine.compiled import CompiledRunner
from scaffold_generators.local.engine.drafts import Drafter

TOKEN = 256  # bytes of cache in the tiny Llama


def digits(seed, count):
    """Text with one token for each character."""
    return "".join(random.Random(seed).choices("0123456789", k=count))


@pytest.fixture
def llama(folder):
    return folder("llama")


def read(passes):
    return sum(tokens for rows in passes for tokens, _ in rows)


async def test_a_resumed_parent_computes_only_the_answer(llama, passes):
    @recursive
    async def child() -> str:
        return await gen("x" + digits(2, 50), max_tokens=1)

    @recursive
    async def parent(task: str) -> None:
        await gen(task, max_tokens=1)
        await child()
        passes.clear()
        assert (await gen(task, prefill="::12:", max_tokens=1)).usage.cached_tokens == 100

    result = await Runtime(Local(llama)).run(parent, digits(1, 100))
    assert passes == [[(5, 105)]]
    assert result.stats.cached_tokens == 100


async def test_children_share_the_root_prefix_and_free_their_own_part(llama):
    local, root = Local(llama), digits(1, 100)

    @recursive
    async def child(task: str) -> int:
        assert (await gen(root + task, max_tokens=1)).usage.cached_tokens == 100
        return local.cache_size().memory

    @recursive
    async def parent() -> None:
        await gen(root, max_tokens=1)
        assert [await child("x" * 10), await child("y" * 20)] == [110 * TOKEN, 120 * TOKEN]
        assert local.cache_size().memory == 100 * TOKEN

    await Runtime(local).run(parent)
    assert local.cache_size() == CacheSize(0, 0, 0)


async def test_text_that_changes_the_last_token_is_matched_by_ids(llama, reference):
    @recursive
    async def frame() -> None:
        await gen("123a", max_tokens=1)
        reply = await gen("123a", prefill="b4", max_tokens=6)
        assert (reply, reply.usage.cached_tokens) == (reference(llama, "123ab4", 6), 3)

    await Runtime(Local(llama)).run(frame)


async def test_requests_sent_together_read_their_common_prefix_once(llama, passes):
    local = Local(llama, speculate=False)
    await gather(*(local.generate(Request(digits(1, 200) + end, max_tokens=40)) for end in "uvwxyz"))
    assert read(passes) < 2 * 200 + 6 * 40


async def test_a_failed_run_frees_its_frames(llama):
    local = Local(llama)

    @recursive
    async def fail(depth: int) -> None:
        await gen(digits(depth, 20), max_tokens=2)
        if not depth:
            raise KeyError
        await self_call(depth - 1)

    with pytest.raises(KeyError):
        await Runtime(local).run(fail, 5)
    assert local.cache_size() == CacheSize(0, 0, 0)


async def descend(local, depth, resuming=1):
    """Go down and up a stack. Gives the cache's size at the bottom, and what each frame found on resuming."""
    found = []

    @recursive
    async def level(left: int) -> CacheSize:
        if not left:
            return local.cache_size()
        await gen(digits(left, 20), max_tokens=1)
        size = await self_call(left - 1)
        if left % resuming == 0:
            found.append((await gen(digits(left, 20), prefill=":", max_tokens=1)).usage.cached_tokens)
        return size

    result = await Runtime(local, limits=Limits(depth=None)).run(level, depth)
    assert local.cache_size() == CacheSize(0, 0, 0)
    return result.value, found


def computing_takes(monkeypatch, seconds):
    """Set the time that the model is taken to need for a token."""
    rate = type("Fixed", (tiers.Rate,), {"seconds": seconds})()
    monkeypatch.setattr(tiers.Tiers, "computing", property(lambda _: rate, lambda *_: None), raising=False)


async def test_a_stack_deeper_than_pythons_stays_within_each_budget(llama):
    budgets = {"memory": 200 * TOKEN, "host_memory": 1000 * TOKEN, "disk": 5000 * TOKEN}
    size, found = await descend(Local(llama, **budgets), 1_500, resuming=15)
    assert all(0 < getattr(size, tier) <= budget for tier, budget in budgets.items())
    assert len(found) == 100


async def test_suspended_caches_go_to_host_memory_and_then_to_disk(llama, monkeypatch):
    computing_takes(monkeypatch, 1000)
    size, found = await descend(Local(llama, memory=100 * TOKEN, host_memory=100 * TOKEN), 30)
    assert size.disk > size.host_memory > 60 * TOKEN
    assert found == [20] * 30


async def test_caches_are_dropped_where_computing_them_is_cheaper(llama, monkeypatch):
    computing_takes(monkeypatch, 0)
    size, found = await descend(Local(llama, memory=100 * TOKEN), 30)
    assert size.disk <= 3 * 20 * TOKEN  # what it took to measure the disk
    assert found[0] == 20
    assert found.count(20) < 10


@pytest.mark.parametrize("operation", ["read", "write"])
async def test_a_failing_disk_only_costs_time(llama, monkeypatch, operation):
    def fail(*_):
        raise OSError(28, "No space left on device")

    computing_takes(monkeypatch, 1000)
    monkeypatch.setattr(stores.Disk, operation, fail)
    _, found = await descend(Local(llama, memory=100 * TOKEN), 30)
    assert len(found) == 30
    assert found[-1] < 20


def test_the_disk_keeps_scattered_16_bit_states_exactly():
    disk = stores.Disk(stores.Layout(2, 8, torch.bfloat16), 10_000)
    first, _, third = disk.take(3), disk.take(2), disk.take(4)
    states = torch.randn(7, 2, 8).bfloat16()
    disk.write(third + first, states)
    assert torch.equal(disk.read(first), states[4:])


async def test_requests_that_outgrow_the_budget_together_take_turns(llama, reference):
    local, prompts = Local(llama, memory=70 * TOKEN), [digits(seed, 10) for seed in range(5)]
    replies = await gather(*(local.generate(Request(prompt, max_tokens=50)) for prompt in prompts))
    assert [reply.text for reply in replies] == [reference(llama, prompt, 50) for prompt in prompts]


@pytest.mark.parametrize("length", [10, 100])
async def test_a_request_larger_than_the_budget_says_what_to_raise(llama, length):
    local = Local(llama, memory=50 * TOKEN)
    with pytest.raises(GeneratorError, match=r"holds 49 tokens. Raise Local\(memory="):
        await local.generate(Request(digits(1, length), max_tokens=100))
    assert local.cache_size().memory == 0


async def test_a_long_prompt_is_read_in_parts(folder, reference, passes):
    path, prompt = folder("stablelm"), digits(1, 1100)
    assert (await Local(path).generate(Request(prompt, max_tokens=5))).text == reference(path, prompt, 5)
    assert passes[:2] == [[(512, 512)], [(512, 1024)]]


@pytest.mark.parametrize("architecture", ["gpt2", "llama"])
async def test_a_batch_keeps_each_requests_own_settings(folder, passes, architecture):
    requests = [
        Request(digits(n % 3, 9), stop=tuple("aex"[: n % 4]), max_tokens=30 + n, temperature=n % 3, seed=n)
        for n in range(12)
    ]
    local, alone = Local(folder(architecture), batch=8), Local(folder(architecture), speculate=False)
    await local.generate(Request("1", max_tokens=1))
    together = await gather(*map(local.generate, requests))
    assert 1 < max(map(len, passes)) <= 8
    assert together == [await alone.generate(request) for request in requests]


async def test_a_cancelled_request_leaves_the_batch(llama, monkeypatch, passes, reference):
    local, gate, reached, run = Local(llama), threading.Event(), threading.Event(), CompiledRunner.__call__
    await local.generate(Request("1", max_tokens=1))

    def held(self, rows):
        reached.set()
        gate.wait()
        return run(self, rows)

    monkeypatch.setattr(CompiledRunner, "__call__", held)
    passes.clear()
    async with anyio.create_task_group() as group:
        group.start_soon(local.generate, Request(digits(1, 100), max_tokens=400))
        await anyio.to_thread.run_sync(reached.wait)  # the loop runs while the model does
        group.cancel_scope.cancel()
    gate.set()
    assert (await local.generate(Request("12", max_tokens=9))).text == reference(llama, "12", 9)
    assert sum(slots >= 100 for rows in passes for _, slots in rows) == 1
    assert local.cache_size().memory == 0


async def test_one_request_that_breaks_a_pass_fails_alone(llama, monkeypatch, reference):
    local, run = Local(llama), CompiledRunner.__call__
    await local.generate(Request("1", max_tokens=1))

    def fragile(self, rows):
        if any(len(row.slots) > 100 for row in rows):
            raise RuntimeError("out of memory\nand much more")
        return run(self, rows)

    async def bad():
        with pytest.raises(GeneratorError, match=r"^The local model failed: out of memory$"):
            await local.generate(Request(digits(1, 95), max_tokens=20))

    monkeypatch.setattr(CompiledRunner, "__call__", fragile)
    good, _ = await gather(local.generate(Request("12", max_tokens=60)), bad())
    assert good.text == reference(llama, "12", 60)
    assert local.cache_size().memory == 0


async def test_text_that_repeats_takes_few_passes(folder, reference, passes):
    path = folder("llama", noise=0)  # an untrained model soon goes round in a loop
    reply = await Local(path).generate(Request("123", max_tokens=200))
    assert reply.text == reference(path, "123", 200)
    assert len(passes) < 100


def test_drafting_backs_off_after_misses_and_returns_after_hits():
    drafter, text = Drafter(), "abcdefghijklmnop-abcdefgh"
    assert drafter.guess(text, 0.3).tokens.startswith("ijklmnop")
    for written, drafts in (("?", False), ("i", True)):
        for _ in range(50):
            drafter.learn(drafter.guess(text, 0.3), written)
        assert bool(drafter.guess(text, 0.3).worth) == drafts
