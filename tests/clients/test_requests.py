"""A metered request is a request of its frame, and otherwise the client is as it was."""

import gc
import json
import pickle

import anthropic
import anyio
import httpx
import httpx2
import openai
import pytest
from clients.apis import MODELS, create, errors_of, plain, say, say_sync
from clients.server import KEY, Say

from scaffold import BudgetExceeded, GeneratorError, Hook, Limits, Reply, Runtime, events, metered


async def test_the_request_and_the_reply_pass_unchanged(api, stream, server):
    original = plain(api, server.url)
    client = metered(original)
    server.respond = lambda body: "three small words"
    assert type(client) is type(original)
    assert await say(api, original, stream=stream) == "three small words"

    result = await Runtime().run(say, api, client, stream=stream)

    assert result.value == "three small words"
    assert server.requests[0] == server.requests[1]
    assert KEY in str(server.headers[1])
    assert (result.stats.requests, result.stats.output_tokens) == (1, 3)
    assert list(result.stats.by_model) == [MODELS[api]]
    # Chat Completions reports a stream's usage only on request.
    assert result.stats.estimated == (api == "chat" and stream)


async def test_unknown_fields_and_headers_come_back(api, client, server):
    server.script(Say("ok", headers={"Content-Encoding": "gzip", "Request-Id": "request-header-value"}))

    async def main():
        reply = await create(api, client)
        return reply.novelty, reply._request_id

    assert (await Runtime().run(main)).value == (7, "request-header-value")


async def test_the_original_and_other_routes_are_not_metered(server):
    original = plain("chat", server.url)
    client = metered(original)
    server.script("a", Say(body={"data": [{"embedding": [0.5]}]}))

    async def main():
        await say("chat", original)
        await client.embeddings.create(model="m", input="x", encoding_format="float")

    assert (await Runtime().run(main)).stats.requests == 0
    assert await say("chat", client) == "ok"
    assert len(server.requests) == 3


async def test_neither_client_closes_the_other_when_it_goes(server):
    original = openai.AsyncOpenAI(base_url=f"{server.url}/v1", api_key=KEY)
    server.script(Say("late", gate=(gate := server.gate())))
    async with anyio.create_task_group() as group:
        group.start_soon(say, "chat", metered(original))
        await anyio.to_thread.run_sync(server.waiting.wait)
        metered(original)
        gc.collect()
        await anyio.wait_all_tasks_blocked()
        gate.set()
    assert len(server.requests) == 1
    await metered(original).close()
    assert await say("chat", original) == "ok"
    await original.close()


@pytest.mark.parametrize("http", [httpx, httpx2])
async def test_an_http_client_is_metered_with_its_mounts(http, server):
    original = http.AsyncClient(mounts={"http://": http.AsyncHTTPTransport(verify=False)}, verify=False)
    async with metered(metered(original)) as client:
        assert type(client) is http.AsyncClient
        client.headers["x-new"] = "1"
        result = await Runtime().run(say, "chat", plain("chat", server.url, http_client=client), stream=True)
    assert (result.value, result.stats.requests) == ("ok", 1)
    assert "x-new" not in original.headers and not original.is_closed


async def test_copies_of_the_client_stay_metered(api, client):
    assert (await Runtime().run(say, api, client.with_options(timeout=30))).stats.requests == 1


@pytest.mark.parametrize("wrong", [None, "gpt-4o", openai.AsyncOpenAI])
def test_only_a_client_can_be_metered(wrong):
    with pytest.raises(TypeError, match="OpenAI, Anthropic or httpx2 client"):
        metered(wrong)


async def test_our_errors_arrive_as_themselves_and_are_not_retried(api, stream, client, server):
    failed = []
    runtime = Runtime(limits=Limits(requests=0), on_event=failed.append)
    with pytest.raises(BudgetExceeded) as caught:
        await runtime.run(say, api, client, stream=stream)
    assert type(caught.value) is BudgetExceeded
    assert sum(isinstance(event, events.RequestFailed) for event in failed) == 1
    assert server.requests == []


async def test_our_errors_pass_anthropics_sdk_when_only_its_http_client_is_metered(server):
    client = plain("anthropic", server.url, http_client=metered(httpx2.AsyncClient(verify=False)))
    with pytest.raises(BudgetExceeded) as caught:
        await Runtime(limits=Limits(requests=0)).run(say, "anthropic", client)
    assert not isinstance(caught.value, anthropic.APIError)
    assert caught.value.limit == "requests" and caught.value.stats.frames == 1
    assert type(pickle.loads(pickle.dumps(caught.value))) is BudgetExceeded


