import anyio
import pytest

from scaffold import Runtime, events, gather, gen, recursive, self_call
from scaffold.testing import Scripted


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
