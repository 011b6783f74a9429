import copy
import pickle
import threading
from typing import Literal

import pytest
from pydantic import BaseModel

from scaffold import (
    GeneratorError,
    Limits,
    ProtocolError,
    Reply,
    Runtime,
    by_depth,
    fallback,
    gen,
    recursive,
    self_call,
)
from scaffold.testing import Scripted


async def asked(model, prompt="p", limits=None, **options):
    @recursive
    async def ask():
        return await gen(prompt, **options)

    return await Runtime(model, limits=limits).run(ask)


class Point(BaseModel):
    x: int
    y: int = 0


async def test_a_function_gets_the_prompt_with_the_prefill_in_a_thread():
    def model(text):
        assert threading.current_thread() is not threading.main_thread()
        return text

    chat = [{"role": "system", "content": "be brief"}, {"role": "user", "content": "hi"}]
    assert (await asked(model, "a", prefill="b")).value == "ab"
    assert (await asked(model, chat, prefill="he")).value == "system: be brief\nuser: hi\nassistant: he"


@pytest.mark.parametrize(
    ("reply", "text", "stop"),
    [
        ("one B two A", "one ", "B"),
        ("nothing", "nothing", None),
        ("<think>A</think>x A", "<think>A</think>x ", "A"),
        ("<think>A and B", "<think>A and B", None),
        ("It opens with <think> and A more", "It opens with <think> and ", "A"),
        ("A or B\n</think>\nx B", "A or B\n</think>\nx ", "B"),
    ],
)
async def test_the_first_stop_outside_reasoning_ends_the_text(reply, text, stop):
    value = (await asked(Scripted(reply), stop=["A", "B"])).value
    assert (value, value.stop, value.truncated) == (text, stop, False)
    for twin in (pickle.loads(pickle.dumps(value)), copy.deepcopy(value)):
        assert (twin, twin.stop) == (text, stop)


async def test_a_stop_that_the_server_ignored_makes_a_cut_reply_whole():
    assert (await asked(Scripted(Reply("done END and on", "length")), stop="END")).value == "done "


@pytest.mark.parametrize(
    ("kind", "reply", "value"),
    [
        (Point, '{"x": 1}', Point(x=1)),
        (Point, 'Sure [1]:\n```json\n{"x": 1}\n```', Point(x=1)),
        (Point, '<think>{"x": 9}</think>It is {"x": 1}, I think.', Point(x=1)),
        (list[int], "these: [1, 2]", [1, 2]),
        (bool, "True", True),
        (int | None, "null", None),
        (Literal["yes", "no"], "no\n", "no"),
    ],
)
async def test_typed_output_is_found_in_the_reply(kind, reply, value):
    assert (await asked(Scripted(reply), output=kind)).value == value


async def test_a_bad_value_is_repaired_a_bounded_number_of_times():
    model = Scripted('{"x": "far"}', '{"x": 2}')
    assert (await asked(model, output=Point)).value == Point(x=2)
    assert "x: Input should be a valid integer" in model.prompts[1]
    with pytest.raises(ProtocolError, match="Point") as caught:
        await asked(lambda _: '{"x": 1, "inner": {"x": 5}, oops', output=Point)
    assert caught.value.stats.requests == 3


async def test_a_cut_value_is_not_taken():
    with pytest.raises(ProtocolError, match="max_tokens"):
        await asked(lambda _: "123", output=int, max_tokens=2)


async def test_retries_are_counted_and_budgeted():
    def flaky():
        return Scripted(*(GeneratorError("busy", retryable=True, retry_after=0) for _ in range(2)), "ok")

    assert (await asked(flaky())).stats.requests == 3
    with pytest.raises(Exception, match="requests=2"):
        await asked(flaky(), limits=Limits(requests=2))
    impatient = flaky()
    impatient.retries = 1
    with pytest.raises(GeneratorError, match="busy") as caught:
        await asked(impatient)
    assert caught.value.path == ("ask",)


async def test_misuse_fails_at_once():
    with pytest.raises(GeneratorError, match="must return a str"):
        await asked(lambda _: None)
    with pytest.raises(TypeError, match="messages"):
        await asked(str.upper, ["hello"])
    with pytest.raises(ValueError, match="stop"):
        await asked(str.upper, stop=[""])
    with pytest.raises(ValueError, match="max_tokens"):
        await asked(str.upper, max_tokens=0)
    with pytest.raises(TypeError, match="generator"):
        Runtime(42)


def named(name, *replies, price=(0.0, 0.0)):
    model = Scripted(*replies, price=price)
    model.name = name
    return model


async def test_models_are_chosen_by_depth_and_counted_apart():
    @recursive
    async def down(n):
        return await gen("pp") + (await self_call(n - 1) if n else "")

    table = {"big": named("big", "B", price=(1, 10)), "small": named("small", *"sss", price=(0, 1))}
    result = await Runtime(by_depth("big", "small"), generators=table).run(down, 3)
    assert result.value == "Bsss"
    assert {name: (part.requests, part.cost) for name, part in result.stats.by_model.items()} == {
        "big": (1, 12),
        "small": (3, 3),
    }
    assert result.stats.cost == 15


async def test_a_fallback_takes_over_on_failure_a_small_window_or_a_rejection():
    narrow = named("narrow")
    narrow.window = 5
    assert (await asked(fallback(Scripted(GeneratorError("down")), str.upper))).value == "P"
    assert (await asked(fallback(narrow, str.upper), "long prompt")).value == "LONG PROMPT"
    assert (await asked(fallback(Scripted("junk"), Scripted("7")), output=int)).value == 7
    with pytest.raises(GeneratorError, match="second"):
        await asked(fallback(Scripted(GeneratorError("first")), Scripted(GeneratorError("second"))))


async def test_a_reply_with_two_valid_values_is_not_guessed_at():
    model = Scripted("By rule [1], the factors are [2, 3].", "[2, 3]")
    assert (await asked(model, output=list[int])).value == [2, 3]


async def test_a_stop_in_reasoning_that_the_prefill_opened_does_not_count():
    assert (await asked(Scripted("a.</think>b.c"), prefill="<think>", stop=".")).value == "a.</think>b"


async def test_a_fallback_does_not_hide_an_unknown_price():
    with pytest.raises(GeneratorError, match="price"):
        await asked(fallback(str.upper, Scripted("paid")), limits=Limits(cost=1))