async def test_the_providers_errors_stay_the_sdks_and_each_attempt_counts_once(api, stream, client, server):
    server.respond = lambda body: Say("slow down", status=429)

    async def main():
        with pytest.raises(errors_of(api).RateLimitError, match="slow down"):
            await say(api, client, stream=stream)

    assert (await Runtime().run(main)).stats.requests == len(server.requests) == 3


async def test_a_budget_stops_the_sdks_retries(api, client, server):
    server.respond = lambda body: Say(status=500)
    with pytest.raises(BudgetExceeded):
        await Runtime(limits=Limits(requests=2)).run(say, api, client)
    assert len(server.requests) == 2


async def test_a_failed_connection_is_the_sdks_error(api, server):
    client = metered(plain(api, server.url, max_retries=0))
    server.script(Say("never", hang_up=True))
    with pytest.raises(errors_of(api).APIConnectionError):
        await Runtime().run(say, api, client)


@pytest.mark.parametrize(
    "body",
    [
        "<html>Gateway</html>",
        "",
        [],
        {"error": {"message": "no"}},
        {"choices": [{"message": {"content": 5}}], "content": 5, "output": [5]},
        'data: {"choices": [\n\n',
    ],
)
async def test_a_reply_that_cannot_be_read_names_the_route_and_is_charged(api, stream, body, client, server):
    server.script(Say(body=body if isinstance(body, str) else json.dumps(body)))
    with pytest.raises(GeneratorError, match=r"reply to POST /v1/\S+ cannot be read") as caught:
        await Runtime().run(say, api, client, stream=stream)
    assert (caught.value.stats.requests, caught.value.stats.estimated) == (1, 1)
    assert caught.value.stats.input_tokens > 0


async def test_a_reply_cannot_refund_a_budget(chat, server):
    usage = {"prompt_tokens": -500, "completion_tokens": 1}
    server.script(Say(body={"choices": [{"message": {"content": "ok"}}], "usage": usage}))
    with pytest.raises(GeneratorError, match="usage has -500"):
        await Runtime().run(say, "chat", chat)


@pytest.mark.parametrize(
    ("path", "content"),
    [
        ("/v1/chat/completions", b"not json"),
        ("/v1/chat/completions", b"[]"),
        ("/v1/chat/completions", b'{"messages": "hi"}'),
        ("/v1/chat/completions", b'{"messages": [{"content": "hi"}]}'),
        ("/v1/chat/completions", b'{"messages": [], "max_tokens": "5"}'),
        ("/v1/messages", b'{"messages": [{"role": "user", "content": [5]}]}'),
        ("/v1/responses", b'{"input": "hi", "background": true}'),
        ("/v1/completions", b'{"prompt": "hi"}'),
        ("/v1/messages/batches", b"{}"),
        ("/model/claude/invoke-with-response-stream", b"{}"),
        ("/v1/models/gemini:generateContent", b"{}"),
    ],
)
async def test_a_request_that_cannot_be_read_names_the_route_and_is_not_sent(path, content, server):
    async with metered(httpx2.AsyncClient(verify=False)) as client:
        with pytest.raises(GeneratorError, match=f"POST {path} cannot be counted"):
            await Runtime().run(client.post, server.url + path, content=content)
    assert server.requests == []


