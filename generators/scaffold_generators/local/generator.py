"""`Local`: a transformers model as a generator."""

from __future__ import annotations

import math
import os
import threading
from functools import partial
from pathlib import Path
from typing import Any

import anyio.to_thread

from scaffold import GeneratorError, Prompt, Reply, Request, ToolSchema, Usage

from .job import Job, Spelling
from .loading import Source, kind_of, window_of
from .masked import Denoiser, encode_masked
from .plain import OneByOne, end_tokens, generate, tidy_settings
from .prompts import decoder, encode, encode_prompt
from .worker import Backend, Worker

_UNBOUNDED = 4096  # tokens of a reply, when neither the request nor the model sets a limit


class _Reader:
    def __init__(self, source: Source) -> None:
        config = source.config()
        self.tokenizer = source.tokenizer(config)
        self.kind = kind_of(config)
        self.window = window_of(config, self.tokenizer)
        self.spelling = Spelling(decoder(self.tokenizer))

    def ids(self, prompt: Prompt, prefill: str, tools: tuple[ToolSchema, ...]) -> tuple[list[int], list[int]]:
        tokenizer = self.tokenizer
        if self.kind == "causal":
            ids = encode_prompt(tokenizer, prompt, prefill, tools)
            return ids, ids[-4:] if prefill or not tokenizer.chat_template else []
        if self.kind == "masked":
            return encode_masked(tokenizer, Request(prompt, prefill).text), []
        return encode(tokenizer, Request(prompt).text, special=True), encode(
            tokenizer, prefill, special=False
        )


def _backend(source: Source, reader: _Reader) -> Backend:
    model = source.model(reader.kind)
    if reader.kind == "masked":
        return OneByOne(Denoiser(model, reader.tokenizer))
    tidy_settings(model)
    return OneByOne(partial(generate, model, end_tokens(model, reader.tokenizer)))


class Local:
    """A causal, encoder-decoder or masked model that runs in this process."""

    provider = "transformers"
    price = (0.0, 0.0)

    def __init__(self, name_or_folder: str | os.PathLike[str], *, name: str | None = None, **options: Any):
        location = os.path.expanduser(name_or_folder)
        self.name = name or f"hf:{location}"
        self._arguments = name_or_folder, {"name": name, **options}
        self._source = Source(
            str(Path(location).absolute()) if Path(location).is_dir() else location, **options
        )
        self._source.check()
        self._lock = threading.Lock()
        self._loaded: tuple[_Reader, Worker] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._arguments[1]), (self._source.location,)

    def _load(self) -> tuple[_Reader, Worker]:
        with self._lock:
            if self._loaded is None:
                reader = _Reader(self._source)
                self._loaded = reader, Worker(partial(_backend, self._source, reader))
            return self._loaded

    @property
    def window(self) -> int | None:
        reader = self._load()[0]
        return reader.window and reader.window * (1 if reader.kind == "causal" else 2)

    def count_tokens(self, text: str) -> int:
        return len(encode(self._load()[0].tokenizer, text, special=False))

    def count_prompt(self, prompt: Prompt, prefill: str = "", tools: tuple[ToolSchema, ...] = ()) -> int:
        reader = self._load()[0]
        ids, lead = reader.ids(prompt, prefill, tools)
        return len(ids) + (0 if reader.kind == "causal" else len(lead))

    async def generate(self, request: Request, /) -> Reply:
        reader, worker = self._loaded or await anyio.to_thread.run_sync(self._load, abandon_on_cancel=True)
        ids, lead = reader.ids(request.prompt, request.prefill, request.tools)
        window = reader.window or math.inf
        room = window - len(ids if reader.kind == "causal" else lead)
        if not ids or len(ids) > window or room < 1:
            raise GeneratorError(f"{self.name} reads 1 to {window} tokens, but the request has {len(ids)}")
        limit = min(
            room, request.max_tokens if request.max_tokens is not None else reader.window or _UNBOUNDED
        )
        if limit < 1:
            return Reply("", "length", None, Usage(len(ids), 0, 0.0))
        return await worker.run(Job(request, ids, lead, int(limit), reader.spelling))
