"""Replies keep to their schema, though the models here are random."""

import json
import logging
from collections import Counter
from typing import Annotated, Literal

import pytest
import torch
import transformers
from pydantic import BaseModel, Field

from scaffold import GeneratorError, Request, gather
from scaffold_generators import Local
from scaffold_generators.local.guide import Grammars
from scaffold_generators.local.job import Job, Spelling


class Part(BaseModel):
    colour: Literal["red", "grün"]


class Order(BaseModel):
    urgent: bool
    count: Annotated[int, Field(ge=0, le=99)]
    parts: Annotated[list[Part], Field(min_length=1, max_length=2)]


ORDER = Order.model_json_schema()
WORD = {"const": "abc"}


@pytest.fixture(scope="module")
def local(folder):
    return Local(folder("llama", any_text=True))


@pytest.mark.parametrize(
    ("architecture", "options"),
    [("llama", {}), ("gpt2", {}), ("gpt2", {"kernel": False}), ("mamba", {}), ("t5", {})],
)
async def test_every_path_keeps_to_the_schema_beside_free_requests(folder, architecture, options):
    path = folder(architecture, any_text=True)
    requests = [
        Request(
            f"order {n}",
            max_tokens=12 if n == 2 else 120,
            schema=None if n == 2 else ORDER,
            temperature=n % 2,
            seed=n,
        )
        for n in range(4)
    ]
    replies = await gather(*map(Local(path, **options).generate, requests))
    for reply in (*replies[:2], replies[3]):
        assert Order.model_validate_json(reply.text).model_dump() == json.loads(reply.text)
        assert reply.finish == "stop"
    if architecture in ("llama", "gpt2"):
        alone = Local(path, speculate=False, **options)
        assert [r.text for r in replies] == [(await alone.generate(request)).text for request in requests]


async def test_tokens_that_the_schema_forces_share_a_pass(local, passes):
    reply = await local.generate(Request("1", schema={"const": "abcdefghijklmnopqrstuvwxyz"}))
    assert json.loads(reply.text) == "abcdefghijklmnopqrstuvwxyz"
    assert len(passes) <= 5


async def test_a_value_that_just_fits_is_whole_and_one_that_does_not_is_cut(local):
    whole = await local.generate(Request("1", schema=ORDER))
    size = whole.usage.output_tokens
    assert (await local.generate(Request("1", schema=ORDER, max_tokens=size))).finish == "stop"
    cut = await local.generate(Request("1", schema=ORDER, max_tokens=size - 1))
    assert (cut.finish, cut.text) == ("length", whole.text[:-1])


@pytest.mark.parametrize(
    ("prefill", "start"),
    [
        ('{"urgent": tr', '{"urgent": tr'),
        ('{"urgent":true,', '{"urgent":true,'),
        ("Answer: ", ""),
        ("<think>a {</think>\n\n{", "{"),
    ],
)
async def test_a_reply_continues_its_prefill(local, prefill, start):
    Order.model_validate_json(start + (await local.generate(Request("1", prefill, schema=ORDER))).text)


@pytest.mark.parametrize(
    "asked",
    [
        {"schema": {"$ref": "#/$defs/missing"}},
        {"schema": {"type": "integer", "minimum": 2, "maximum": 1}},
        {"schema": {"const": object()}},
        {"schema": ORDER, "prefill": '{"other": '},
    ],
)
async def test_what_cannot_be_constrained_is_written_freely(local, asked):
    free = await local.generate(Request("1", asked.get("prefill", ""), max_tokens=9))
    assert await local.generate(Request("1", max_tokens=9, **asked)) == free


async def test_a_tokenizer_that_llguidance_cannot_read_is_logged(folder, reference, caplog):
    with caplog.at_level(logging.INFO, "scaffold.local"):
        reply = await Local(folder("llama")).generate(Request("1", max_tokens=9, schema=ORDER))
    assert reply.text == reference(folder("llama"), "1", 9)
    assert "not constrained" in caplog.text


