"""Values that come from outside the run, and that a journal keeps: a person's answer, or the clock."""

from __future__ import annotations

import inspect
import math
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Any, TypeVar, overload

from ..errors import JournalError
from .journaling import PROMPT_VERSION, Asking
from .live import live_frame

T = TypeVar("T")


@overload
async def pause(
    value: object, *, output: type[T], timeout: float | timedelta | None = ..., default: T = ...
) -> T: ...
@overload
async def pause(
    value: object, *, output: object = ..., timeout: float | timedelta | None = ..., default: object = ...
) -> Any: ...
async def pause(
    value: object, *, output: object = Any, timeout: float | timedelta | None = None, default: object = None
) -> Any:
    """Ask a person, and give the answer. It works in a scaffold or a tool, at any depth.

    Without an answer this branch waits, unseen by any `except` or time-out. Once the others have finished or
    paused too, the run ends with `Paused`. Run it again with `answers=`, in any process, to go on.

    Args:
        value: The question: text, or any data that JSON can show.
        output: The type of the answer, which pydantic validates. By default any JSON value will do.
        timeout: Seconds from when it was first asked to its deadline, after which no answer is taken.
        default: The answer from then on.

    Raises:
        JournalError: The run has no journal.
    """
    if timeout is None and default is not None:
        raise TypeError("The default of pause() needs a timeout, after which it is taken")
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    if seconds is not None and not 0 <= seconds < math.inf:
        raise ValueError(f"timeout must be a number of seconds, at least 0; got {timeout!r}")
    return await ask(Asking(value, output, seconds, default))


async def ask(asking: Asking) -> Any:
    frame = live_frame()
    if frame.run.journal is None:
        raise JournalError(
            "pause() needs a journal to resume from. Give one with Runtime(journal=...) or --journal"
        )
    return await frame.run.journal.ask(frame, asking)


async def recorded(name: str, produce: Callable[[], T | Awaitable[T]]) -> T:
    """Give `produce()`, and the same value again when the run resumes or replays.

    This is for a clock, a random number or a cache, which would otherwise change the requests that follow.

    Args:
        name: Tells it from the other values at this place.
        produce: Sync or async. Its value must be plain JSON: text, numbers, lists and dicts.
    """

    async def value() -> Any:
        made = produce()
        return await made if inspect.isawaitable(made) else made

    journal = live_frame().run.journal
    return await (value() if journal is None else journal.keep(name, value))  # type: ignore[no-any-return]


def prompt_version() -> int:
    """The version of the bundled scaffolds' prompts with which the current run began.

    A journal knows a request by its text. So a run goes on with the prompts that it had, or it would ask all again.
    """
    journal = live_frame().run.journal
    return PROMPT_VERSION if journal is None else journal.prompt_version
