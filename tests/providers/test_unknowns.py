"""What is on no list is an error under a limit, and otherwise a warning. What only looks whole is never an answer."""

import base64

import httpx2
import pytest
from clients.apis import plain, say
from clients.server import Say
from providers.asking import asker, reply, run

from scaffold import BudgetExceeded, FrameOverflow, GeneratorError, Limits, Runtime, ToolSchema, gen, metered


def ways(test):
    return pytest.mark.parametrize("way", ["hosted", "metered"])(
        pytest.mark.parametrize("api", ["chat", "responses", "anthropic"])(test)
    )


TOOL = ToolSchema("stock", "", {"type": "object", "properties": {"item": {"type": "string"}}})


@ways
async def test_an_unknown_field_of_usage(way, api, stream, server, warnings):
    server.respond = lambda body: reply(api, body, {"oracle_tokens": 7, "idle_tokens": 0})
    ask = asker(way, api, server, stream)
    stats = await run(ask, stream=stream, times=2, limits=Limits(requests=5))
    [warning] = warnings()
    assert "usage.oracle_tokens" in warning and stats.estimated == 2

    with pytest.raises(GeneratorError, match=r'limit cost.*allow=\["usage.oracle_tokens"\]') as caught:
        await run(ask, stream=stream, limits=Limits(cost=100))
    assert caught.value.stats.cost > 0
    allowed = asker(way, api, server, stream, allow=["usage.oracle_*"])
    assert (await run(allowed, stream=stream, limits=Limits(cost=100))).estimated == 1
    assert len(warnings()) == 1


@ways
@pytest.mark.parametrize("limit", ["cost", "output_tokens", "frame_tokens"])
async def test_an_unknown_field_of_a_request(way, api, limit, server, warnings):
    server.respond = lambda body: reply(api, body)
    with pytest.raises(
        GeneratorError, match=f"field memory_bank is not known, so the limit {limit}"
    ) as caught:
        await run(asker(way, api, server, memory_bank="b"), limits=Limits(**{limit: 9000}))
    assert (server.requests, caught.value.stats.requests) == ([], 0)
    assert (await run(asker(way, api, server, memory_bank="b"), times=2)).estimated == 2
    assert len(warnings()) == 1


@pytest.mark.parametrize(
    ("api", "prompt", "options", "name"),
    [
        ("responses", [{"type": "item_reference", "id": "m"}], {}, "item_reference"),
        ("responses", "hi", {"prompt": {"id": "p"}}, "prompt"),
        ("responses", "hi", {"tools": [{"type": "code_interpreter"}]}, "code_interpreter"),
        ("responses", "hi", {"tools": [{"type": "web_search"}]}, "web_search"),
        ("responses", "hi", {"service_tier": "warp"}, "service_tier=warp"),
        ("responses", "hi", {"conversation": "conv_1"}, "conversation"),
        ("chat", [{"role": "user", "content": [{"type": "hologram", "id": "h"}]}], {}, "hologram"),
        ("anthropic", "hi", {"fallbacks": "default"}, "fallbacks"),
        ("anthropic", "hi", {"inference_geo": "moon"}, "inference_geo=moon"),
        ("anthropic", "hi", {"context_management": {"edits": [{"type": "expand"}]}}, "expand"),
    ],
)
async def test_what_a_cost_limit_cannot_foresee_is_named_and_can_be_allowed(
    api, prompt, options, name, server
):
    server.respond = lambda body: reply(api, body)
    for allow in ([], [name]):
        client = metered(plain(api, server.url), allow=allow)
        model = "claude-opus-5" if api == "anthropic" else "gpt-5.6"
        running = Runtime(limits=Limits(cost=1)).run(
            say, api, client, prompt, model=model, extra_body=options
        )
        if allow:
            assert (await running).value == "ok"
        else:
            with pytest.raises(GeneratorError, match=rf'allow=\["{name}"\]'):
                await running
    assert len(server.requests) == 1


async def test_an_unknown_kind_of_item_in_a_reply(stream, server):
    server.respond = lambda body: reply("responses", body, output=[{"type": "oracle_call"}])
    with pytest.raises(GeneratorError, match="kind oracle_call"):
        await run(asker("metered", "responses", server, stream), limits=Limits(cost=100))


