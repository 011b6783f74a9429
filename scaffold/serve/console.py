"""The page, as the console of a service."""

from __future__ import annotations

from dataclasses import replace

import anyio.to_thread
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from ..record.journal import JournalReader, RunRecord
from ..record.journal.store.protocol import RunRow
from ..record.page import live
from .responses import reply
from .routes import LISTED, parts
from .service import public_id
from .views import status_of


async def page(_: Request) -> Response:
    return HTMLResponse(live.live_page(serves=True), headers={"X-Frame-Options": "DENY"})


async def news(request: Request) -> Response:
    (service, client), query = parts(request), request.query_params

    def read() -> object:
        rows = service.store.latest(client or None, LISTED)
        if (id := query.get("run")) and (named := service.find(client, id)):
            rows.append(named)
        with JournalReader(service.store.location) as reader:
            return live.news(reader, _records(rows, client), id, query.get("since", ""))

    found = await anyio.to_thread.run_sync(read)
    return Response(status_code=204) if found is None else reply(found)


async def listing(request: Request) -> Response:
    """The latest runs that hold a text, however old they are."""
    (service, client), text = parts(request), request.query_params.get("query", "")

    def read() -> object:
        found, before = list[object](), None
        while len(found) < LISTED and (rows := service.store.latest(client or None, LISTED, before)):
            with JournalReader(service.store.location) as reader:
                found[:0] = live.listing(reader, _records(rows, client), text)
            before = rows[-1].number
        return found[-LISTED:]

    return reply(await anyio.to_thread.run_sync(read))


def _records(rows: list[RunRow], client: str) -> list[RunRecord]:
    """The runs as their client sees them, oldest first."""
    runs = []
    for _, row in sorted({row.number: row for row in rows}.items()):
        run = replace(RunRecord.of(row), id=public_id(row) if client else row.id)
        runs.append(replace(run, status="running", alive=True) if status_of(row) == "running" else run)
    return runs


ROUTES = [Route("/", page), Route("/news", news), Route("/list", listing)]
