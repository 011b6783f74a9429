"""Tools for a model without a format of its own."""

import json

import jsonschema
import pytest
from pydantic import BaseModel

from scaffold import Reply, Request, Tool, ToolSchema
from scaffold.extend import prompt_tools, read_prompted


class Part(BaseModel):
    parts: list["Part"]


def build(part: Part, count: int = 1):
    """Build a part."""


TOOLS = (Tool(build).schema, ToolSchema("rest", "Rest.", {"type": "object", "properties": {}}))
BUILD = {"tool": "build", "arguments": {"part": {"parts": [{"parts": []}]}}}
REST = {"tool": "rest", "arguments": {}}
ANSWER = {"tool": "answer", "arguments": {"text": "Done"}}
BAD = {"tool": "build", "arguments": {"part": {"parts": [1]}}}


def allowed(request):
    validator = jsonschema.Draft202012Validator(prompt_tools(request).schema)
    return [reply for reply in (BUILD, REST, ANSWER, BAD) if validator.is_valid(reply)]


def turn(number, result):
    call = {"id": f"id{number}", "type": "function", "function": {"name": "rest", "arguments": "{}"}}
    return [
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": call["id"], "content": result},
    ]


@pytest.mark.parametrize(
    ("choice", "replies"),
    [(None, [BUILD, REST, ANSWER]), ("required", [BUILD, REST]), ("none", [ANSWER]), ("build", [BUILD])],
)
def test_the_schema_admits_what_tool_choice_does_and_the_prompt_stays_the_same(choice, replies):
    request = Request("Go", tools=TOOLS, tool_choice=choice)
    assert allowed(request) == replies
    assert prompt_tools(request).prompt == prompt_tools(Request("Go", tools=TOOLS)).prompt


def test_the_chat_has_one_system_message_and_roles_that_alternate():
    chat = [{"role": "system", "content": "Be brief"}, {"role": "user", "content": "Go"}, *turn(1, "Rested")]
    sent = prompt_tools(Request([*chat, {"role": "user", "content": "On"}], tools=TOOLS))
    roles = [message["role"] for message in sent.prompt]
    assert roles == ["system", *["user", "assistant"] * 3, "user"] and not sent.tools
    assert sent.prompt[0]["content"].startswith("Be brief") and "count?: integer" in sent.text
    assert json.loads(sent.prompt[-2]["content"]) == REST and "rest returned: Rested" in sent.text


@pytest.mark.parametrize(("second", "replies"), [("Rested", [ANSWER]), ("Woke", [BUILD, REST, ANSWER])])
def test_a_call_that_repeats_with_its_result_is_followed_by_the_answer(second, replies):
    chat = [{"role": "user", "content": "Go"}, *turn(1, "Rested"), *turn(2, second)]
    assert allowed(Request(chat, tools=TOOLS)) == replies


@pytest.mark.parametrize(
    ("written", "text", "calls"),
    [
        (Reply(json.dumps(REST)), "", [("rest", "{}")]),
        (Reply(f"```json\n{json.dumps(ANSWER)}\n```"), "Done", []),
        (Reply('{"answer": "Done"}'), "Done", []),
        (Reply("Just words"), "Just words", []),
        (Reply(f"I will rest: {json.dumps(REST)}"), "", [("rest", f"I will rest: {json.dumps(REST)}")]),
        (Reply('Set "tool": "rest" there'), 'Set "tool": "rest" there', []),
        (Reply('{"tool": "answer", "arguments": {}}'), "", []),
        (Reply('{"tool": "answer", "arguments": {"text": "a\nb"}}'), "a\nb", []),
        (Reply('{"tool": "rest", oops}'), "", [("rest", '{"tool": "rest", oops}')]),
        (Reply('{"tool": "answer", "arguments": {"text": "Half\\nof i\\u00', "length"), "Half\nof i", []),
        (Reply('{"tool": "build", "arguments": {"part": ', "length"), "", []),
    ],
)
def test_a_reply_is_a_call_or_an_answer(written, text, calls):
    heard = []
    reply = read_prompted(Request("Go", tools=TOOLS, on_text=heard.append), written)
    assert (reply.text, [(call.name, call.arguments) for call in reply.tool_calls]) == (text, calls)
    assert "".join(heard) == text


def test_a_field_named_answer_stays_in_its_object():
    request = Request("Go", tools=TOOLS, schema={"type": "object", "properties": {"answer": {}}})
    assert read_prompted(request, Reply('{"answer": 4}')).text == '{"answer": 4}'


def test_a_typed_answer_and_a_tool_named_answer_keep_their_places():
    request = Request("Go", tools=(ToolSchema("answer", "", {}),), schema=Part.model_json_schema())
    final = {"tool": "final_answer", "arguments": {"text": {"parts": []}}}
    jsonschema.validate(final, prompt_tools(request).schema)
    assert read_prompted(request, Reply(json.dumps(final))).text == '{"parts": []}'
    assert read_prompted(request, Reply(json.dumps(ANSWER))).tool_calls[0].name == "answer"
