"""The three APIs behind one face, through the real SDKs."""

import anthropic
import httpx2
import openai
from clients.server import KEY

MODELS = {"chat": "gpt-4o-mini", "responses": "gpt-4o-mini", "anthropic": "claude-haiku-4-5"}


def plain(api, url, sync=False, **options):
    if api == "anthropic":
        kind = anthropic.Anthropic if sync else anthropic.AsyncAnthropic
    else:
        kind, url = openai.OpenAI if sync else openai.AsyncOpenAI, f"{url}/v1"
    # Loading the certificates would take most of a test's time.
    options.setdefault(
        "http_client", (httpx2.Client if sync else httpx2.AsyncClient)(verify=False, trust_env=False)
    )
    return kind(base_url=url, api_key=KEY, **options)


def create(api, client, prompt="hi", **options):
    messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
    options = {"model": MODELS[api], **options}
    if api == "chat":
        return client.chat.completions.create(messages=messages, **options)
    if api == "responses":
        return client.responses.create(input=messages, **options)
    return client.messages.create(messages=messages, **{"max_tokens": 1000, **options})


def text_of(api, reply):
    if api == "chat":
        return reply.choices[0].message.content
    return reply.output_text if api == "responses" else "".join(block.text for block in reply.content)


def piece_of(api, event):
    if api == "chat":
        return (event.choices and event.choices[0].delta.content) or ""
    if api == "responses":
        return event.delta if event.type == "response.output_text.delta" else ""
    return getattr(event.delta, "text", "") if event.type == "content_block_delta" else ""


async def say(api, client, prompt="hi", *, stream=False, **options):
    """The text of a reply."""
    if not stream:
        return text_of(api, await create(api, client, prompt, **options))
    async with await create(api, client, prompt, stream=True, **options) as events:
        return "".join([piece_of(api, event) async for event in events])


def say_sync(api, client, prompt="hi", *, stream=False, **options):
    if not stream:
        return text_of(api, create(api, client, prompt, **options))
    with create(api, client, prompt, stream=True, **options) as events:
        return "".join(piece_of(api, event) for event in events)


def errors_of(api):
    return anthropic if api == "anthropic" else openai
