"""AWS's signature covers the body, so a lowered cap must be signed again. botocore checks what the server got."""

import json
import re

import anthropic
import anyio
import httpx2
import openai
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from clients.apis import say, say_sync
from providers.asking import reply

from scaffold import GeneratorError, Limits, Runtime, metered
from scaffold.clients.formats.events import FrameSplitter

KEYS = {"aws_access_key": "id", "aws_secret_key": "secret"}
CLIENTS = {
    "AsyncAnthropicBedrock": (anthropic, "anthropic.claude-haiku-4-5-20251001-v1:0", KEYS),
    "AnthropicBedrock": (anthropic, "anthropic.claude-haiku-4-5-20251001-v1:0", KEYS),
    "AsyncAnthropicBedrockMantle": (anthropic, "anthropic.claude-haiku-4-5", KEYS),
    "AsyncAnthropicAWS": (anthropic, "claude-haiku-4-5", {**KEYS, "workspace_id": "w"}),
    "AsyncBedrockOpenAI": (
        openai,
        "openai.gpt-oss-120b",
        {"aws_access_key_id": "id", "aws_secret_access_key": "secret"},
    ),
}


class Aws:
    """An HTTP transport's handler, so nothing leaves the process."""

    def __init__(self):
        self.bodies = []

    def __call__(self, request):
        pattern = r"/(\w+-\w+-\d)/([\w-]+)/aws4_request, SignedHeaders=(\S+), Signature=(\w+)"
        region, service, names, signature = re.search(pattern, request.headers["authorization"]).groups()
        got = AWSRequest(
            "POST",
            str(request.url),
            {name: request.headers[name] for name in names.split(";")},
            request.content,
        )
        got.context["timestamp"] = request.headers["x-amz-date"]
        signer = SigV4Auth(Credentials("id", "secret"), service, region)
        if signer.signature(signer.string_to_sign(got, signer.canonical_request(got)), got) != signature:
            return httpx2.Response(403, json={"message": "The signature does not match"})
        self.bodies.append(body := json.loads(request.content))
        frames = request.url.path.endswith("response-stream")
        answer = reply("responses" if "input" in body else "anthropic", {"stream": frames, **body}).body
        if isinstance(answer, dict):
            return httpx2.Response(200, json=answer)
        events = (f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in answer)
        return httpx2.Response(
            200, content=b"".join(map(FrameSplitter.write if frames else str.encode, events))
        )


@pytest.fixture
def aws(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    return Aws()


def client_of(name, aws, wrap=lambda http: http):
    sdk, _, keys = CLIENTS[name]
    http = (httpx2.AsyncClient if "Async" in name else httpx2.Client)(transport=httpx2.MockTransport(aws))
    return getattr(sdk, name)(
        aws_region="us-east-1", base_url="http://127.0.0.1", max_retries=0, http_client=wrap(http), **keys
    )


async def ask(name, client, stream=False):
    api, options = (
        "responses" if "OpenAI" in name else "anthropic",
        {"model": CLIENTS[name][1], "stream": stream},
    )
    if "Async" in name:
        return await say(api, client, **options)
    return await anyio.to_thread.run_sync(lambda: say_sync(api, client, **options))


@pytest.mark.parametrize("name", CLIENTS)
async def test_a_signing_client_works_under_limits_and_resumes(name, stream, aws, tmp_path):
    client = metered(client_of(name, aws))
    runtime = Runtime(limits=Limits(output_tokens=50, cost=1), journal=tmp_path / "runs.db", run_id="one")

    async def main():
        return await ask(name, client, stream)

    first, again = await runtime.run(main), await runtime.run(main)
    [body] = aws.bodies
    assert (first.value, again.value, body.get("max_tokens") or body["max_output_tokens"]) == ("ok", "ok", 50)
    assert first.stats.cost > 0 and (first.stats.output_tokens, first.stats.estimated) == (2, 0)


async def test_a_generator_answers_in_bedrocks_frames(stream, aws):
    client = metered(client_of(name := "AsyncAnthropicBedrock", aws), using=str.upper)
    assert (await Runtime().run(ask, name, client, stream)).value == "USER: HI"


async def test_a_request_that_we_cannot_sign_as_it_was_is_not_sent(aws):
    name = "AsyncAnthropicBedrock"
    only_http, other_key = (
        client_of(name, aws, metered),
        metered(client_of(name, aws)).copy(aws_access_key="other"),
    )
    for client in (only_http, other_key):
        with pytest.raises(GeneratorError, match="cannot sign it again"):
            await Runtime(limits=Limits(output_tokens=50)).run(ask, name, client)
    assert aws.bodies == []
    assert (await Runtime(limits=Limits(output_tokens=5000)).run(ask, name, only_http)).value == "ok"
