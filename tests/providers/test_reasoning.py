import pytest
from providers.asking import Listener, asker, reply

from scaffold import GeneratorError, Runtime, events, gen

CLAUDE = "anthropic/claude-haiku-4-5"
GEMINI = {"candidates": [{"content": {"role": "model", "parts": [{"text": "ok"}]}, "finishReason": "STOP"}]}
GEMINI["usageMetadata"] = {"promptTokenCount": 3, "candidatesTokenCount": 1, "totalTokenCount": 4}
OLLAMA = {
    "model": "m",
    "message": {"role": "assistant", "content": "ok"},
    "done": True,
    "done_reason": "stop",
}


@pytest.fixture(autouse=True)
def _any_format(provider):
    claude = reply("anthropic", {}).body
    bodies = {"messages": claude, "generateContent": GEMINI, "api/": OLLAMA}
    provider.respond = lambda _: provider.Answer(
        "ok", body=next((body for end, body in bodies.items() if end in provider.paths[-1]), None)
    )


@pytest.mark.parametrize(
    ("model", "level", "path", "sent"),
    [
        ("openai/gpt-5.6", "off", "reasoning_effort", "none"),
        ("openai/gpt-5", "high", "reasoning_effort", "high"),
        ("openai/gpt-4o", "off", "reasoning_effort", None),
        (CLAUDE, "low", "thinking.budget_tokens", 1024),
        (CLAUDE, "off", "thinking", None),
        ("anthropic/claude-opus-5", "off", "thinking.type", "disabled"),
        ("anthropic/claude-opus-5", "medium", "output_config.effort", "medium"),
        ("gemini/gemini-2.5-flash", "off", "generationConfig.thinkingConfig.thinkingBudget", 0),
        ("deepseek/deepseek-reasoner", "off", "thinking.type", "disabled"),
        ("ollama/qwen3", "off", "think", False),
        ("hosted_vllm/qwen3", "off", "chat_template_kwargs.enable_thinking", False),
        ("openai/qwen3", "low", "chat_template_kwargs.enable_thinking", True),
    ],
)
def test_a_level_becomes_the_providers_own_setting(provider, model, level, path, sent):
    assert Runtime(provider.model(model)).run_sync(gen, "?", reasoning=level).value == "ok"
    found = next(body for body in provider.requests if body.keys() & {"messages", "contents"})
    for name in path.split("."):
        found = found.get(name)
    assert found == sent


def test_a_level_takes_the_place_of_the_generators_own_for_one_request(provider):
    runtime = Runtime(provider.model(CLAUDE, thinking={"type": "enabled", "budget_tokens": 2000}))
    for level in ("off", None):
        runtime.run_sync(gen, "?", reasoning=level, prefill="It is")
    sent = [("thinking" in body, body["messages"][-1]["role"]) for body in provider.requests]
    assert sent == [(False, "assistant"), (True, "user")]


@pytest.mark.parametrize(
    ("model", "level"),
    [("openai/gpt-5", "off"), ("anthropic/claude-fable-5", "off"), ("openai/gpt-4o", "low")],
)
def test_a_level_that_the_model_lacks_is_an_error(provider, model, level):
    with pytest.raises(GeneratorError, match=f'cannot take reasoning="{level}"'):
        Runtime(provider.model(model, drop_params=True)).run_sync(gen, "?", reasoning=level)
    assert provider.requests == []


def test_a_level_that_the_server_refuses_is_never_left_out(provider):
    provider.respond = lambda _: provider.Answer("Unknown parameter: reasoning_effort", status=400)
    with pytest.raises(GeneratorError, match="reasoning_effort"):
        Runtime(provider.model()).run_sync(gen, "?", reasoning="low", output=int)
    assert len(provider.requests) == 1


def test_a_level_that_had_no_effect_is_a_warning(provider, warnings):
    Runtime(provider.model(CLAUDE)).run_sync(gen, "?", reasoning="high", max_tokens=100)
    provider.script("<think>Hm</think>ok")
    Runtime(provider.model()).run_sync(gen, "?", reasoning="off")
    assert ["no room" in warnings()[0], "in spite of" in warnings()[1]] == [True, True]


@pytest.mark.parametrize("way", ["hosted", "metered"])
@pytest.mark.parametrize("api", ["chat", "responses", "anthropic"])
async def test_reasoning_streams_as_events_of_its_own(way, api, server):
    server.respond = lambda body: reply(api, body, text="Yes", thought="Hmm")
    await Runtime(hooks=[listener := Listener()]).run(asker(way, api, server, stream=True))
    assert listener.heard(events.ReasoningGenerated) == list("Hmm")
    assert "".join(listener.heard(events.TextGenerated)) == "Yes"


def test_so_does_reasoning_in_tags(provider):
    provider.script("<think>If a < b, then yes</think>\n\nYes")
    Runtime(provider.model(), hooks=[listener := Listener()]).run_sync(gen, "?")
    thought = listener.heard(events.ReasoningGenerated)
    assert len(thought) > 3 and "".join(thought) == "If a < b, then yes"
    assert "".join(listener.heard(events.TextGenerated)) == "Yes"
