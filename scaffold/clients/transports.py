"""The metered transport: it stands between an HTTP client and its connections, and makes each model request a frame's.

Wrapping the SDKs' methods was rejected. There are dozens, they change with each release, and frameworks go round
them, whereas every request passes the transport, each of an SDK's retries too. The invariant: inside a frame no model
request leaves before its reservation, and no client sees the end of a reply before that is charged and recorded.

The SDKs are built on httpx2, and older code on httpx. We import neither, and use the one that the client is from.
"""

from __future__ import annotations

import copy
import json
import sys
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, Self, TypeVar

import anyio.lowlevel

from ..runtime.calls.live import LiveFrame
from ..runtime.errors import Misconfigured, ScaffoldError
from ..runtime.functions import in_a_thread, is_async
from .delivery import Delivery, leaving_on_purpose
from .exchange import Exchange
from .meter import Meter
from .routes import route_of
from .threads import call_on_the_loop, frame_here, on_the_loop
from .unmetered import note_metered, note_no_frame

T = TypeVar("T")


def http_library(client: object) -> Any:
    """The module that `client` is a client of, or None."""
    modules = filter(None, map(sys.modules.get, ("httpx2", "httpx")))
    return next((http for http in modules if isinstance(client, http.Client | http.AsyncClient)), None)


def with_transports(original: Any, meter: Meter) -> Any:
    """A copy of an HTTP client that sends through ours."""
    # The HTTP libraries have no public way to copy a client, or to read its transports.
    client = copy.copy(original)
    client.headers, client.event_hooks = original.headers, original.event_hooks  # the setters copy
    client.cookies = original.cookies
    client._transport = _around(original, original._transport, meter)
    client._mounts = {
        pattern: transport and _around(original, transport, meter)
        for pattern, transport in original._mounts.items()
    }
    return client


def _around(client: Any, inner: Any, meter: Meter) -> Any:
    http = http_library(client)
    kind = AsyncTransport if isinstance(client, http.AsyncClient) else SyncTransport
    return kind(http, inner.inner if isinstance(inner, kind) else inner, meter, client)


class _Transport:
    def __init__(self, http: Any, inner: Any, meter: Meter, owner: object) -> None:
        self.http, self.inner, self.meter = http, inner, meter
        self.owner = owner  # collected, an SDK's client would close the connections that we use

    def _frame(self, request: Any, kind: str) -> LiveFrame | None:
        """The frame whose request this is, unless its route is known to be free."""
        if kind == "free":
            return None
        if (frame := frame_here()) is not None:
            note_metered(request.url)
        elif kind in ("metered", "refused"):
            note_no_frame(request.url)
        return frame

    @contextmanager
    def _as_themselves(self, request: Any) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            theirs = isinstance(error, self.http.HTTPError | OSError)  # the SDK's to wrap, and to try again
            agent = request.headers.get("user-agent", "").lower()
            if theirs or "anthropic" not in sys.modules or "anthropic" not in agent:
                raise
            passing: _Passing = Exception.__new__(_passing(type(error)))  # type: ignore[arg-type]
            passing.args = error.args
            vars(passing).update(vars(error), original=error)
            raise passing.with_traceback(error.__traceback__) from error.__cause__

    def _response(self, delivery: Delivery, body: Any) -> Any:
        head = delivery.head
        assert head is not None
        return self.http.Response(head.status, headers=head.headers, stream=body, extensions=head.extensions)


class AsyncTransport(_Transport):
    async def handle_async_request(self, request: Any) -> Any:
        kind = route_of(request.method, request.url.path).kind
        if (frame := self._frame(request, kind)) is None:
            return await self.inner.handle_async_request(request)
        with self._as_themselves(request):
            if kind != "metered" and (counted := self.meter.pass_unread(frame, request, kind)):
                if on_the_loop(frame):
                    await counted()
                return await self.inner.handle_async_request(request)
            if not on_the_loop(frame):
                raise Misconfigured("A run stays on one event loop. In a thread, use a sync client")
            await request.aread()
            exchange = Exchange(frame, self.http, request, self.inner.handle_async_request, self.meter.signer)
            delivery = exchange.delivery
            if not exchange.streamed:
                await self.meter.answer(exchange)
                return self._response(delivery, self.http.ByteStream(delivery.take()))
            await _name_this_task(exchange)
            await delivery.start(frame, partial(self.meter.answer, exchange))
            return self._response(delivery, _of(_AsyncBody, self.http.AsyncByteStream)(delivery))

    async def aclose(self) -> None:
        await self.inner.aclose()

    async def __aenter__(self) -> Self:
        await self.inner.__aenter__()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.inner.__aexit__(*error)


