"""A cross-encoder as a generator, so that its work is bounded, counted and journalled like any request."""

from __future__ import annotations

import threading
from functools import cached_property, partial
from typing import Any

import anyio.to_thread
import torch

from scaffold import Prompt, Reply, Request, ToolSchema, Usage
from scaffold.extend import as_messages, encodable, text_of

from ...local.linears import pack
from ...local.source import Source


class Reranker:
    """A request's first message is a query, and the others are passages. The reply is their scores, in order."""

    provider = "transformers"
    price = (0.0, 0.0)

    def __init__(self, model: str, *, name: str) -> None:
        self.name, self._source = name, Source(model, quantize="int8")
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Reranker, self._source.location, name=self.name), ()

    @property
    def fingerprint(self) -> str:
        return self._source.fingerprint()

    def count_tokens(self, text: str) -> int:
        return len(self._tokenizer.encode(encodable(text), add_special_tokens=False, verbose=False))

    def count_prompt(self, prompt: Prompt, prefill: str = "", tools: tuple[ToolSchema, ...] = ()) -> int:
        return sum(self.count_tokens(text_of(message)) for message in as_messages(prompt))

    async def generate(self, request: Request, /) -> Reply:
        texts = [encodable(text_of(message)) for message in as_messages(request.prompt)]
        scores = await anyio.to_thread.run_sync(self._scores, texts[0], texts[1:], abandon_on_cancel=True)
        usage = Usage(self.count_prompt(request.prompt), len(scores), 0.0)
        return Reply(" ".join(f"{score:.2f}" for score in scores), usage=usage)

    @torch.inference_mode()
    def _scores(self, query: str, passages: list[str]) -> list[float]:
        # One at a time: padding to the longest would cost more than a batch saves.
        with self._lock:
            pairs = (self._tokenizer(query, each, return_tensors="pt", verbose=False) for each in passages)
            longest = self._model.config.max_position_embeddings
            return [
                float(self._model(**{k: v[:, :longest] for k, v in pair.items()}).logits) for pair in pairs
            ]

    @cached_property
    def _tokenizer(self) -> Any:
        return self._source.tokenizer(self._source.config())

    @cached_property
    def _model(self) -> Any:
        model = self._source.model("scoring")
        pack(model, "int8", join=False, done=lambda _: None)
        return model
