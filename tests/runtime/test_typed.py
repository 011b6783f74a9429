import json
from dataclasses import dataclass
from typing import Any, Literal

import pytest
from pydantic import AliasChoices, BaseModel, Field

from scaffold import Runtime, ToolSchema, gen, split_reasoning
from scaffold.testing import Scripted


class Step(BaseModel):
    verdict: bool | None = None
    parts: list[str] = []


class Book(BaseModel):
    title: str = ""
    type: str = ""


class Address(BaseModel):
    zip: str = Field("", validation_alias=AliasChoices("zip", "postcode"))


@dataclass
class Plan:
    steps: list[Step]
    last: Step | None = None


async def asked(model, **options):
    async def ask():
        return await gen("p", **options)

    return (await Runtime(model).run(ask)).value


def schema(kind):
    return json.dumps(kind.model_json_schema())


@pytest.mark.parametrize(
    ("kind", "unclear", "clear"),
    [
        (Step, schema(Step), '{"verdict": false}'),
        (Step, f"```json\n{schema(Step)}\n```", '{"verdict": false}'),
        (Step, '{"properties": {"verdict": false}}', '{"verdict": false}'),
        (Step, '{"Step": {"verdict": false}, "parts": ["a"]}', '{"verdict": false}'),
        (Step, '{"answer": false}', '{"verdict": false}'),
        (Step, '{"answer": false, "parts": []}', '{"verdict": false}'),
        (Step, '{"Verdict": false, "parts": ["a"]}', '{"verdict": false}'),
        (Step, "{}", '{"verdict": false}'),
        (Step, "False: the empty set {} is a counterexample.", '{"verdict": false}'),
        (Step, '```\n{"verdict": true}\n```\nNo, wait: {"verdict": false}', '{"verdict": false}'),
        (Step, '{"verdict": true} No, wait: {"verdict": "not so"}', '{"verdict": false}'),
        (Step, '{"verdict": true} No, wait: {"verdict": fal', '{"verdict": false}'),
        (Step, '{"verdict": true, "verdict": false}', '{"verdict": false}'),
        (Step | None, '{"result": {"verdict": false}}', '{"verdict": false}'),
        (Book, schema(Book), '{"title": "Emma"}'),
        (Plan, '{"steps": [{"step": {"verdict": false}}]}', '{"steps": []}'),
        (Plan, '{"steps": [], "last": {"answer": false}}', '{"steps": []}'),
        (dict[str, Step], '{"a": {"answer": false}}', '{"a": {"verdict": false}}'),
        (dict[str, Any], '{"additionalProperties": true, "type": "object"}', '{"a": 1}'),
        (list[int], "I checked [4, 6, 8] and none is prime, so the answer is []", "[]"),
        (list[int], "[2, 3, 5, ...] see [1]", "[2]"),
        (list[str], """{"names": ['Ann'], "rejected": ["Bob"]}""", '["Ann"]'),
        (Step, 'Answer: {"verdict": False}. Had it been Berlin: {"verdict": true}', '{"verdict": false}'),
        (Step, """{"verdict": true} Correction: {'verdict': False}""", '{"verdict": false}'),
        (Step, 'Well.\n<think>Could be {"verdict": true}. No.</think>\nIt is false.', '{"verdict": false}'),
        (Step, 'Maybe {"verdict": true}? No. </think>\nIt is false.', '{"verdict": false}'),
        (Step, '{"parts": ["a"], "answer": false}', '{"verdict": false}'),
        (Step, '{"parts": ["a"], "steps": [{"verdict": false}]}', '{"verdict": false}'),
        (Plan, '{"steps": [{}], "last": {}, "verdict": false}', '{"steps": []}'),
        (list[int], "Not [] but one and two", "[1, 2]"),
        (str | None, '{"answer": "Paris"}', '"Paris"'),
        (int, "true", "7"),
        (Book, '{"title": "Book", "type": "object", "properties": {}}', '{"title": "Emma"}'),
        (dict[str, Any], '{"$schema": "x", "additionalProperties": true, "type": "object"}', '{"a": 1}'),
        (Step, '{"verdict": true} No, wait: {"answer": false}', '{"verdict": false}'),
        (Step, '[{"verdict": false}], or if Berlin {"verdict": true}', '{"verdict": false}'),
        (list[int], "[1, 2] or rather [1, 2.5]", "[1, 3]"),
        (list[int], "xs[0] is 4, and the other is 5", "[4, 5]"),
        (list[str] | str, '["Ann", "Bob"', '["Ann", "Bob"]'),
        (Step | str, "{'verdict': False}", '{"verdict": false}'),
        (str | None, "<think>Perhaps", '"Paris"'),
        (str | None, "None", "null"),
        (dict[str, list[float | None]], '{"a": [2, false]}', '{"a": [2, null]}'),
    ],
)
async def test_a_reply_that_only_defaults_or_a_guess_would_make_valid_is_asked_again(kind, unclear, clear):
    model = Scripted(unclear, clear)
    assert await asked(model, output=kind) == await asked(Scripted(clear), output=kind)
    assert len(model.requests) == 2


