"""Constrained decoding: llguidance says which tokens keep a reply inside its JSON Schema."""

from __future__ import annotations

import json
import logging
import re
import threading
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from llguidance import LLMatcher, LLTokenizer, hf

from .source import one_line

log = logging.getLogger("scaffold.local")

_OPENED = re.compile(r"\s*<(think|thinking)>")
_BEGUN = re.compile(r'[{\["]')
_LONGEST_TAG = len("</thinking>")
# No free whitespace, in which a weak model gets lost. What llguidance cannot enforce is left to the runtime.
_OPTIONS = {"whitespace_flexible": False, "coerce_one_of": True, "lenient": True}
# Right after a colon a small model writes nonsense: "3 + 4" is {"value":3}, but {"value": 7}.
_SPACED = {"item_separator": ", ", "key_separator": ": "}
_EITHER = {"item_separator": ", ?", "key_separator": ": ?"}  # for a value that a prefill has begun
_NAMED = ("properties", "$defs", "definitions")
_NESTED = ("items", "prefixItems", "additionalProperties", "anyOf", "oneOf")
_MORE_KEYS = {"additionalProperties", "patternProperties", "minProperties", "anyOf", "oneOf", "$ref"}


class Vocabulary(NamedTuple):
    tokens: LLTokenizer
    digits: frozenset[int]
    think: int | None  # the token with which a model begins to reason


class Grammars:
    """Makes the guides for one model. It keeps the latest schemas compiled, and any thread may use it."""

    def __init__(self, tokenizer: Any, ends: Collection[int]) -> None:
        self._tokenizer, self._ends = tokenizer, sorted(ends)
        self.for_chat = bool(tokenizer.chat_template)
        self._lock = threading.Lock()
        self._compiled = lru_cache(maxsize=64)(self._compile)

    def guide(
        self, schema: Mapping[str, Any], start: str, decode: Callable[[list[int]], str]
    ) -> Guide | None:
        """A guide for a reply that continues `start`; None, with the reason logged, if there can be none."""
        try:
            text, begun = json.dumps(schema, default=dict), bool(_BEGUN.search(start))
            with self._lock:
                matcher = self._compiled(text, begun).deep_copy()
                return Guide(matcher, self._vocabulary, start, decode)
        except (ValueError, TypeError, RecursionError) as error:
            log.info("A reply is not constrained to its schema: %s", one_line(error))
            return None

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        if not self._ends:
            raise ValueError("the model has no token that ends a text")
        tokens = hf.from_tokenizer(self._tokenizer, eos_token=self._ends, slices=LLTokenizer.json_slices())
        digits = frozenset(
            token for token in range(tokens.vocab_size) if tokens.decode_bytes([token]).isdigit()
        )
        return Vocabulary(tokens, digits, self._tokenizer.get_added_vocab().get("<think>"))

    def _compile(self, text: str, begun: bool) -> LLMatcher:
        schema = json.loads(text)
        if '"allOf"' not in text:  # each part of one would forbid the keys of the others
            _forbid_other_keys(schema)
        body = json.dumps({**schema, "x-guidance": _OPTIONS | (_EITHER if begun else _SPACED)})
        grammar = f"start: /[ \\n]{{1,2}}/? value\nvalue: %json {body}"
        matcher = LLMatcher(self._vocabulary.tokens, grammar, log_level=0)
        if matcher.is_error():
            raise ValueError(matcher.get_error())
        return matcher


class Guide:
    """Keeps one reply inside its schema, after any reasoning block. If llguidance gives up, the rest is free.

    It never closes a value for the model: a list that was cut short would pass for a whole one.
    """

    def __init__(
        self, matcher: LLMatcher, vocabulary: Vocabulary, start: str, decode: Callable[[list[int]], str]
    ) -> None:
        self._matcher, self._vocabulary, self._decode = matcher, vocabulary, decode
        self._think = None if start.strip() else vocabulary.think  # None once the reply has begun
        self._after_digit = False
        self._closing = ""  # the tag that ends the open reasoning block
        self._tail: list[int] = []
        if opened := _OPENED.match(start):
            _, closed, start = start.partition(closing := f"</{opened[1]}>")
            self._closing = "" if closed else closing
        self._continue(start)

    @property
    def complete(self) -> bool:
        """Whether the value has ended, so that nothing may follow."""
        return self._active and self._matcher.is_stopped() and self._matcher.is_accepting()

    def mask(self, logits: torch.Tensor) -> torch.Tensor:
        """`logits` with minus infinity for each token that may not come next."""
        if not self._active:
            return logits
        # Only as the model's first choice: beside a few allowed tokens, it might win without being wanted.
        if self._think is not None and int(logits.argmax()) == self._think:
            return logits.where(logits == logits.max(), -torch.inf)
        bits = np.frombuffer(self._matcher.compute_bitmask(), np.uint8)
        if self._matcher.is_error():
            return logits
        allowed = np.unpackbits(bits, count=len(logits), bitorder="little").view(bool)
        if self._after_digit and not allowed[int(logits.argmax())]:
            # It has finished a number and wants, say, a new line. Its next best token may be a 0, again and again.
            others = allowed.copy()
            others[[token for token in self._vocabulary.digits if token < len(others)]] = False
            allowed = others if others.any() else allowed
        return logits.where(torch.from_numpy(allowed).to(logits.device), -torch.inf)

    def forced(self) -> list[int]:
        """The next tokens, as far as the schema leaves no choice."""
        return self._matcher.compute_ff_tokens() if self._active and self._think is None else []

    def take(self, token: int) -> None:
        if self._closing:
            self._tail = [*self._tail[-_LONGEST_TAG:], token]
            _, closed, after = self._decode(self._tail).partition(self._closing)
            if closed:
                self._closing = ""
                self._continue(after)
        elif token == self._think:
            self._closing = "</think>"
        else:
            self._matcher.consume_token(token)
        self._think, self._after_digit = None, token in self._vocabulary.digits

    @property
    def _active(self) -> bool:
        return not self._closing and not self._matcher.is_error()

    def _continue(self, text: str) -> None:
        """Go on from text that is already written. Words such as "Answer:" come before the value."""
        tokens = self._vocabulary.tokens.greedy_tokenize(text.lstrip())
        if self._matcher.validate_tokens(tokens) == len(tokens) or _BEGUN.search(text):
            self._matcher.consume_tokens(tokens)


def _forbid_other_keys(schema: Any) -> None:
    """JSON Schema lets an object have keys that it does not name, under which a model would echo the schema."""
    if isinstance(schema, list):
        for part in schema:
            _forbid_other_keys(part)
    elif isinstance(schema, dict):
        named = schema.get("properties")
        if named and _MORE_KEYS.isdisjoint(schema) and set(schema.get("required", ())) <= set(named):
            schema["additionalProperties"] = False
        for key in _NAMED:
            if isinstance(parts := schema.get(key), dict):
                _forbid_other_keys(list(parts.values()))
        # The choices beside an object's own properties add to them, and are not whole objects.
        _forbid_other_keys([schema.get(key) for key in _NESTED if not (named and key.endswith("Of"))])
