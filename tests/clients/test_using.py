"""A generator answers in the provider's format. The SDKs' own stream readers check what we write."""

import anyio
import pytest
from clients.apis import MODELS, create, piece_of, plain, say, say_sync
from pydantic import BaseModel

from scaffold import BudgetExceeded, GeneratorError, Limits, Reply, Runtime, ToolCall, fallback, metered
from scaffold.clients import delegate_schema
from scaffold.testing import Scripted

HI = [{"role": "user", "content": "hi"}]


@pytest.fixture
def using(api, server):
    yield lambda generator, **options: metered(plain(api, server.url, **options), using=generator)
    assert server.requests == []


async def final(api, client, stream, **options):
    """The reply's text and its calls."""
    options["model"] = MODELS[api]
    if api == "chat":
        options["tools"][0]["function"]["strict"] = True
        if stream:
            async with client.chat.completions.stream(messages=HI, **options) as events:
                reply = await events.get_final_completion()
        else:
            reply = await client.chat.completions.create(messages=HI, **options)
        message = reply.choices[0].message
        return message.content or "", [(call.id, call.function.arguments) for call in message.tool_calls]
    if api == "responses":
        if stream:
            async with client.responses.stream(input=HI, **options) as events:
                reply = await events.get_final_response()
        else:
            reply = await client.responses.create(input=HI, **options)
        return reply.output_text, [
            (item.call_id, item.arguments) for item in reply.output if item.type != "message"
        ]
    if stream:
        async with client.messages.stream(messages=HI, max_tokens=500, **options) as events:
            reply = await events.get_final_message()
    else:
        reply = await client.messages.create(messages=HI, max_tokens=500, **options)
    calls = [
        (block.id, f'{{"task":"{block.input["task"]}"}}') for block in reply.content if block.type != "text"
    ]
    return "".join(block.text for block in reply.content if block.type == "text"), calls


@pytest.mark.parametrize("text", ["", "Let me see"])
async def test_text_and_calls_come_in_the_providers_format(api, stream, text, using):
    calls = [("a", '{"task":"x"}'), ("b", '{"task":"y"}')]
    model = Scripted(
        Reply(text, "tool_calls", tool_calls=tuple(ToolCall(id, "delegate", args) for id, args in calls))
    )
    client = using("named", _strict_response_validation=True)

    result = await Runtime(generators={"named": model}).run(
        final, api, client, stream, tools=[delegate_schema(api)]
    )

    assert result.value == (text, calls)
    assert [tool.name for tool in model.requests[0].tools] == ["delegate"]
    assert list(result.stats.by_model) == ["scripted"]


async def test_text_is_streamed_as_it_is_generated(api, using):
    seen = anyio.Event()

    class Slow:
        async def generate(self, request):
            request.on_text("one")
            await seen.wait()
            return Reply("one two")

    async def main():
        pieces = []
        async for event in await create(api, using(Slow()), stream=True):
            if piece := piece_of(api, event):
                pieces.append(piece)
                seen.set()
        return pieces

    assert (await Runtime().run(main)).value == ["one", " two"]


@pytest.mark.parametrize("api", ["chat"])
async def test_text_that_a_retry_takes_back_is_an_error(using):
    class Stumbling:
        async def generate(self, request):
            request.on_text("wrong")
            raise GeneratorError("lost")

    with pytest.raises(GeneratorError, match="not the text that was streamed"):
        await Runtime().run(say, "chat", using(fallback(Stumbling(), Scripted("right"))), stream=True)


async def test_our_retries_and_the_sdks_do_not_multiply(api, using):
    model = Scripted(*[GeneratorError("busy", retryable=True, retry_after=0) for _ in range(20)])
    with pytest.raises(GeneratorError, match="busy"):
        await Runtime().run(say, api, using(model))
    assert len(model.requests) == 4


async def test_a_budget_holds_for_a_sync_client(api, stream, using):
    with using(lambda prompt: "x" * 50, sync=True) as client, pytest.raises(BudgetExceeded):
        await Runtime(limits=Limits(output_tokens=10)).run(
            anyio.to_thread.run_sync, lambda: say_sync(api, client, stream=stream)
        )


async def test_structured_output_reaches_the_generator_as_a_schema(api, using):
    class Point(BaseModel):
        x: int

    model = Scripted('{"x": 3}')
    client = using(model)

    async def main():
        if api == "chat":
            reply = await client.chat.completions.parse(model="m", messages=HI, response_format=Point)
            return reply.choices[0].message.parsed
        if api == "responses":
            return (await client.responses.parse(model="m", input=HI, text_format=Point)).output_parsed
        return (
            await client.messages.parse(model="m", messages=HI, max_tokens=50, output_format=Point)
        ).parsed_output

    assert (await Runtime().run(main)).value == Point(x=3)
    assert model.requests[0].schema["required"] == ["x"]


@pytest.mark.parametrize("api", ["anthropic"])
async def test_stops_and_a_prefill_are_the_generators(stream, using):
    model = Scripted(" 4. And more")
    prompt = [*HI, {"role": "assistant", "content": "It is"}]
    result = await Runtime().run(say, "anthropic", using(model), prompt, stop_sequences=["."], stream=stream)
    assert (result.value, model.requests[0].prefill, list(model.requests[0].prompt)) == (" 4", "It is", HI)


@pytest.mark.parametrize("api", ["responses"])
async def test_we_keep_the_turns_that_the_server_would(using):
    model = Scripted("one", "two")
    client = using(model)
    first = await Runtime().run(create_awaited, client, "a", instructions="old")
    await Runtime().run(create_awaited, client, "b", instructions="new", previous_response_id=first.value.id)
    assert model.prompts[1] == "system: new\nuser: a\nassistant: one\nuser: b"
    with pytest.raises(GeneratorError, match="does not hold the response resp_lost"):
        await Runtime().run(create_awaited, client, "c", previous_response_id="resp_lost")


async def create_awaited(client, prompt, **options):
    return await create("responses", client, prompt, **options)


@pytest.mark.parametrize(
    ("api", "options"), [("chat", {"n": 2}), ("responses", {"tools": [{"type": "web_search"}]})]
)
async def test_what_only_a_provider_can_do_is_refused(api, options, using):
    with pytest.raises(GeneratorError, match=r"cannot serve (n=2|the tool web_search)"):
        await Runtime().run(say, api, using(Scripted()), **options)


@pytest.mark.parametrize(("api", "reason"), [("chat", "tool_calls"), ("anthropic", "tool_use")])
async def test_a_reply_with_calls_says_that_it_waits_for_them(api, reason, using):
    async def main():
        reply = await create(api, using(Scripted(Reply("", tool_calls=(ToolCall("a", "look", "{}"),)))))
        return reply.choices[0].finish_reason if api == "chat" else reply.stop_reason

    assert (await Runtime().run(main)).value == reason
