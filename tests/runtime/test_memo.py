from contextlib import suppress

import anyio
import pytest

from scaffold import (
    BudgetExceeded,
    CycleError,
    DepthExceeded,
    Limits,
    Runtime,
    any_of,
    budget,
    gather,
    gen,
    recursive,
    self_call,
)


async def test_equal_calls_share_one_evaluation_in_one_run():
    @recursive(memo=True)
    async def fib(n):
        await anyio.lowlevel.checkpoint()
        return n if n < 2 else sum(await gather(self_call(n - 1), self_call(n=n - 2)))

    runtime = Runtime()
    for _ in range(2):
        result = await runtime.run(fib, 60)
        assert (result.value, result.stats.frames, result.stats.memo_hits) == (1548008755920, 61, 58)


async def test_arguments_compare_by_value_and_type():
    calls = []

    @recursive(memo=True)
    async def note(value, extra=0):
        calls.append(repr(value))

    class Thing:
        @recursive(memo=True)
        async def note(self):
            calls.append("method")

    @recursive
    async def root():
        changing, one, two = [1], Thing(), Thing()
        for value in (1, 1.0, True, "1", changing, [True], (1,), {"a": 1, "b": 2}, {"b": 2, "a": 1}, 1):
            await note(value)
        changing.append(2)
        await gather(note(changing), note(1, extra=0))
        await gather(one.note(), two.note(), one.note())

    await root()
    assert calls == [
        "1",
        "1.0",
        "True",
        "'1'",
        "[1]",
        "[True]",
        "(1,)",
        "{'a': 1, 'b': 2}",
        "[1, 2]",
        "method",
        "method",
    ]


@pytest.mark.parametrize("starts", ["a", "abc"])
async def test_a_call_that_needs_itself_fails_at_once(starts):
    @recursive(memo=True)
    async def ring(name):
        await anyio.sleep(0.01)
        return await self_call({"a": "b", "b": "c", "c": "a"}[name])

    @recursive
    async def root():
        await gather(*map(ring, starts))

    with pytest.raises(CycleError):
        await root()


async def test_a_failure_is_shared_in_flight_but_not_kept():
    tries = 0

    @recursive(memo=True)
    async def flaky():
        nonlocal tries
        tries += 1
        await anyio.wait_all_tasks_blocked()
        if tries == 1:
            raise KeyError
        return "ok"

    async def caught():
        try:
            return await flaky()
        except KeyError:
            return "failed"

    @recursive
    async def root():
        return [*await gather(caught(), caught()), await caught()]

    assert await root() == ["failed", "failed", "ok"]


async def test_another_caller_takes_over_from_a_cancelled_one():
    started, left, patience = anyio.Event(), anyio.Event(), anyio.CancelScope()

    @recursive(memo=True)
    async def slow():
        started.set()
        await left.wait()
        return "answer"

    async def impatient():
        with patience:
            return await slow()
        left.set()
        return None

    async def patient():
        await started.wait()
        return await slow()

    async def interrupt():
        await anyio.wait_all_tasks_blocked()
        patience.cancel()

    @recursive
    async def root():
        return await gather(impatient(), patient(), patient(), interrupt())

    assert await root() == [None, "answer", "answer", None]


async def test_work_ends_when_nobody_waits():
    ended = []

    @recursive(memo=True)
    async def endless():
        try:
            await anyio.sleep_forever()
        finally:
            ended.append(True)

    async def soon():
        await anyio.wait_all_tasks_blocked()
        return True

    @recursive
    async def root():
        await any_of([endless(), endless(), soon()])
        return list(ended)

    assert await root() == [True]


async def test_a_result_that_rests_on_a_caught_cycle_is_not_kept():
    edges = {"a": ["b", "goal"], "b": ["c"], "c": ["a"]}

    @recursive(memo=True)
    async def reaches(node):
        for target in edges.get(node, ()):
            try:
                if await self_call(target):
                    return True
            except CycleError:
                continue
        return node == "goal"

    @recursive
    async def root():
        return [await reaches(node) for node in "abca"]

    result = await Runtime().run(root)
    assert result.value == [True] * 4
    assert result.stats.frames == 1 + 4 + 2  # b and c are evaluated again; a, whose cycle was its own, is not


@pytest.mark.parametrize("catches", [False, True])
async def test_what_one_caller_s_budget_cut_short_is_not_given_to_another(catches):
    @recursive(memo=True)
    async def lemma():
        await anyio.wait_all_tasks_blocked()
        with suppress(*[BudgetExceeded] * catches):
            return [await gen(letter) for letter in "ab"]

    @recursive(memo=True)
    async def theorem():
        return await lemma()

    async def cheap():
        with suppress(BudgetExceeded), budget(requests=1):
            started.set()
            return await theorem()

    async def rich():
        await started.wait()
        return await theorem()

    started = anyio.Event()
    assert (await Runtime(str.upper).run(gather, cheap(), rich())).value == [None, ["A", "B"]]


async def test_what_the_depth_cut_short_is_not_given_to_a_shallower_caller():
    @recursive(memo=True)
    async def height(n):
        with suppress(DepthExceeded):
            return n and 1 + await self_call(n - 1)
        return 0

    @recursive
    async def root():
        return [await height(n) for n in (5, 3)]

    assert (await Runtime(limits=Limits(depth=5)).run(root)).value == [3, 3]
