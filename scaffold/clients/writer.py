"""Giving a generator's reply to a client as its provider would."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from dataclasses import replace
from itertools import count

from ..runtime.errors import GeneratorError
from ..runtime.protocol import Reply
from .delivery import Head
from .exchange import Exchange
from .formats.base import Json


class Writer:
    def __init__(self, exchange: Exchange) -> None:
        self.id = os.urandom(12).hex()
        self._exchange, self._body = exchange, {"model": exchange.model, **exchange.body}
        self._written: list[str] = []
        self._numbers = count()

    def write(self, piece: str) -> None:
        """Stream a piece of the text."""
        if piece:
            self._open(has_text=True)
            self._written.append(piece)
            self._send([self._exchange.format.write_text(piece, self.id, self._body)])

    def finish(self, reply: Reply) -> None:
        """Give the reply, or what has not been streamed of it."""
        exchange = self._exchange
        delivery, format = exchange.delivery, exchange.format
        if reply.tool_calls and reply.finish != "length":  # loops go by this, and a generator need not set it
            reply = replace(reply, finish="tool_calls", stop=None)
        if not exchange.streamed:
            delivery.open(Head.made(200, streamed=False))
            delivery.write(json.dumps(format.write_reply(reply, self.id, self._body)).encode())
            return
        if not reply.text.startswith(written := "".join(self._written)):
            raise GeneratorError(
                f"The reply to {exchange.route} is not the text that was streamed: the generator had to start again"
            )
        self.write(reply.text[len(written) :])
        self._open(has_text=False)
        self._send(format.write_closing(reply, self.id, self._body))
        delivery.write(format.last_line.encode())

    def _open(self, has_text: bool) -> None:
        exchange = self._exchange
        if exchange.delivery.head is None:
            exchange.delivery.open(Head.made(200, streamed=True))
            self._send(exchange.format.write_opening(self.id, self._body, has_text))

    def _send(self, events: Iterable[Json]) -> None:
        encode, write = self._exchange.format.encode, self._exchange.framing.write
        self._exchange.delivery.write(b"".join(write(encode(event, next(self._numbers))) for event in events))
