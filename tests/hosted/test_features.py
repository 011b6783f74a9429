"""Structured output, tools, thinking and caching, as each provider takes them."""

import json

import pytest
from pydantic import BaseModel

from scaffold import GeneratorError, Limits, Request, Runtime, ToolSchema, gather, gen

CLAUDE = "anthropic/claude-haiku-4-5"
TOOL = ToolSchema("look", "Look it up", {"type": "object", "properties": {"q": {"type": "string"}}})


class Point(BaseModel):
    x: int
    y: int = 0


def claude(provider, *blocks):
    body = {
        "id": "m",
        "type": "message",
        "role": "assistant",
        "model": "claude-haiku-4-5",
        "stop_reason": "end_turn",
    }
    content = [*blocks, {"type": "text", "text": "ok"}]
    return provider.Answer(
        body={**body, "content": content, "usage": {"input_tokens": 9, "output_tokens": 1}}
    )


def test_a_type_is_sent_as_a_strict_schema(provider, ask):
    provider.script('{"x": 1, "y": 0}')
    assert ask(provider.model("openai/gpt-4o-mini"), output=Point).value == Point(x=1)
    sent = provider.requests[0]["response_format"]["json_schema"]
    assert (sent["strict"], sent["schema"]["required"], sent["schema"]["additionalProperties"]) == (
        True,
        ["x", "y"],
        False,
    )


def test_a_key_that_a_wrapped_value_repeats_is_asked_again(provider, ask):
    provider.script('{"value": [{"x": 1, "x": 2}]}', '{"value": [{"x": 3}]}')
    assert ask(provider.model(), output=list[Point]).value == [Point(x=3)]


def test_a_schema_that_strict_mode_cannot_say_is_sent_as_it_is(provider, ask):
    provider.script('{"a": 1}')
    assert ask(provider.model(), output=dict[str, int]).value == {"a": 1}
    sent = provider.requests[0]["response_format"]["json_schema"]
    assert (sent["strict"], sent["schema"]["additionalProperties"]) == (False, {"type": "integer"})


@pytest.mark.parametrize(
    "reply", ['{"value": [{"x": 1}]}', '```json\n{"value": [{"x": 1}]}\n```', '[{"x": 1}]']
)
def test_a_value_that_is_no_object_travels_in_one(provider, ask, heard, reply):
    provider.script(reply)
    assert ask(provider.model(), output=list[Point], heard=heard).value == [Point(x=1)]
    schema = provider.requests[0]["response_format"]["json_schema"]["schema"]
    assert (schema["type"], list(schema["$defs"])) == ("object", ["Point"])
    assert heard is None or "".join(heard) == '[{"x": 1}]'


@pytest.mark.parametrize(
    ("status", "said"),
    [
        (400, "This response_format type is unavailable now"),
        (422, "Bad request"),
        (500, "json_schema is not implemented"),
    ],
)
def test_a_server_that_refuses_schemas_is_sent_one_once(provider, ask, status, said):
    provider.respond = lambda request: (
        provider.Answer(said, status=status) if "response_format" in request else "1"
    )
    model = provider.model(retries=0)
    assert [ask(model, output=kind).value for kind in (int, float, int)] == [1, 1, 1]
    assert ["response_format" in request for request in provider.requests] == [True, False, False, False]


def test_one_bad_schema_does_not_cost_the_others_theirs(provider, ask):
    provider.script(provider.Answer("Invalid schema for response_format 'answer'", status=400), "1", "2", "3")
    model = provider.model()
    assert [ask(model, output=kind).value for kind in (int, int, float)] == [1, 2, 3]
    assert ["response_format" in request for request in provider.requests] == [True, False, False, True]


@pytest.mark.parametrize(
    "said",
    [
        "output_config.format: 'discriminator' is not supported",
        "Schemas contain too many unions",
        "Bad request",
    ],
)
def test_a_server_that_has_taken_a_schema_keeps_getting_them(provider, ask, said):
    provider.script("1", provider.Answer(said, status=400), "2", "3", "4")
    model = provider.model()
    assert [ask(model, output=kind).value for kind in (int, float, float, int)] == [1, 2, 3, 4]
    assert ["response_format" in request for request in provider.requests] == [True, True, False, False, True]


def test_a_bad_request_is_not_blamed_on_its_schema(provider, ask):
    provider.script(*[provider.Answer("Bad request", status=400)] * 2, "1")
    model = provider.model()
    with pytest.raises(GeneratorError, match="Bad request"):
        ask(model, output=int)
    ask(model, "Another", output=int)
    assert "response_format" in provider.requests[2]


