"""Providers count differently from us, and refuse a request that passes the window by one token."""

import pytest

from scaffold import FrameOverflow, GeneratorError, Limits, Request, Runtime, fallback, gather, gen

CLAUDE = "anthropic/claude-haiku-4-5"


def counting(provider, window, ratio, text="ok"):
    """Serve as vLLM does, counting `ratio` tokens a word."""

    def respond(request):
        counted = int(str(request["messages"]).count("word") * ratio) + 8
        cap = request["max_tokens"]
        if counted + cap > window:
            said = f"This model's maximum context length is {window} tokens. However, you requested {counted + cap}"
            return provider.Answer(
                f"{said} tokens ({counted} in the messages, {cap} in the completion).", status=400
            )
        return provider.Answer(
            text, usage={"prompt_tokens": counted, "completion_tokens": min(cap, len(text))}
        )

    provider.respond = respond


def test_the_cap_leaves_a_margin(provider, ask):
    counting(provider, 4096, 1.1)
    assert ask(provider.model(window=4096), "word " * 2000).stats.requests == 1


def test_a_provider_that_counts_far_more_refuses_once(provider, ask):
    counting(provider, 4096, 1.6)
    model = provider.model(window=4096, retries=0)
    assert [ask(model, "word " * words).stats.requests for words in (1000, 2000)] == [2, 1]


def test_usage_teaches_the_count_before_any_refusal_and_leaves_our_own_as_it_was(provider, ask):
    counting(provider, 4096, 1.6)
    model = provider.model(window=4096)
    before = model.count_prompt("word " * 2000)
    ask(model, "word " * 1000, max_tokens=10)
    assert ask(model, "word " * 2000).stats.requests == 1
    assert model.count_prompt("word " * 2000) == before


def test_a_request_with_a_file_teaches_nothing_about_the_next(provider, ask):
    provider.script(provider.Answer("ok", usage={"prompt_tokens": 60_000, "completion_tokens": 1}), "ok")
    model = provider.model("openai/gpt-4o")
    ask(model, "word " * 600)
    ask(model, "word " * 2000)
    assert provider.requests[1]["max_tokens"] == model.max_output_tokens


def test_refusals_that_come_together_leave_the_margin_narrow(provider, ask):
    async def fan():
        return await gather(*(gen("word " * 500, max_tokens=4000) for _ in range(8)))

    counting(provider, 4096, 1)
    model = provider.model()
    Runtime(model).run_sync(fan)
    ask(model, "word " * 2000, max_tokens=4000)
    assert provider.requests[-1]["max_tokens"] > 1700


def test_reasoning_that_only_the_total_shows_is_output(provider, ask):
    provider.script(
        provider.Answer("ok", usage={"prompt_tokens": 10, "completion_tokens": 2, "total_tokens": 912})
    )
    assert ask(provider.model()).stats.output_tokens == 902


async def test_a_request_for_more_than_a_minutes_tokens_is_not_retried(provider):
    provider.script(provider.Answer("Request too large (TPM): Limit 30000, Requested 45000.", status=429))
    with pytest.raises(GeneratorError) as caught:
        await provider.model().generate(Request("Question"))
    assert not caught.value.retryable


def test_a_window_that_nobody_gave_is_learned(provider, ask):
    counting(provider, 1000, 1)
    model = provider.model()
    assert [ask(model, "word", max_tokens=5000).stats.requests for _ in range(2)] == [2, 1]


@pytest.mark.parametrize(
    "said",
    [
        "max_tokens is too large: {cap}. This model supports at most 8192 completion tokens",
        "<400> InvalidParameter: Range of max_tokens should be [1, 8192]",
        "`max_completion_tokens` is not valid: expected a value <= 8192, but got {cap}. Request id: 9999-ab",
    ],
)
def test_a_limit_on_output_that_nobody_gave_is_learned(provider, ask, said):
    def respond(request):
        cap = request["max_tokens"]
        return provider.Answer(said.format(cap=cap), status=400) if cap > 8192 else "ok"

    provider.respond = respond
    model = provider.model(window=100_000, retries=0)
    assert [ask(model, "word " * words).stats.requests for words in (1, 20_000)] == [2, 1]
    assert [request["max_tokens"] for request in provider.requests[1:]] == [8192, 8192]


def test_a_reply_that_the_window_cuts_is_an_overflow_and_is_charged(provider, ask):
    counting(provider, 1000, 1, "x" * 2000)
    with pytest.raises(FrameOverflow) as caught:
        ask(provider.model(window=1000), "word " * 100, max_tokens=880)
    assert len(caught.value.partial) > 800 and caught.value.stats.output_tokens >= len(caught.value.partial)


