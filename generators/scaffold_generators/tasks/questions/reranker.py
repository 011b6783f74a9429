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
        with self._lock:
            longest, scores = self._model.config.max_position_embeddings, dict[int, float]()
            pairs = [self._tokenizer(query, each, verbose=False) for each in passages]
            for batch in _of_like_length([len(pair.input_ids) for pair in pairs]):
                inputs = self._tokenizer.pad([pairs[at] for at in batch], return_tensors="pt", verbose=False)
                logits = self._model(**{name: ids[:, :longest] for name, ids in inputs.items()}).logits
                scores.update(zip(batch, logits[:, 0].tolist(), strict=True))
            return [scores[at] for at in range(len(pairs))]

    @cached_property
    def _tokenizer(self) -> Any:
        return self._source.tokenizer(self._source.config())

    @cached_property
    def _model(self) -> Any:
        model = self._source.model("scoring")
        pack(model, "int8", join=False, done=lambda _: None)
        return model


def _of_like_length(lengths: list[int]) -> list[list[int]]:
    """Batches of indexes. Padding all to the longest would cost more than a batch saves."""
    batches: list[list[int]] = []
    for at in sorted(range(len(lengths)), key=lengths.__getitem__):
        if not batches or lengths[at] > 1.25 * lengths[batches[-1][0]] or len(batches[-1]) == 16:
            batches.append([])
        batches[-1].append(at)
    return batches