async def test_an_unknown_route(server, warnings):
    server.respond = lambda body: Say(body={})

    async def main(**options):
        async with metered(httpx2.AsyncClient(verify=False), **options) as client:
            for number in range(3):
                await client.post(f"{server.url}/v1/sessions/sesn_{number}/events", json={})

    with pytest.raises(GeneratorError, match=r'limit requests.*allow=\["/v1/sessions/\*/events"\]'):
        await Runtime(limits=Limits(requests=2)).run(main)
    assert server.requests == []
    with pytest.raises(BudgetExceeded):
        await Runtime(limits=Limits(requests=2)).run(main, allow=["/v1/sessions/*/events"])
    assert (len(server.requests), warnings()) == (2, [])
    stats = (await Runtime().run(main)).stats
    assert (stats.requests, stats.estimated, len(warnings())) == (3, 3, 1)


async def test_embeddings_pass_a_cost_limit_with_a_warning(server, warnings):
    server.respond = lambda body: Say(body={"data": [{"embedding": [0.5]}]})
    create = metered(plain("chat", server.url)).embeddings.create
    await run(lambda: create(model="m", input="x", encoding_format="float"), limits=Limits(cost=1), times=2)
    assert warnings() == ["The cost of POST /v1/embeddings is not counted against the limit cost"]


@pytest.mark.parametrize("wrong", [5, [5], None])
def test_allow_takes_names(wrong):
    with pytest.raises(TypeError, match="allow takes names"):
        metered(httpx2.AsyncClient(verify=False), allow=wrong)


@pytest.mark.parametrize("api", ["chat", "responses", "anthropic"])
@pytest.mark.parametrize("ending", ["repetition", "server_timeout", "max_messages"])
async def test_hosted_gives_no_answer_for_a_reply_that_ended_early(api, ending, stream, server):
    server.respond = lambda body: reply(api, body, ending=ending)
    with pytest.raises(GeneratorError):
        await run(asker("hosted", api, server), stream=stream)


@pytest.mark.parametrize("way", ["hosted", "metered"])
@pytest.mark.parametrize("api", ["chat", "anthropic"])
async def test_an_unknown_ending(way, api, stream, server, warnings):
    server.respond = lambda body: reply(api, body, ending="sunspots")
    ask, limits = asker(way, api, server, stream), Limits(output_tokens=900)
    with pytest.raises(GeneratorError, match="ended its reply with sunspots"):
        await run(ask, stream=stream, limits=limits)
    await run(asker(way, api, server, stream, allow=["sunspots"]), stream=stream, limits=limits)
    assert ((await run(ask, stream=stream, times=2)).estimated, len(warnings())) == (2, 1)


@pytest.mark.parametrize("api", ["chat", "responses", "anthropic"])
async def test_a_metered_loop_gets_the_endings_that_its_sdk_documents(api, stream, server):
    ask = asker("metered", api, server, stream)
    server.respond = lambda body: reply(api, body, ending="content_filter")
    await run(ask, limits=Limits(cost=100))
    server.respond = lambda body: reply(api, body, ending="repetition")
    with pytest.raises(GeneratorError, match=r"broke off its reply \(repetition\)"):
        await run(ask)


@pytest.mark.parametrize("way", ["hosted", "metered"])
@pytest.mark.parametrize(
    ("prompt", "read", "cut"),
    [
        ("word " * 6000, 2050, True),
        ("word " * 6000, 3000, True),
        ("word " * 6000, 6010, False),
        ("東京都の天気" * 5000, 4098, True),
        ("नमस्ते दुनिया " * 1000, 2100, False),  # a better tokenizer than ours
    ],
    ids=range(5),
)
async def test_a_prompt_that_the_server_cut(way, prompt, read, cut, stream, server):
    server.respond = lambda body: reply("chat", body, {"prompt_tokens": read})
    running = run(asker(way, "chat", server, stream, model="qwen3"), prompt, stream=stream)
    if cut:
        with pytest.raises(FrameOverflow, match="read only a part"):
            await running
    else:
        assert (await running).input_tokens == read


CALLS = [
    '<tool_call>\n{"name": "stock", "arguments": {"item": "bolt"}}\n</tool_call>',
    '[TOOL_CALLS]stock[ARGS]{"item": "bolt"}',
    '{"name": "stock", "parameters": {"item": "bolt"}}',
    '```json\n{"name": "stock", "arguments": {"item": "bolt"}}\n```',
    "<function=stock>\n<parameter=item>\nbolt\n</parameter>\n</function>",
]


