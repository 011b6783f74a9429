import io
import json
from dataclasses import dataclass

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel

from scaffold import (
    FrameOverflow,
    GeneratorError,
    Limits,
    Reply,
    Runtime,
    Usage,
    current_frame,
    gather,
    gen,
    recursive,
    self_call,
)
from scaffold.runtime.values import measure
from scaffold.testing import Scripted


def bounded(model=None, tokens=20, **limits):
    return Runtime(model, limits=Limits(frame_tokens=tokens, **limits))


@recursive
async def ask(length, max_tokens=None):
    return await gen("p" * length, max_tokens=max_tokens)


async def test_local_and_global_space_follow_the_definition():
    @recursive
    async def frame(text):
        await gen("p" * 10)
        if len(text) > 1:
            await self_call(text[1:])
        return current_frame().room

    result = await bounded(lambda _: "rr").run(frame, "abc")
    assert (result.value, result.stats.local_space, result.stats.global_space) == (8, 12, 36)


async def test_arguments_and_results_must_fit():
    @recursive
    async def repeat(text, times):
        return text * times

    assert (await bounded().run(repeat, "x" * 10, 2)).stats.local_space == 20
    with pytest.raises(FrameOverflow, match="arguments") as caught:
        await bounded().run(repeat, "x" * 20, times=1)
    assert (caught.value.limit, caught.value.allowed, caught.value.used) == ("frame_tokens", 20, 21)
    with pytest.raises(FrameOverflow, match="result"):
        await bounded().run(repeat, "x" * 7, 3)


async def test_an_oversized_request_is_never_sent():
    model = Scripted("reply")
    with pytest.raises(FrameOverflow):
        await bounded(model).run(ask, 20)
    assert model.requests == []


async def test_max_tokens_is_cut_to_the_room_the_cap_and_the_budget():
    model = Scripted(*"aaaa")
    await bounded(model).run(ask, 5)
    await bounded(model).run(ask, 5, 3)
    await bounded(model, output_tokens=7).run(ask, 5)
    model.max_output_tokens = 9
    await bounded(model).run(ask, 5)
    assert [request.max_tokens for request in model.requests] == [15, 3, 7, 9]


async def test_who_cut_a_reply_decides_what_happens():
    def ramble(_):
        return "0123456789" * 9

    text = (await bounded(ramble).run(ask, 5, 4)).value
    assert (text, text.truncated, text.usage.output_tokens) == ("0123", True, 4)
    for max_tokens in (None, 50):
        with pytest.raises(FrameOverflow) as caught:
            await bounded(ramble).run(ask, 15, max_tokens)
        assert caught.value.partial == "01234"
    with pytest.raises(GeneratorError, match="own cap") as caught:
        await Runtime(Scripted(Reply("half", "length"))).run(ask, 5)
    assert caught.value.partial == "half"


async def test_a_generator_that_ignores_max_tokens_cannot_pass_the_bound():
    with pytest.raises(FrameOverflow) as caught:
        await bounded(Scripted(Reply("x" * 30, usage=Usage(1, 1)))).run(ask, 5)
    assert caught.value.stats.local_space <= 20


async def test_the_window_is_the_default_bound_and_a_scaffold_only_tightens():
    model = Scripted()
    model.window = 100

    async def room():
        return current_frame().room

    assert (await Runtime(model).run(room)).value == 100
    assert (await Runtime().run(room)).value is None
    assert (await bounded(model).run(recursive(frame_tokens=50)(room))).value == 20
    assert (await bounded(model).run(recursive(frame_tokens=5)(room))).value == 5


async def test_count_tokens_wins_over_the_generator_s_tokenizer():
    model = Scripted("a b", "a b")
    model.count_tokens = lambda text: len(text.split())
    assert (await Runtime(model).run(ask, 30)).stats.local_space == 3
    assert (await Runtime(model, count_tokens=lambda text: 7).run(ask, 30)).stats.local_space == 14


async def test_results_that_flood_a_parent_are_an_error_it_can_catch():
    model = Scripted("fine")

    @recursive
    async def child():
        return "x" * 10

    @recursive
    async def parent():
        parts = await gather(*(child() for _ in range(7)))
        try:
            return await gen("".join(parts))
        except FrameOverflow:
            return await gen(parts[0])

    assert (await bounded(model).run(parent)).value == "fine"
    assert model.prompts == ["x" * 10]


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=10,
)


@given(st.lists(JSON, max_size=3))
def test_a_structure_counts_as_its_json(value):
    assert measure(value, len) == len(json.dumps(value, separators=(",", ":"), ensure_ascii=False))


def test_models_count_and_handles_are_never_read():
    class Note(BaseModel):
        text: str

    @dataclass
    class Job:
        note: Note
        file: object

    file, numbers = io.StringIO("long " * 99), iter(range(9))
    assert measure(Job(Note(text="hi"), file), len) == len('{"note":{"text":"hi"},"file":}')
    assert measure(numbers, len) == 0
    assert (file.tell(), next(numbers)) == (0, 0)


def test_deep_and_circular_values_can_be_measured():
    deep, circle = [], []
    for _ in range(5000):
        deep = [deep]
    circle.append(circle)
    assert (measure(deep, len), measure(circle, len)) == (10_002, 2)


async def test_strict_mode_counts_local_variables_each_once():
    @recursive
    async def hoard(copies, same):
        note = "n" * 30
        notes = {"k": [note if same else str(i) * 30 for i in range(copies)]}
        await gen("p")
        return len(notes)

    await bounded(str.upper, 50).run(hoard, 3, False)
    assert (await bounded(str.upper, 50, strict=True).run(hoard, 3, True)).stats.local_space == 33
    with pytest.raises(FrameOverflow):
        await bounded(str.upper, 50, strict=True).run(hoard, 3, False)


@pytest.mark.parametrize("concurrent", [False, True])
async def test_strict_mode_sees_answers_pile_up_in_a_helper(concurrent):
    @recursive
    async def child(n):
        return str(n) * 20

    async def collect():
        answers = []
        for n in range(5):
            answers.append(await (gather(child(n)) if concurrent else child(n)))

    @recursive
    async def parent():
        await collect()

    with pytest.raises(FrameOverflow, match="strict") as caught:
        await bounded(None, 50, strict=True).run(parent)
    assert (caught.value.path, caught.value.used) == (("parent",), 61)


def test_a_dense_graph_is_measured_in_one_pass():
    nodes = [[] for _ in range(30)]
    for node in nodes:
        node.extend(nodes)
    assert measure(nodes[0], len) < 2 * 30 * 30
