"""What one request to a client's own server may use, and what it cost."""

from __future__ import annotations

import math
import re
from functools import cached_property

from ..runtime.protocol import Usage
from .catalog import Listing
from .exchange import Exchange
from .formats import Answer, Tokens
from .formats.base import Json
from .sizes import Count

# How servers refuse a cap that is above their own, or above what their context window has left.
_TOO_HIGH = re.compile(
    r"(?:supports at most|maximum context length is|max_model_len=(?:max_total_tokens=)?"
    r"|max_\w*tokens\W+(?:must be less than or equal to|must be <=|is \[1,))\W*([1-9]\d*)"
)

# How far a server's count may be above ours: by its tokenizer, its chat template, and its own words on using tools.
_MARGIN, _TEMPLATE, _TOOL_PROMPT = 1.35, 32, 600


class Terms:
    """The terms on which one request is sent.

    Attributes:
        size: The request's tokens, with any that the server keeps for it.
        least: The lowest cap on output that can be sent, over all its choices.
        most: The model's own cap, likewise; None if that is not known, or the request has its own.
        price: That of an input token and of an output token; None if it is not known.
    """

    def __init__(self, exchange: Exchange, listing: Listing, count: Count, size: int) -> None:
        self._exchange, self._listing, self.count, self.size = exchange, listing, count, size
        question = exchange.question
        self._own = question.request.max_tokens
        self._added = self._refused = False
        self.least = min(question.least, self._own or question.least) * question.choices
        own_cap = listing.max_output_tokens
        self.most = own_cap * question.choices if own_cap and not self._own else None
        rates = listing.rates(size, exchange.body.get("service_tier"))
        self.price = rates and (rates.input, rates.output)

    @cached_property
    def highest_price(self) -> tuple[float, float] | None:
        """What a cost limit reserves for a token. The server may count more of them, and charge to cache them."""
        exchange, content = self._exchange, self._exchange.original.content
        hidden = _TOOL_PROMPT if exchange.format.provider == "anthropic" and exchange.body.get("tools") else 0
        most = int(self.size * _MARGIN) + _TEMPLATE + hidden
        if (rates := self._listing.rates(most, exchange.body.get("service_tier"))) is None:
            return None
        rate = rates.input
        if rates.cache_write_for_an_hour > rate and b'"cache_control"' in content:
            rate = rates.cache_write_for_an_hour if b'"ttl"' in content else rates.cache_write
        return rate * most / max(self.size, 1), rates.output

    def cap_fields(self, max_tokens: int | None) -> Json:
        """A lower cap for the body, only if the request or the model could pass `max_tokens`."""
        exchange = self._exchange
        cap = max_tokens and max_tokens // exchange.question.choices
        if not cap or self._refused or cap >= (self._own or self._listing.max_output_tokens or math.inf):
            self._added = False
            return {}
        self._added = not self._own
        return dict.fromkeys(exchange.format.cap_fields(exchange.body, exchange.host), cap)

    def learn_from(self, complaint: str) -> bool:
        """Whether the server has refused a cap that we added, as too high. Its own is lower, so it needs none."""
        if self._added and (found := _TOO_HIGH.search(complaint)):
            self._listing.max_output_tokens, self._refused = int(found[1]), True
            return True
        return False

    def needs_usage(self) -> bool:
        """Whether a limit depends on reasoning that a stream may not show, so that only a report can count it."""
        exchange = self._exchange
        reasons = self._listing.reasons or bool(exchange.body.get("reasoning_effort"))
        return exchange.streamed and reasons and exchange.is_limited("output_tokens", "cost")

    def usage(self, answer: Answer) -> Usage:
        tokens = answer.tokens or Tokens(0, 0)
        # Some servers fill their report with zeros.
        estimated = answer.unfinished > 0 or not tokens.input or (not tokens.output and bool(answer.pieces()))
        if estimated:
            pieces = answer.pieces()  # in a stream each is at least a token
            written = max(tokens.output, self.count("".join(pieces)), len(pieces))
            tokens = Tokens(tokens.input or self.size, written)
        rates = self._listing.rates(tokens.input, self._exchange.body.get("service_tier"))
        cost = rates.cost(tokens) if rates and tokens.cost is None else tokens.cost
        return Usage(tokens.input, tokens.output, cost, tokens.cache_read, estimated)
