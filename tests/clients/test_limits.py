"""What a server sees never passes a limit."""

import subprocess
import sys

import anyio
import pytest
from clients.apis import MODELS, create, plain, say
from clients.server import CAPS, Say

from scaffold import (
    BudgetExceeded,
    FrameOverflow,
    GeneratorError,
    Limits,
    Runtime,
    gather,
    metered,
    recursive,
)
from scaffold.providers import catalog
from scaffold.runtime.prices import Prices, Service

LONG = "word " * 5000


def words(text):
    return len(text.split())


def cap_of(body):
    return next((body[name] for name in CAPS if name in body), None)


async def test_parallel_requests_stay_within_the_budget(api, stream, client, server):
    async def main():
        await gather(*(say(api, client, stream=stream) for _ in range(8)))

    with pytest.raises(BudgetExceeded):
        await Runtime(limits=Limits(requests=5)).run(main)
    assert len(server.requests) <= 5


@pytest.mark.parametrize("limit", [{"output_tokens": 100}, {"cost": 0.0005}], ids=str)
async def test_a_budget_lowers_the_cap_and_nothing_else(api, stream, limit, client, server):
    server.respond = lambda body: LONG
    await say(api, client, stream=stream)
    server.written = 0

    with pytest.raises(BudgetExceeded) as caught:
        await Runtime(limits=Limits(**limit)).run(say, api, client, stream=stream)

    plain_body, capped = ({key: body[key] for key in body if key not in CAPS} for body in server.requests)
    assert capped == plain_body
    assert caught.value.partial.startswith("word word")
    stats = caught.value.stats
    assert 0 < server.written == stats.output_tokens
    assert all(getattr(stats, name) <= allowed for name, allowed in limit.items())


async def test_limits_that_the_model_cannot_reach_change_nothing(api, client, server):
    await say(api, client)
    await Runtime(limits=Limits(frame_tokens=100_000, cost=10, output_tokens=10**6)).run(say, api, client)
    assert server.requests[0] == server.requests[1]


async def test_a_cut_at_the_callers_or_the_models_own_cap_is_the_callers_to_see(chat, server):
    server.script(LONG, Say(body={"choices": [{"message": {"content": "cut"}, "finish_reason": "length"}]}))

    async def main():
        replies = await create("chat", chat, max_tokens=2), await create("chat", chat)
        return [reply.choices[0].finish_reason for reply in replies]

    assert (await Runtime().run(main)).value == ["length", "length"]


@pytest.mark.parametrize(("model", "field"), [("llama", "max_tokens"), ("gpt-5", "max_completion_tokens")])
async def test_the_cap_goes_in_the_field_that_the_model_takes(model, field, chat, server):
    await Runtime(limits=Limits(output_tokens=50)).run(say, "chat", chat, model=model)
    assert server.requests[0][field] == 50


async def test_choices_share_the_budget(stream, chat, server):
    server.respond = lambda body: LONG
    with pytest.raises(BudgetExceeded) as caught:
        await Runtime(limits=Limits(output_tokens=100)).run(
            say, "chat", chat, n=3, max_tokens=80, stream=stream
        )
    assert server.written == caught.value.stats.output_tokens == 99


@pytest.mark.parametrize(
    ("api", "options"),
    [
        ("chat", {"n": 20}),
        ("responses", {}),
        ("anthropic", {"thinking": {"type": "enabled", "budget_tokens": 500}}),
    ],
)
async def test_a_cap_that_the_provider_would_refuse_is_not_sent(api, options, client, server):
    with pytest.raises(BudgetExceeded) as caught:
        await Runtime(limits=Limits(output_tokens=15)).run(say, api, client, **options)
    assert caught.value.stats.requests == len(server.requests) == 0


async def test_reasoning_that_a_stream_does_not_show_is_charged(chat, server):
    server.respond = lambda body: Say("ok", reasoning=39)

    async def main():
        while True:
            async for chunk in await create("chat", chat, model="gpt-5", stream=True):
                assert chunk.choices  # the usage that we asked for is not the caller's

    with pytest.raises(BudgetExceeded) as caught:
        await Runtime(limits=Limits(output_tokens=100)).run(main)
    assert server.written == caught.value.stats.output_tokens == 100


