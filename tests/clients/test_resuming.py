import asyncio
import json
import sqlite3
from contextlib import closing

import anyio
import pytest
from clients.apis import create, errors_of, piece_of, plain, say, say_sync
from clients.server import KEY, Say

from scaffold import BudgetExceeded, Limits, Runtime, gather, metered, recursive
from scaffold.record.samples import write_samples


@pytest.fixture
def runtime(journal):
    return Runtime(journal=journal, run_id="one")


async def test_a_finished_run_replays_event_for_event(api, stream, client, server, runtime):
    server.respond = lambda body: Say(f"reply {len(server.requests)} é", calls=[("look", {"at": 1})])

    async def once():
        reply = await create(api, client, stream=stream)
        return [event.to_dict() async for event in reply] if stream else reply.to_dict()

    async def main():
        return [await once(), *await gather(once(), once())]

    first, again = await runtime.run(main), await runtime.run(main)
    assert again.value == first.value
    assert (again.stats.requests, again.stats.replayed, len(server.requests)) == (0, 3, 3)


async def test_a_sync_loop_resumes(api, stream, server, runtime):
    server.respond = lambda body: str(len(server.requests))

    async def main():
        with metered(plain(api, server.url, sync=True)) as client:
            return await anyio.to_thread.run_sync(
                lambda: [say_sync(api, client, stream=stream) for _ in range(3)]
            )

    with pytest.raises(BudgetExceeded):
        await runtime.options(limits=Limits(requests=2)).run(main)
    assert (await runtime.run(main)).value == ["1", "2", "3"]


async def test_a_reply_that_took_the_sdk_two_attempts_is_not_asked_for_again(stream, chat, server, runtime):
    server.script(Say(status=429), "first", "second")

    async def main():
        return [await say("chat", chat, prompt, stream=stream) for prompt in "ab"]

    with pytest.raises(BudgetExceeded):
        await runtime.options(limits=Limits(requests=2)).run(main)
    assert (await runtime.run(main)).value == ["first", "second"]
    assert len(server.requests) == 3


async def test_an_error_that_the_loop_survived_replays_as_the_sdks(api, client, server, runtime):
    server.script(Say("bad tool", status=400))

    async def main():
        with pytest.raises(errors_of(api).BadRequestError, match="bad tool"):
            await say(api, client)

    await runtime.run(main)
    await runtime.run(main)
    assert len(server.requests) == 1


async def test_a_stream_that_was_dropped_on_purpose_replays_as_far_as_it_came(api, client, server, runtime):
    server.script(Say("one two", gate=server.gate()))

    async def main():
        async with await create(api, client, stream=True) as stream:
            async for event in stream:
                if word := piece_of(api, event):
                    break
        return await say(api, client, word)

    await runtime.run(main)
    await runtime.run(main)
    assert len(server.requests) == 2


async def test_a_stream_that_was_interrupted_is_asked_for_again(chat, server, runtime):
    server.script(Say("one two", gate=server.gate()), "three four")

    async def main():
        pieces = []
        async with await create("chat", chat, stream=True) as stream:
            async for event in stream:
                pieces.append(piece_of("chat", event))
                if pieces[-1] == "one":
                    scope.cancel()
                    await anyio.sleep_forever()
        return "".join(pieces)

    with anyio.CancelScope() as scope:
        await runtime.run(main)
    assert (await runtime.run(main)).value == "three four"


@pytest.mark.parametrize(
    ("change", "asked"),
    [({"reasoning_effort": "low"}, 1), ({"model": "other"}, 1), ({"prompt_cache_key": "x"}, 0)],
)
async def test_only_what_shapes_the_answer_is_asked_again(change, asked, chat, runtime):
    options = {}

    async def main():
        await say("chat", chat, **options)

    await runtime.run(main)
    options.update(change)
    assert (await runtime.run(main)).stats.requests == asked


