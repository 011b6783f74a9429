import asyncio
import contextvars
import functools
import inspect
import pickle
import sys
import time
import traceback

import anyio
import pytest

from scaffold import (
    BudgetExceeded,
    DepthExceeded,
    FrameOverflow,
    GeneratorError,
    Limits,
    Runtime,
    ScaffoldError,
    current_frame,
    gather,
    gen,
    recursive,
    self_call,
)
from scaffold.testing import Scripted

UNLIMITED = Runtime(limits=Limits(depth=None))


@recursive
async def down(n):
    return current_frame().depth if n == 0 else await self_call(n - 1)


async def test_depth_is_not_bounded_by_the_interpreter():
    limit = sys.getrecursionlimit()
    result = await UNLIMITED.run(down, 30_000)
    assert result.value == result.stats.depth == result.stats.frames == 30_001
    assert sys.getrecursionlimit() == limit


async def test_a_call_outside_a_run_gives_the_bare_value():
    call = down(3)
    assert inspect.iscoroutine(call)
    assert await call == 4


async def test_self_call_in_a_method_keeps_self():
    class Counter:
        seen = 0

        @recursive
        async def count(self, n):
            self.seen += 1
            return await self_call(n - 1) if n else self

    counter = Counter()
    assert (await Runtime().run(counter.count, 2)).value is counter
    assert counter.seen == 3


def test_only_async_functions_can_be_scaffolds():
    async def yields():
        yield

    with pytest.raises(TypeError, match="async def"):
        recursive(lambda: 1)
    with pytest.raises(TypeError, match="yields"):
        recursive(memo=True)(yields)


async def test_partials_and_plain_async_functions_can_be_roots():
    async def plain():
        return await down(1)

    assert (await Runtime().run(functools.partial(down, 1))).value == 2
    assert (await Runtime().run(plain)).value == 3
    with pytest.raises(TypeError, match=r"run\(fn, x\)"):
        await Runtime().run(down(1))


async def test_queries_outside_a_scaffold_are_refused():
    for misuse in (current_frame, self_call):
        with pytest.raises(ScaffoldError, match="@recursive"):
            misuse()
    with pytest.raises(ScaffoldError, match="@recursive"):
        await gen("hello")


async def test_an_error_from_the_bottom_is_itself_with_a_short_traceback():
    error = KeyError("deep")
    unwound = []

    @recursive
    async def fall(n):
        try:
            if n == 0:
                raise error
            await self_call(n - 1)
        finally:
            unwound.append(n)

    with pytest.raises(KeyError) as caught:
        await UNLIMITED.run(fall, 5000)
    assert caught.value is error
    assert unwound == list(range(5001))
    entries = traceback.extract_tb(error.__traceback__)
    assert len(entries) < 60
    assert entries[-1].line == "raise error"


async def test_runaway_delegation_ends_in_a_typed_error():
    @recursive
    async def ping(words):
        return await pong(words + "!")

    @recursive
    async def pong(words):
        return await ping(words + "?")

    with pytest.raises(DepthExceeded) as caught:
        await Runtime(limits=Limits(depth=4)).run(ping, "")
    error = caught.value
    assert (error.limit, error.allowed, error.used) == ("depth", 4, 5)
    assert error.path == ("ping", "pong", "ping", "pong", "ping")
    assert error.stats.frames == 4
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.path, copy.used, copy.stats) == (
        DepthExceeded,
        str(error),
        error.path,
        5,
        error.stats,
    )


async def test_context_variables_behave_as_under_plain_await():
    variable = contextvars.ContextVar("variable")

    @recursive
    async def change(value):
        before = variable.get()
        variable.set(value)
        return before

    @recursive
    async def root():
        variable.set("root")
        return [await change("child"), *await gather(change("a"), change("b")), variable.get()]

    assert await root() == ["root", "child", "child", "child"]


async def test_time_outs_and_task_groups_work_in_a_scaffold():
    depths, cleaned = [], []

    @recursive
    async def hang(n, scope):
        try:
            if not n:
                scope.deadline = anyio.current_time() + 0.01
            await (self_call(n - 1, scope) if n else anyio.sleep_forever())
        finally:
            cleaned.append(n)

    async def note():
        depths.append(await down(2000))

    @recursive
    async def root():
        with anyio.move_on_after(60) as scope:
            await hang(2, scope)
        async with anyio.create_task_group() as group:
            group.start_soon(note)
            group.start_soon(note)
        return scope.cancelled_caught, current_frame().depth

    assert await root() == (True, 1)
    assert (cleaned, depths) == ([0, 1, 2], [2002, 2002])


