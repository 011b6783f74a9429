"""Turns that a server keeps, and that a request names by an id. They count against the bound all the same."""

from __future__ import annotations

import json
import weakref
from collections import OrderedDict
from dataclasses import dataclass
from urllib.parse import quote

from ..runtime.calls.run import Run
from ..runtime.errors import Misconfigured
from ..runtime.protocol import Message
from .exchange import Exchange
from .formats import UNREADABLE

_ROOM = 32_000_000  # bytes of requests


@dataclass(frozen=True)
class Turns:
    """A conversation up to and with one reply.

    Attributes:
        run: The run that had it. One that is resumed is another, with the same id.
        tokens: Those of the last request and its reply, which include all before them that the server still has.
        besides: The part of those that was instructions and tools, which each request sends anew.
        weight: The bytes that it does not share with the turns that it continues.
    """

    run: weakref.ref[Run]
    run_id: str
    messages: tuple[Message, ...]
    tokens: int
    besides: int
    weight: int


class Conversations:
    """The latest conversations of one client."""

    def __init__(self) -> None:
        self._turns: OrderedDict[str, Turns] = OrderedDict()
        self._weight = 0

    def get(self, id: str | None) -> Turns | None:
        return self._turns.get(id) if id else None

    def put(self, id: str, turns: Turns) -> None:
        if (replaced := self._turns.pop(id, None)) is not None:
            self._weight -= replaced.weight
        self._turns[id] = turns
        self._weight += turns.weight
        while self._weight > _ROOM and len(self._turns) > 1:
            self._weight -= self._turns.popitem(last=False)[1].weight


async def ask_for_size(exchange: Exchange) -> int | None:
    """The tokens of a previous response that this client has not seen, if the server will say."""
    if not (id := exchange.body.get("previous_response_id")):
        return None
    url = exchange.original.url
    url = url.copy_with(path=f"{url.path.rstrip('/')}/{quote(id, safe='')}")
    try:
        response = await exchange.send(await exchange.request("GET", url))
        try:
            usage = json.loads(await response.aread())["usage"]
        finally:
            await response.aclose()
        return max(int(usage["input_tokens"] + usage["output_tokens"]), 0)
    except (exchange.http.HTTPError, Misconfigured, *UNREADABLE):
        return None
