"""What transformers offers without the engine, each used as its documentation says."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import count
from typing import Any

import huggingface_hub.constants
import torch
import transformers
from engine_work import REQUESTS, Problem, Timing, run

from scaffold import Reply, Request, Usage, find_stop

huggingface_hub.constants.HF_HUB_DISABLE_TELEMETRY = True
transformers.logging.set_verbosity_error()  # type: ignore[no-untyped-call]
transformers.logging.disable_progress_bar()  # type: ignore[no-untyped-call]

THREADS = sorted({1, torch.get_num_threads()})  # a baseline gets whichever is faster
TRIAL = 3  # requests of each problem
CHOICES: dict[str, Sequence[Any]] = {
    "threads": THREADS,
    "page_size": (4, 16, 64),
    "max_requests_per_batch": (128, 32, 12),
    "max_batch_tokens": (512, 128, 2048),
    "attention": ("sdpa", "eager"),
    "allow_block_sharing": (True, False),
}


class Baseline:
    """A model whose stops are tokens, as in the bundled vocabularies: transformers' cheapest way to stop."""

    def __init__(self, location: str) -> None:
        self.model: Any = transformers.AutoModelForCausalLM.from_pretrained(location, dtype="float32")
        self.tokenizer: Any = transformers.AutoTokenizer.from_pretrained(location)
        self.window = self.model.config.max_position_embeddings
        self.encode = cache(self.tokenizer.encode)
        self.ends = cache(self._ends)

    def count_tokens(self, text: str) -> int:
        return len(self.encode(text))

    def _ends(self, stops: tuple[str, ...]) -> list[int]:
        tokens = self.tokenizer.get_vocab().items()
        return [
            self.tokenizer.eos_token_id,
            *(i for token, i in tokens if any(stop in token for stop in stops)),
        ]

    def reply(self, request: Request, new: list[int]) -> Reply:
        text, usage = self.tokenizer.decode(new, skip_special_tokens=True), Usage(0, len(new))
        if found := find_stop(text, request.stop):
            return Reply(text[: found[0]], "stop", found[1], usage)
        return Reply(text, "length" if len(new) == request.max_tokens else "stop", None, usage)

    def answer(self, request: Request) -> Reply:
        """`generate` for one request."""
        ids = torch.tensor([self.tokenizer.encode(request.text)])
        options = {"max_new_tokens": request.max_tokens, "eos_token_id": self.ends(request.stop)}
        with torch.inference_mode():
            out = self.model.generate(ids, attention_mask=torch.ones_like(ids), do_sample=False, **options)
        return self.reply(request, out[0, ids.shape[1] :].tolist())


def each_request(location: str, timing: Timing, most: int) -> tuple[float, int, int]:
    """Seconds that `generate` takes for the requests of `timing`; how many were timed; and how many agreed.

    It keeps nothing between requests, so past `most` an evenly spaced sample stands for all, scaled by tokens.
    """
    baseline, exchanges = Baseline(location), timing.exchanges
    size = min(most, len(exchanges))
    sample = [exchanges[index * len(exchanges) // size] for index in range(size)]
    baseline.answer(sample[0][0])
    seconds = math.inf
    for threads in THREADS:
        with _threads(threads):
            started = time.perf_counter()
            replies = [baseline.answer(request) for request, _ in sample]
            seconds = min(seconds, time.perf_counter() - started)
    same = sum(theirs.text == ours.text for theirs, (_, ours) in zip(replies, sample, strict=True))
    return seconds * timing.tokens / Timing(0, sample).tokens, size, same


class Continuous(Baseline):
    """A generator on transformers' continuous batching."""

    manager: Any

    def __init__(self, location: str) -> None:
        super().__init__(location)
        self._ids = count()
        if self.model.config.model_type == "stablelm":
            for layer in self.model.model.layers:
                _pass_arguments_on(layer)

    @contextmanager
    def started(self, attention: str, **settings: Any) -> Iterator[Continuous]:
        self.model.set_attn_implementation(attention)
        greedy = transformers.GenerationConfig(do_sample=False, eos_token_id=self.tokenizer.eos_token_id)  # type: ignore[no-untyped-call]
        config = transformers.ContinuousBatchingConfig(num_blocks=65_536 // settings["page_size"], **settings)
        self.manager = self.model.init_continuous_batching(greedy, config)
        self.manager.start()
        try:
            yield self
        finally:
            self.manager.stop()

    async def generate(self, request: Request) -> Reply:
        name, done = str(next(self._ids)), asyncio.get_running_loop().create_future()
        self.manager.register_result_handler(name, done.set_result)
        self.manager.add_request(
            self.encode(request.text), name, request.max_tokens, eos_token_id=self.ends(request.stop)
        )
        result = await done
        if result.error:
            raise RuntimeError(result.error)
        return self.reply(request, result.generated_tokens)


async def continuous(location: str, problems: Sequence[Problem]) -> tuple[Timing, dict[str, Any]]:
    """All the problems at the best settings, which are found one by one on each problem's first requests."""

    async def timed(settings: dict[str, Any], requests: int) -> Timing:
        others = {name: value for name, value in settings.items() if name != "threads"}
        with _threads(settings["threads"]), Continuous(location).started(**others) as generator:
            return await run(generator, problems, requests)

    best = {name: values[0] for name, values in CHOICES.items()}
    least = (await timed(best, TRIAL)).seconds
    for name, values in CHOICES.items():
        for value in values[1:]:
            if (seconds := (await timed(best | {name: value}, TRIAL)).seconds) < least:
                best[name], least = value, seconds
    return await timed(best, REQUESTS), best


@contextmanager
def _threads(number: int) -> Iterator[None]:
    torch.set_num_threads(number)
    yield
    torch.set_num_threads(THREADS[-1])


def _pass_arguments_on(layer: Any) -> None:
    """StableLM's layer keeps the batch's arguments from its attention, so continuous batching fails without this."""
    given: dict[str, Any] = {}
    layer.register_forward_pre_hook(lambda _, args, kwargs: given.update(kwargs), with_kwargs=True)
    layer.self_attn.register_forward_pre_hook(
        lambda _, args, kwargs: (args, given | kwargs), with_kwargs=True
    )
