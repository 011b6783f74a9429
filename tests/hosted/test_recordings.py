"""Replies in each provider's own form, served from loopback."""

import json
import re

import pytest

from scaffold import GeneratorError, ToolSchema

CLAUDE = "anthropic/claude-haiku-4-5"
TOOL = ToolSchema("look_up", "Look it up", {"type": "object", "properties": {"name": {"type": "string"}}})


def tokens(body):
    usage = body["usage"]
    return usage.get("prompt_tokens") or usage["input_tokens"], usage.get("completion_tokens") or usage[
        "output_tokens"
    ]


@pytest.mark.parametrize(
    ("recording", "model", "stop"),
    [
        ("openai_stop", "openai/o3-mini", None),
        ("groq_stop", "groq/llama3-8b-8192", None),
        ("anthropic_stop", CLAUDE, "Paris"),
    ],
)
def test_a_stripped_stop(provider, recorded, ask, recording, model, stop):
    body = recorded(recording)
    result = ask(provider.model(model), stop=["Rome", "Paris"])
    assert result.value == (body["content"][0]["text"] if stop else body["choices"][0]["message"]["content"])
    assert (result.value.stop, result.value.truncated) == (stop, False)
    assert (result.stats.input_tokens, result.stats.output_tokens, result.stats.estimated) == (
        *tokens(body),
        0,
    )


def test_cost_comes_from_the_map(provider, recorded, ask):
    read, written = tokens(recorded("anthropic_stop"))
    model = provider.model("claude-sonnet-4-5")
    assert ask(model).stats.cost == pytest.approx(read * model.price[0] + written * model.price[1])
    assert model.price[1] > model.price[0] > 0


@pytest.mark.parametrize(
    ("recording", "model"),
    [("deepseek_reasoning_content", "deepseek/deepseek-reasoner"), ("groq_think_tags", "groq/deepseek-r1")],
)
def test_reasoning_is_kept_apart_from_the_text(provider, recorded, ask, recording, model):
    content = recorded(recording)["choices"][0]["message"]["content"]
    text = ask(provider.model(model)).value
    assert text == content.split("</think>")[-1].lstrip()
    assert text.message["reasoning_content"].lstrip().startswith("Okay")


@pytest.mark.parametrize("recording", ["anthropic_thinking", "anthropic_redacted_thinking"])
def test_signed_thinking_goes_back_unchanged(provider, recorded, ask, recording):
    blocks = recorded(recording)["content"]
    model = provider.model(CLAUDE, thinking={"type": "enabled", "budget_tokens": 1024})
    text = ask(model).value
    assert text == blocks[1]["text"]

    recorded("anthropic_stop")
    stored = json.loads(json.dumps(text.message))
    ask(model, [{"role": "user", "content": "Question"}, stored, {"role": "user", "content": "And then?"}])
    assert provider.requests[1]["messages"][1]["content"] == blocks


def test_a_thinking_stream(provider, recorded, ask):
    events = recorded("anthropic_thinking_stream")
    heard = []
    result = ask(provider.model(CLAUDE), heard=heard)
    assert len(heard) == events.count("text_delta") and "".join(heard) == result.value
    (block,) = result.value.message["thinking_blocks"]
    assert block["signature"] in events and block["thinking"] not in result.value
    written = int(re.findall(r'"output_tokens": ?(\d+)', events)[-1])
    assert (result.stats.output_tokens, result.stats.estimated) == (written, 0)
    assert result.stats.cost > 0


def test_a_stream_that_ends_early_is_sent_again(provider, replies, ask):
    whole = provider.Answer.recorded(replies / "anthropic_thinking_stream.json")
    provider.script(provider.Answer(body=whole.body.partition("event: message_delta")[0]), whole)
    stats = ask(provider.model(CLAUDE), heard=[]).stats
    assert (stats.requests, stats.estimated) == (2, 1)


def test_parallel_tool_calls(provider, recorded, ask):
    blocks = recorded("anthropic_parallel_tools")["content"]
    text = ask(provider.model(CLAUDE), tools=[TOOL]).value
    assert text == blocks[0]["text"] and text.reply.finish == "tool_calls"
    assert [(call.id, json.loads(call.arguments)) for call in text.tool_calls] == [
        (block["id"], block["input"]) for block in blocks[1:]
    ]
    assert provider.requests[0]["tools"][0]["input_schema"] == TOOL.parameters


def test_a_tool_call_without_text_is_not_an_empty_reply(provider, recorded, ask):
    (asked,) = recorded("openai_tool_call")["choices"][0]["message"]["tool_calls"]
    text = ask(provider.model("gpt-4o"), tools=[TOOL]).value
    assert text == "" and [call.name for call in text.tool_calls] == [asked["function"]["name"]]


def test_a_streamed_tool_call(provider, recorded, ask):
    recorded("openai_stream")
    result = ask(provider.model("gpt-4o-mini"), tools=[TOOL], heard=[])
    (call,) = result.value.tool_calls
    assert (call.name, call.arguments) in [
        ("get_capital", '{"country":"UK"}'),
        ("look_up", '{"name":"Seine"}'),
    ]
    assert result.stats.estimated == 0 and result.stats.cost > 0


def test_a_cut_reply_with_the_providers_own_cost(provider, recorded, ask):
    usage = recorded("openrouter_length")["usage"]
    result = ask(provider.model("openrouter/google/gemini-2.5-flash"), max_tokens=100)
    assert result.value.truncated
    cached = usage["prompt_tokens_details"]["cached_tokens"]
    assert (result.stats.cached_tokens, result.stats.cost) == (cached, pytest.approx(usage["cost"]))


def test_a_rate_limit(provider, recorded, ask):
    recorded("openrouter_error")
    with pytest.raises(GeneratorError, match=r"\(429\): Provider returned error") as caught:
        ask(provider.model("openrouter/google/gemini-2.0-flash-exp:free", retries=0))
    assert caught.value.retryable


def test_an_error_in_the_middle_of_a_stream(provider, recorded, ask):
    recorded("openrouter_stream_error")
    with pytest.raises(GeneratorError, match="Token limit reached") as caught:
        ask(provider.model("openrouter/minimax/minimax-m2:free"), heard=[])
    assert caught.value.stats.requests == 1 and caught.value.stats.output_tokens > 0
