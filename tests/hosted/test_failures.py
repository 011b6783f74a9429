"""Retries, time-outs, keys and secrets."""

import time
import traceback
from email.utils import formatdate

import pytest

import scaffold_generators
from scaffold import GeneratorError, Request

ROUTES = ["openai/anything", "anthropic/claude-haiku-4-5", "hosted_vllm/qwen", "openrouter/a/b"]


async def failure(model):
    with pytest.raises(GeneratorError) as caught:
        await model.generate(Request("Question"))
    assert "\n" not in str(caught.value) and "litellm" not in str(caught.value).lower()
    return caught.value


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("status", [400, 401, 403, 404, 408, 422, 429, 500, 502, 503, 529])
async def test_an_attempt_is_one_request(provider, route, status):
    provider.respond = lambda request: provider.Answer("No", status=status, headers={"Retry-After": "7"})
    error = await failure(provider.model(route))
    passing = status in (408, 429) or status >= 500
    assert (error.retryable, error.retry_after) == (passing, 7 if passing else None)
    assert len(provider.requests) == 1 and route in str(error)


def test_the_runtime_retries_and_counts_each_attempt(provider, ask, heard):
    busy = provider.Answer(status=429, headers={"retry-after-ms": "1"})
    provider.script(busy, busy, "at last", busy, busy)
    result = ask(provider.model(), heard=heard)
    assert (result.value, result.stats.requests) == ("at last", 3)
    with pytest.raises(GeneratorError, match="429"):
        ask(provider.model(num_retries=1), heard=heard)
    assert len(provider.requests) == 5


async def test_retry_after_as_a_date_or_as_nonsense(provider):
    for value in (formatdate(time.time() + 200, usegmt=True), "soon", "nan"):
        provider.script(provider.Answer(status=503, headers={"Retry-After": value}))
    waits = [(await failure(provider.model())).retry_after for _ in range(3)]
    assert 0 < waits[0] <= 200 and waits[1:] == [None, None]


async def test_a_spent_quota_is_not_waited_for(provider):
    body = {"error": {"message": "You exceeded your quota", "code": "insufficient_quota"}}
    provider.script(provider.Answer(status=429, headers={"Retry-After": "86400"}))
    provider.script(provider.Answer(status=429, body=body))
    assert not (await failure(provider.model())).retryable
    assert not (await failure(provider.model())).retryable


@pytest.mark.parametrize("route", ROUTES[:3])
async def test_a_time_out_is_charged_as_an_estimate(provider, route):
    provider.script(provider.Answer(hang=True))
    error = await failure(provider.model(route, timeout=0.2))
    assert "timed out" in str(error) and error.retryable
    assert error.usage.estimated and error.usage.input_tokens > 0


@pytest.mark.parametrize("route", ROUTES[:3])
async def test_a_server_that_is_down(provider, route):
    provider.close()
    error = await failure(provider.model(route))
    assert "connection" in str(error) and error.retryable and error.usage is None


async def test_a_model_that_the_provider_lacks(provider):
    provider.script(provider.Answer("The model `anything` does not exist", status=404))
    assert str(await failure(provider.model())) == (
        "openai/anything: the provider has no such model, or the address is wrong (404): "
        "The model `anything` does not exist"
    )


def test_a_name_without_a_provider(capfd):
    with pytest.raises(GeneratorError, match=r"^Unknown model 'gpt4oo'\. Write PROVIDER/MODEL"):
        scaffold_generators.Hosted("gpt4oo")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("model", "variable"),
    [
        ("gpt-4o-mini", "OPENAI_API_KEY"),
        ("openai/anything", "OPENAI_API_KEY"),
        ("anthropic/claude-haiku-4-5", "ANTHROPIC_API_KEY"),
        ("gemini/gemini-2.5-flash", "_API_KEY"),
        ("groq/llama3-8b-8192", "GROQ_API_KEY"),
        ("openrouter/a/b", "OPENROUTER_API_KEY"),
        ("sambanova/a", "SAMBANOVA_API_KEY"),
        ("hosted_vllm/qwen", "HOSTED_VLLM_API_BASE"),
    ],
)
@pytest.mark.parametrize("empty", [False, True])
async def test_a_missing_key_is_found_before_anything_is_sent(monkeypatch, model, variable, empty):
    generator = scaffold_generators.Hosted(model)
    monkeypatch.delattr("litellm.acompletion")
    if empty:
        monkeypatch.setenv(f"{generator.provider.upper()}_API_KEY", "")
    error = await failure(generator)
    assert variable in str(error) and not error.retryable


@pytest.mark.parametrize("variable", ["OPENAI_API_BASE", "OPENAI_BASE_URL"])
def test_a_server_of_ones_own_needs_no_key(provider, ask, monkeypatch, variable):
    monkeypatch.setenv(variable, provider.url)
    provider.script("open", "keyed")
    assert ask("openai/anything").value == "open"
    monkeypatch.setenv("OPENAI_API_KEY", provider.key)
    assert ask("openai/anything").value == "keyed"
    assert provider.headers[1]["authorization"] == f"Bearer {provider.key}"


@pytest.mark.parametrize("route", ROUTES[:3])
@pytest.mark.parametrize("status", [400, 401, 500])
async def test_no_secret_is_in_an_error_a_name_or_a_log(provider, caplog, capfd, route, status):
    secrets = provider.key, "header-value-42", "pass%40word-42", "pass@word-42"
    address = provider.url.replace("://", f"://me:{secrets[2]}@")
    model = provider.model(route, api_base=address, extra_headers={"X-Team": secrets[1]})
    provider.script(provider.Answer(f"You sent {secrets} to {address}", status=status))
    error = await failure(model)
    assert provider.requests and error.__cause__ is None and error.__context__ is None
    shown = [*traceback.format_exception(error), repr(model), model.name, model.fingerprint]
    shown += [caplog.text, *capfd.readouterr()]
    assert not [secret for secret in secrets if secret in "".join(shown)]


@pytest.mark.parametrize(
    "options", [{"stream": True}, {"n": 2}, {"retries": -1}, {"window": 0}, {"input_cost_per_token": 1e-6}]
)
def test_a_bad_option_is_named(provider, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        provider.model(**options)
