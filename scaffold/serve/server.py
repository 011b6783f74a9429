"""uvicorn around the app."""

from __future__ import annotations

import asyncio
import signal
import socket
from collections.abc import Callable

import uvicorn
from starlette.applications import Starlette

from ..files import InputError


class _Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """uvicorn would first wait for the open streams, which wait for their runs."""
        await self.config.app.state.service.hand_over()  # type: ignore[union-attr]
        await super().shutdown(sockets)


def serve(app: Starlette, host: str, port: int, announce: Callable[[str], object]) -> None:
    """Serve until SIGTERM or Ctrl-C. `announce` gets the URL.

    Raises:
        InputError: The address cannot be used.
    """
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        raise InputError(f"Port {port} of {host} cannot be used: {error.strerror}") from None
    # asyncio does this only for its own sockets. Without it, a reply's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def main() -> None:
        try:
            await app.state.service.open()  # here, so that a bad journal is an error of one line
            announce(f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}")
            await _Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=5)).serve(
                [listener]
            )
        finally:
            await app.state.service.close()

    signal.signal(
        signal.SIGTERM, lambda *_: None
    )  # uvicorn raises it again at its end, and we are to exit cleanly
    with listener:
        asyncio.run(main())
