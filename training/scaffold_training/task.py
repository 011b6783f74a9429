"""What a recipe trains on: the interface of tasks, and a run's steps as samples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from random import Random
from typing import Any, NamedTuple

import anyio

from scaffold import Generator, GeneratorLike, Limits, Runtime, ScaffoldError, Stats, events

ASCII = ("\n", "\t", *map(chr, range(32, 127)))


class Sample(NamedTuple):
    """One step of a frame: the prompt, the frame's text so far, and the new text, which alone has a loss."""

    user: str
    assistant_prefix: str
    assistant_content: str


class Turn(NamedTuple):
    """One reply in a chat, which alone has a loss. Each part is JSON, so that a turn can be hashed.

    Attributes:
        messages: The chat before it.
        tools: A list of objects with `name`, `description` and `parameters`.
        reply: The assistant's message, perhaps with `tool_calls`.
        prefill: Plain text that came between the two, and has no loss.
    """

    messages: str
    tools: str
    reply: str
    prefill: str = ""


class Task(ABC):
    """A source of samples, and a way to judge a model. Only `samples` is required.

    A recipe names a subclass, and its `[task.options]` table holds the constructor's keyword arguments.
    """

    levels: int = 1
    """The number of stages in the curriculum. Training moves up one each time that the loss is low."""

    size: int | None = None
    """The number of samples in an epoch, for a budget in epochs. None means that they never run out."""

    stops: tuple[str, ...] | None = None
    """A sample that ends in none of these is taught to end with the model's end token. None: no sample is."""

    @abstractmethod
    def samples(self, rng: Random, level: int) -> Sequence[Sample | Turn]:
        """Draw one problem at `level` (from 0) and give its steps, or some of them.

        Take all chance from `rng` and keep no state: that is what lets a run resume and spread over
        processes. A prefix that the samples of one draw share is computed once.
        """

    def vocabulary(self) -> Sequence[str] | None:
        """The tokens of a model trained from scratch. None means printable ASCII, a character a token.

        Text is cut into the longest tokens from left to right, with nothing between them: a space is
        part of a token, or a token itself.
        """
        return None

    def features(self, token: str) -> Sequence[str]:
        """Name what `token` has in common with others, such as `("variable 7", "negative")`.

        In training from scratch, a token's embedding and its output row are each the sum of a vector for
        every feature and one of its own. The saved model holds the sums.
        """
        return ()

    def gap_before(self, token: str) -> bool:
        """Whether position ids may jump just before `token`, when the recipe asks for gaps."""
        return True

    def held_out(self) -> Mapping[str, Sequence[Sequence[Sample | Turn]]]:
        """The teacher's traces of problems never trained on, by split, for teacher-forced accuracy.

        They are scored at every checkpoint, so keep them few.
        """
        return {}

    def problems(self) -> Mapping[str, Sequence[Any]]:
        """The problems that `scaffold eval` passes to `solve`, by split."""
        return {}

    def overlap(self, problems: Sequence[Any]) -> Mapping[str, float]:
        """Counts that say how much of these problems occurs in training. `scaffold eval` reports them."""
        return {}

    async def solve(self, problem: Any, model: Generator) -> Mapping[str, float]:
        """Run one problem through the runtime on `model`, and give what was measured.

        A failed run is a wrong answer, not an exception. Each key is averaged over the split. The plots
        know `answer`, `trace` and `strict` (right or not), `active_context` and `trajectory` (tokens).
        """
        raise NotImplementedError(f"{type(self).__name__} has problems, but no `solve` method")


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