async def test_no_header_or_key_is_stored(api, client, server, runtime, journal):
    server.script(Say(f"Incorrect API key provided: {KEY}", status=401))

    async def main():
        with pytest.raises(errors_of(api).AuthenticationError):
            await say(api, client)
        await say(api, client, extra_headers={"x-tenant": "tenant-header-value"})

    await runtime.run(main)
    stored = b"".join(path.read_bytes() for path in journal.parent.iterdir())
    assert b"Incorrect API key" in stored
    assert KEY.encode() not in stored and b"header-value" not in stored


async def test_a_loop_that_streams_stores_its_history_once(chat, runtime, journal):
    @recursive
    async def loop(name):
        messages = []
        for turn in range(30):
            messages.append({"role": "user", "content": " ".join(f"{name}{turn}.{n}" for n in range(400))})
            await say("chat", chat, messages, stream=True)

    async def main():
        await gather(loop("a"), loop("b"))

    await runtime.run(main)
    with closing(sqlite3.connect(journal)) as db:
        [stored] = db.execute("SELECT sum(length(request)) FROM steps").fetchone()
    assert 150_000 < stored < 300_000  # 2.7 MB were sent


async def test_exported_samples_hold_the_whole_conversation(server, runtime, journal, tmp_path):
    client = metered(plain("responses", server.url))
    server.script("one", "two")

    async def main():
        first = await create("responses", client, "a")
        await create("responses", client, "b", previous_response_id=first.id)

    await runtime.run(main)
    write_samples(journal, tmp_path / "samples.jsonl")
    last = json.loads((tmp_path / "samples.jsonl").read_text().splitlines()[-1])
    assert [message["content"] for message in last["messages"]] == ["a", "one", "b"]
    assert last["assistant_content"] == "two"


async def test_a_call_that_holds_a_client_is_known_again(api, server, journal):
    async def twice(client):
        return [await say(api, client) for _ in range(2)]

    with pytest.raises(BudgetExceeded):
        await Runtime(journal=journal, limits=Limits(requests=1)).run(twice, metered(plain(api, server.url)))
    assert (await Runtime(journal=journal).run(twice, metered(plain(api, server.url)))).stats.replayed == 1


async def test_a_conversation_resumes_in_the_same_process(server, runtime):
    client = metered(plain("responses", server.url))
    server.script(Say("one", input_tokens=300), Say("two", input_tokens=600))

    async def main():
        return [await say("responses", client, word * 300, conversation="c") for word in (" a", " b")]

    runtime = runtime.options(limits=Limits(frame_tokens=800))
    assert [(await runtime.run(main)).value for _ in range(2)] == [["one", "two"]] * 2
    assert len(server.requests) == 2


async def test_the_key_of_a_providers_tool_is_not_stored_and_may_change(server, runtime, journal):
    client, keys = metered(plain("responses", server.url)), ["secret-two", "secret-one"]

    async def main():
        key = keys.pop()
        tool = {"type": "mcp", "server_label": "shop", "authorization": key, "headers": {"x-pass": key}}
        await say("responses", client, tools=[tool])

    await runtime.run(main)
    await runtime.run(main)
    assert [body["tools"][0]["authorization"] for body in server.requests] == ["secret-one"]
    stored = b"".join(path.read_bytes() for path in journal.parent.iterdir())
    assert b"shop" in stored and b"secret-" not in stored


async def test_tasks_that_send_equal_requests_each_get_their_own_reply_again(stream, chat, server, runtime):
    server.respond, order = (lambda body: str(len(server.requests))), ["a", "b"]

    async def main():
        first_is_done = asyncio.Event()

        async def loop(name):
            await say("chat", chat, name, stream=stream)
            if name != order[0]:
                await first_is_done.wait()
            reply = await say("chat", chat, "the same", stream=stream)
            first_is_done.set()
            return reply

        return await asyncio.gather(loop("a"), loop("b"))

    first = await runtime.run(main)
    order.reverse()
    assert ((await runtime.run(main)).value, len(server.requests)) == (first.value, 4)
