"""What a chat message counts as."""

import base64
import struct
import zlib

import pytest

from scaffold import FrameOverflow, Limits, Reply, Runtime, current_frame, gen, recursive
from scaffold.extend import merge_turns, parts_of, text_of, with_text
from scaffold.testing import Scripted


def png(width, height):
    """A PNG's header, and 100 kB that stand for its pixels."""
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
    data = b"\x89PNG\r\n\x1a\n" + struct.pack(">I", 13) + header + struct.pack(">I", zlib.crc32(header))
    return base64.b64encode(data + bytes(100_000)).decode()


def image(width, height, **more):
    return {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{png(width, height)}", **more}}


async def size(messages, name="scripted", asks=True):
    @recursive
    async def opened(messages):
        pass

    async def asking():
        await gen(messages)

    model = Scripted("")
    model.name = name
    runtime = Runtime(model)
    return (await (runtime.run(asking) if asks else runtime.run(opened, messages))).stats.local_space


@pytest.mark.parametrize(
    ("name", "part", "tokens"),
    [
        ("openai/gpt-4o", image(1024, 1024), 765),
        ("openai/gpt-4o", image(2048, 4096), 1105),
        ("openai/gpt-4o", image(2048, 4096, detail="low"), 85),
        ("openai/gpt-4o-mini", image(512, 512), 8500),
        ("openai/gpt-4.1-mini", image(1024, 1024), 1659),
        ("openai/gpt-5.2", image(1280, 720), 1104),
        ("anthropic/claude-haiku-4-5", image(1000, 1000), 1334),
        ("anthropic/claude-sonnet-4-20250514", image(4000, 3000), 1600),
        ("anthropic/claude-opus-4-7", image(1920, 1080), 2765),
        ("claude-haiku-4-5", {"type": "image", "source": {"type": "base64", "data": png(200, 200)}}, 54),
        ("gemini/gemini-2.5-flash", image(1000, 700), 516),
        ("openai/gpt-4o", {"type": "image_url", "image_url": {"url": "https://example.com/a.png"}}, 765),
    ],
    ids=lambda value: "part" if isinstance(value, dict) else None,
)
@pytest.mark.parametrize("asks", [True, False], ids=["request", "argument"])
async def test_an_image_counts_by_its_providers_rule(name, part, tokens, asks):
    with_image, without = ([{"role": "user", "content": content}] for content in ([part], []))
    assert await size(with_image, name, asks) - await size(without, name, asks) == tokens


@pytest.mark.parametrize(
    "fields",
    [
        {"reasoning_content": "x" * 500},
        {"refusal": "x" * 500},
        {"content": [{"type": "document", "source": {"type": "text", "data": "x" * 500}}]},
        {"content": [{"type": "tool_use", "input": {"id": "x" * 490}}]},
        {"thinking_blocks": [{"type": "thinking", "thinking": "x" * 500, "signature": "s" * 900}]},
        {"reasoning_content": "x" * 500, "thinking_blocks": [{"type": "thinking", "thinking": "x" * 500}]},
        {
            "content": [
                {"type": "tool_result", "tool_use_id": "1", "content": [{"type": "text", "text": "x" * 500}]}
            ]
        },
    ],
)
async def test_all_text_in_a_message_counts_once(fields):
    empty = {"role": "assistant", "content": ""}
    assert await size([{**empty, **fields}]) - await size([empty]) == 500


async def test_a_limit_on_input_leaves_the_reply_its_room():
    async def ask(prompt):
        return await gen(prompt)

    model = Scripted("ok")
    model.window, model.max_input_tokens, model.max_output_tokens = 150, 100, 50
    await Runtime(model).run(ask, "x" * 100)
    assert model.requests[0].max_tokens == 50
    with pytest.raises(FrameOverflow, match="more than scripted reads"):
        await Runtime(model, limits=Limits()).run(ask, "x" * 101)


async def test_a_growing_chat_counts_each_message_once():
    counted = []

    def count(text):
        counted.append(text)
        return len(text)

    async def talk():
        chat = []
        for turn in range(20):
            chat.append({"role": "user", "content": f"turn {turn}"})
            await gen(chat)

    await Runtime(Scripted(*["ok"] * 20), count_tokens=count).run(talk)
    assert sum("turn 0" in text for text in counted) == 1


def weather(city: str) -> str:
    """The sky over a city."""


@pytest.mark.parametrize("tools", [(), [weather]])
@pytest.mark.parametrize(
    "prompt", ["Hello", [{"role": "user", "content": [{"type": "text", "text": "Look"}, image(64, 64)]}]]
)
async def test_a_frame_measures_a_request_as_it_is_counted_when_sent(prompt, tools):
    @recursive
    async def ask():
        return current_frame().measure(prompt, tools), (await gen(prompt, tools=tools)).usage.input_tokens

    result = await Runtime(Scripted("Hi")).run(ask)
    assert result.value[0] == result.value[1] > 0
    assert result.stats.requests == 1


async def test_a_frame_without_a_generator_measures_by_its_own_count():
    @recursive
    async def measure(prompt):
        return current_frame().measure(prompt)

    assert (await Runtime().run(measure, [{"role": "user", "content": "Hi"}])).value == len("user: Hi")
    with pytest.raises(TypeError, match="list of messages"):
        await Runtime().run(measure, ["Hi"])


@pytest.mark.parametrize(
    ("reply", "answer", "reasoning"),
    [
        (Reply("Four"), "Four", ""),
        (Reply("<think>\n2 and 2\n</think>\n\nFour"), "Four", "2 and 2"),
        (Reply("2 and 2\n</think>\nFour"), "Four", "2 and 2"),
        (Reply("<think>2 and"), "", "2 and"),
        (Reply("Write `<think>` first"), "Write `<think>` first", ""),
        (Reply("Four", extra={"reasoning_content": "2 and 2"}), "Four", "2 and 2"),
        (Reply("Four", extra={"thinking_blocks": [{"type": "thinking", "thinking": "Add"}]}), "Four", "Add"),
    ],
)
async def test_a_reply_has_its_reasoning_and_its_answer_and_is_still_the_whole_text(reply, answer, reasoning):
    text = (await Runtime(Scripted(reply)).run(gen, "2 + 2?")).value
    assert (text, text.answer, text.reasoning) == (reply.text, answer, reasoning)


@pytest.mark.parametrize("content", [None, "Hi", [{"type": "text", "text": "Hi"}, image(1, 1)]])
def test_each_form_of_content_is_read_and_changed_alike(content):
    message, text = {"role": "user", "content": content}, "Hi" if content else ""
    assert text_of(with_text(message, before="<", after=">")) == f"<{text}>"
    (merged,) = merge_turns([message, message])
    assert text_of(merged).replace("\n", "") == text * 2
    assert sum("image_url" in part for part in parts_of(merged)) == 2 * isinstance(content, list)
