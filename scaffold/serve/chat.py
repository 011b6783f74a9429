"""OpenAI's chat completions: each scaffold that takes a text is a model."""

from __future__ import annotations

import json
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, suppress
from hashlib import sha256
from time import monotonic
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ..record.display import shorten
from ..record.journal.runs import cancel_run
from ..record.journal.store.protocol import RunRow
from ..runtime.errors import JournalError, ScaffoldError
from . import views
from .offers import Offer, text_turns
from .responses import Refusal, as_refusal, event_stream, read_object, reply
from .routes import KEEP_ALIVE, parts
from .service import Service, public_id


async def models(request: Request) -> Response:
    offers = parts(request)[0].offers.values()
    return reply({"object": "list", "data": [_as_model(offer) for offer in offers if offer.text]})


async def model(request: Request) -> Response:
    offer = parts(request)[0].offer(request.path_params["name"])
    _text_parameter(offer)
    return reply(_as_model(offer))


def _as_model(offer: Offer) -> dict[str, object]:
    return {"id": offer.name, "object": "model", "created": 0, "owned_by": "scaffold"}


def _text_parameter(offer: Offer) -> str:
    if offer.text is None:
        raise Refusal(
            404, f"{offer.name} does not take one text. Start it with POST /runs", "model_not_found"
        )
    return offer.text


async def completions(request: Request) -> Response:
    (service, client), body = parts(request), await read_object(request)
    offer, messages = service.offer(body.get("model")), body.get("messages")
    if request.headers.get("x-openwebui-task") and request.app.state.task_model:
        offer = service.offer(request.app.state.task_model)
    parameter = _text_parameter(offer)
    if not (isinstance(messages, list) and messages and all(isinstance(each, dict) for each in messages)):
        raise Refusal(400, "messages must be a list of messages")
    if messages[-1].get("role") != "user" or not text_turns(messages[-1:]) or body.get("n") not in (None, 1):
        raise Refusal(400, "The last message must be a user's text, and n must be 1")
    *history, last = text_turns(messages)
    call = offer.call(
        {parameter: last["content"]} | ({"history": history} if history and offer.takes_history else {})
    )
    key = request.headers.get("idempotency-key")
    id = sha256(f"{client}\0{key}".encode()).hexdigest()[:24] if key else None
    run = await service.start(client, id, offer, call)
    head = {"id": public_id(run), "created": int(run.started), "model": body["model"]}
    if body.get("stream"):
        with_usage = isinstance(options := body.get("stream_options"), dict) and bool(
            options.get("include_usage")
        )
        return event_stream(
            _chunks(service, run, progress(service, run, client, keep=bool(key)), head, with_usage)
        )
    async with aclosing(progress(service, run, client, keep=bool(key), quiet=True)) as notes:
        async for kind, text in notes:
            if kind == "answer":
                message = {"role": "assistant", "content": text}
            elif await request.is_disconnected():
                return Response(status_code=499)
    choice = {"index": 0, "message": message, "finish_reason": "stop", "logprobs": None}
    used = await service.ask(views.usage, service.store, run)
    return reply({**head, "object": "chat.completion", "choices": [choice], "usage": used})


async def _chunks(
    service: Service,
    run: RunRow,
    notes: AsyncGenerator[tuple[str, str], None],
    head: dict[str, Any],
    with_usage: bool,
) -> AsyncIterator[str]:
    def chunk(delta: dict[str, str] | None, finish: str | None = None, **more: object) -> str:
        choices = [] if delta is None else [{"index": 0, "delta": delta, "finish_reason": finish}]
        return (
            f"data: {json.dumps({**head, 'object': 'chat.completion.chunk', 'choices': choices, **more})}\n\n"
        )

    sent = 0.0
    try:
        async with aclosing(notes):
            async for kind, text in notes:
                if not sent:
                    yield chunk({"role": "assistant", "content": ""})
                if kind or monotonic() - sent > KEEP_ALIVE:
                    sent = monotonic()
                    yield (
                        chunk({"content": text} if kind == "answer" else {"reasoning_content": f"{text}\n"})
                        if kind
                        else ":\n\n"
                    )
        yield chunk({}, "stop")
        if with_usage:
            yield chunk(None, usage=await service.ask(views.usage, service.store, run))
    except (Refusal, JournalError) as error:
        yield f"data: {json.dumps(as_refusal(error).body())}\n\n"
    yield "data: [DONE]\n\n"


async def progress(
    service: Service, run: RunRow, client: str, *, keep: bool, quiet: bool = False
) -> AsyncGenerator[tuple[str, str], None]:
    """Pairs of "progress" and a line, or of two empty texts while nothing happens, and last of "answer" and that.

    Unless `keep`, the run is cancelled if its reader leaves, since nobody could come back for the answer.

    Raises:
        Refusal: The run ends without a value.
    """
    try:
        async for numbered in views.events(service, run, client, None if quiet else 0):
            match event := numbered and numbered[1]:
                case None:
                    yield "", ""
                case {"type": "frame" | "tool" | "request" as kind, "name": name}:
                    said = " ".join(
                        str(event.get("arguments") or event.get("error") or event.get("text", "")).split()
                    )
                    yield (
                        "progress",
                        shorten(f"{name}({said})" if kind == "frame" else f"{name}: {said}", 200),
                    )
                case {"type": "done", "value": value}:
                    keep = True
                    yield "answer", value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
                case _:
                    keep = True
                    raise _without_value(event)
    finally:
        if not (keep or service.closing):
            service.spawn(_abandon(service, run))


async def _abandon(service: Service, run: RunRow) -> None:
    service.forget(run)
    with suppress(ScaffoldError):
        await cancel_run(service.store.location, run.id)


def _without_value(event: Any) -> Refusal:
    id, error = event["id"], event.get("error") or ""
    if event["type"] == "paused":
        asked = "; ".join(f"{each['id']}: {each['value']}" for each in event["questions"])
        return Refusal(409, f"The run {id} waits for an answer at /runs/{id}/answers. {asked}", "run_paused")
    if event["type"] != "failed":
        return Refusal(409, f"The run {id} was {event['type']}", "run_cancelled")
    if error.startswith("FrameOverflow"):
        return Refusal(400, f"The run {id} failed. {error}", "context_length_exceeded")
    return Refusal(500, f"The run {id} failed. {error}", "run_failed")


ROUTES = [
    Route("/v1/models", models),
    Route("/v1/models/{name:path}", model),
    Route("/v1/chat/completions", completions, methods=["POST"]),
]