@pytest.mark.parametrize("text", CALLS)
def test_a_call_that_a_server_of_ones_own_left_in_the_text_is_read(text, provider):
    provider.script(text)
    [call] = Runtime(provider.model()).run_sync(gen, "?", tools=[TOOL]).value.tool_calls
    assert (call.name, call.arguments) == ("stock", '{"item": "bolt"}')


def test_a_quoted_call_stays_text_and_a_listed_models_slip_is_an_error(provider):
    provider.script(quoted := f"Write it so:\n```\n{CALLS[0]}\n```", CALLS[0])
    runtime = Runtime(provider.model("openai/gpt-4o", retries=0))
    assert runtime.run_sync(gen, "?", tools=[TOOL]).value == quoted
    with pytest.raises(GeneratorError, match="left a tool call in its text"):
        runtime.run_sync(gen, "?", tools=[TOOL])


async def test_a_metered_loop_is_not_given_a_call_as_its_answer(stream, server):
    server.respond = lambda body: reply("chat", body, text=CALLS[0])
    tools = [{"type": "function", "function": vars(TOOL)}]
    with pytest.raises(GeneratorError, match="left in the text"):
        await run(asker("metered", "chat", server, stream, tools=tools))
    await run(asker("metered", "chat", server, stream, tools=tools, allow=["tool_call_in_text"]))


DATA = base64.b64encode(bytes(range(256)) * 400).decode()
PDF = {"type": "document", "source": {"type": "base64", "media_type": "application/pdf", "data": DATA}}


@pytest.mark.parametrize(
    ("api", "item"),
    [
        (
            "anthropic",
            {"type": "web_fetch_tool_result", "content": {"type": "web_fetch_result", "content": PDF}},
        ),
        (
            "anthropic",
            {
                "type": "web_search_tool_result",
                "content": [{"type": "web_search_result", "encrypted_content": DATA}],
            },
        ),
        ("anthropic", {"type": "compaction", "content": "Summary"}),
        ("responses", {"type": "compaction", "encrypted_content": DATA}),
        ("responses", {"role": "user", "content": [{"type": "input_audio", "audio_url": DATA}]}),
    ],
)
async def test_what_the_model_does_not_read_as_text_is_not_counted_as_text(api, item, server):
    server.respond = lambda body: reply(api, body)
    earlier = {"role": "user", "content": "word " * (9000 if item.get("content") == "Summary" else 1)}
    prompt = [earlier, {"role": "assistant", "content": [item]} if api == "anthropic" else item]
    ask = asker("metered", api, server)
    assert (await run(lambda: ask(prompt), limits=Limits(frame_tokens=2000))).local_space < 100
    with pytest.raises(FrameOverflow):
        await run(lambda: ask([*prompt, {"role": "user", "content": DATA}]), limits=Limits(frame_tokens=2000))


async def test_a_thread_counts_against_the_bound_and_a_generator_gets_its_turns(server):
    async def talk(client, texts):
        thread = {"type": "create"}
        for text in texts:
            messages = [{"role": "user", "content": text}]
            made = await client.beta.messages.create(
                model="m", max_tokens=9, thread=thread, messages=messages
            )
            thread = {"type": "continue", "previous_message_id": made.id}
        return made.content[0].text

    server.respond = lambda body: Say("ok", input_tokens=300 * len(server.requests))
    client = plain("anthropic", server.url)
    with pytest.raises(FrameOverflow):
        await run(lambda: talk(metered(client), ["word " * 295] * 9), limits=Limits(frame_tokens=1000))
    assert len(server.requests) == 3
    using = metered(client, using=lambda prompt: str(prompt.count("Ada")))
    assert (await Runtime().run(talk, using, ["I am Ada", "Who?"])).value == "1"


async def test_a_conversation_that_the_server_compacted_has_the_size_that_it_reports(server):
    server.respond = lambda body: Say("ok", input_tokens=300)

    async def main():
        create, last = metered(plain("responses", server.url)).responses.create, None
        for _ in range(9):
            last = (await create(model="m", input="word " * 290, previous_response_id=last)).id

    assert (await Runtime(limits=Limits(frame_tokens=1000)).run(main)).stats.requests == 9