@pytest.mark.parametrize(
    "complaint",
    [
        "max_tokens is too large: 9000. This model supports at most 4096 completion tokens",
        "This model's maximum context length is 4096 tokens. However, you requested 9005 tokens",
    ],
)
async def test_a_server_that_refuses_our_cap_as_too_high_is_asked_without_it(complaint, chat, server):
    server.respond = lambda body: Say(complaint, status=400) if cap_of(body) else "ok"

    async def main():
        return [await say("chat", chat, model="unlisted") for _ in range(2)]

    result = await Runtime(limits=Limits(output_tokens=9000)).run(main)
    assert (result.value, result.stats.requests) == (["ok", "ok"], 3)
    assert list(map(cap_of, server.requests)) == [9000, None, None]


async def test_a_request_over_the_bound_names_the_ways_out(api, client, server):
    async def main():
        await say(api, client, LONG)

    with pytest.raises(FrameOverflow, match=r"clients\.delegate.*clients\.shorten"):
        await Runtime(limits=Limits(frame_tokens=4000)).run(main)
    assert server.requests == []


async def test_a_reply_is_held_to_the_room_that_is_left(api, stream, client, server):
    server.respond = lambda body: LONG

    async def main():
        await say(api, client, "word " * 100, stream=stream)

    with pytest.raises(FrameOverflow) as caught:
        await Runtime(limits=Limits(frame_tokens=200)).run(main)
    assert 90 < words(caught.value.partial) == cap_of(server.requests[0]) < 100


async def test_results_are_measured_in_tokens_too(chat, server):
    server.respond = lambda body: "word " * 150

    @recursive
    async def child():
        return await say("chat", chat)

    assert words((await Runtime(limits=Limits(frame_tokens=200)).run(child)).value) == 150


async def test_the_servers_own_count_corrects_ours(chat, server):
    server.respond = lambda body: Say("ok", input_tokens=900)

    async def main():
        await say("chat", chat, "word " * 100)
        await say("chat", chat, "word " * 300)

    with pytest.raises(FrameOverflow):
        await Runtime(limits=Limits(frame_tokens=1000)).run(main)
    assert len(server.requests) == 1


@pytest.mark.parametrize("api", ["responses"])
@pytest.mark.parametrize("field", ["previous_response_id", "conversation"])
async def test_turns_that_the_server_keeps_count_against_the_bound(field, client, server):
    server.respond = lambda body: Say("ok", input_tokens=300 * len(server.requests))

    async def main():
        link = "conv_1" if field == "conversation" else None
        while True:
            reply = await create("responses", client, "word " * 295, **{field: link})
            link = link if field == "conversation" else reply.id

    with pytest.raises(FrameOverflow):
        await Runtime(limits=Limits(frame_tokens=1000)).run(main)
    assert len(server.requests) == 3


@pytest.mark.parametrize("api", ["responses"])
@pytest.mark.parametrize("tells", [True, False])
async def test_a_response_from_elsewhere_is_looked_up_or_else_found_out(tells, client, server):
    server.stored["/v1/responses/old"] = tells and {"usage": {"input_tokens": 900, "output_tokens": 200}}
    server.script(Say("ok", input_tokens=1105))
    with pytest.raises(FrameOverflow):
        await Runtime(limits=Limits(frame_tokens=1000)).run(
            say, "responses", client, previous_response_id="old"
        )
    assert len(server.requests) == (0 if tells else 1)


async def test_a_long_loop_counts_each_message_once(chat):
    counted = []

    def count(text):
        counted.append(len(text))
        return words(text)

    async def main():
        messages = []
        for turn in range(40):
            messages.append({"role": "user", "content": f"{turn} {'word ' * 100}"})
            await say("chat", chat, messages)

    await Runtime(count_tokens=count).run(main)
    assert 40 * 500 < sum(counted) < 40 * 600


