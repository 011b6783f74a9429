"""The client's own server as a generator, for one request.

The SDK has its own retries, so a provider's error goes back to it as the response that it was, and each of its
attempts comes here as a new request. `Reply.raw` and `GeneratorError.raw` hold what it takes to give the response
again from a journal: `status`, `body` and `streamed`; `broke` if the connection did; and for a reply its `id`, and
the `tokens` in and out if they were reported. They hold no header.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from contextlib import aclosing
from hashlib import sha256
from typing import Any

import anyio

from ..runtime.errors import GeneratorError
from ..runtime.protocol import Prompt, Reply, Request, ToolSchema
from .delivery import Head
from .exchange import Exchange
from .formats import UNREADABLE, Answer
from .formats.base import without_credentials
from .formats.events import Splitter, data_of
from .terms import Terms

# These do not shape the answer, and frameworks fill some of them at random, which would defeat the journal.
_LABELS = frozenset({"metadata", "prompt_cache_key", "safety_identifier", "user"})
# We pass the body on decoded.
_OF_THE_ENCODING = (b"content-encoding", b"content-length", b"transfer-encoding")
_QUOTED = 300  # characters of a server's words in an error


class Relay:
    hosted = True
    retries = 2  # for a cap of ours that the server refuses; nothing else is retryable

    def __init__(self, exchange: Exchange, terms: Terms) -> None:
        self._exchange, self._terms = exchange, terms
        self._attempt: _Attempt | None = None
        self.name, self.provider, self.address = exchange.model, exchange.format.provider, exchange.host
        self.fingerprint = _fingerprint(exchange) if exchange.frame.run.hooks else self.name
        self.count_tokens, self.price = terms.count, terms.price
        self.min_output_tokens, self.max_output_tokens = terms.least, terms.most

    def count_prompt(self, prompt: Prompt, prefill: str, tools: tuple[ToolSchema, ...]) -> int:
        return self._terms.size

    def highest_price(self, input_tokens: int) -> tuple[float, float] | None:
        return self._terms.highest_price

    async def generate(self, request: Request) -> Reply:
        exchange, terms = self._exchange, self._terms
        for_usage = exchange.format.usage_fields(exchange.body) if terms.needs_usage() else {}
        self._attempt = _Attempt(exchange, terms, request.on_text, hide_usage=bool(for_usage))
        return await self._attempt.send(
            exchange.changed({**terms.cap_fields(request.max_tokens), **for_usage})
        )

    def deliver(self, raw: Mapping[str, Any]) -> None:
        """Give the client what it has not had of the response: of the one that just came, or of a replayed one."""
        exchange, delivery, attempt = self._exchange, self._exchange.delivery, self._attempt
        if "status" in raw:
            if delivery.head is None:
                delivery.open(
                    (attempt and attempt.head) or Head.made(raw["status"], raw.get("streamed", False))
                )
            delivery.write(
                b"".join(attempt.held) if attempt else raw["body"].encode("utf-8", "surrogateescape")
            )
        if "broke" in raw:
            kind = exchange.http.ReadTimeout if "Timeout" in raw["broke"] else exchange.http.ReadError
            raise (attempt and attempt.broken) or kind(
                f"The reply to {exchange.route} broke off ({raw['broke']})"
            )


class _Attempt:
    """One HTTP request and its response.

    Attributes:
        held: What the client gets only once the runtime has charged, recorded and accepted the reply. Of a stream
            that is the ending, so no loop acts on a reply that the journal lacks, or that a limit has cut short.
    """

    def __init__(
        self, exchange: Exchange, terms: Terms, on_text: Callable[[str], None] | None, *, hide_usage: bool
    ) -> None:
        self.head: Head | None = None
        self.held: list[bytes] = []
        self.broken: Exception | None = None
        self._exchange, self._terms, self._on_text, self._hide_usage = exchange, terms, on_text, hide_usage
        self._answer = Answer(unfinished=exchange.question.choices)
        self._passed: list[bytes] = []
        self._raw: dict[str, Any] = {}

    async def send(self, request: Any) -> Reply:
        try:
            response = await self._exchange.send(request)
            try:
                await self._receive(response)
            finally:
                if not response.is_closed:
                    with anyio.CancelScope(shield=True):
                        await response.aclose()
        except GeneratorError:
            raise
        except Exception as error:
            if self._answer.unfinished > 0 or not self._answer.tokens:  # else we have all that matters of it
                self.broken, self._raw["broke"] = error, type(error).__name__
        if "status" in self._raw:
            self._raw["body"] = b"".join([*self._passed, *self.held]).decode("utf-8", "surrogateescape")
        return self._judge()

    async def _receive(self, response: Any) -> None:
        exchange = self._exchange
        headers = [pair for pair in response.headers.raw if pair[0].lower() not in _OF_THE_ENCODING]
        self.head = Head(response.status_code, headers, response.extensions)
        if not (exchange.streamed and response.is_success) or "json" in response.headers.get(
            "content-type", ""
        ):
            self.held.append(await response.aread())
            self._raw.update(status=response.status_code)
            return
        self._raw.update(status=response.status_code, streamed=True)
        exchange.delivery.open(self.head)
        splitter = Splitter()
        with anyio.CancelScope() as exchange.delivery.reading:
            async with aclosing(response.aiter_bytes()) as chunks:
                async for chunk in chunks:
                    for event in splitter.feed(chunk):
                        self._take(event)
            for event in splitter.rest():
                self._take(event)
        if exchange.delivery.reading.cancelled_caught:
            raise exchange.http.ReadError("the stream was closed before its end")

    def _take(self, event: bytes) -> None:
        answer, data = self._answer, data_of(event)
        before, done = len(answer.text), data.startswith(b"[DONE]")
        try:
            fields = json.loads(data) if data and not done else {}
            self._exchange.format.read_event(fields, answer)
        except UNREADABLE as error:
            raise self._unreadable(error, data.decode("utf-8", "replace")) from None
        if done and answer.pieces():  # not every server gives a reason
            answer.unfinished = 0
        if self._hide_usage and fields.get("usage") and not fields.get("choices"):
            return
        if done or answer.unfinished <= 0 or answer.error:
            self.held.append(event)
        else:
            self._passed.append(event)
            self._exchange.delivery.write(event)
        self._tell(answer.text[before:])

    def _tell(self, pieces: list[str]) -> None:
        if self._on_text is not None and (text := "".join(pieces)):
            self._on_text(text)

    def _judge(self) -> Reply:
        raw, answer = self._raw, self._answer
        succeeded = self.head is not None and 200 <= self.head.status < 300
        if self.broken is not None:
            billed = succeeded or (self.head is None and raw["broke"] == "ReadTimeout")
            raise self._failure(f"broke off ({raw['broke']}: {self.broken})", billed)
        if not succeeded:
            if raw["status"] in (400, 422) and self._terms.learn_from(raw["body"]):
                raise GeneratorError(f"{self._exchange.model} refused the cap", retryable=True, retry_after=0)
            raise self._failure(f"failed ({raw['status']}): {raw['body']}", billed=False)
        if not raw.get("streamed"):
            try:
                self._exchange.format.read_reply(json.loads(raw["body"]), answer)
            except UNREADABLE as error:
                raise self._unreadable(error, raw["body"]) from None
            self._tell(answer.text)
        if answer.error:
            raise self._failure(f"failed: {answer.error}", billed=True)
        if answer.unfinished > 0:
            raise self._unreadable(
                ValueError("the stream ends before the reply does"), raw["body"][-_QUOTED:]
            )
        raw["id"] = answer.id
        if answer.tokens:
            raw["tokens"] = [answer.tokens.input, answer.tokens.output]
        extra = {"reasoning_content": reasoning} if (reasoning := "".join(answer.reasoning)) else None
        usage = self._terms.usage(answer)
        return Reply("".join(answer.text), answer.finish, answer.stop, usage, answer.tool_calls, extra, raw)

    def _failure(self, what: str, billed: bool) -> GeneratorError:
        """The provider's own, which the client is given in the place of this."""
        exchange = self._exchange
        if "body" in self._raw and self.broken is None:
            self._raw["body"] = exchange.redact(self._raw["body"])
        usage = self._terms.usage(self._answer) if billed else None
        error = GeneratorError(f"{exchange.route} {exchange.redact(what)[:_QUOTED]}", usage=usage)
        error.raw = self._raw
        return error

    def _unreadable(self, error: Exception, text: str) -> GeneratorError:
        exchange = self._exchange
        quoted = " ".join(exchange.redact(text)[:_QUOTED].split())
        self._answer.unfinished = 1  # whatever it reported is not to be trusted
        return GeneratorError(
            f"The reply to {exchange.route} cannot be read ({exchange.explain(error)}): {quoted}",
            usage=self._terms.usage(self._answer),
        )


def _fingerprint(exchange: Exchange) -> str:
    """All that shapes the answer and is not in the prompt. A new address or key does not."""
    left_out = _LABELS | {exchange.format.turns}
    options = {name: value for name, value in exchange.body.items() if name not in left_out}
    for name in ("tools", "mcp_servers"):
        options[name] = [without_credentials(each) for each in options.get(name) or ()]
    written = json.dumps([exchange.format.turns, exchange.format.provider, options], sort_keys=True)
    return f"{exchange.model}#{sha256(written.encode()).hexdigest()[:16]}"
