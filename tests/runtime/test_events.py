import asyncio

import anyio
import pytest

from scaffold import Runtime, ToolCall, approval, events, gather, gen, recursive, self_call
from scaffold.testing import Scripted
from scaffold.tools import call_tool


@recursive
async def down(n):
    return await self_call(n - 1) if n else await gen("bottom")


async def test_events_come_in_order_and_on_event_does_not_ask_for_streaming():
    seen, model = [], Scripted("hi")
    await Runtime(model, on_event=seen.append).run(down, 1)
    assert [(type(event).__name__, event.frame.depth) for event in seen] == [
        ("FrameOpened", 1),
        ("FrameOpened", 2),
        ("RequestSent", 2),
        ("RequestAnswered", 2),
        ("FrameClosed", 2),
        ("FrameClosed", 1),
    ]
    assert model.requests[0].on_text is None


async def test_a_grandchild_s_text_arrives_before_its_frame_ends():
    read = anyio.Event()

    @recursive
    async def tree(n):
        if n:
            return (await gather(self_call(n - 1)))[0]
        text = await gen("p")
        await read.wait()
        return text

    async with Runtime(Scripted("hello")).stream(tree, 2) as stream:
        async for event in stream:
            if isinstance(event, events.TextGenerated):
                assert (event.text, event.frame.depth) == ("hello", 3)
                read.set()
    assert stream.result.value == "hello"


async def test_a_stream_raises_the_run_s_error_after_its_events():
    seen = []
    with pytest.raises(KeyError):
        async with Runtime(Scripted(KeyError())).stream(down, 0) as stream:
            async for event in stream:
                seen.append(type(event))
    assert seen[-2:] == [events.RequestFailed, events.FrameClosed]


async def test_a_slow_reader_holds_the_run_back_and_leaving_cancels_it():
    asked = 0

    async def model(_):
        nonlocal asked
        asked += 1
        return ""

    @recursive
    async def forever():
        while True:
            await gen("p")

    async with Runtime(model).stream(forever) as stream:
        await anyio.wait_all_tasks_blocked()
    assert 0 < asked < 5000
    with pytest.raises(RuntimeError, match="no result"):
        _ = stream.result


async def test_a_broken_listener_is_logged_once_and_the_run_goes_on(caplog):
    assert (await Runtime(str.upper, on_event=lambda _: 1 / 0).run(down, 3)).value == "BOTTOM"
    assert len(caplog.records) == 1


async def test_a_tool_s_start_is_heard_before_it_runs_and_only_if_it_does():
    seen = []

    async def act(allowed: bool):
        seen.append("acts")

    @recursive
    async def root():
        for arguments in '{"allowed": true}', '{"allowed": false}', "{}":
            await call_tool(ToolCall("1", "act", arguments), [act])

    hooks = [approval(lambda call: "true" in call.arguments)]
    await Runtime(hooks=hooks, on_event=lambda event: seen.append(type(event).__name__)).run(root)
    assert seen[1:-1] == ["ToolStarted", "acts", *["ToolCalled"] * 3]


def test_a_stream_in_a_dropped_generator_ends_its_run_and_spares_the_reader():
    async def main():
        ended = asyncio.Event()

        async def work():
            try:
                await anyio.sleep_forever()
            finally:
                ended.set()

        async def relay():
            async with Runtime().stream(work) as stream:
                async for event in stream:
                    yield event

        async for _ in relay():
            break
        await ended.wait()
        await anyio.wait_all_tasks_blocked()
        return len(asyncio.all_tasks())

    assert asyncio.run(main()) == 1