async def test_concurrency_holds_and_a_cancelled_request_is_charged(chat, server):
    server.respond = lambda body: Say("ok", gate=server.gate())

    async def main():
        async with anyio.create_task_group() as group:
            for _ in range(4):
                group.start_soon(lambda: say("chat", chat, max_tokens=30))
            await anyio.to_thread.run_sync(server.waiting.wait)
            group.cancel_scope.cancel()

    stats = (await Runtime(limits=Limits(concurrency=1)).run(main)).stats
    assert (len(server.requests), stats.estimated, stats.output_tokens) == (1, 1, 30)


async def test_the_price_is_the_one_that_hosted_uses(api, client):
    from scaffold_generators import Hosted

    sent, written = Hosted(MODELS[api]).price
    assert (await Runtime().run(say, api, client)).stats.cost == pytest.approx(5 * sent + written)


async def test_a_cost_limit_needs_a_price(server):
    runtime, original = Runtime(limits=Limits(cost=1)), plain("chat", server.url)
    with pytest.raises(GeneratorError, match=r'price of mine is not known.*prices=\{"mine"'):
        await runtime.run(say, "chat", metered(original), model="mine")
    assert server.requests == []
    result = await runtime.run(say, "chat", metered(original, prices={"mine": (0.001, 0.01)}), model="mine")
    assert result.stats.cost == pytest.approx(0.015)
    with pytest.raises(ValueError, match="price of mine"):
        metered(original, prices={"mine": 0.1})


async def test_without_the_hosted_extra_tokens_are_estimated_and_prices_unknown(chat, monkeypatch):
    monkeypatch.setattr(catalog, "find_spec", lambda name: None)
    for name in ("_entries", "_tokenizer", "look_up"):
        monkeypatch.setattr(catalog, name, getattr(catalog, name).__wrapped__)

    async def main():
        await say("chat", chat, "word " * 300)

    stats = (await Runtime(limits=Limits(frame_tokens=1000)).run(main)).stats
    assert stats.cost == 0 and 500 < stats.local_space < 520
    with pytest.raises(GeneratorError, match="Install the hosted extra"):
        await Runtime(limits=Limits(cost=1)).run(main)


def test_prices_heed_the_host_the_cache_and_the_length():
    assert catalog.look_up("deepseek-reasoner", "api.deepseek.com").price
    prices = Prices(
        {
            "input_cost_per_token": 10,
            "output_cost_per_token": 100,
            "cache_read_input_token_cost": 1,
            "cache_creation_input_token_cost": 12,
            "cache_creation_input_token_cost_above_1hr": 20,
            "input_cost_per_token_above_200k_tokens": 30,
            "input_cost_per_token_priority": 15,
        },
    )
    tokens = {"input": 10, "output": 1, "cache_read": 4, "cache_write": 3, "cache_write_1h": 1}
    assert prices.cost(tokens, Service()) == 3 * 10 + 4 * 1 + 2 * 12 + 20 + 100
    assert (prices.rates(200_001, Service())["input"], prices.rates(1, Service("priority"))["input"]) == (
        30,
        15,
    )


def test_the_tokenizer_counts_as_hosted_does():
    from scaffold_generators import Hosted

    text = "It's 12345 naïveCamelCase 東京\n\n    def f():\r\n\treturn a/b  # WON'T"
    assert catalog.tokenizer()(text) == Hosted("gpt-4o-mini").count_tokens(text)


def test_the_tokenizer_needs_no_network_and_no_import_of_litellm():
    code = """
import os, sys
sys.addaudithook(lambda event, _: event in ("socket.getaddrinfo", "socket.connect") and os._exit(3))
os.environ.pop("TIKTOKEN_CACHE_DIR", None)
from scaffold.providers import catalog
print(catalog.tokenizer()("one two three"), "litellm" in sys.modules, "TIKTOKEN_CACHE_DIR" in os.environ)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["3", "False", "False"]


async def test_strict_mode_counts_the_loops_variables_and_not_the_clients(stream, chat):
    async def main(held):
        notes = "note " * held
        await say("chat", chat, "word " * 300, stream=stream)
        return len(notes)

    runtime = Runtime(limits=Limits(frame_tokens=1000, strict=True))
    await runtime.run(main, 0)
    with pytest.raises(FrameOverflow):
        await runtime.run(main, 800)
