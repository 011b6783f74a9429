from itertools import pairwise

import anyio
import pytest
from clients.apis import create, errors_of, piece_of, say
from clients.server import Say
from hypothesis import given
from hypothesis import strategies as st

from scaffold import BudgetExceeded, GeneratorError, Limits, Runtime, ScaffoldError, any_of, events, recursive
from scaffold.clients.formats.events import Splitter, data_of


async def first_word(api, client, **options):
    async with await create(api, client, stream=True, **options) as stream:
        async for event in stream:
            if word := piece_of(api, event):
                return word
    return None


async def test_a_stream_reaches_the_loop_and_the_listeners_as_it_comes(api, client, server):
    server.script(Say("one two three", gate=(gate := server.gate())))

    async def main():
        pieces = []
        async for event in await create(api, client, stream=True):
            if piece := piece_of(api, event):
                pieces.append(piece)
                gate.set()  # the server goes on only once the first word is here
        return pieces

    async with Runtime().stream(main) as run:
        heard = [event.text async for event in run if isinstance(event, events.TextGenerated)]
    assert run.result.value == heard == ["one", " two", " three"]


async def test_a_dropped_stream_is_charged_all_that_the_server_may_write(api, client, server):
    server.respond = lambda body: Say("word " * 500, gate=server.gate())
    cap = {"max_output_tokens" if api == "responses" else "max_tokens": 40}

    async def main():
        while True:
            assert await first_word(api, client, **cap) == "word"

    with pytest.raises(BudgetExceeded) as caught:
        await Runtime(limits=Limits(output_tokens=100, concurrency=1)).run(main)
    stats = caught.value.stats
    assert server.written == stats.output_tokens == 100
    assert stats.estimated == stats.requests == 3


async def test_a_stream_that_is_left_open_ends_with_its_frame(chat, server):
    server.script(Say("one two", gate=server.gate()))

    @recursive
    async def forgetful():
        return await create("chat", chat, stream=True)

    async def main():
        async with await forgetful():
            return await say("chat", chat)

    result = await Runtime(limits=Limits(concurrency=1)).run(main)
    assert (result.value, result.stats.estimated) == ("ok", 1)


async def test_a_race_cancels_the_stream_of_its_loser(api, client, server):
    server.script(Say("one two", gate=server.gate()))

    async def winner():
        return await anyio.to_thread.run_sync(server.waiting.wait)

    async def main():
        await any_of([say(api, client, stream=True), winner()])
        return await say(api, client)

    result = await Runtime(limits=Limits(concurrency=1)).run(main)
    assert (result.value, result.stats.requests, result.stats.estimated) == ("ok", 2, 1)


async def test_a_child_may_ask_in_the_middle_of_a_stream(chat):
    async def main():
        return [await say("chat", chat) async for _ in await create("chat", chat, stream=True)]

    assert (await Runtime(limits=Limits(concurrency=1)).run(main)).value == ["ok"] * 3


async def test_a_stream_that_breaks_off_is_the_sdks_error_and_is_charged(api, client, server):
    server.script(Say("one two", hang_up=True))

    async def main():
        with pytest.raises(errors_of(api).APIConnectionError):
            await say(api, client, stream=True)

    stats = (await Runtime().run(main)).stats
    assert stats.estimated == 1 and stats.output_tokens >= 2


async def test_a_stream_that_ends_early_does_not_pass_for_a_reply(chat, server):
    server.script(Say(body='data: {"choices": [{"delta": {"content": "half"}}]}\n\n'))
    with pytest.raises(GeneratorError, match="ends before the reply does"):
        await Runtime().run(say, "chat", chat, stream=True)


async def test_the_loop_never_sees_the_ending_of_a_reply_that_a_limit_cut(chat, server):
    server.respond, endings = (lambda body: "word " * 50), []

    async def main():
        async for chunk in await create("chat", chat, stream=True):
            endings.append(chunk.choices[0].finish_reason)

    with pytest.raises(ScaffoldError):
        await Runtime(limits=Limits(output_tokens=3)).run(main)
    assert endings == [None] * 4


@given(st.lists(st.integers(0, 60), max_size=8), st.sampled_from([b"\n", b"\r\n", b"\r"]))
def test_events_are_the_same_wherever_the_network_cuts(cuts, newline):
    body = b": hi\n\nevent: a\ndata: 1\ndata: \xc3\xa9\n\ndata:2\n\ndata: 3".replace(b"\n", newline)
    splitter, places = Splitter(), [0, *sorted(cuts), len(body)]
    found = [event for start, end in pairwise(places) for event in splitter.feed(body[start:end])]
    found += splitter.rest()
    assert b"".join(found) == body
    assert [data_of(event).split() for event in found] == [[], [b"1", "é".encode()], [b"2"], [b"3"]]
