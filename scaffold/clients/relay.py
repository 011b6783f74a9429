"""The client's own server as a generator, for one request.

The SDK has its own retries, so a provider's error goes back to it as the response that it was, and each of its
attempts comes here as a new request. `Reply.raw` and `GeneratorError.raw` hold what it takes to give the response
again from a journal: `status`, `body` and `streamed`; `broke` if the connection did; and for a reply its `id`, and
the `tokens` that the model last read and wrote, if they were reported. They hold no header.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from contextlib import aclosing
from hashlib import sha256
from typing import Any

import anyio

from ..providers.billing import Billing
from ..providers.replies import calls_left_in, cut_prompt, ending_of
from ..providers.unknowns import Unknown
from ..runtime.errors import GeneratorError
from ..runtime.prices import Quote
from ..runtime.protocol import Prompt, Reply, Request, ToolSchema, Usage
from ..runtime.reasoning import split_reasoning
from .delivery import Head
from .exchange import Exchange
from .formats import UNREADABLE, Answer
from .formats.base import without_credentials
from .sizes import Count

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
        billing: Billing,
        count: Count,
        size: int,
        most: int,
        caps: dict[str, int],
    ) -> None:
        self.exchange, self.billing, self.size, self._most, self._caps = exchange, billing, size, most, caps
        self._attempt: _Attempt | None = None
        self._quote: Quote | None = None
        self._added = self._refused = False
        self.name, self.provider, self.fingerprint = exchange.model, exchange.format.provider, exchange.model
        if exchange.frame.run.hooks:  # only the journal and the spans read these
            url = exchange.original.url
            self.fingerprint, self.address = _fingerprint(exchange), f"{url.scheme}://{url.netloc.decode()}"
        self.count_tokens = count
        question, profile = exchange.question, billing.profile
        self._own, self._cap = question.request.max_tokens, caps.get(self.name) or profile.max_output_tokens
        self.min_output_tokens = min(question.least, self._own or question.least) * question.choices
        self.max_output_tokens = self._cap * question.choices if self._cap and not self._own else None
        self.price = billing.price(size)

    def count_prompt(self, prompt: Prompt, prefill: str, tools: tuple[ToolSchema, ...]) -> int:
        return self.size

    def quote_request(self, request: Request, size: int) -> Quote:
        if self._quote is None:
            self.billing.check()
            limited = self.exchange.is_limited("cost", "output_tokens")
            self._quote = self.billing.quote(self._most) if limited else Quote(0, 0)
        return self._quote

    async def generate(self, request: Request) -> Reply:
        exchange, profile, features = self.exchange, self.billing.profile, self.billing.features
        # A stream shows neither reasoning nor what is billed apart, and then only a report can count it.
        reasons = profile.reasons or profile.is_openai_reasoner or exchange.body.get("reasoning_effort")
        unseen = reasons or features.kinds or features.hidden or features.stored or features.uses
        needs_usage = exchange.streamed and unseen and exchange.is_limited("output_tokens", "cost")
        for_usage = exchange.format.usage_fields(exchange.body) if needs_usage else {}
        self._attempt = _Attempt(self, request, hide_usage=bool(for_usage))
        return await self._attempt.send(
            await exchange.changed({**self._cap_fields(request.max_tokens), **for_usage})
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

    def usage(self, answer: Answer) -> tuple[Usage, list[Unknown]]:
        tokens, guess = answer.report.tokens, None
        # Some servers fill their report with zeros.
        if answer.unfinished > 0 or not tokens.get("input") or (not tokens["output"] and answer.pieces()):
            pieces = answer.pieces()  # in a stream each is at least a token
            guess = self.size, max(self.count_tokens("".join(pieces)), len(pieces))
        return self.billing.usage(answer.report, answer.endings, guess)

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

    def __init__(self, relay: Relay, request: Request, *, hide_usage: bool) -> None:
        self.head: Head | None = None
        self.held: list[bytes] = []
        self.broken: Exception | None = None
        self._exchange, self._relay, self._request, self._hide_usage = (
            relay.exchange,
            relay,
            request,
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
        given = response.headers.raw
        headers = [pair for pair in given if pair[0].lower() not in _OF_THE_ENCODING]
        self.head = Head(response.status_code, headers, response.extensions)
        if not (exchange.streamed and response.is_success) or "json" in response.headers.get(
            "content-type", ""
        ):
            if response.is_closed or b"content-encoding" in [name.lower() for name, _ in given]:
                self.held.append(await response.aread())
            else:  # the library's decoders would only cost time
                self.held.append(b"".join([chunk async for chunk in response.stream]))
            self._raw.update(status=response.status_code)
            return
        self._raw.update(status=response.status_code, streamed=True)
        exchange.delivery.open(self.head)
        splitter = exchange.framing()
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
        answer, data = self._answer, event
        before = len(answer.text), len(answer.reasoning)
        try:
            done = (data := self._exchange.framing.data(event)).startswith(b"[DONE]")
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
        if "response" not in fields or not any(before):  # the last event of Responses repeats it all
            self._tell(*before)

    def _tell(self, texts: int = 0, thoughts: int = 0) -> None:
        """Pass on the pieces that came after that many."""
        answer, request = self._answer, self._request
        for listener, pieces in (
            (request.on_reasoning, answer.reasoning[thoughts:]),
            (request.on_text, answer.text[texts:]),
        ):
            if listener is not None and (text := "".join(pieces)):
                listener(text)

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
            self._tell()
        if answer.error:
            raise self._failure(f"failed: {answer.error}", billed=True)
        if answer.unfinished > 0:
            raise self._unreadable(
                ValueError("the stream ends before the reply does"), raw["body"][-_QUOTED:]
            )
        raw["id"] = answer.id
        if answer.tokens:
            raw["tokens"] = list(answer.report.context)
        extra = {"reasoning_content": reasoning} if (reasoning := "".join(answer.reasoning)) else None
        usage = self._checked(*self._relay.usage(answer))
        return Reply("".join(answer.text), answer.finish, answer.stop, usage, answer.tool_calls, extra, raw)

    def _checked(self, usage: Usage, unknown: list[Unknown]) -> Usage:
        """Raises unless the reply is one that the client's loop can take at its word."""
        answer, billing, question = self._answer, self._relay.billing, self._exchange.question
        name, allowed, tools = self._exchange.model, billing.allowed, question.request.tools
        for reason in answer.endings:
            if ending_of(reason) == "broken" and reason not in allowed:
                raise GeneratorError(f"{name} broke off its reply ({reason})", usage=usage)
        in_text = tools and not answer.calls and not answer.cut and "tool_call_in_text" not in allowed
        if in_text and calls_left_in(split_reasoning("".join(answer.text))[0], tools)[1]:
            raise GeneratorError(
                f"{name} wrote a tool call that its server left in the text. Switch on the server's parser of tool "
                'calls, or give the client allow=["tool_call_in_text"] if your loop reads such calls itself',
                usage=usage,
            )
        whole_prompt = not (question.continues or billing.features.shrinks)
        if whole_prompt and (cut := cut_prompt(billing.profile, question.turns, self._relay.size, usage)):
            raise cut
        allowed.check(unknown, usage)
        return usage

    def _failure(self, what: str, billed: bool) -> GeneratorError:
        """The provider's own, which the client is given in the place of this."""
        exchange = self._exchange
        if "body" in self._raw and self.broken is None:
            self._raw["body"] = exchange.redact(self._raw["body"])
        usage = self._relay.usage(self._answer)[0] if billed else None
        error = GeneratorError(f"{exchange.route} {exchange.redact(what)[:_QUOTED]}", usage=usage)
        error.raw = self._raw
        return error

    def _unreadable(self, error: Exception, text: str) -> GeneratorError:
        exchange = self._exchange
        quoted = " ".join(exchange.redact(text)[:_QUOTED].split())
        self._answer.unfinished = 1  # whatever it reported is not to be trusted
        return GeneratorError(
            f"The reply to {exchange.route} cannot be read ({exchange.explain(error)}): {quoted}",
            usage=self._relay.usage(self._answer)[0],
        )


def _fingerprint(exchange: Exchange) -> str:
    """All that shapes the answer and is not in the prompt. A new address or key does not."""
    left_out = _LABELS | {exchange.format.turns}
    options = {name: value for name, value in exchange.body.items() if name not in left_out}
    if exchange.streamed:
        options.setdefault("stream", True)  # Bedrock says so in the path
    for name in ("tools", "mcp_servers"):
        options[name] = [without_credentials(each) for each in options.get(name) or ()]
    written = json.dumps([exchange.format.turns, exchange.format.provider, options], sort_keys=True)
    return f"{exchange.model}#{sha256(written.encode()).hexdigest()[:16]}"