def test_asyncio_s_own_tools_work_in_a_scaffold():
    @recursive
    async def hang():
        await asyncio.Event().wait()

    @recursive
    async def root():
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.01):
                await gather(hang(), hang())
        return await asyncio.gather(down(1), asyncio.wait_for(down(2), 60))

    assert Runtime().run_sync(root).value == [3, 4]


async def test_a_deadline_stops_a_tree_that_never_waits():
    @recursive
    async def spin():
        while True:
            await down(0)

    with pytest.raises(BudgetExceeded) as caught:
        await Runtime(limits=Limits(seconds=0.05)).run(spin)
    assert caught.value.limit == "seconds"


@pytest.mark.parametrize("swallowed", [Exception, BaseException])
async def test_a_swallowed_deadline_is_still_an_error(swallowed):
    @recursive
    async def child():
        try:
            await anyio.sleep_forever()
        except swallowed:
            return "made up"

    @recursive
    async def root():
        return await child()

    with pytest.raises(BudgetExceeded, match=r"seconds=0\.02") as caught:
        await Runtime(limits=Limits(seconds=0.02)).run(root)
    assert caught.value.stats.seconds >= 0.02


async def test_overlapping_runs_have_their_own_budgets():
    @recursive
    async def twice():
        return await gen("a") + await gen("b")

    runtime = Runtime(Scripted(*"xxxx", delay=0.01), limits=Limits(requests=2))
    results = await gather(runtime.run(twice), runtime.run(twice))
    assert [(result.value, result.stats.requests) for result in results] == [("xx", 2)] * 2
    assert results[0].run_id != results[1].run_id


async def test_the_generator_comes_from_using_then_the_scaffold_then_the_run(monkeypatch):
    @recursive(model="own")
    async def child():
        return [await gen(""), await gen("", using="named"), await gen("", using=lambda _: "given")]

    @recursive
    async def root():
        return [await gen(""), *await child()]

    table = {name: lambda _, name=name: name for name in ("run", "own", "named")}
    with pytest.raises(GeneratorError, match="SCAFFOLD_MODEL"):
        await Runtime(generators=table).run(root)
    monkeypatch.setenv("SCAFFOLD_MODEL", "run")
    assert (await Runtime(generators=table).run(root)).value == ["run", "own", "named", "given"]


def test_a_task_that_outlives_its_run_sends_nothing():
    model, tasks, ended = Scripted("late"), [], asyncio.Event()

    async def later():
        await ended.wait()
        await gen("hello")

    @recursive
    async def root():
        tasks.append(asyncio.create_task(later()))

    async def main():
        await Runtime(model).run(root)
        ended.set()
        with pytest.raises(ScaffoldError, match="outlived"):
            await tasks[0]

    asyncio.run(main())
    assert model.requests == []


@pytest.mark.parametrize(
    "bad", [{"depth": 0}, {"requests": -1}, {"cost": float("nan")}, {"frames": 1.5}, {"frame_tokens": "9"}]
)
def test_bad_limits_are_refused_by_name(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Limits(**bad)


@pytest.mark.parametrize("strict", [False, True])
async def test_the_arguments_of_handles_take_no_room(strict):
    @recursive(handles=["history", "variables"])
    async def chat(task, history=(), **variables):
        return await gen(task) if task == "b" else await self_call("b", history, **variables)

    runtime = Runtime(str.upper, limits=Limits(frame_tokens=20, strict=strict))
    assert (await runtime.run(chat, "a", ["turn"] * 99, text="x" * 99)).value == "B"
    with pytest.raises(FrameOverflow):
        await runtime.run(chat, "a" * 99)
    with pytest.raises(ValueError, match="histroy"):
        recursive(handles=["histroy"])(chat)


async def test_loading_a_generator_does_not_count_against_seconds():
    class Slow:
        @property
        def window(self):
            time.sleep(1.2)

        async def generate(self, request):
            return "ok"

    @recursive
    async def root():
        return current_frame().left("seconds") > 0

    assert (await Runtime(Slow(), limits=Limits(seconds=1)).run(root)).value
