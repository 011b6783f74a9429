"""Scoring a request's options: the probability that the model's reply starts with each."""

from __future__ import annotations

import math
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

import anyio

from scaffold import Reply, Request, Usage

from .job import NEVER, Job


async def score(
    request: Request, jobs: Sequence[Job], run: Callable[[Job], Coroutine[Any, Any, Reply]]
) -> Reply:
    """The first job reads the prompt, and so scores every option of one token. The others go on from its cache."""
    tokens, first = [tuple(job.forced) for job in jobs], jobs[0]
    await run(first)
    try:
        async with anyio.create_task_group() as group:
            for job in jobs[1:]:
                if len(job.forced) > 1:
                    group.start_soon(run, job)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
    assert first.first_logprobs is not None
    scores = {
        ids: sum(job.logprobs) if job.logprobs else float(first.first_logprobs[ids[0]])
        for ids, job in zip(tokens, jobs, strict=True)
    }
    own = [_without_longer(ids, scores) for ids in tokens]
    best = own.index(max(own))
    written = len(tokens[best])
    usage = Usage(len(first.prompt), min(written, request.max_tokens or written), 0.0, first.cached)
    if written > usage.output_tokens:
        return Reply("", "length", None, usage)
    return Reply(request.options[best], usage=usage, logprobs=tuple(zip(request.options, own, strict=True)))


def _without_longer(ids: tuple[int, ...], scores: dict[tuple[int, ...], float]) -> float:
    """A reply that starts with "no idea" also starts with "no", but counts only for the longer option."""
    longer = [other for other in scores if other[: len(ids)] == ids and other != ids]
    nearest = [each for each in longer if not any(each[: len(other)] == other != each for other in longer)]
    left = 1 - sum(math.exp(scores[other] - scores[ids]) for other in nearest)
    return scores[ids] + math.log(left) if left > 0 else NEVER
