"""JSON in and out. Every error has OpenAI's form."""

from __future__ import annotations

import json
from collections.abc import AsyncIterator, Mapping
from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from ..files import InputError
from ..runtime.errors import JournalError
from ..runtime.hooks import logger

_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}
_DEEPEST = 100


class Refusal(Exception):
    def __init__(self, status: int, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.status, self.code = status, code

    def body(self) -> dict[str, Any]:
        kind = _TYPES.get(self.status, "server_error" if self.status >= 500 else "invalid_request_error")
        return {"error": {"message": str(self), "type": kind, "param": None, "code": self.code}}

    def response(self, headers: Mapping[str, str] | None = None) -> Response:
        # OpenAI's clients would otherwise send a request again whose run has failed, and pay twice.
        again = {"Retry-After": "1"} if self.status in (429, 503) else {"X-Should-Retry": "false"}
        return reply(self.body(), self.status, {**again, **(headers or {})})


def as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, HTTPException):
        return Refusal(error.status_code, error.detail)
    if isinstance(error, InputError):
        return Refusal(400, error.message)
    if isinstance(error, JournalError):  # its message names the database, which is not the client's to know
        logger.warning("%s", error)
        return Refusal(503, "The journal cannot be used at the moment")
    return Refusal(500, "The server failed; its log has the cause")


async def error_response(_: Request, error: Exception) -> Response:
    return as_refusal(error).response()


def reply(value: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(
        json.dumps(value), status, {"Cache-Control": "no-store", **(headers or {})}, "application/json"
    )


def event_stream(lines: AsyncIterator[str]) -> Response:
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return StreamingResponse(lines, headers=headers, media_type="text/event-stream")


async def read_object(request: Request, *keys: str) -> dict[str, Any]:
    """The body, which may have only `keys` if any are given. An empty one is an empty object."""
    try:
        body = json.loads(await request.body() or "{}", parse_constant=int)
    except (ValueError, RecursionError):
        raise Refusal(400, "The body is not valid JSON") from None
    if not isinstance(body, dict):
        raise Refusal(400, "The body must be a JSON object")
    if keys and (unknown := body.keys() - keys):
        raise Refusal(400, f"The body has the key {min(unknown)!r:.80}. It takes {', '.join(keys)}")
    level: list[Any] = [body]
    for _ in range(_DEEPEST):
        level = [
            item
            for each in level
            for item in (each.values() if isinstance(each, dict) else each)
            if isinstance(item, dict | list)
        ]
    if level:
        raise Refusal(400, f"The body is nested more than {_DEEPEST} levels deep")
    return body
