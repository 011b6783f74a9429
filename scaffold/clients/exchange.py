"""One HTTP request of a metered client, read."""

from __future__ import annotations

import json
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..redaction import redact
from ..runtime.calls.live import LiveFrame
from ..runtime.errors import Misconfigured
from ..runtime.resources.budgets import BUDGET
from .delivery import Delivery
from .formats import FORMATS, UNREADABLE
from .formats.events import FrameSplitter, Splitter
from .routes import route_of
from .signing import Signer, is_signed, sign_again

_OF_THE_BODY = (b"content-length", b"transfer-encoding")


class Exchange:
    """A request, and the delivery for its reply.

    Args:
        http: The HTTP library.
        original: Its request, as the client made it.
        send: Sends a request of that library by the client's own connections.
        signer: Signs a request as the client does.

    Raises:
        Misconfigured: We cannot read the request, and so cannot count it.
    """

    def __init__(
        self,
        frame: LiveFrame,
        http: Any,
        original: Any,
        send: Callable[[Any], Awaitable[Any]],
        signer: Signer | None,
    ) -> None:
        self.frame, self.http, self.original, self.send = frame, http, original, send
        path = original.url.path
        self.route = f"{original.method} {path}"
        self._limits = {name for budget in BUDGET.get().chain() for name in budget.allowed}
        self.delivery, self._signer = Delivery(), signer
        route = route_of(original.method, path)
        with self.reading():
            if route.kind != "metered":
                raise ValueError("only Chat Completions, Responses and Anthropic's Messages are metered")
            self.format = FORMATS[route.format]
            self.body: dict[str, Any] = json.loads(original.content)
            self.question = self.format.read_request(self.body)
        self.streamed = route.frames or bool(self.body.get("stream"))
        self.framing = FrameSplitter if route.frames else Splitter
        self.host: str = original.url.host
        self.model = str(route.model or self.body.get("model") or self.host)

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except UNREADABLE as error:
            raise Misconfigured(
                f"The request to {self.route} cannot be counted, so it was not sent: {self.explain(error)}"
            ).at(self.frame) from None

    def explain(self, error: Exception) -> str:
        return self.redact(f"it has no {error}" if isinstance(error, KeyError) else str(error))

    def redact(self, text: str) -> str:
        """Without the client's key, which a server's complaint may quote."""
        named = ("auth", "key", "token", "secret", "cookie")
        values = [
            value for name, value in self.original.headers.items() if any(word in name for word in named)
        ]
        return redact(text, *values, *(word for value in values for word in value.split()))

    def is_limited(self, *limits: str) -> bool:
        return not self._limits.isdisjoint(limits)

    async def changed(self, changes: Mapping[str, Any]) -> Any:
        """The request with these fields of its body set."""
        if not changes:
            return self.original
        content = self.original.content.rstrip()
        if changes.keys() & self.body.keys() or not self.body:
            content = json.dumps({**self.body, **changes}, separators=(",", ":")).encode()
        else:  # writing a long history anew would be most of what we add to a request
            content = b"%b,%b" % (content[:-1], json.dumps(changes)[1:].encode())
        return await self.request("POST", self.original.url, content)

    async def request(self, method: str, url: Any, content: bytes = b"") -> Any:
        """Another request with the same headers, time-outs and key."""
        headers = [pair for pair in self.original.headers.raw if pair[0].lower() not in _OF_THE_BODY]
        headers.append((b"Content-Length", b"%d" % len(content)))
        stream = self.http.ByteStream(content)
        request = self.http.Request(
            method, url, headers=headers, stream=stream, extensions=self.original.extensions
        )
        request.read()
        if is_signed(headers):
            await sign_again(request, self._signer)
        return request
