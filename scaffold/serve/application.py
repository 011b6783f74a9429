"""Putting the routes, the gate and the service together."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.routing import Route

from ..files import InputError
from ..runner import Runtime
from ..runtime.errors import JournalError
from . import chat, console, routes
from .gate import Gate, check_tokens
from .mcp import McpEndpoint
from .offers import Offer, task_scaffold
from .responses import Refusal, error_response
from .service import Service


def app(
    runtime: Runtime,
    *scaffolds: Callable[..., Awaitable[Any]],
    tokens: Mapping[str, str] | None = None,
    hosts: Iterable[str] = (),
    task_model: str | None = None,
    max_running: int = 64,
    max_waiting: int = 256,
    max_body: int = 4 << 20,
) -> Starlette:
    """An ASGI app that runs these scaffolds, each under its name. It needs asyncio.

    Args:
        runtime: Gives the model, the limits of each run and the journal. Without one, runs end with the server.
        tokens: By each client's name, its token. With None, only this machine is served, as one client.
        hosts: Names besides loopback's by which clients reach it, as through a proxy on this machine.
        task_model: The name of a model that answers with one request and no scaffold, as for a chat's title.
        max_running: Runs at once on this server.
        max_waiting: Runs that wait for a place. One more gets 429.
        max_body: Bytes of a request. More gets 413.

    Raises:
        InputError: Two scaffolds have one name, or one needs an argument that no client may give.
    """
    if not scaffolds or min(max_running, max_body) < 1 or max_waiting < 0:
        raise InputError("A server needs a scaffold, and room for a run and for a request")
    if tokens is not None:
        check_tokens(tokens)
    offers: dict[str, Offer] = {}
    for offer in map(Offer, [*scaffolds, *([task_scaffold(task_model)] if task_model else [])]):
        if offers.setdefault(offer.name, offer) is not offer:
            raise InputError(f"Two scaffolds are called {offer.name}. Give one another with name=")
    service = Service(runtime, offers, max_running, max_waiting)

    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        try:
            await service.open()
            yield
        finally:
            await service.close()

    made = Starlette(
        routes=[
            *routes.ROUTES,
            *chat.ROUTES,
            *console.ROUTES,
            Route("/mcp", McpEndpoint(service, max_body), methods=["POST"]),
        ],
        middleware=[Middleware(Gate, service, tokens, hosts, max_body)],
        exception_handlers=dict.fromkeys(
            (Refusal, InputError, JournalError, HTTPException, Exception), error_response
        ),
        lifespan=lifespan,
    )
    made.state.service, made.state.task_model = service, task_model
    return made
