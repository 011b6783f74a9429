"""The steps of a run as samples: what a teacher wrote, in the very frames that a model will be given."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple

import anyio

from scaffold import GeneratorLike, Limits, Runtime, ScaffoldError, Stats, events
from scaffold_training.task import Sample


class Recording(NamedTuple):
    """A run's result and its steps, in the order answered. If it failed, `value` is None."""

    value: Any
    samples: list[Sample]
    stats: Stats
    error: ScaffoldError | None = None


async def record(
    model: GeneratorLike,
    scaffold: Callable[..., Awaitable[Any]],
    *args: Any,
    limits: Limits | None = None,
    keep_failed: bool = False,
) -> Recording:
    """Run `scaffold(*args)` on `model`, and keep each request with its reply and stop string.

    Raises the run's ScaffoldError, unless `keep_failed`.
    """
    samples = []

    def keep(event: events.Event) -> None:
        if isinstance(event, events.RequestAnswered):
            request, reply = event.request, event.reply
            user = request.text.removesuffix(request.prefill)
            samples.append(Sample(user, request.prefill, reply.text + (reply.stop or "")))

    try:
        result = await Runtime(model, limits=limits, on_event=keep).run(scaffold, *args)
    except ScaffoldError as error:
        if not keep_failed or error.stats is None:
            raise
        return Recording(None, samples, error.stats, error)
    return Recording(result.value, samples, result.stats)


def record_sync(
    model: GeneratorLike, scaffold: Callable[..., Awaitable[Any]], *args: Any, limits: Limits | None = None
) -> Recording:
    """`record`, from code that has no event loop, such as `Task.samples`."""
    return anyio.run(partial(record, model, scaffold, *args, limits=limits))
