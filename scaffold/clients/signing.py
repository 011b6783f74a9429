"""Requests whose signature covers their body, as with AWS. When we lower a cap, the SDK must sign again."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ..runtime.errors import Misconfigured
from ..runtime.functions import in_a_thread, is_async

Signer = Callable[[Any], Any]

_OF_AWS = "authorization", "x-amz-date", "x-amz-security-token", "x-amz-content-sha256"
_CREDENTIAL = re.compile(r"Credential=([^/]*)/\d+/([^,]*)")


def is_signed(headers: Iterable[tuple[bytes, bytes]]) -> bool:
    return any(b"Signature=" in value or name in (b"signature", b"Signature") for name, value in headers)


async def sign_again(request: Any, signer: Signer | None) -> None:
    """Raises `Misconfigured` unless it ends up signed by the account and for the region that signed it before."""
    before = _signed_by(request)
    if signer is not None:
        for name in _OF_AWS:
            request.headers.pop(name, None)
        await (signer(request) if is_async(signer) else in_a_thread(partial(signer, request)))
    if signer is None or before is None or _signed_by(request) != before:
        raise Misconfigured(
            f"A limit needs a change to the request to {request.url.path}, and we cannot sign it again. Call metered "
            "on the very SDK client that signs it, or give the request a cap on output that the limits cover"
        )


def _signed_by(request: Any) -> tuple[str, str] | None:
    """The key's id and the scope. A temporary key may have been renewed meanwhile."""
    found = _CREDENTIAL.search(request.headers.get("authorization", ""))
    return ("" if "x-amz-security-token" in request.headers else found[1], found[2]) if found else None