@pytest.fixture(scope="module")
def write(folder):
    """What comes of a model that wants to write `wish`."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder("llama", any_text=True))
    grammars = Grammars(tokenizer, {0})

    def written(request, wish, opening=""):
        job = Job(request, [], [], 40, Spelling(tokenizer.decode))
        job.opening = opening
        job.constrain(grammars)
        for token in [*tokenizer.encode(wish), *[0] * 40]:
            logits = torch.arange(len(tokenizer)).float()
            logits[tokenizer.encode("0")] = 999
            logits[token] = 1000
            if not job.add(job.choose(logits), {0}):
                return job.outcome.text
        raise AssertionError("the reply did not end")

    return written


@pytest.mark.parametrize(
    ("prefill", "opening", "wish", "text"),
    [
        ("", "", "<think>hm</think>\n\nno", '<think>hm</think>\n\n"abc"'),
        ("", "<think>\n", "hm</think>\nno", '<think>\nhm</think>\n"abc"'),
        ("<thinking>so", "", "hm</thinking>\n\nno", 'hm</thinking>\n\n"abc"'),
        ("", "", '"<think>', '"abc"'),
    ],
)
def test_reasoning_is_free_and_the_value_follows_it(write, prefill, opening, wish, text):
    assert write(Request("", prefill, schema=WORD), wish, opening).replace("\n ", "\n") == text


def test_a_model_cannot_echo_the_schema_or_drown_in_whitespace(write):
    schema = {"type": "object", "properties": {"a": {"type": "boolean"}}}
    assert set(json.loads(write(Request("", schema=schema), '{"properties": {}}'))) <= {"a"}
    assert set(json.loads(write(Request("", schema=schema), "{" + " " * 50))) <= {"a"}


def test_a_number_that_the_model_has_finished_does_not_grow(write):
    assert write(Request("", schema={"type": "array", "items": {"type": "integer"}}), "[24\n") == "[24]"
    assert write(Request("", schema={"const": [240]}), "[24\n") == "[240]"


def test_objects_that_need_other_keys_keep_them(write):
    part = {"type": "object", "properties": {"a": {"const": 1}}, "required": ["a"]}
    for schema in (
        {"allOf": [part, {"properties": {"b": {"const": 2}}, "required": ["b"]}]},
        part | {"additionalProperties": {"type": "integer"}},
        part | {"required": ["a", "b"]},
    ):
        assert write(Request("", schema=schema), '{"a": 1, "b": 2} and so on') == '{"a": 1, "b": 2}'


@pytest.mark.parametrize(("room", "wrapper"), [(40, True), (4, False)])
async def test_a_chat_model_writes_a_number_inside_a_wrapper_that_nobody_sees(folder, room, wrapper):
    local, pieces = Local(folder("llama", any_text=True, template="{{ messages[0].content }}:")), []
    schema = {"type": "integer", "minimum": 10, "maximum": 99}
    reply = await local.generate(
        Request("1", stop=(":",), max_tokens=room, schema=schema, on_text=pieces.append)
    )
    assert (10 <= int(reply.text) <= 99, reply.finish, "".join(pieces)) == (True, "stop", reply.text)
    assert (reply.usage.output_tokens > 8) == wrapper


@pytest.mark.parametrize(
    ("top_p", "shares"), [(0, [0, 1, 0, 0]), (0.7, [0, 5 / 8, 0, 3 / 8]), (1, [0.05, 0.5, 0.15, 0.3])]
)
def test_top_p_samples_from_the_fewest_tokens_that_reach_it(top_p, shares):
    job = Job(Request("", temperature=1, seed=0, top_p=top_p), [], [], 1, Spelling(str))
    logits = torch.tensor([0.05, 0.5, 0.15, 0.3]).log()
    counts = Counter(job.choose(logits) for _ in range(1500))
    assert [counts[token] / 1500 for token in range(4)] == pytest.approx(shares, abs=0.04)


async def test_top_p_out_of_range_is_refused(local):
    with pytest.raises(GeneratorError, match="top_p must be between"):
        await local.generate(Request("1", top_p=1.5))
