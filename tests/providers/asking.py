"""Replies in the providers' formats, and one face on `Hosted` and `metered`."""

from clients.apis import create, plain
from clients.server import KEY, Say

from scaffold import Hook, Runtime, gen, metered

MODELS = {"chat": "gpt-5.6", "responses": "gpt-5.6", "anthropic": "claude-opus-5"}
ROUTES = {"chat": "openai/", "responses": "openai/responses/", "anthropic": "anthropic/"}


def reply(api, body, usage=None, ending=None, text="ok", thought="", **more):
    """A reply to the request `body`, streamed if that asks for it."""
    names = ("prompt", "completion") if api == "chat" else ("input", "output")
    usage = {f"{names[0]}_tokens": 10, f"{names[1]}_tokens": 2, **(usage or {})}
    if api != "anthropic":
        usage["total_tokens"] = sum(usage[f"{name}_tokens"] for name in names)
    head = {"id": "id_1", "model": body.get("model", "m"), **more}
    write = {"chat": _chat, "responses": _responses, "anthropic": _messages}[api]
    return Say(body=write(body, head, usage, ending, text, thought)[bool(body.get("stream"))])


def _chat(body, head, usage, ending, text, thought):
    ended, head = {"index": 0, "finish_reason": ending or "stop"}, {**head, "created": 1}
    message = {"role": "assistant", "content": text, **({"reasoning_content": thought} if thought else {})}
    deltas = [*({"reasoning_content": each} for each in thought), *({"content": each} for each in text)]
    chunks = [{"choices": [{"index": 0, "delta": delta}]} for delta in deltas]
    chunks.append({"choices": [{**ended, "delta": {}}]})
    if body.get("stream_options", {}).get("include_usage"):
        chunks.append({"choices": [], "usage": usage})
    events = [{**head, "object": "chat.completion.chunk", **chunk} for chunk in chunks]
    whole = {**head, "object": "chat.completion", "choices": [{**ended, "message": message}], "usage": usage}
    return whole, [*events, "[DONE]"]


def _responses(body, head, usage, ending, text, thought):
    part = {"type": "output_text", "text": text, "annotations": []}
    output = [{"type": "message", "id": "m", "role": "assistant", "status": "completed", "content": [part]}]
    if thought:
        output.insert(
            0, {"type": "reasoning", "id": "r", "summary": [{"type": "summary_text", "text": thought}]}
        )
    whole = {
        **head,
        "object": "response",
        "created_at": 1,
        "usage": usage,
        "output": head.get("output", []) + output,
    }
    whole |= (
        {"status": "incomplete", "incomplete_details": {"reason": ending}}
        if ending
        else {"status": "completed"}
    )
    place = {"item_id": "m", "output_index": 0, "content_index": 0, "summary_index": 0}
    events = [{"type": "response.reasoning_summary_text.delta", **place, "delta": each} for each in thought]
    events += [{"type": "response.output_text.delta", **place, "delta": each} for each in text]
    return whole, [*events, {"type": f"response.{whole['status']}", "response": whole}]


def _messages(body, head, usage, ending, text, thought):
    head, ended = {**head, "type": "message", "role": "assistant"}, {"stop_reason": ending or "end_turn"}
    blocks = [{"type": "thinking", "thinking": thought, "signature": "s"}] if thought else []
    blocks.append({"type": "text", "text": text})
    late = {name: usage[name] for name in ("output_tokens", "iterations", "server_tool_use") if name in usage}
    early = {name: value for name, value in usage.items() if name not in late}
    events = [
        {"type": "message_start", "message": {**head, "content": [], "usage": {**early, "output_tokens": 1}}}
    ]
    for index, block in enumerate(blocks):
        kind = block["type"]
        events.append({"type": "content_block_start", "index": index, "content_block": {**block, kind: ""}})
        deltas = ({"type": f"{kind}_delta", kind: each} for each in block[kind])
        events += [{"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas]
        events.append({"type": "content_block_stop", "index": index})
    events += [{"type": "message_delta", "delta": ended, "usage": late}, {"type": "message_stop"}]
    return {**head, **ended, "content": blocks, "usage": usage}, events


class Listener(Hook):
    wants_text = True

    def __init__(self):
        self.events = []

    def event(self, event):
        self.events.append(event)

    def heard(self, kind):
        return [event.text for event in self.events if isinstance(event, kind)]


def asker(way, api, server, stream=False, model=None, allow=(), **options):
    """An async function of a prompt that asks the server once. `options` go into the request's body."""
    model = model or MODELS[api]
    if way == "hosted":
        from scaffold_generators import Hosted

        hosted = Hosted(
            ROUTES[api] + model, api_base=server.url, api_key=KEY, retries=0, allow=allow, **options
        )

        async def generate(prompt="hi"):
            return await gen(prompt, using=hosted)

        return generate
    client = metered(plain(api, server.url, max_retries=0), allow=allow)
    if stream and api == "chat":
        options["stream_options"] = {"include_usage": True}

    async def ask(prompt="hi"):
        answer = await create(api, client, prompt, model=model, stream=stream, extra_body=options)
        return [event async for event in answer] if stream else answer

    return ask


async def run(ask, *args, stream=False, limits=None, times=1):
    async def main():
        for _ in range(times):
            await ask(*args)

    return (await Runtime(limits=limits, hooks=[Listener()] if stream else []).run(main)).stats