async def test_every_format_reaches_hooks_as_ordinary_messages(api, client):
    image = "data:image/png;base64,AAAA"
    call = {"id": "c", "type": "function", "function": {"name": "look", "arguments": '{"at":1}'}}
    expected = [
        {"role": "system", "content": "Be brief"},
        {
            "role": "user",
            "content": [{"type": "text", "text": "See"}, {"type": "image_url", "image_url": {"url": image}}],
        },
        {"role": "assistant", "content": "Well", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "c", "content": "A cat"},
    ]
    schema = {"type": "object"}
    if api == "chat":
        prompt, options = (
            expected,
            {"tools": [{"type": "function", "function": {"name": "look", "parameters": schema}}]},
        )
    elif api == "responses":
        prompt = [
            {
                "role": "user",
                "content": [
                    {"type": "input_text", "text": "See"},
                    {"type": "input_image", "image_url": image},
                ],
            },
            {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Well"}]},
            {"type": "function_call", "call_id": "c", **call["function"]},
            {"type": "function_call_output", "call_id": "c", "output": "A cat"},
        ]
        options = {
            "instructions": "Be brief",
            "tools": [{"type": "function", "name": "look", "parameters": schema}],
        }
    else:
        source = {"type": "base64", "media_type": "image/png", "data": "AAAA"}
        use = {"type": "tool_use", "id": "c", "name": "look", "input": {"at": 1}}
        prompt = [
            {
                "role": "user",
                "content": [{"type": "text", "text": "See"}, {"type": "image", "source": source}],
            },
            {"role": "assistant", "content": [{"type": "text", "text": "Well"}, use]},
            {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "c", "content": "A cat"}]},
        ]
        options = {"system": "Be brief", "tools": [{"name": "look", "input_schema": schema}]}
    seen = []

    result = await Runtime(on_event=seen.append).run(say, api, client, prompt, **options)

    [sent] = [event.request for event in seen if isinstance(event, events.RequestSent)]
    assert list(sent.prompt) == expected
    assert [(tool.name, tool.parameters) for tool in sent.tools] == [("look", schema)]
    assert result.stats.local_space > 1000  # the image


async def test_a_hook_may_answer_in_the_servers_place(api, stream, client, server):
    class Canned(Hook):
        async def request(self, query, proceed):
            return Reply("canned")

    assert (await Runtime(hooks=[Canned()]).run(say, api, client, stream=stream)).value == "canned"
    assert server.requests == []


def test_it_runs_on_trio(stream, server):
    client, sync = metered(plain("chat", server.url)), metered(plain("chat", server.url, sync=True))

    async def main():
        threaded = await anyio.to_thread.run_sync(lambda: say_sync("chat", sync, stream=stream))
        return threaded, await say("chat", client, stream=stream)

    result = anyio.run(Runtime().run, main, backend="trio")
    assert (result.value, result.stats.requests) == (("ok", "ok"), 2)


@pytest.mark.parametrize(
    "path",
    [
        "/v1/uploads/u/complete",
        "/v1/threads/t/messages",
        "/v1/messages/count_tokens",
        "/v1/responses/input_tokens",
        "/v1/vector_stores/v/file_batches",
        "/messages/",
    ],
)
async def test_routes_that_only_look_like_a_models_are_plain(path, server):
    server.script(Say(body={}))
    async with metered(httpx2.AsyncClient(verify=False)) as client:
        result = await Runtime(limits=Limits(requests=0)).run(client.post, server.url + path, json={})
    assert result.value.status_code == 200


async def test_azures_client_is_metered(server):
    http = httpx2.AsyncClient(verify=False)
    azure = openai.AsyncAzureOpenAI(azure_endpoint=server.url, api_key=KEY, api_version="1", http_client=http)
    assert (await Runtime().run(say, "chat", metered(azure))).stats.requests == 1
    assert server.paths == ["/openai/deployments/gpt-4o-mini/chat/completions?api-version=1"]


@pytest.mark.parametrize("sent", [0, 5])
async def test_a_usage_of_zeros_is_estimated(api, sent, client, server):
    text = {"type": "text", "text": "one two three"}
    body = {"choices": [{"message": {"content": text["text"]}}], "content": [text]}
    body["output"] = [{"type": "message", "content": [{**text, "type": "output_text"}]}]
    body["usage"] = {"prompt_tokens": sent, "input_tokens": sent, "completion_tokens": 0, "output_tokens": 0}
    server.script(Say(body=body))
    stats = (await Runtime(count_tokens=lambda text: len(text.split())).run(say, api, client)).stats
    assert (stats.input_tokens, stats.output_tokens, stats.estimated) == (sent or 2, 3, 1)


async def test_fields_that_the_sdk_lets_a_caller_leave_out_are_not_needed(server):
    items = [{"id": "msg_1"}, {"type": "function_call_output", "output": "done"}]
    tools = [{"type": "tool_search", "execution": "client", "parameters": {}}]
    await Runtime().run(say, "responses", metered(plain("responses", server.url)), items, tools=tools)
    assert [(body["input"], body["tools"]) for body in server.requests] == [(items, tools)]