def test_a_reply_comes_on_top_of_a_limit_on_input(provider, ask):
    provider.script("ok")
    model = provider.model("openai/gpt-5", max_tokens=2000)
    ask(model, "a " * 271_000)
    assert provider.requests[0]["max_completion_tokens"] == 2000
    with pytest.raises(FrameOverflow) as caught:
        ask(model, "a " * 273_000)
    assert caught.value.allowed == 272_000 and len(provider.requests) == 1


def test_a_request_that_nearly_fills_the_window_still_has_a_cap(provider, ask):
    provider.script("ok")
    model = provider.model("openai/gpt-4o-mini")
    ask(model, "word " * (model.window - 1000))
    assert 0 < provider.requests[0]["max_tokens"] < 1000


@pytest.mark.parametrize(
    "said",
    [
        "prompt is too long: 9000 tokens > 8192 maximum",
        "This model's maximum context length is 8192 tokens. However, your messages resulted in 9000 tokens.",
        "This model's maximum context length is 8192 tokens and your request has 9000 input tokens",
        "Input tokens exceed the configured limit of 8,192 tokens. Your messages resulted in 9,000 tokens.",
        "input length and `max_tokens` exceed context limit: 9000 + 100 > 8192, decrease input length",
        "request (9000 tokens) exceeds the available context size (8192 tokens), try increasing it",
        "The input token count (9000) exceeds the maximum number of tokens allowed (8192).",
        "`inputs` tokens + `max_new_tokens` must be <= 8192. Given: 9000 `inputs` tokens and 20 `max_new_tokens`",
        "Trying to keep the first 9000 tokens. However, the model is loaded with context length of only 8192 tokens",
        "Prompt contains 9000 tokens and 0 draft tokens, too large for model with 8192 maximum context length",
    ],
)
def test_too_long_is_an_overflow_in_the_providers_own_numbers(provider, ask, heard, said):
    provider.script(provider.Answer(said, status=400))
    with pytest.raises(FrameOverflow) as caught:
        ask(provider.model(), heard=heard)
    error = caught.value
    assert (error.allowed, error.used, error.partial, error.path) == (8192, 9000, None, ("asking",))


@pytest.mark.parametrize(
    ("status", "said"), [(400, "Your input exceeds the context window"), (413, "Too large")]
)
def test_too_long_without_numbers_moves_a_fallback_on(provider, ask, status, said):
    provider.script(provider.Answer(said, status=status))
    assert ask(fallback(provider.model(), str.upper), limits=Limits(frame_tokens=500)).value == "QUESTION"


def ollama(provider, counted):
    body = {
        "model": "m",
        "message": {"role": "assistant", "content": "ok"},
        "done": True,
        "done_reason": "stop",
    }
    provider.respond = lambda _: provider.Answer(body={**body, "prompt_eval_count": counted, "eval_count": 1})


def test_ollama_is_told_the_window(provider, ask):
    ollama(provider, 5000)
    ask(provider.model("ollama/qwen3", window=32_768), "word " * 5000)
    assert [each["options"]["num_ctx"] for each in provider.requests if "messages" in each] == [32_768]


def test_a_request_that_ollama_cut_gives_no_answer(provider, ask):
    ollama(provider, 4096)
    with pytest.raises(FrameOverflow, match="read only a part"):
        ask(provider.model("ollama/qwen3"), "word " * 5000)


@pytest.mark.parametrize(
    ("error", "seconds"),
    [
        ({"message": "Rate limit reached. Please try again in 1m26.4s. Need more?"}, 86.4),
        ({"message": "Please try again in 20ms."}, 0.02),
        ({"message": "Please retry after 6 seconds."}, 6),
        ({"message": "Quota", "details": [{"@type": "google.rpc.RetryInfo", "retryDelay": "45.5s"}]}, 45.5),
        ({"message": "Slow down", "retry_after": 3}, 3),
        ({"message": "Rate limit of 10 per 60s exceeded. Please wait 52 seconds before retrying."}, 52),
        ({"message": "Slow down"}, None),
    ],
)
@pytest.mark.parametrize("route", ["openai/anything", "gemini/gemini-2.5-flash", "groq/a"])
async def test_the_wait_may_come_in_the_body(provider, route, error, seconds):
    provider.script(provider.Answer(status=429, body={"error": error}))
    with pytest.raises(GeneratorError) as caught:
        await provider.model(route).generate(Request("Question"))
    assert (caught.value.retry_after, caught.value.rate_limited) == (pytest.approx(seconds), True)


def test_a_cost_limit_reserves_for_a_write_to_the_cache_and_for_a_higher_count(provider):
    model = provider.model(CLAUDE)
    assert model.highest_price(1000)[0] > 1.25 * model.price[0]
    tiered = provider.model("openai/gpt-5.5")
    assert tiered.highest_price(300_000)[1] > tiered.highest_price(1000)[1] == tiered.price[1]
