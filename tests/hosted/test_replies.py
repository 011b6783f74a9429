"""Stops, prefill, reasoning, empty replies and tools: each whole and streamed."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scaffold import GeneratorError, Request, ToolSchema, find_stop

CLAUDE = "anthropic/claude-haiku-4-5"
TOOL = ToolSchema("add", "Add", {"type": "object", "properties": {"a": {"type": "integer"}}})


def claude_says(provider, text, stop=None):
    body = {
        "id": "msg_1",
        "type": "message",
        "role": "assistant",
        "model": "claude-haiku-4-5",
        "content": [{"type": "text", "text": text}],
        "stop_reason": "stop_sequence" if stop else "end_turn",
        "stop_sequence": stop,
        "usage": {"input_tokens": 3, "output_tokens": 2, "cache_read_input_tokens": 10},
    }
    provider.script(provider.Answer(body=body))


def test_it_streams_only_to_a_listener(provider, ask, heard):
    provider.script("Hello, wide world")
    result = ask(provider.model(), heard=heard)
    assert result.value == "Hello, wide world"
    assert bool(provider.requests[0].get("stream")) == (heard is not None)
    assert heard is None or (len(heard) > 3 and "".join(heard) == result.value)
    assert [result.stats.input_tokens, result.stats.output_tokens] == provider.usage
    assert result.stats.estimated == 0


def test_an_ignored_stop_is_applied_and_never_heard(provider, ask, heard):
    provider.obeys_stops = False
    provider.script("a </c b</call> invented")
    text = ask(provider.model(), stop="</call>", heard=heard).value
    assert (text, text.stop) == ("a </c b", "</call>")
    assert heard is None or "".join(heard) == text


def test_a_refused_stop_is_left_out_from_then_on(provider, ask):
    refusal = provider.Answer("Unsupported parameter: 'stop' is not supported with this model.", status=400)
    provider.respond = lambda request: refusal if "stop" in request else "one END two"
    model = provider.model()
    results = [ask(model, stop="END") for _ in range(2)]
    assert [(result.value, result.stats.requests) for result in results] == [("one ", 2), ("one ", 1)]


def test_options_that_litellm_knows_to_be_unsupported_cost_no_request(provider, ask):
    provider.script("one END two")
    result = ask(provider.model("gpt-5"), stop="END", temperature=0.0)
    assert (result.value, result.stats.requests, len(provider.requests)) == ("one ", 1, 1)
    assert not {"stop", "temperature"} & provider.requests[0].keys()

    claude_says(provider, "seeded")
    assert ask(provider.model(CLAUDE), seed=1).stats.requests == 1


@pytest.mark.parametrize(
    ("option", "complaint"),
    [
        ("temperature", "Unsupported value: 'temperature' does not support 0.5 with this model."),
        ("seed", "Unrecognized request argument supplied: seed"),
        ("max_tokens", "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead."),
        ("stream_options", "Unknown field stream_options"),
        ("stream", "Your organization must be verified to stream this model."),
    ],
)
def test_a_refused_option_does_not_fail_the_request(provider, ask, option, complaint):
    provider.respond = lambda request: (
        provider.Answer(complaint, status=400) if request.get(option) else "fine"
    )
    heard = []
    result = ask(provider.model(), temperature=0.5, seed=7, max_tokens=9, heard=heard)
    assert (result.value, "".join(heard), result.stats.requests) == ("fine", "fine", 2)
    last = provider.requests[-1]
    assert last.get("max_tokens", last.get("max_completion_tokens")) == 9


def test_a_temperature_out_of_range_is_an_error(provider, ask):
    provider.script(provider.Answer("temperature must be at most 2", status=400))
    with pytest.raises(GeneratorError, match="at most 2"):
        ask(provider.model(), temperature=9)


def test_a_request_overrides_the_default_temperature(provider, ask):
    provider.script("a", "b")
    model = provider.model(temperature=0.3)
    ask(model), ask(model, temperature=0)
    assert [request["temperature"] for request in provider.requests] == [0.3, 0]


def test_a_fifth_stop_still_counts(provider, ask):
    provider.script("one E two")
    text = ask(provider.model(), stop=list("ABCDE")).value
    assert (text, text.stop, provider.requests[0]["stop"]) == ("one ", "E", list("ABCD"))


def test_claude_is_not_sent_a_stop_of_spaces(provider, ask):
    claude_says(provider, "line\nmore")
    result = ask(provider.model(CLAUDE), stop=["\n", "END"])
    assert (result.value, provider.requests[0]["stop_sequences"]) == ("line", ["END"])
    assert (result.stats.input_tokens, result.stats.cached_tokens) == (13, 10)


def test_vllm_says_which_stop(provider, ask, heard):
    provider.script(provider.Answer("one B", choice={"stop_reason": "B"}))
    assert ask(provider.model("hosted_vllm/qwen"), stop=["A", "B"], heard=heard).value.stop == "B"


@pytest.mark.parametrize("obeys", [True, False])
def test_a_stop_inside_think_tags_does_not_count(provider, ask, heard, obeys):
    provider.obeys_stops = obeys
    provider.respond = lambda request: "<think>I end with END.</think>\n\nanswer END more"
    result = ask(provider.model(), stop="END", heard=heard)
    assert (result.value, result.stats.requests) == ("answer ", 1 + obeys)
    assert result.stats.output_tokens == provider.usage[1]
    assert heard is None or "".join(heard) == "answer "


def test_a_stop_inside_reasoning_that_the_prefill_opened_does_not_count(provider, ask, heard):
    provider.respond = lambda request: "I end with END.</think>answer END more"
    text = ask(provider.model("hosted_vllm/qwen"), prefill="<think>", stop="END", heard=heard).value
    assert text == "I end with END.</think>answer "
    assert heard is None or "".join(heard).endswith(text)  # the second attempt starts the text again


def test_a_stop_inside_separate_reasoning_does_not_count(provider, ask, heard):
    provider.script(provider.Answer(None, message={"reasoning_content": "I end with "}), "answer END")
    assert ask(provider.model(), stop="END", heard=heard).value == "answer "
    assert "stop" not in provider.requests[1]


def test_a_stop_at_the_very_start_is_confirmed_before_it_counts(provider, ask):
    provider.script("END more", "END more", "next")
    model = provider.model()
    text = ask(model, stop="END").value
    assert (text, text.stop) == ("", "END")
    ask(model, "Another question", stop="END")
    assert ["stop" in request for request in provider.requests] == [True, False, True]


@pytest.mark.parametrize("content", [None, "", " \n", "<think>only this</think>"])
def test_an_empty_reply_is_never_a_success(provider, ask, heard, content):
    provider.respond = lambda request: provider.Answer(content)
    with pytest.raises(GeneratorError, match="empty reply") as caught:
        ask(provider.model(retries=0), heard=heard)
    assert caught.value.retryable and caught.value.stats.input_tokens == provider.usage[0]


@pytest.mark.parametrize("body", [{"choices": []}, {}, "<html>Welcome</html>"])
def test_a_body_without_an_answer_is_an_error(provider, ask, heard, body):
    provider.script(provider.Answer(body=body))
    with pytest.raises(GeneratorError):
        ask(provider.model(retries=0), heard=heard)


@pytest.mark.parametrize("model", ["openai/anything", "hosted_vllm/qwen"])
@pytest.mark.parametrize("finish", ["abort", "error", "content_filter"])
def test_a_reply_that_broke_off_is_an_error(provider, ask, heard, finish, model):
    provider.script(provider.Answer("The answer is 1", finish))
    with pytest.raises(GeneratorError) as caught:
        ask(provider.model(model, retries=0), heard=heard)
    assert caught.value.retryable == (finish != "content_filter")


def test_a_refusal_is_not_content(provider, ask, heard):
    provider.script(provider.Answer(None, message={"refusal": "I cannot help"}))
    with pytest.raises(GeneratorError, match="declined to answer: I cannot help"):
        ask(provider.model(retries=0), heard=heard)


def test_reasoning_that_spends_all_the_tokens_is_a_cut_reply(provider, ask, heard):
    provider.script(provider.Answer("<think>Let me see", "length"))
    with pytest.raises(GeneratorError, match="cut its reply short"):
        ask(provider.model(), heard=heard)


def test_ollama_is_reached_by_the_route_that_reports_cuts(provider, ask, monkeypatch):
    monkeypatch.setenv("OLLAMA_API_BASE", provider.url.removesuffix("/v1"))
    message = {"role": "assistant", "content": "The ans"}
    body = {
        "message": message,
        "done": True,
        "done_reason": "length",
        "prompt_eval_count": 4,
        "eval_count": 2,
    }
    provider.respond = lambda request: provider.Answer(body=body)
    assert ask("ollama/qwen3", max_tokens=2).value.truncated
    assert "/api/chat" in provider.paths


@pytest.mark.parametrize("reply", [" Paris.", "Paris.", "The capital is Paris.", "\nThe capital is Paris."])
def test_a_prefill_is_asked_for_in_words_and_never_repeated(provider, ask, heard, reply):
    provider.script(reply)
    assert ask(provider.model(), prefill="The capital is ", heard=heard).value == "Paris."
    assert heard is None or "".join(heard) == "Paris."
    messages = provider.requests[0]["messages"]
    assert [message["role"] for message in messages] == ["user", "assistant", "user"]
    assert messages[1]["content"] == "The capital is "


def test_a_stop_in_the_prefill_does_not_end_its_echo(provider, ask):
    provider.script("<call>a</call> 1 <call>b</call>")
    assert ask(provider.model(), prefill="<call>a</call> 1", stop="</call>").value == " <call>b"


@pytest.mark.parametrize(("prefill", "reply", "new"), [("It is ", " Paris", "Paris"), ("[", "[1]]", "[1]]")])
def test_claude_continues_a_prefill(provider, ask, prefill, reply, new):
    claude_says(provider, reply)
    assert ask(provider.model(CLAUDE), prefill=prefill).value == new
    assert provider.requests[0]["messages"][-1]["role"] == "assistant"


@pytest.mark.parametrize(
    ("model", "options"), [("anthropic/claude-opus-4-6", {}), (CLAUDE, {"reasoning_effort": "low"})]
)
def test_claude_gets_no_prefill_where_it_would_refuse_one(provider, ask, model, options):
    claude_says(provider, "Paris")
    ask(provider.model(model, **options), prefill="It is")
    assert provider.requests[0]["messages"][-1]["role"] == "user"


def test_mistral_takes_a_prefix_and_echoes_it(provider, ask, heard):
    provider.script("It is Paris")
    assert ask(provider.model("mistral/mistral-large-latest"), prefill="It is", heard=heard).value == " Paris"
    assert provider.requests[0]["messages"][-1] == {"role": "assistant", "content": "It is", "prefix": True}


def test_vllm_continues_the_last_message_until_it_refuses_to(provider, ask):
    provider.script(
        provider.Answer("continue_final_message is set but the template drops it", status=400), "!"
    )
    assert ask(provider.model("hosted_vllm/qwen"), prefill="Hi").value == "!"
    native, fallback = provider.requests
    assert (native["continue_final_message"], native["add_generation_prompt"]) == (True, False)
    assert "continue_final_message" not in fallback and fallback["messages"][-1]["role"] == "user"


def test_tool_calls_get_ids_and_keep_broken_json(provider, ask, heard):
    answer = provider.calls(("add", '{"a": 1'), ("add", {"a": 2}), ("add", ""))
    del answer.tool_calls[0]["id"]
    answer.tool_calls[1]["id"] = ""
    provider.script(answer)
    calls = ask(provider.model(), tools=[TOOL], heard=heard).value.tool_calls
    assert [call.arguments for call in calls] == ['{"a": 1', '{"a": 2}', "{}"]
    assert len({call.id for call in calls} - {""}) == 3


def test_a_broken_call_can_be_sent_back(provider, ask):
    provider.script(provider.calls(("add", '{"a": 1')))
    message = ask(provider.model(), tools=[TOOL]).value.message
    history = [{"role": "user", "content": "Add"}, message]
    history.append({"role": "tool", "tool_call_id": "call_0", "content": "That is not JSON"})
    before = json.dumps(history)
    claude_says(provider, "Sorry")
    assert ask(provider.model(CLAUDE), history, tools=[TOOL]).value == "Sorry"
    assert provider.requests[1]["messages"][1]["content"][-1]["input"] == {"invalid_json": '{"a": 1'}
    assert json.dumps(history) == before


def test_reasoning_is_left_out_of_the_history_if_refused(provider, ask):
    provider.script(provider.Answer("property 'reasoning_content' is unsupported", status=400), "fine")
    earlier = {"role": "assistant", "content": "4", "reasoning_content": "2 + 2"}
    ask(provider.model(), [{"role": "user", "content": "?"}, earlier, {"role": "user", "content": "Sure?"}])
    assert ["reasoning_content" in request["messages"][1] for request in provider.requests] == [True, False]


WORDS = st.sampled_from(["<think>", "</think>", "<", "END", "EN", "a", "b", " ", "\n", "It is"])


@pytest.fixture(scope="module")
def text():
    from scaffold_generators.hosted import replies

    return replies


@given(words=st.lists(WORDS), size=st.integers(1, 5), prefill=st.sampled_from(["", "It is ", "a", " \n"]))
def test_what_is_heard_adds_up_to_the_reply(text, words, size, prefill):
    content, stops, heard = "".join(words), ("END", "b\n"), []
    live = text.LiveText(heard.append, Request("", prefill, stops), prefill)
    for at in range(0, len(content), size):
        live.add(content[at : at + size], "")
    reply = text.without_repeat(text.without_reasoning(content, "", Request("", prefill, stops))[0], prefill)
    reply = reply[: found[0]] if (found := find_stop(reply, stops)) else reply
    live.settle(reply)
    # Reasoning that only its end gives away has been heard by then.
    before, closing, _ = content.partition("</think>")
    opened_early = closing and before.strip() and "<think>" not in before
    assert "".join(heard).endswith(reply) if opened_early else "".join(heard) == reply
