"""The routes under `/runs`, and `/health`."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator
from time import monotonic
from typing import Any

import anyio.to_thread
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ..files import InputError
from ..record.journal.answers import agrees
from ..record.journal.encryption import Secrets
from ..record.journal.runs import cancel_run
from ..record.journal.store.protocol import QuestionRow, RunInUse, RunRow
from ..redaction import Redactor
from ..runtime.errors import JournalError
from . import views
from .responses import Refusal, event_stream, read_object, reply
from .service import Service, public_id

KEEP_ALIVE = 10  # seconds of silence after which a stream sends a comment
LISTED = 1000
_SETTLING = 10  # seconds that an answer waits for its run to pause


def parts(request: Request) -> tuple[Service, str]:
    return request.app.state.service, request.state.client


async def own_run(request: Request, id: str | None = None) -> RunRow:
    service, client = parts(request)
    if (run := await service.ask(service.find, client, id or request.path_params["id"])) is None:
        raise Refusal(404, "There is no such run")
    return run


def _number(name: str, text: str) -> int:
    if not (text.isdecimal() and len(text) < 18):
        raise Refusal(400, f"{name} must be a whole number")
    return int(text)


async def health(request: Request) -> Response:
    if not request.app.state.service.ready:
        raise Refusal(503, "The server is shutting down, or cannot reach its journal")
    return reply({"status": "ready"})


async def start(request: Request) -> Response:
    (service, client), body = parts(request), await read_object(request, "scaffold", "arguments", "id")
    if "scaffold" not in body:
        raise Refusal(400, "The body needs the key scaffold")
    offer = service.offer(body["scaffold"])
    run = await service.start(client, body.get("id"), offer, offer.call(body.get("arguments", {})))
    return reply({"id": public_id(run)}, 202)


async def listing(request: Request) -> Response:
    (service, client), query = parts(request), request.query_params
    limit = min(_number("limit", query.get("limit", str(LISTED))), LISTED)
    before = (await own_run(request, query["before"])).number if query.get("before") else None

    def read() -> list[dict[str, Any]]:
        runs = service.store.latest(client or None, limit, before)
        return [views.fields(service.store, run, client) for run in runs]

    return reply(await anyio.to_thread.run_sync(read))


async def show(request: Request) -> Response:
    service, client = parts(request)
    return reply(await service.ask(views.outcome, service.store, await own_run(request), client))


async def events(request: Request) -> Response:
    (service, client), run = parts(request), await own_run(request)
    after = _number("Last-Event-ID", request.headers.get("last-event-id") or "0")

    async def lines() -> AsyncIterator[str]:
        sent = monotonic()
        try:
            async for event in views.events(service, run, client, after):
                if event or monotonic() - sent > KEEP_ALIVE:
                    sent = monotonic()
                    yield (
                        f"id: {event[0]}\nevent: {event[1]['type']}\ndata: {json.dumps(event[1])}\n\n"
                        if event
                        else ":\n\n"
                    )
        except (Refusal, JournalError):  # the client connects again, and then hears why
            return

    return event_stream(lines())


async def answer(request: Request) -> Response:
    """It is accepted once the answers have been checked and committed."""
    (service, _), run, answers = parts(request), await own_run(request), await read_object(request)
    if not answers:
        raise Refusal(400, "The body must map the ids of questions to their answers")
    service.offer(run.scaffold)

    def are_taken() -> bool:
        questions = {row.id: row for row in service.store.rows(QuestionRow, run)}
        for id, value in answers.items():
            if (row := questions.get(id)) is None or row.status == "withdrawn":
                raise Refusal(409 if row else 400, f"The run has no open question {id!r:.80}")
            if row.answer and not agrees(
                value, Secrets(service.store, Redactor()).decrypt(row.answer), row.schema
            ):
                raise Refusal(409, f"The question {id} already has another answer")
        return all(questions[id].answer for id in answers)

    task, give_up = None, monotonic() + _SETTLING
    while not await service.ask(are_taken):
        if task is not None and task.done():
            if await service.ask(are_taken):
                break
            error, task = None if task.cancelled() else task.result(), None
            if isinstance(error, InputError | Refusal | JournalError) and not isinstance(error, RunInUse):
                raise error
        if task is None:
            run = await own_run(request)
            if run.status == "paused" and not run.alive and monotonic() < give_up:
                await service.wait_for(run, 1)  # its last visit here may be just ending
                task = service.resume(run, answers)
            elif views.status_of(run) not in ("running", "paused"):
                raise Refusal(409, f"The run is {views.status_of(run)}, and takes no answers")
            elif monotonic() > give_up:
                raise Refusal(
                    429, "Other branches of the run are still at work. Answer when its status is paused"
                )
        await asyncio.sleep(0.02)
    return reply({"id": request.path_params["id"]}, 202)


async def cancel(request: Request) -> Response:
    (service, client), run = parts(request), await own_run(request)
    service.forget(run)
    await cancel_run(service.store.location, run.id)
    return reply(await service.ask(views.outcome, service.store, await own_run(request), client))


async def fork(request: Request) -> Response:
    (service, client), parent = parts(request), await own_run(request)
    body, offer = await read_object(request, "redo", "arguments", "id"), service.offer(parent.scaffold)
    if not isinstance(redo := body.get("redo", []), list) or not all(isinstance(id, str) for id in redo):
        raise Refusal(400, "redo must be a list of frames' ids")
    call = offer.call(body["arguments"]) if "arguments" in body else None
    return reply(
        {"id": public_id(await service.start(client, body.get("id"), offer, call, parent, redo))}, 202
    )


ROUTES = [
    Route("/health", health),
    Route("/runs", start, methods=["POST"]),
    Route("/runs", listing),
    Route("/runs/{id:path}/events", events),
    Route("/runs/{id:path}/answers", answer, methods=["POST"]),
    Route("/runs/{id:path}/cancel", cancel, methods=["POST"]),
    Route("/runs/{id:path}/fork", fork, methods=["POST"]),
    Route("/runs/{id:path}", show),
]