@pytest.mark.parametrize(
    ("kind", "reply", "value"),
    [
        (Step, '{"verdict": false, "reason": "Paris is in France"}', Step(verdict=False)),
        (Step, f'The schema is {schema(Step)}, so: {{"verdict": false}}', Step(verdict=False)),
        (Step, '{"verdict": false}, that is {"verdict": false, "parts": []}', Step(verdict=False)),
        (Step, 'Maybe {"verdict": true}.\n</think>\n{"verdict": false}', Step(verdict=False)),
        (Book, '{"title": "Book"}', Book(title="Book")),
        (Plan, '{"steps": [], "last": {}}', Plan([], Step())),
        (list[int], "[]", []),
        (list[str], "No names appear [sic]. Answer: []", []),
        (Step, '{"verdict": false, "confidence": 0.9}', Step(verdict=False)),
        (Address, '{"postcode": "123"}', Address(zip="123")),
        (list[int], "```json\n[]\n```", []),
        (dict[str, int], "{}", {}),
        (str | None, "1984", "1984"),
        (Literal["None", "Some"], "None", "None"),
        (Step, 'Given {"city": "Paris"}: {"verdict": false} [1]', Step(verdict=False)),
        (list[int], "xs[0] is 4, so [4]", [4]),
        (list[int] | list[bool], "[true]", [True]),
        (dict[str, int | Any], '{"a": true}', {"a": True}),
        (
            list[str],
            '["use <think>x</think> here", "a</think>b"]',
            ["use <think>x</think> here", "a</think>b"],
        ),
    ],
)
async def test_a_clear_reply_is_taken_at_once(kind, reply, value):
    assert await asked(Scripted(reply), output=kind) == value


async def test_choices_are_shown_in_the_order_given_whatever_was_asked_before():
    model = Scripted("a", "a")
    await asked(model, output=Literal["a", "b"])
    await asked(model, output=Literal["b", "a"])
    assert [request.schema["enum"] for request in model.requests] == [["a", "b"], ["b", "a"]]


async def test_the_generator_gets_the_schema_and_a_repair_rules_out_the_empty_object():
    model = Scripted("{}", '{"verdict": true}', "text")
    await asked(model, output=Step)
    await asked(model)
    first, repair, plain = (request.schema for request in model.requests)
    assert (first, repair["required"], plain) == (Step.model_json_schema(), ["verdict", "parts"], None)


@pytest.mark.parametrize(
    ("text", "answer", "reasoning"),
    [
        ("<think>a</think>\nb", "b", "a"),
        ("\n<thinking>a", "", "a"),
        ("a\n</think>\n\nb", "b", "a\n"),
        ("So 2.</think>2", "2", "So 2."),
    ],
)
def test_reasoning_is_what_comes_before_the_answer(text, answer, reasoning):
    assert split_reasoning(text) == (answer, reasoning)


@pytest.mark.parametrize(
    "text",
    [
        "It opens with <think> and goes on",
        "It ends with </think> and",
        "Write `</think>`",
        'Use re.sub(r".*?</think>\\s*", "", s)',
        "```\n</think>\n```",
    ],
)
def test_a_tag_that_is_mentioned_is_text(text):
    assert split_reasoning(text) == (text, "")


async def test_tools_and_sampling_reach_the_generator_in_one_form():
    parameters = {"type": "object", "properties": {"q": {"type": "string"}}}
    fields = {"name": "search", "description": "Look", "parameters": parameters}
    forms = [ToolSchema(**fields), {"type": "function", "function": fields}, {"type": "function", **fields}]
    model = Scripted(*"abc")
    for form in forms:
        await asked(model, tools=[form], tool_choice="search", top_p=0.9)
    assert [(each.tools, each.tool_choice, each.top_p) for each in model.requests] == [
        ((forms[0],), "search", 0.9)
    ] * 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tools": ["search"]}, "A tool is a function"),
        ({"tools": [{"type": "web_search"}]}, "A tool's schema is"),
        ({"tools": {"name": "search"}}, "must be a list"),
        ({"tool_choice": "required"}, "tool_choice is one of"),
        ({"tools": [{"name": "a"}], "tool_choice": "b"}, "tool_choice is one of"),
        ({"top_p": 0}, "top_p must be"),
    ],
)
async def test_a_bad_option_is_refused_before_anything_is_sent(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        await asked(Scripted(), **options)
