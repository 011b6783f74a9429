import logging
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest
from clients.apis import plain, say, say_sync

from scaffold import Limits, Runtime, budget, gen, metered


def warnings_in(caplog):
    return [record.message for record in caplog.records if record.name == "scaffold"]


@pytest.mark.parametrize("limit", ["requests", "hosted_requests", "output_tokens", "cost", "frame_tokens"])
async def test_a_limited_run_warns_once_and_names_the_remedy(api, limit, client, server, caplog):
    unmetered = plain(api, server.url)

    async def main():
        await say(api, client)
        assert warnings_in(caplog) == []
        for _ in range(2):
            await say(api, unmetered)

    await Runtime(limits=Limits(**{limit: 400})).run(main)
    [warning] = warnings_in(caplog)
    assert warning.startswith("main sent POST /v1/") and "scaffold.metered(client)" in warning


async def test_a_blocks_budget_is_a_limit_too(server, caplog):
    async def main():
        await say("chat", plain("chat", server.url))
        assert warnings_in(caplog) == []
        with budget(requests=1):
            await say("chat", plain("chat", server.url))

    await Runtime().run(main)
    assert len(warnings_in(caplog)) == 1


async def test_a_generators_own_client_is_counted_already(server, caplog):
    async def generator(prompt):
        return await say("chat", plain("chat", server.url), prompt)

    assert (await Runtime(generator, limits=Limits(requests=1)).run(gen, "hi")).value == "ok"
    assert warnings_in(caplog) == []


async def test_a_hosted_generator_is_counted_already(provider, caplog):
    provider.script("ok")
    assert (await Runtime(provider.model(), limits=Limits(requests=1)).run(gen, "hi")).value == "ok"
    assert warnings_in(caplog) == []


async def test_a_thread_that_lost_its_frame_is_not_silent(server, caplog):
    async def main():
        with metered(plain("chat", server.url, sync=True)) as client, ThreadPoolExecutor() as pool:
            await anyio.to_thread.run_sync(pool.submit(say_sync, "chat", client).result)

    await Runtime(limits=Limits(requests=1)).run(main)
    [warning] = warnings_in(caplog)
    assert "asyncio.to_thread" in warning


@pytest.mark.parametrize(("level", "lines"), [(logging.NOTSET, 0), (logging.ERROR, 0), (logging.INFO, 1)])
async def test_the_http_librarys_log_is_as_it_was(level, lines, chat, caplog):
    caplog.set_level(level, "httpx2")
    caplog.handler.setLevel(logging.NOTSET)
    logger = logging.getLogger("httpx2")

    async def main():
        await say("chat", chat)
        return logger.level, logger.filters[:], logger.isEnabledFor(logging.INFO)

    assert (await Runtime(limits=Limits(requests=1)).run(main)).value == (level, [], bool(lines))
    assert "info" not in vars(logger)
    assert [record.module for record in caplog.records if record.name == "httpx2"] == ["_client"] * lines