class SyncTransport(_Transport):
    """The request goes to the run's loop, where the budgets are, and from there to a worker thread to be sent."""

    def handle_request(self, request: Any) -> Any:
        kind = route_of(request.method, request.url.path).kind
        if (frame := self._frame(request, kind)) is None:
            return self.inner.handle_request(request)
        with self._as_themselves(request):
            if kind != "metered" and (counted := self.meter.pass_unread(frame, request, kind)):
                if not on_the_loop(frame):
                    call_on_the_loop(frame, counted)
                return self.inner.handle_request(request)
            if on_the_loop(frame):
                raise Misconfigured(
                    "A sync client would block the run's event loop. Use the async client, or call this code "
                    "in a thread: await anyio.to_thread.run_sync(function) or await asyncio.to_thread(function)"
                )
            request.read()
            exchange = Exchange(frame, self.http, request, self._send, self.meter.signer)
            delivery = exchange.delivery
            call_on_the_loop(frame, partial(delivery.start, frame, partial(self.meter.answer, exchange)))
            return self._response(delivery, _of(_SyncBody, self.http.SyncByteStream)(delivery, frame))

    async def _send(self, request: Any) -> Any:
        body = _of(_ThreadedBody, self.http.AsyncByteStream)()
        response = await body.send(partial(self.inner.handle_request, request))
        return self.http.Response(
            response.status_code, headers=response.headers, stream=body, extensions=response.extensions
        )

    def close(self) -> None:
        self.inner.close()

    def __enter__(self) -> Self:
        self.inner.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self.inner.__exit__(*error)


class _Passing(Exception):
    """One of our errors on its way through Anthropic's SDK, which wraps and retries all but its own.

    So it passes as a subclass of both, and `middleware` raises the original. Where only the HTTP client is metered
    there is no middleware, and `except BudgetExceeded` catches the subclass.
    """

    original: Exception

    def __reduce__(self) -> Any:
        return self.original.__reduce__()


@cache
def _passing(kind: type) -> Any:
    bases = _Passing, kind, sys.modules["anthropic"].AnthropicError
    return type(kind.__name__, bases, {"__module__": kind.__module__})


def middleware(client: Any) -> Callable[..., Any]:
    return _reveal_async if is_async(client.close) else _reveal


def _reveal(request: object, proceed: Callable[[object], Any]) -> Any:
    try:
        return proceed(request)
    except _Passing as error:
        original = error.original
    raise original


async def _reveal_async(request: object, proceed: Callable[[object], Any]) -> Any:
    try:
        return await proceed(request)
    except _Passing as error:
        original = error.original
    raise original


async def _name_this_task(exchange: Exchange) -> None:
    """A journal tells a frame's tasks apart by the first thing that each records, but a stream is recorded by a task
    of its own. If the caller's recorded nothing, a replay could swap the replies to two callers' equal requests.
    """
    if (journal := exchange.frame.run.journal) is not None:
        asked = json.dumps([exchange.question.instructions, exchange.question.turns], sort_keys=True)
        await journal.keep(f"stream {asked}", anyio.lowlevel.checkpoint)


@cache
def _of(kind: type, base: type) -> Any:
    """A body must be of its library's class."""
    return type(kind.__name__, (kind, base), {})


class _AsyncBody:
    def __init__(self, delivery: Delivery) -> None:
        self.delivery = delivery

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while chunk := await self.delivery.read():
            yield chunk

    async def aclose(self) -> None:
        await self.delivery.close(leaving_on_purpose())


class _SyncBody:
    def __init__(self, delivery: Delivery, frame: LiveFrame) -> None:
        self.delivery, self.frame = delivery, frame
        self.read_all = False

    def __iter__(self) -> Iterator[bytes]:
        if on_the_loop(self.frame):
            raise Misconfigured("A sync stream would block the run's event loop. Read it in the thread")
        while chunk := call_on_the_loop(self.frame, self.delivery.read):
            yield chunk
        self.read_all = True

    def close(self) -> None:
        if self.read_all:
            return
        if on_the_loop(self.frame):  # the garbage collector closes a forgotten stream on any thread
            self.delivery.drop(leaving_on_purpose())
        else:
            with suppress(ScaffoldError):  # the run is over, and has dropped it
                call_on_the_loop(self.frame, partial(self.delivery.close, leaving_on_purpose()))


class _ThreadedBody:
    """A sync response, read from the loop. A thread cannot be cancelled, so one that is given up while it waits
    for the server is left to close the response when it wakes.
    """

    def __init__(self) -> None:
        self._response: Any = None
        self._lock = threading.Lock()
        self._busy = self._closed = False

    async def send(self, send: Callable[[], Any]) -> Any:
        def keep() -> Any:
            self._response = send()
            return self._response

        return await self._in_thread(keep)

    async def __aiter__(self) -> AsyncIterator[bytes]:
        chunks = iter(self._response.stream)
        while (chunk := await self._in_thread(lambda: next(chunks, None))) is not None:
            yield chunk

    async def aclose(self) -> None:
        self._settle(closed=True)

    async def _in_thread(self, function: Callable[[], T]) -> T:
        def call() -> T:
            self._settle(busy=True)
            try:
                return function()
            finally:
                self._settle(busy=False)

        try:
            return await in_a_thread(call)
        except BaseException:
            self._settle(closed=True)
            raise

    def _settle(self, *, busy: bool | None = None, closed: bool = False) -> None:
        with self._lock:
            self._busy, self._closed = self._busy if busy is None else busy, self._closed or closed
            if self._closed and not self._busy and self._response is not None:
                self._response.close()