def test_top_p_and_the_choice_of_a_tool_are_sent(provider, ask):
    provider.script(provider.calls(("look", {})))
    ask(provider.model(), tools=[TOOL], tool_choice="look", top_p=0.5)
    sent = provider.requests[0]
    assert (sent["top_p"], sent["tool_choice"]) == (0.5, {"type": "function", "function": {"name": "look"}})


@pytest.mark.parametrize(
    "said",
    ["gemma3 does not support tools", '"auto" tool choice requires --enable-auto-tool-choice to be set'],
)
def test_a_server_without_tools_gets_them_in_the_prompt(provider, ask, said):
    provider.script(provider.Answer(said, status=400), '{"tool": "look", "arguments": {"q": "a"}}')
    (call,) = ask(provider.model(), tools=[TOOL]).value.tool_calls
    assert (call.name, json.loads(call.arguments)) == ("look", {"q": "a"})
    assert (
        "tools" not in provider.requests[1] and "Look it up" in provider.requests[1]["messages"][0]["content"]
    )


def test_a_tools_schema_is_made_fit_to_send(provider, ask):
    pair = {"type": "array", "prefixItems": [{"type": "integer"}] * 2}
    properties = {"at": pair, "most": {"type": "number", "default": float("inf")}}
    provider.script("ok")
    ask(provider.model(), tools=[ToolSchema("move", "", {"type": "object", "properties": properties})])
    sent = provider.requests[0]["tools"][0]["function"]["parameters"]["properties"]
    assert (sent["at"]["items"], sent["most"]) == ({"type": "integer"}, {"type": "number"})


def test_half_a_surrogate_pair_is_sent_as_a_replacement(provider, ask):
    provider.script("ok")
    ask(provider.model(), [{"role": "user", "content": [{"type": "text", "text": "a\ud835 \ud83d\ude00"}]}])
    assert provider.requests[0]["messages"][0]["content"][0]["text"] == "a\ufffd 😀"


@pytest.mark.parametrize("ids", [("a", "b"), (None, None)])
def test_streamed_calls_that_share_an_index_stay_apart(provider, ask, ids):
    pieces = []
    for name, query in zip(ids, "xy", strict=True):
        pieces.append(
            {"index": 0, "id": name, "type": "function", "function": {"name": "look", "arguments": '{"q":'}}
        )
        pieces.append({"index": 0, "function": {"arguments": f'"{query}"}}'}})
    choices = [{"delta": {"tool_calls": [piece]}} for piece in pieces] + [
        {"delta": {}, "finish_reason": "tool_calls"}
    ]
    chunks = (
        {"id": "1", "object": "chat.completion.chunk", "choices": [{"index": 0, **each}]} for each in choices
    )
    provider.script(
        provider.Answer(body="".join(f"data: {json.dumps(each)}\n\n" for each in chunks) + "data: [DONE]\n\n")
    )
    calls = ask(provider.model(), tools=[TOOL], heard=[]).value.tool_calls
    assert [call.arguments for call in calls] == ['{"q":"x"}', '{"q":"y"}'] and calls[0].id != calls[1].id


def test_a_signature_on_a_tool_call_goes_back(provider, ask, heard):
    signed = {"google": {"thought_signature": "U0lH"}}
    answer = provider.calls(("look", {}))
    answer.tool_calls[0]["extra_content"] = signed
    provider.script(answer, "ok")
    model = provider.model()
    said = ask(model, tools=[TOOL], heard=heard).value.message
    ask(
        model,
        [{"role": "user", "content": "Q"}, said, {"role": "tool", "tool_call_id": "call_0", "content": "a"}],
    )
    assert provider.requests[1]["messages"][1]["tool_calls"][0]["extra_content"] == signed


def test_reasoning_that_the_template_opened_is_kept_out(provider, ask, heard):
    provider.respond = lambda _: "Maybe 1. No.\n</think>\n\n2"
    model = provider.model("hosted_vllm/qwen3-thinking")
    first = ask(model, heard=heard).value
    assert (first, first.message["reasoning_content"].strip()) == ("2", "Maybe 1. No.")
    later = None if heard is None else []
    assert ask(model, heard=later, stop=".").value == "2"
    assert later in (None, ["2"])


