"""The page, as the console of a service."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import anyio.to_thread
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from ..record.journal import JournalReader, RunRecord
from ..record.page import live
from .responses import reply
from .routes import LISTED, parts
from .service import public_id
from .views import status_of


async def page(_: Request) -> Response:
    return HTMLResponse(live.live_page(serves=True), headers={"X-Frame-Options": "DENY"})


async def news(request: Request) -> Response:
    id, since = request.query_params.get("run"), request.query_params.get("since", "")
    found = await _read(request, lambda reader, runs: live.news(reader, runs, id, since), id)
    return Response(status_code=204) if found is None else reply(found)


async def listing(request: Request) -> Response:
    query = request.query_params.get("query", "")
    return reply(await _read(request, lambda reader, runs: live.listing(reader, runs, query)))


async def _read(
    request: Request, view: Callable[[JournalReader, list[RunRecord]], object], id: str | None = None
) -> object:
    """A view of the client's latest runs, and of the one that it names."""
    service, client = parts(request)

    def read() -> object:
        rows = service.store.latest(client or None, LISTED)
        if id and (named := service.find(client, id)):
            rows.append(named)
        runs = []
        for _, row in sorted({row.number: row for row in rows}.items()):
            run = replace(RunRecord.of(row), id=public_id(row) if client else row.id)
            runs.append(replace(run, status="running", alive=True) if status_of(row) == "running" else run)
        with JournalReader(service.store.location) as reader:
            return view(reader, runs)

    return await anyio.to_thread.run_sync(read)


ROUTES = [Route("/", page), Route("/news", news), Route("/list", listing)]
