import asyncio
from functools import partial

import anyio
import pytest
from clients.apis import create, errors_of, plain, say, say_sync
from clients.server import Say

from scaffold import BudgetExceeded, Limits, Runtime, ScaffoldError, gather, metered


@pytest.fixture
def sync(api, server):
    with metered(plain(api, server.url, sync=True)) as client:
        yield client


@pytest.mark.parametrize("in_thread", [anyio.to_thread.run_sync, asyncio.to_thread])
async def test_a_sync_client_works_from_a_thread(api, stream, in_thread, sync, server):
    replies = []

    def loop():
        while True:
            replies.append(say_sync(api, sync, stream=stream))

    with pytest.raises(BudgetExceeded) as caught:
        await Runtime(limits=Limits(requests=2)).run(in_thread, loop)
    assert type(caught.value) is BudgetExceeded
    assert replies == ["ok", "ok"] and caught.value.stats.output_tokens == server.written == 2


async def test_on_the_event_loop_it_says_what_to_do(api, sync, server):
    async def main():
        say_sync(api, sync)

    with pytest.raises(ScaffoldError, match=r"async client.*to_thread"):
        await Runtime().run(main)
    assert server.requests == []
    assert say_sync(api, sync) == "ok"


async def test_an_async_client_on_another_loop_says_what_to_do(chat):
    with pytest.raises(ScaffoldError, match="use a sync client"):
        await Runtime().run(asyncio.to_thread, lambda: asyncio.run(say("chat", chat)))


async def test_the_providers_errors_stay_the_sdks(api, sync, server):
    server.respond = lambda body: Say(status=429)
    with pytest.raises(errors_of(api).RateLimitError):
        await Runtime().run(asyncio.to_thread, say_sync, api, sync)
    assert len(server.requests) == 3


@pytest.mark.parametrize("api", ["chat"])
async def test_a_dropped_stream_gives_up_its_slot(sync, server):
    server.script(Say("one two", gate=server.gate()))

    def loop():
        with create("chat", sync, stream=True) as stream:
            next(stream)
        return say_sync("chat", sync)

    result = await Runtime(limits=Limits(concurrency=1)).run(asyncio.to_thread, loop)
    assert (result.value, result.stats.estimated) == ("ok", 1)


@pytest.mark.parametrize("api", ["chat"])
async def test_a_cancelled_run_frees_a_thread_that_waits_for_the_server(sync, server):
    server.script(Say("late", gate=server.gate()))
    outcome = []

    def loop():
        try:
            say_sync("chat", sync)
        except BaseException as error:
            outcome.append(error)

    async with anyio.create_task_group() as group:
        group.start_soon(Runtime().run, asyncio.to_thread, loop)
        await anyio.to_thread.run_sync(server.waiting.wait)
        group.cancel_scope.cancel()
    while not outcome:
        await anyio.sleep(0.01)
    assert isinstance(outcome[0], ScaffoldError) and len(server.requests) == 1


@pytest.mark.parametrize("api", ["chat"])
async def test_more_callers_than_the_pool_has_threads(sync):
    async def main():
        anyio.to_thread.current_default_thread_limiter().total_tokens = 2
        return await gather(*(anyio.to_thread.run_sync(partial(say_sync, "chat", sync)) for _ in range(4)))

    assert (await Runtime().run(main)).value == ["ok"] * 4
