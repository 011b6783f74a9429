"""The client's own server as a generator, for one request.

The SDK has its own retries, so a provider's error goes back to it as the response that it was, and each of its
attempts comes here as a new request. `Reply.raw` and `GeneratorError.raw` hold what it takes to give the response
again from a journal: `status`, `body` and `streamed`; `broke` if the connection did; and for a reply its `id`, and
the `tokens` in and out if they were reported. They hold no header.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Mapping
from contextlib import aclosing
from hashlib import sha256
from typing import Any

import anyio

from ..runtime.errors import GeneratorError
from ..runtime.prices import Service
from ..runtime.profiles import ModelProfile
from ..runtime.protocol import Prompt, Reply, Request, ToolSchema, Usage
from .delivery import Head
from .exchange import Exchange
from .formats import UNREADABLE, Answer
from .formats.base import without_credentials
from .formats.events import Splitter, data_of
from .sizes import Gauge

# These do not shape the answer, and frameworks fill some of them at random, which would defeat the journal.
_LABELS = frozenset({"metadata", "prompt_cache_key", "safety_identifier", "user"})
# We pass the body on decoded.
_OF_THE_ENCODING = (b"content-encoding", b"content-length", b"transfer-encoding")
_QUOTED = 300  # characters of a server's words in an error
# How servers refuse a cap that is above their own, or above what their context window has left.
_TOO_HIGH = re.compile(
    r"(?:supports at most|maximum context length is|max_model_len=(?:max_total_tokens=)?"
    r"|max_\w*tokens\W+(?:must be less than or equal to|must be <=|is \[1,))\W*([1-9]\d*)"
)
_TOOL_PROMPT = 600  # tokens of Anthropic's own words on using tools


class Relay:
    """One request on its way to the client's own server.

    Args:
        size: The request's tokens, with any that the server keeps for it.
        most: The most that the server may count for it.
        caps: The caps on output that servers have named, by model. The client's requests share it.
    """

    hosted = True
    retries = 2  # for a cap of ours that the server refuses; nothing else is retryable

    def __init__(
        self,
        exchange: Exchange,
        profile: ModelProfile,
        gauge: Gauge,
        size: int,
        most: int,
        caps: dict[str, int],
    ) -> None:
        self.exchange, self._profile, self._size, self._caps = exchange, profile, size, caps
        self._most = most + _TOOL_PROMPT * (profile.is_claude and bool(exchange.body.get("tools")))
        self._attempt: _Attempt | None = None
        self._added = self._refused = False
        self.name, self.provider, self.address = exchange.model, exchange.format.provider, exchange.host
        self.fingerprint = _fingerprint(exchange) if exchange.frame.run.hooks else self.name
        self.count_tokens = gauge.count
        question, tier = exchange.question, exchange.body.get("service_tier")
        self._own, self._cap = question.request.max_tokens, caps.get(self.name) or profile.max_output_tokens
        self.min_output_tokens = min(question.least, self._own or question.least) * question.choices
        self.max_output_tokens = self._cap * question.choices if self._cap and not self._own else None
        self._service = Service(tier if tier in ("priority", "flex") else "")
        rates = profile.prices and profile.prices.rates(size, self._service)
        self.price = (rates["input"], rates["output"]) if rates else None

    def count_prompt(self, prompt: Prompt, prefill: str, tools: tuple[ToolSchema, ...]) -> int:
        return self._size

    def highest_price(self, input_tokens: int) -> tuple[float, float] | None:
        prices, long_lived = self._profile.prices, b'"ttl"' in self.exchange.original.content
        return prices.highest(input_tokens, self._most, self._service, long_lived) if prices else None

    async def generate(self, request: Request) -> Reply:
        exchange = self.exchange
        # A stream may not show its reasoning, and then only a report can count it.
        reasons = (
            self._profile.reasons or self._profile.is_openai_reasoner or exchange.body.get("reasoning_effort")
        )
        needs_usage = exchange.streamed and reasons and exchange.is_limited("output_tokens", "cost")
        for_usage = exchange.format.usage_fields(exchange.body) if needs_usage else {}
        self._attempt = _Attempt(self, request.on_text, hide_usage=bool(for_usage))
        return await self._attempt.send(
            exchange.changed({**self._cap_fields(request.max_tokens), **for_usage})
        )

    def _cap_fields(self, max_tokens: int | None) -> dict[str, Any]:
        """A lower cap for the body, only if the request or the model could pass `max_tokens`."""
        exchange = self.exchange
        cap = max_tokens and max_tokens // exchange.question.choices
        lower = bool(cap and not self._refused and cap < (self._own or self._cap or math.inf))
        self._added = lower and not self._own
        return dict.fromkeys(exchange.format.cap_fields(exchange.body, exchange.host), cap) if lower else {}

    def learn_from(self, complaint: str) -> bool:
        """Whether the server has refused a cap that we added, as too high. Its own is lower, so it needs none."""
        if self._added and (found := _TOO_HIGH.search(complaint)):
            self._caps[self.name], self._refused = int(found[1]), True
            return True
        return False

    def usage(self, answer: Answer) -> Usage:
        tokens, guess = answer.report.tokens, None
        # Some servers fill their report with zeros.
        if answer.unfinished > 0 or not tokens.get("input") or (not tokens["output"] and answer.pieces()):
            pieces = answer.pieces()  # in a stream each is at least a token
            guess = self._size, max(self.count_tokens("".join(pieces)), len(pieces))
        return answer.report.usage(self._profile, self._service, guess)

    def deliver(self, raw: Mapping[str, Any]) -> None:
        """Give the client what it has not had of the response: of the one that just came, or of a replayed one."""
        exchange, delivery, attempt = self.exchange, self.exchange.delivery, self._attempt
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

    def __init__(self, relay: Relay, on_text: Callable[[str], None] | None, *, hide_usage: bool) -> None:
        self.head: Head | None = None
        self.held: list[bytes] = []
        self.broken: Exception | None = None
        self._exchange, self._relay, self._on_text, self._hide_usage = (
            relay.exchange,
            relay,
            on_text,
            hide_usage,
        )
        self._answer = Answer(unfinished=relay.exchange.question.choices)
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
            if raw["status"] in (400, 422) and self._relay.learn_from(raw["body"]):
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
        usage = self._relay.usage(answer)
        return Reply("".join(answer.text), answer.finish, answer.stop, usage, answer.tool_calls, extra, raw)

    def _failure(self, what: str, billed: bool) -> GeneratorError:
        """The provider's own, which the client is given in the place of this."""
        exchange = self._exchange
        if "body" in self._raw and self.broken is None:
            self._raw["body"] = exchange.redact(self._raw["body"])
        usage = self._relay.usage(self._answer) if billed else None
        error = GeneratorError(f"{exchange.route} {exchange.redact(what)[:_QUOTED]}", usage=usage)
        error.raw = self._raw
        return error

    def _unreadable(self, error: Exception, text: str) -> GeneratorError:
        exchange = self._exchange
        quoted = " ".join(exchange.redact(text)[:_QUOTED].split())
        self._answer.unfinished = 1  # whatever it reported is not to be trusted
        return GeneratorError(
            f"The reply to {exchange.route} cannot be read ({exchange.explain(error)}): {quoted}",
            usage=self._relay.usage(self._answer),
        )


def _fingerprint(exchange: Exchange) -> str:
    """All that shapes the answer and is not in the prompt. A new address or key does not."""
    left_out = _LABELS | {exchange.format.turns}
    options = {name: value for name, value in exchange.body.items() if name not in left_out}
    for name in ("tools", "mcp_servers"):
        options[name] = [without_credentials(each) for each in options.get(name) or ()]
    written = json.dumps([exchange.format.turns, exchange.format.provider, options], sort_keys=True)
    return f"{exchange.model}#{sha256(written.encode()).hexdigest()[:16]}"
