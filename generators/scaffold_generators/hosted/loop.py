"""The one asyncio loop, in a thread of its own, on which all requests run.

LiteLLM needs asyncio, and ties its connections and its logging task to the loop that it first meets. On a loop
that outlives every run it serves trio as well, and `run_sync` leaves nothing half closed.
"""

from __future__ import annotations

import asyncio
import atexit
import math
import os
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from contextvars import Context
from functools import partial
from typing import Any, TypeVar

import anyio
import anyio.lowlevel
import opentelemetry.context
from litellm.llms.custom_httpx.async_client_cleanup import close_litellm_async_clients

from scaffold.extend import loop_caller

T = TypeVar("T")

Sink = Callable[[str], None]

_loops: dict[int, asyncio.AbstractEventLoop] = {}  # by process, since a thread does not survive a fork
_starting = threading.Lock()


async def run(work: Callable[..., Coroutine[Any, Any, T]], *listeners: Sink | None) -> T:
    """Await `work` on LiteLLM's loop, with a sink for each listener. The listeners are called in the caller's task."""
    await anyio.lowlevel.checkpoint_if_cancelled()
    call_soon = loop_caller()
    send, receive = anyio.create_memory_object_stream[tuple[Sink | None, str] | None](math.inf)

    def deliver(piece: tuple[Sink | None, str] | None) -> None:
        with suppress(anyio.ClosedResourceError):  # the caller has left
            send.send_nowait(piece)

    def post(listener: Sink | None, text: str) -> None:
        call_soon(deliver, (listener, text))

    sinks = [partial(post, listener) for listener in listeners]
    with send, receive:
        # In a context of its own: LiteLLM's long-lived tasks would keep the caller's frame, and take it for trio.
        context = Context()
        context.run(opentelemetry.context.attach, opentelemetry.context.get_current())
        future = context.run(lambda: asyncio.run_coroutine_threadsafe(work(*sinks), _loop()))
        future.add_done_callback(lambda _: call_soon(deliver, None))
        try:
            while (piece := await receive.receive()) is not None:
                if piece[0] is not None:
                    piece[0](piece[1])
        finally:
            future.cancel()
    return future.result()


def _loop() -> asyncio.AbstractEventLoop:
    with _starting:
        if os.getpid() not in _loops:
            loop = _loops[os.getpid()] = asyncio.new_event_loop()
            threading.Thread(target=loop.run_forever, name="scaffold-hosted", daemon=True).start()
            atexit.register(_close)
        return _loops[os.getpid()]


def _close() -> None:
    """Close the connections on their own loop, before LiteLLM tries to on another."""
    if loop := _loops.pop(os.getpid(), None):
        closing = close_litellm_async_clients()  # type: ignore[no-untyped-call]
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(closing, loop).result(2)
