"""One request while a model works on it: its tokens so far, its stops and its random numbers."""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch

from scaffold import GeneratorError, Reply, Request, Usage, find_stop

from ..wrapping import unwrapped, wrapped
from .guide import Grammars, Guide
from .replies import Thinking
from .source import one_line

NEVER = -9999.0  # the log-probability of what cannot be, since JSON has no infinity
_BROKEN = "\ufffd"  # what a decoder shows for part of a character
_WRAPPED = 16  # tokens of room that a number and its wrapper need


class Spelling:
    """How a model's tokens read as text."""

    def __init__(self, decode: Callable[[list[int]], str]) -> None:
        self.decode = decode
        # Twice over, since a decoder may drop the space that starts a text.
        self.letters = lru_cache(maxsize=None)(lambda token: frozenset(decode([token, token])))


class Job:
    """A request in progress. The event loop only makes it and cancels it; the rest happens on the worker's thread.

    Attributes:
        prompt: The ids that the model reads.
        lead: The ids just before the reply, which decide whether it starts with a space.
        limit: The most tokens to write.
        opening: Text that the reply starts with, though the model does not write it.
        guide: What keeps the reply inside its schema, if anything does.
        thinking: What ends its reasoning in time; None once that is settled.
        forced: Ids that it is to write next, whatever the model would.
        logprobs: Of each id in `new`, by the model's own distribution; None unless the request asks.
        first_logprobs: Of every id as the first one, for a request with options.
        new: The ids written so far.
        cached: How many ids of the prompt were not computed for this request.
        outcome: The reply or the error; None until the job ends.
    """

    def __init__(self, request: Request, prompt: list[int], lead: list[int], limit: int, spelling: Spelling):
        self.request = request
        self.prompt = prompt
        self.lead = lead
        self.limit = limit
        self.opening = ""
        self.guide: Guide | None = None
        self.thinking: Thinking | None = None
        self.forced: list[int] = []
        self.logprobs: list[float] | None = [] if request.logprobs else None
        self.first_logprobs: torch.Tensor | None = None
        self.new: list[int] = []
        self.cached = 0
        self.cancelled = False
        self.outcome: Reply | Exception | None = None
        self.on_text: Callable[[str], None] | None = None
        self._spelling = spelling
        self._last_letters = {stop[-1] for stop in request.stop if stop} | {_BROKEN}
        self._random = random.Random(request.seed) if request.temperature else None
        self._streamed = 0
        self._wrapped = False

    @property
    def going(self) -> bool:
        return self.outcome is None and not self.cancelled

    @property
    def greedy(self) -> bool:
        """Whether each token is simply the likeliest, so that `choose` need not be asked."""
        return not (self.guide or self.request.temperature or self.forced or self.request.logprobs)

    def constrain(self, grammars: Grammars) -> None:
        """Hold the reply to the request's schema. A new schema takes a while."""
        schema, start = self.request.schema, self.opening + self.request.prefill
        assert schema is not None
        wrap = grammars.for_chat and not self.request.prefill and self.limit >= _WRAPPED and _is_bare(schema)
        self.guide = grammars.guide(wrapped(schema) if wrap else schema, start, self._spelling.decode)
        if wrap and self.guide:
            # The runtime looks for the stops in the value. Here one might match the wrapper.
            self._wrapped, self.request = True, replace(self.request, stop=())

    def choose(self, logits: torch.Tensor) -> int:
        """The next token. Each takes one random number, so a seed gives one text however the work is batched."""
        token = self._pick(logits)
        if self.logprobs is not None:
            logprobs = logits.float().log_softmax(-1)
            self.logprobs.append(max(float(logprobs[token]), NEVER))
            if self.request.options and not self.new:
                self.first_logprobs = logprobs.cpu().clamp(min=NEVER)
        return token

    def _pick(self, logits: torch.Tensor) -> int:
        if self.forced:
            return self.forced.pop(0)
        if self.guide:
            logits = self.guide.mask(logits)
        if self._random is None or not self.request.temperature:
            return int(logits.argmax())
        scores = logits.cpu().double()
        weights = ((scores - scores.max()) / self.request.temperature).exp()
        if not weights.sum().isfinite():
            raise GeneratorError("The model's logits are not numbers; its weights or its dtype are at fault")
        if self.request.top_p is not None and self.request.top_p < 1:
            weights = _nucleus(weights, self.request.top_p)
        sums = weights.cumsum(0)
        return int(torch.searchsorted(sums, sums[-1] * (1 - self._random.random())))

    def add(self, token: int, ends: Collection[int]) -> bool:
        """Take the next token, and say whether the job goes on. `ends` are the model's end-of-text tokens."""
        if token in ends:
            self._end(Reply(self._text(), "stop", None, self.usage(len(self.new) + 1)))
            return False
        self.new.append(token)
        if self.guide:
            self.guide.take(token)
        if self.thinking and len(self.new) >= self.thinking.budget:
            closing = self.thinking.closing(self._text())
            if closing is not None:
                self.thinking, self.forced = None, closing
        complete = self.guide is not None and self.guide.complete
        last = complete or len(self.new) >= self.limit
        # Decoding costs more than a small model's step, so do it only when a stop may have been completed.
        if last or self.on_text or not self._last_letters.isdisjoint(self._spelling.letters(token)):
            text = self._text()
            if found := find_stop(text, self.request.stop, self.request.prefill):
                self._end(Reply(text[: found[0]], "stop", found[1], self.usage(len(self.new))))
            elif last:
                self._end(Reply(text, "stop" if complete else "length", None, self.usage(len(self.new))))
            elif self.on_text and not self._wrapped:
                self._stream(self._certain(text))
        return self.outcome is None

    def answer(self, text: str, tokens: int) -> None:
        """End with a whole text, of which the model wrote `tokens` tokens."""
        self._end(Reply(text, "stop", None, self.usage(tokens)))

    def _text(self) -> str:
        decode = self._spelling.decode
        if not self.lead:
            return self.opening + decode(self.new)
        before, whole = decode(self.lead), decode(self.lead + self.new)
        return whole[len(before) :] if whole.startswith(before) else decode(self.new)

    def usage(self, written: int) -> Usage:
        return Usage(len(self.prompt), written, 0.0, self.cached)

    def _end(self, reply: Reply) -> None:
        if self._wrapped:
            reasoning, tag, value = reply.text.rpartition("</think>")
            reply = replace(reply, text=reasoning + tag + unwrapped(value))
        if self.logprobs:  # a masked model has none
            logprobs = tuple(zip(self._pieces(), self.logprobs, strict=False))
            reply = replace(reply, logprobs=logprobs, token_ids=tuple(self.new))
        self._stream(reply.text)
        self.outcome = reply

    def _pieces(self) -> Iterator[str]:
        """The text that each new token adds. A character of several tokens goes to the last of them."""
        decode, ids, done = self._spelling.decode, self.lead + self.new, len(self.lead)
        start = 0
        for end in range(done + 1, len(ids) + 1):
            text = decode(ids[start:end])
            if text.endswith(_BROKEN) and end < len(ids):
                yield ""
            else:
                yield text[len(decode(ids[start:done])) :]
                start, done = done, end

    def _certain(self, text: str) -> str:
        """`text` without an end that may turn out to be part of a character or of a stop."""
        text = text.rstrip(_BROKEN)
        stops = self.request.stop
        held = (size for stop in stops for size in range(1, len(stop)) if text.endswith(stop[:size]))
        return text[: len(text) - max(held, default=0)]

    def _stream(self, text: str) -> None:
        if self.on_text and len(text) > self._streamed:
            self.on_text(text[self._streamed :])
            self._streamed = len(text)


def _is_bare(schema: Mapping[str, Any]) -> bool:
    """Whether the value may be a number or a truth value, which a chat model would take for a sentence's start."""
    kinds = schema.get("type", [])
    return not {"integer", "number", "boolean"}.isdisjoint(
        [kinds] if isinstance(kinds, str) else kinds
    ) or any(isinstance(choice, Mapping) and _is_bare(choice) for choice in schema.get("anyOf", ()))


def _nucleus(weights: torch.Tensor, top_p: float) -> torch.Tensor:
    """`weights` with only the likeliest tokens, as few as make up the share `top_p`."""
    total = weights.sum()
    # Lighter tokens cannot be needed even all together, and sorting a whole vocabulary takes milliseconds.
    ranked = weights[weights >= total * (1 - top_p) / len(weights) / 2].sort(descending=True).values
    last = int(torch.searchsorted(ranked.cumsum(0), total * top_p))
    return weights.where(weights >= ranked[min(last, len(ranked) - 1)], 0)


def failure(error: Exception) -> GeneratorError:
    """What a caller sees of an error inside the model."""
    if isinstance(error, GeneratorError):
        return error
    failed = GeneratorError(f"The local model failed: {one_line(error)}")
    failed.__cause__ = error
    return failed
