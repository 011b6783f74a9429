"""Who may ask: tokens, `Host`, `Origin` and the size of a body. It sets `request.state.client`."""

from __future__ import annotations

import ipaddress
from base64 import b64decode
from collections.abc import Iterable, Mapping
from contextlib import suppress
from hashlib import sha256
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..files import InputError
from .responses import Refusal
from .service import ID, Service


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback
    return host == "localhost"


def check_tokens(tokens: Mapping[str, str]) -> None:
    if not tokens or len(set(filter(None, tokens.values()))) < len(tokens):
        raise InputError("Give at least one name, and each name a token of its own")
    if not all(map(ID.fullmatch, tokens)):
        raise InputError("A client's name may have letters, digits and . _ - : @")


class Gate:
    def __init__(
        self,
        app: ASGIApp,
        service: Service,
        tokens: Mapping[str, str] | None,
        hosts: Iterable[str],
        max_body: int,
    ) -> None:
        self._app, self._service, self._max_body = app, service, max_body
        self._hosts = {host.lower() for host in hosts}
        # By their hashes, so that the time of a look-up says nothing of a token.
        self._names = (
            None
            if tokens is None
            else {sha256(token.encode()).digest(): name for name, token in tokens.items()}
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers, size = Headers(scope=scope), 0
        path = scope["path"].removeprefix(scope.get("root_path", ""))

        async def counted() -> Message:
            nonlocal size
            message = await receive()
            self._check_size(size := size + len(message.get("body", b"")))
            return message

        try:
            if path != "/health":
                self._check_place(scope, headers)
                scope["state"] = {**scope.get("state", {}), "client": self._client(headers)}
                self._check_size(
                    int(length) if (length := headers.get("content-length", "")).isdecimal() else 0
                )
        except Refusal as refusal:
            challenge = 'Basic realm="Give your token as the password"' if path == "/" else "Bearer"
            response = refusal.response({"WWW-Authenticate": challenge} if refusal.status == 401 else None)
            return await response(scope, receive, send)
        await self._service.open()  # where the app is mounted in another, no lifespan has
        return await self._app(scope, counted, send)

    def _check_size(self, size: int) -> None:
        if size > self._max_body:
            raise Refusal(413, f"The body has more than {self._max_body:,} bytes")

    def _check_place(self, scope: Scope, headers: Headers) -> None:
        """A page in the user's browser can reach loopback: from its own origin, or by pointing its name here."""
        own, host = (scope.get("server") or ("localhost",))[0], headers.get("host", "").lower()
        try:
            name, origin = (
                urlsplit(f"//{host}").hostname or "",
                urlsplit(headers.get("origin", f"//{host}").lower()),
            )
        except ValueError:
            raise Refusal(400, "The Host or the Origin is not valid") from None
        if is_loopback(own):
            if not (is_loopback(name) or name in self._hosts):
                raise Refusal(403, "This server does not answer to that Host. Its --allow-host adds one")
        elif self._names is None:
            with suppress(ValueError):  # a test client or a Unix socket has no address
                ipaddress.ip_address(own)
                raise Refusal(403, "Without tokens, this server answers only on loopback")
        if origin.netloc != host and origin.hostname not in self._hosts:
            raise Refusal(403, "This server takes no requests from pages of another Origin")

    def _client(self, headers: Headers) -> str:
        if self._names is None:
            return ""
        scheme, _, text = headers.get("authorization", "").partition(" ")
        token = text.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
        if scheme.lower() == "basic":  # a browser's
            with suppress(ValueError):
                token = b64decode(text).partition(b":")[2]
        if (name := self._names.get(sha256(token).digest())) is None:
            raise Refusal(401, "Give a valid token as Authorization: Bearer TOKEN", "invalid_api_key")
        return name
