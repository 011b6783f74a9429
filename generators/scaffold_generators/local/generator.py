"""`Local`: a transformers model as a generator."""

from __future__ import annotations

import os
import threading
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import anyio.to_thread
import torch

from scaffold import GeneratorError, Prompt, Reply, Request, ToolSchema, Usage
from scaffold.extend import Reasoning

from .engine import Engine, Settings, build_engine
from .guide import Grammars
from .loading import load
from .options import score
from .plain import Batches, Denoiser, end_tokens, generate, tidy_settings
from .prompts import encode
from .reader import Reader
from .source import Source, locate
from .worker import Backend, Worker

_DECODED_TOGETHER = 16  # an encoder-decoder model's cache has no budget, and each reply waits for the longest


@dataclass(frozen=True)
class CacheSize:
    """Bytes of keys and values that a `Local` holds."""

    memory: int = 0
    host_memory: int = 0
    disk: int = 0


class Local:
    """A causal, encoder-decoder or masked model that runs in this process, on a thread of its own.

    It loads on first use. Share one between runs: their requests then share its batch and its cache.
    A pickle of it holds only its arguments.

    Args:
        name_or_folder: A model on the Hugging Face hub, or a folder that `save_pretrained` wrote. An adapter
            loads its base.
        name: What statistics and spans call it. None is `hf:` and the above.
        device: A PyTorch device. None is an accelerator if there is one, else the CPU.
        dtype: Such as "bfloat16". None is float32 on the CPU, and the weights' own elsewhere.
        revision: A branch, tag or commit on the hub. None is the main branch.
        trust_remote_code: Run Python code that comes with the model.
        allow_pickle: Read weights from a pickle if there are no safetensors.
        adapter: A LoRA adapter to merge into the model: a name on the hub, or a folder that peft wrote.
        quantize: "int8" or "float16" keeps the weights in that many bits, on the CPU. Not for a masked model.
        template_args: Variables for the chat template, such as `{"enable_thinking": False}`.
        reuse: Keep each open frame's KV cache, and share equal prefixes.
        batch: The most requests in one forward pass.
        speculate: Draft tokens from a request's own text, and check them in one pass.
        kernel: On the CPU, use faster kernels than the model's own forward pass.
        memory: Bytes of KV cache on the model's device. None is 2 GiB, or up to half of what a GPU has free.
        host_memory: Bytes for suspended caches past that. None is 4 GiB beside an accelerator, else nothing.
        disk: Bytes for those past that, in a temporary file. The rest are computed again.

    Raises:
        GeneratorError: For a missing folder; and on first use, for a model that cannot be loaded.
        ValueError: For a setting out of range.
    """

    provider = "transformers"
    price = (0.0, 0.0)
    vision = False

    def __init__(
        self,
        name_or_folder: str | os.PathLike[str],
        *,
        name: str | None = None,
        device: str | None = None,
        dtype: str | None = None,
        revision: str | None = None,
        trust_remote_code: bool = False,
        allow_pickle: bool = False,
        adapter: str | os.PathLike[str] | None = None,
        quantize: str | None = None,
        template_args: Mapping[str, Any] | None = None,
        reuse: bool = True,
        batch: int = Settings.batch,
        speculate: bool = True,
        kernel: bool = True,
        memory: int | None = None,
        host_memory: int | None = None,
        disk: int = Settings.disk,
    ) -> None:
        self.name = name or f"hf:{os.fspath(name_or_folder)}"
        self._source = Source(
            locate(name_or_folder),
            device,
            dtype,
            revision,
            trust_remote_code,
            allow_pickle,
            None if adapter is None else locate(adapter),
            quantize,
            dict(template_args or {}),
        )
        self._settings = Settings(reuse, batch, speculate, kernel, memory, host_memory, disk)
        self._lock = threading.Lock()
        self._reader: Reader | None = None
        self._worker: Worker | None = None
        self._grammars: Grammars | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        options = {"name": self.name, **asdict(self._source), **asdict(self._settings)}
        return partial(type(self), options.pop("location"), **options), ()

    def __repr__(self) -> str:
        return f"Local({self._source.location!r})"

    @property
    def fingerprint(self) -> str:
        """What decides the answers, for a journal: a model that was trained further is another model."""
        return self._source.fingerprint()

    @property
    def window(self) -> int | None:
        """The most tokens in a request and its reply. Only in a causal model are they one sequence."""
        reader = self._read()
        return reader.length and reader.length * (1 if reader.kind == "causal" else 2)

    @property
    def chooses(self) -> bool:
        """Whether it scores a request's `options`."""
        return self._read().kind != "masked"

    def count_tokens(self, text: str) -> int:
        return len(encode(self._read().tokenizer, text, special=False))

    def count_prompt(
        self,
        prompt: Prompt,
        prefill: str = "",
        tools: tuple[ToolSchema, ...] = (),
        reasoning: Reasoning | None = None,
    ) -> int:
        """The tokens of a request, with those of the chat template."""
        return self._read().size(prompt, prefill, tools, reasoning)

    def prompt_ids(self, request: Request) -> list[int]:
        """The token ids that the model reads for a request. Raises GeneratorError."""
        return self._read().job(request, self.name).prompt

    async def generate(self, request: Request, /) -> Reply:
        """Answer a request; greedily unless it has a temperature. Raises GeneratorError."""
        # Not on the worker's thread, which Ctrl-C would have to wait for: a download can take minutes.
        worker = self._worker or await anyio.to_thread.run_sync(self._load, abandon_on_cancel=True)
        if request.options:
            return await score(request, self._read().option_jobs(request, self.name), worker.run)
        job = self._read().job(request, self.name)
        if job.limit < 1:
            return Reply("", "length", None, Usage(len(job.prompt), 0, 0.0))
        if request.top_p is not None and not 0 <= request.top_p <= 1:
            raise GeneratorError(f"top_p must be between 0 and 1; got {request.top_p}")
        if job.request.schema is not None and self._grammars:
            await anyio.to_thread.run_sync(job.constrain, self._grammars, abandon_on_cancel=True)
        return self._read().reply(request, await worker.run(job))

    def cache_size(self) -> CacheSize:
        """What the cache holds once the frames closed so far are freed. This waits for the current pass."""
        return self._worker.ask(_cache_size) if self._worker else CacheSize()

    def _read(self) -> Reader:
        if self._reader is None:
            with self._lock:
                self._reader = self._reader or Reader(self._source)
        return self._reader

    def _load(self) -> Worker:
        reader = self._read()
        with self._lock:
            if self._worker is None:
                model = load(self._source, reader.kind, self._settings)
                if reader.kind != "masked":
                    self._grammars = Grammars(reader.tokenizer, end_tokens(model, reader.tokenizer))
                self._worker = Worker(partial(_backend, model, self._settings, reader))
            return self._worker


def _backend(model: Any, settings: Settings, reader: Reader) -> Backend:
    if reader.kind == "masked":
        return Batches(Denoiser(model, reader.tokenizer))
    tidy_settings(model)
    ends = end_tokens(model, reader.tokenizer)
    if reader.kind == "causal":
        return build_engine(model, ends, settings) or Batches(partial(generate, model, ends))
    torch.set_flush_denormal(True)  # on this thread. T5's attention is full of them, and they are slow.
    return Batches(partial(generate, model, ends), min(settings.batch, _DECODED_TOGETHER))


def _cache_size(backend: Backend | None) -> CacheSize:
    if not isinstance(backend, Engine):
        return CacheSize()
    return CacheSize(*(store.used * store.layout.bytes for store in (backend.memory, *backend.tiers.stores)))