@pytest.mark.parametrize(
    ("options", "bound", "budget"),
    [
        ({"reasoning_effort": "high"}, 20_000, 4096),
        ({"reasoning_effort": "high"}, 4008, 2000),
        ({"thinking": {"type": "enabled", "budget_tokens": 9000}}, 1500, 1024),
        ({"reasoning_effort": "low"}, 500, None),
    ],
)
def test_thinking_is_cut_to_fit_under_the_cap(provider, ask, options, bound, budget):
    provider.script(claude(provider))
    ask(provider.model(CLAUDE, **options), limits=Limits(frame_tokens=bound))
    sent = provider.requests[0]
    assert sent.get("thinking", {}).get("budget_tokens") == budget and sent["max_tokens"] < bound


def test_a_share_of_a_cost_limit_leaves_thinking_its_budget(provider):
    async def fan():
        return await gather(*(gen("Question") for _ in range(16)))

    provider.respond = lambda _: claude(provider)
    model = provider.model(CLAUDE, thinking={"type": "enabled", "budget_tokens": 4000})
    Runtime(model, limits=Limits(cost=0.4)).run_sync(fan)
    assert {request["thinking"]["budget_tokens"] for request in provider.requests} == {4000}


def test_a_thinking_block_that_no_longer_fits_its_history_is_refused_once(provider, ask):
    def respond(request):
        stale = "old" in json.dumps(request)
        return (
            provider.Answer("Invalid `signature` in `thinking` block", status=400)
            if stale
            else claude(provider)
        )

    def turn(signature):
        blocks = [{"type": "thinking", "thinking": "hm", "signature": signature}]
        return [
            {"role": "assistant", "content": "a", "thinking_blocks": blocks},
            {"role": "user", "content": "b"},
        ]

    provider.respond = respond
    model = provider.model(CLAUDE, reasoning_effort="low")
    chat = [{"role": "user", "content": "Q"}, *turn("old")]
    assert ask(model, chat).value == "ok"
    assert ask(model, chat + turn("new")).stats.requests == 1
    assert '"new"' in json.dumps(provider.requests[-1])


def test_claude_caches_a_frame_that_grows_and_no_other(provider, ask):
    provider.respond = lambda _: claude(provider)
    model = provider.model(CLAUDE)
    ask(model)
    ask(model, tools=[TOOL])
    ask(model, prefill="So")
    once, turns, steps = provider.requests
    assert "cache_control" not in json.dumps(once) and turns["cache_control"] == {"type": "ephemeral"}
    assert ["cache_control" in each["content"][0] for each in steps["messages"]] == [True, False]


async def test_logprobs_are_asked_for_and_a_server_without_them_is_an_error(provider):
    async def tokens():
        return (await gen("p", logprobs=True)).logprobs

    content = [{"token": token, "logprob": -0.5, "bytes": None, "top_logprobs": []} for token in ("o", "k")]
    provider.script(provider.Answer("ok", choice={"logprobs": {"content": content}}), "ok")
    runtime = Runtime(provider.model())
    assert (await runtime.run(tokens)).value == (("o", -0.5), ("k", -0.5))
    assert provider.requests[0]["logprobs"] is True
    with pytest.raises(GeneratorError, match="no log-probabilities"):
        await runtime.run(tokens)


def _tokens(*fields):
    pairs = zip("ok", fields or ({}, {}), strict=True)
    return {"content": [{"token": token, "logprob": -0.5, "top_logprobs": [], **own} for token, own in pairs]}


@pytest.mark.parametrize("name", ["openai/anything", "hosted_vllm/anything"])
@pytest.mark.parametrize(
    "choice, ids",
    [
        ({"logprobs": _tokens(), "token_ids": [0, 7]}, (0, 7)),  # vLLM
        ({"logprobs": _tokens({"id": 0}, {"id": 7})}, (0, 7)),  # llama.cpp
        ({"logprobs": _tokens(), "token_ids": [0, 7, 9]}, None),
        ({"logprobs": _tokens()}, None),
    ],
)
async def test_token_ids_are_read_where_a_server_has_one_for_each_token(provider, name, choice, ids):
    provider.script(provider.Answer("ok", choice=choice))
    reply = await provider.model(name).generate(Request("p", logprobs=True))
    assert (reply.token_ids, provider.requests[0]["return_token_ids"]) == (ids, True)


async def test_a_server_that_refuses_to_be_asked_for_token_ids_still_gives_logprobs(provider):
    async def ask():
        return await gen("p", logprobs=True)

    refusal = provider.Answer("Extra inputs are not permitted: return_token_ids", status=400)
    provider.script(refusal, provider.Answer("ok", choice={"logprobs": _tokens()}))
    text = (await Runtime(provider.model()).run(ask)).value
    assert (len(text.logprobs), text.token_ids) == (2, None)
    assert ["return_token_ids" in each for each in provider.requests] == [True, False]
