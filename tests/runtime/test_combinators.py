import asyncio
import itertools
import traceback
from contextlib import suppress

import anyio
import pytest

from scaffold import Limits, Runtime, ScaffoldError, all_of, any_of, gather, gen, recursive, self_call


@recursive
async def after(seconds, value):
    await anyio.sleep(seconds)
    if value == "fail":
        raise KeyError(value)
    return value


async def test_gather_keeps_order_and_honours_its_limit():
    running = peak = 0

    @recursive
    async def child(n):
        nonlocal running, peak
        running += 1
        peak = max(peak, running)
        await anyio.sleep(0.002 * (6 - n))
        running -= 1
        return n

    @recursive
    async def root():
        return await gather(*map(child, range(6)), limit=2)

    assert await root() == list(range(6))
    assert peak == 2


async def test_and_and_or_end_as_soon_as_they_are_decided():
    @recursive
    async def root():
        return [
            await all_of([after(999, True), after(0, 0)]),
            await any_of([after(999, False), after(0, "yes")]),
            await all_of(after(0, 1) for _ in range(3)),
            await any_of([after(0, None)]),
            await all_of([]),
            await any_of([]),
            await any_of((after(0, n == 5) for n in itertools.count()), limit=2),
        ]

    assert await root() == [False, True, True, False, True, False, True]


async def test_a_failure_is_raised_as_itself_and_unstarted_calls_are_closed():
    calls = [after(999, 1), after(0, "fail"), after(0, 3)]
    with pytest.raises(KeyError):
        await gather(*calls, limit=2)
    assert [call.cr_frame for call in calls] == [None] * 3


async def test_something_that_is_not_a_call_is_refused():
    with pytest.raises(TypeError, match="not yet awaited"):
        await gather(after(999, 1), 5)


@pytest.mark.parametrize("ending", ["fail", "cancel"])
async def test_a_long_chain_of_gathers_ends_cleanly(ending):
    unwound = []
    scope = anyio.CancelScope()

    @recursive
    async def chain(n):
        try:
            if n:
                return await gather(self_call(n - 1))
            if ending == "fail":
                raise KeyError("bottom")
            scope.cancel()
            await anyio.sleep_forever()
        finally:
            unwound.append(n)

    with scope, pytest.raises(KeyError) as caught:
        await Runtime().run(chain, 2000)
    assert unwound == list(range(2001))
    assert scope.cancelled_caught or len(traceback.extract_tb(caught.value.__traceback__)) < 100


def test_cancelling_the_root_leaves_no_orphans_and_starts_no_request():
    asked = []

    async def hang(prompt):
        asked.append(prompt)
        await asyncio.Event().wait()

    @recursive
    async def tree(n):
        await gather(gen(str(n)), *(self_call(n - 1) for _ in range(2 if n else 0)))

    async def main():
        root = asyncio.create_task(Runtime(hang, limits=Limits(concurrency=2)).run(tree, 4))
        await anyio.wait_all_tasks_blocked()
        root.cancel()
        with pytest.raises(asyncio.CancelledError):
            await root
        assert asyncio.all_tasks() == {asyncio.current_task()}

    asyncio.run(main())
    assert len(asked) == 2


async def test_a_shield_holds_when_a_sibling_wins():
    saved = []

    @recursive
    async def careful():
        try:
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                saved.extend(await gather(gen("save"), after(0.01, "this")))

    async def wins():
        await anyio.wait_all_tasks_blocked()
        return True

    @recursive
    async def root():
        return await any_of([gather(careful()), wins()])

    assert (await Runtime(str.upper).run(root)).value is True
    assert saved == ["SAVE", "this"]


async def test_one_slot_serves_a_whole_tree_and_siblings_stay_apart():
    prompts, flying = [], set()

    async def model(prompt):
        assert not flying
        flying.add(prompt)
        await anyio.sleep(0.001)
        prompts.append(flying.pop())
        return ""

    @recursive
    async def tree(marker):
        await gen(marker)
        if len(marker) < 3:
            await gather(*(self_call(marker + letter) for letter in "abc"))

    await Runtime(model, limits=Limits(concurrency=1)).run(tree, "r")
    assert sorted(prompts) == sorted(["r", *("r" + a + b for a in "abc" for b in ("", *"abc"))])


async def test_the_deepest_request_goes_first():
    order, taken = [], anyio.Event()

    async def model(prompt):
        order.append(prompt)
        if not taken.is_set():
            taken.set()
            await anyio.wait_all_tasks_blocked()
        return ""

    @recursive
    async def at(depth, label):
        return await self_call(depth - 1, label) if depth else await gen(label)

    async def late(depth):
        await taken.wait()
        await at(depth, str(depth))

    @recursive
    async def root():
        await gather(gen("first"), late(1), late(3), late(2))

    await Runtime(model, limits=Limits(concurrency=1)).run(root)
    assert order == ["first", "3", "2", "1"]


async def test_a_generator_that_asks_in_its_turn_does_not_deadlock():
    async def wrapper(prompt):
        return await gen(prompt + "!", using=str.upper)

    @recursive
    async def root():
        return await gather(gen("a"), gen("b"))

    assert (await Runtime(wrapper, limits=Limits(concurrency=1, output_tokens=99)).run(root)).value == [
        "A!",
        "B!",
    ]


def test_a_race_that_outlives_its_run_is_ended_and_gives_no_answer():
    strays = []

    async def start_one():
        strays.append(asyncio.create_task(all_of([after(999, False)])))
        await anyio.wait_all_tasks_blocked()

    @recursive
    async def root():
        await start_one()
        await gather(start_one())

    async def main():
        await root()
        for stray in strays:
            with pytest.raises(ScaffoldError, match="outlived"):
                await stray

    asyncio.run(main())


def test_a_cancelled_run_ends_even_if_its_code_catches_the_cancellation():
    asked = []

    @recursive
    async def stubborn():
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        return await gen("more")

    async def main():
        root = asyncio.create_task(Runtime(asked.append).run(stubborn))
        await anyio.wait_all_tasks_blocked()
        root.cancel()
        await asyncio.wait([root])
        return root.cancelled()

    assert (asyncio.run(main()), asked) == (True, [])


@pytest.mark.parametrize("forget", [lambda: gen("a"), lambda: {"all": [gen("a"), gen("b")]}])
async def test_a_call_that_was_never_awaited_is_no_result(forget):
    async def forgetful():
        return forget()

    with pytest.raises(TypeError, match=r"await gen\(...\)"):
        await Runtime(str.upper).run(forgetful)


async def test_a_call_that_was_never_awaited_does_not_win_a_race():
    async def forgetful():
        return after(0, False)

    with pytest.raises(TypeError, match=r"await after\(...\)"):
        await any_of([forgetful()])
