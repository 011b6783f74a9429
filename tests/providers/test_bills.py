"""The bill is what the provider reports, and a limit holds against a server that charges all that it may."""

import json
import random
from datetime import UTC, datetime
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest
from clients.server import CAPS, Say
from providers.asking import MODELS, asker, reply, run

from scaffold import BudgetExceeded, GeneratorError, Limits, Runtime, gather
from scaffold.providers import catalog
from scaffold.runtime import prices


@cache
def listed():
    path = Path(find_spec("litellm").origin).parent / "model_prices_and_context_window_backup.json"
    return json.loads(path.read_bytes())


class Biller:
    """A provider that uses each feature as far as the request and the manual's margins allow, and keeps its own bill.

    It shares no code with what it tests.
    """

    def __init__(self, api, seed, greedy):
        self.api, self.seed, self.greedy, self.bills = api, seed, greedy, []

    def __call__(self, body):
        chance = random.Random(self.seed)
        sent = int(json.dumps(body).count("word") * chance.uniform(1, 1.35)) + 20
        cap = next((body[name] for name in CAPS if body.get(name)), 128_000)
        written = cap if self.greedy else chance.randint(1, 16)
        serve = self._claude if self.api == "anthropic" else self._openai
        bill, usage, more = serve(body, listed()[body["model"]], chance, sent, written)
        self.bills.append(bill)
        return reply(self.api, body, usage, **more)

    def _openai(self, body, entry, chance, sent, written):
        asked = body.get("service_tier", "auto")
        tier = {"auto": chance.choice(["default", "priority"]), "fast": "priority"}.get(asked, asked)
        tier = tier if f"input_cost_per_token_{tier}" in entry else "default"
        suffix = "" if tier == "default" else f"_{tier}"
        long = body.get("prompt_cache_options", {}).get("ttl") == "12h"
        read = chance.choice([0, sent // 3])
        stored = chance.choice([0, sent - read]) if "cache_creation_input_token_cost" in entry else 0
        spoken = written if "audio" in body.get("modalities", ()) else 0
        counts = {"input_cost_per_token": sent - read - stored, "output_cost_per_token": written - spoken}
        counts["cache_read_input_token_cost" if "cache_read_input_token_cost" in entry else "plain"] = read
        counts["input_cost_per_token"] += counts.pop("plain", 0)
        counts["cache_creation_input_token_cost" + "_above_12hr" * long] = stored
        counts["output_cost_per_audio_token"] = spoken
        bill = sum(count * entry[key + suffix] for key, count in counts.items() if count)
        details = {"cached_tokens": read, "cache_write_tokens": stored}
        details |= (
            {"cache_write_tokens_details": {"ttl_12h_tokens": stored, "ttl_30m_tokens": 0}} if long else {}
        )
        names = ("prompt", "completion") if self.api == "chat" else ("input", "output")
        usage = {
            f"{names[0]}_tokens": sent,
            f"{names[0]}_tokens_details": details,
            f"{names[1]}_tokens": written,
        }
        usage[f"{names[1]}_tokens_details"] = {"audio_tokens": spoken, "reasoning_tokens": 0}
        searches = body.get("max_tool_calls", 0)
        output = [{"type": "web_search_call", "id": "w", "action": {"type": "search"}}] * searches
        return bill + 0.01 * searches, usage, {"service_tier": tier, **({"output": output} if output else {})}

    def _claude(self, body, entry, chance, sent, written):
        region, speed = (
            body.get("inference_geo") or chance.choice(["us", "global"]),
            body.get("speed", "standard"),
        )
        factor = entry["provider_specific_entry"].get(region, 1) * entry["provider_specific_entry"].get(
            speed, 1
        )
        searches = sum(tool.get("max_uses", 0) for tool in body.get("tools", ()))
        kinds = ["compaction"] * ("context_management" in body) + ["message"] * (searches + 1)
        long, steps, bill = body.get("cache_control", {}).get("ttl") == "1h", [], 0
        for kind in kinds:
            stored = sent * ("cache_control" in body)
            steps.append({"type": kind, "input_tokens": sent - stored, "output_tokens": written})
            steps[-1] |= {"cache_creation_input_tokens": stored, "cache_read_input_tokens": 0}
            steps[-1]["cache_creation"] = {"ephemeral_1h_input_tokens": stored * long}
            bill += (sent - stored) * entry["input_cost_per_token"] + written * entry["output_cost_per_token"]
            bill += stored * entry["cache_creation_input_token_cost" + "_above_1hr" * long]
            sent += 5000 * (kind == "message")
        messages = [step for step in steps if step["type"] == "message"]
        usage = {name: sum(step[name] for step in messages) for name in steps[0] if name.endswith("tokens")}
        usage["cache_creation"] = {"ephemeral_1h_input_tokens": usage["cache_creation_input_tokens"] * long}
        usage |= {
            "inference_geo": region,
            "speed": speed,
            "server_tool_use": {"web_search_requests": searches},
        }
        return bill * factor + 0.01 * searches, usage | ({"iterations": steps} if steps[1:] else {}), {}


def mix(seed, ways):
    """A format, and options for its request."""
    chance = random.Random(seed)
    api = chance.choice(["chat", "responses", "anthropic", "anthropic"])
    if api == "anthropic":
        edit = {"type": "compact_20260112", "trigger": {"type": "input_tokens", "value": 100}}
        offered = {
            "speed": ["fast"],
            "inference_geo": ["us", "global"],
            "cache_control": [{"type": "ephemeral"}, {"type": "ephemeral", "ttl": "1h"}],
            "context_management": [{"edits": [edit]}],
        }
        if ways == ["metered"]:
            offered["tools"] = [
                [{"type": "web_search_20250305", "name": "web_search", "max_uses": n}] for n in (1, 3)
            ]
        else:
            offered["web_search_options"] = [{"search_context_size": "low"}]
    else:
        offered = {
            "service_tier": ["auto", "default", "flex", "priority"],
            "prompt_cache_options": [{"ttl": "12h"}],
        }
    options = {name: chance.choice(values) for name, values in offered.items() if chance.random() < 0.5}
    if api == "chat" and chance.random() < 0.25:
        options = {"model": "gpt-audio", "modalities": ["text", "audio"]}
    if api == "responses" and ways == ["metered"] and chance.random() < 0.5:
        options |= {"tools": [{"type": "web_search"}], "max_tool_calls": 2}
    return chance, api, options


@pytest.mark.parametrize("way", ["hosted", "metered"])
@pytest.mark.parametrize("seed", range(30))
async def test_the_bill_never_passes_the_limit(seed, way, server):
    chance, api, options = mix(seed, [way])
    stream, limit = chance.random() < 0.5, chance.choice([1.0, 1.5, 3.0])
    server.respond = biller = Biller(api, seed, greedy=True)
    ask = asker(way, api, server, stream, **options)

    async def spend():
        with pytest.raises(BudgetExceeded):
            while True:
                await ask("word " * chance.randint(200, 3000))

    stats = await run(lambda: gather(spend(), spend()), stream=stream, limits=Limits(cost=limit))
    assert 0 < sum(biller.bills) <= limit
    assert (stats.cost, stats.estimated) == (pytest.approx(sum(biller.bills)), 0)


@pytest.mark.parametrize("seed", range(100, 130))
async def test_hosted_and_metered_give_the_same_cost_for_the_same_reply(seed, server):
    chance, api, options = mix(seed, ["hosted", "metered"])
    stream, biller, first = chance.random() < 0.5, Biller(api, seed, greedy=False), []
    # The reply is always the one to the first request, which Hosted has written.
    server.respond = lambda body: first.append(body) or biller(first[0])
    hosted = await run(asker("hosted", api, server, stream, **options), "word " * 300, stream=stream)
    options.pop("web_search_options", None)
    metered = await run(asker("metered", api, server, stream, **options), "word " * 300, stream=stream)
    assert hosted.cost == metered.cost == pytest.approx(biller.bills[0])
    assert (hosted.input_tokens, hosted.output_tokens) == (metered.input_tokens, metered.output_tokens)


async def test_a_cap_that_holds_for_each_pass_is_shared_among_them(server):
    server.respond = Biller("anthropic", 0, greedy=True)
    tools = [{"type": "web_search_20250305", "name": "web_search", "max_uses": 3}]
    with pytest.raises(BudgetExceeded) as caught:
        await run(
            asker("metered", "anthropic", server, tools=tools), limits=Limits(output_tokens=1000), times=9
        )
    assert caught.value.stats.output_tokens == 1000


@pytest.mark.parametrize("way", ["hosted", "metered"])
async def test_a_step_of_another_model_has_that_models_price(way, server):
    steps = [{"type": "message", "input_tokens": 10, "output_tokens": 2}]
    steps.append(
        {"type": "advisor_message", "model": "claude-opus-5", "input_tokens": 1000, "output_tokens": 100}
    )
    server.respond = lambda body: reply("anthropic", body, {"iterations": steps})
    stats = await run(asker(way, "anthropic", server, model="claude-haiku-4-5"))
    assert stats.cost == pytest.approx(10 * 1e-6 + 2 * 5e-6 + 1000 * 5e-6 + 100 * 25e-6)


async def test_a_request_that_fails_on_its_way_is_charged_at_its_dearest(server):
    server.script(Say(body="not json"))
    ask = asker("metered", "chat", server, max_tokens=1000, service_tier="priority")
    with pytest.raises(GeneratorError) as caught:
        await run(ask, limits=Limits(cost=1))
    assert caught.value.stats.cost > 1000 * listed()[MODELS["chat"]]["output_cost_per_token_priority"]


async def test_a_stored_file_reserves_the_window_or_says_why_not(server):
    server.respond = lambda body: reply("responses", body)
    prompt = [{"role": "user", "content": [{"type": "input_file", "file_id": "file_1"}]}]
    with pytest.raises(GeneratorError, match=r'only the server holds.*allow=\["input_file"\]'):
        await run(asker("metered", "responses", server), prompt, limits=Limits(cost=1))
    assert server.requests == []
    await run(asker("metered", "responses", server), prompt, limits=Limits(cost=100))
    await run(asker("metered", "responses", server, allow=["input_file"]), prompt, limits=Limits(cost=1))


def test_a_regional_address_has_its_price():
    from scaffold_generators import Hosted

    usual, regional = (
        Hosted("openai/gpt-5.6", api_base=f"https://{at}api.openai.com/v1") for at in ("", "eu.")
    )
    assert regional.price == pytest.approx([1.1 * rate for rate in usual.price])


@pytest.mark.parametrize(("day", "hour", "share"), [(5, 2, 1), (5, 5, 0.5), (5, 23, 0.5), (10, 2, 0.5)])
def test_off_peak_hours_cost_less(day, hour, share, monkeypatch):
    class Clock:
        now = staticmethod(lambda _: datetime(2026, 1, day, hour, tzinfo=UTC))  # the 5th is a Monday

    windows = [
        {"hours_utc": ["04:00-06:00", "10:00-00:00"], "weekdays": [1]},
        {"hours_utc": "00:00-00:00", "weekdays": [6]},
    ]
    entry = {"input_cost_per_token": 1, "output_cost_per_token": 1}
    entry["off_peak_pricing"] = {"input_cost_per_token": 0.5, "windows": windows}
    monkeypatch.setattr(prices, "datetime", Clock)
    assert prices.Prices(entry).cost({"input": 1, "output": 0}, prices.Service()) == share


def test_every_listed_model_can_be_read():
    names = [name for name, entry in listed().items() if entry.get("mode") in ("chat", "responses")]
    priced = [name for name in names if catalog.look_up(name, "").price]
    assert len(priced) > 0.9 * len(names)


async def test_a_generator_may_declare_a_profile():
    from scaffold import FrameOverflow, Reply, gen
    from scaffold.extend import ModelProfile

    class Echo:
        profile = ModelProfile("echo", window=10).priced(1, 2)

        async def generate(self, request):
            return Reply(request.text)

    assert (await Runtime(Echo()).run(gen, "abc")).stats.cost == 9
    with pytest.raises(FrameOverflow):
        await Runtime(Echo()).run(gen, "far too long for it")
