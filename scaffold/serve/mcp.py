"""Each scaffold as an MCP tool. No session is kept, so any server can take any request."""

from __future__ import annotations

import asyncio
from contextlib import aclosing
from itertools import count
from typing import Any

from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from starlette.types import Receive, Scope, Send

from ..files import InputError
from ..runtime.errors import JournalError
from .chat import progress
from .responses import Refusal, as_refusal
from .service import Service


class McpEndpoint:
    def __init__(self, service: Service, max_body: int) -> None:
        self._service, self._max_body = service, max_body
        self._manager: asyncio.Future[StreamableHTTPSessionManager] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._manager is None:
            self._manager = asyncio.Future()
            self._service.spawn(self._keep(self._manager))
        await (await asyncio.shield(self._manager)).handle_request(scope, receive, send)

    async def _keep(self, ready: asyncio.Future[StreamableHTTPSessionManager]) -> None:
        server = Server("scaffold", on_list_tools=self._list, on_call_tool=self._call)
        manager = StreamableHTTPSessionManager(server, stateless=True, max_request_body_size=self._max_body)
        try:
            async with manager.run():
                ready.set_result(manager)
                await asyncio.Future()
        finally:
            self._manager = None

    async def _list(self, _context: Any, _params: Any) -> types.ListToolsResult:
        offers = self._service.offers.values()
        tools = [
            types.Tool(name=each.name, description=each.description, input_schema=each.schema)
            for each in offers
        ]
        return types.ListToolsResult(tools=tools)

    async def _call(self, context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        service, client, steps, text = self._service, context.request.state.client, count(1), ""
        try:
            offer = service.offer(params.name)
            run = await service.start(client, None, offer, offer.call(params.arguments or {}))
            async with aclosing(progress(service, run, client, keep=False)) as notes:
                async for kind, text in notes:
                    if kind == "progress":
                        await context.session.report_progress(next(steps), None, text)
        except (Refusal, InputError, JournalError) as error:
            return types.CallToolResult(
                content=[types.TextContent(text=str(as_refusal(error)))], is_error=True
            )
        return types.CallToolResult(
            content=[types.TextContent(text=text.encode("utf-8", "replace").decode())]
        )
