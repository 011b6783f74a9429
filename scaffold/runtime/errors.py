"""The errors that the runtime raises. Users' own exceptions pass through unchanged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from .frame import CURRENT, Frame
from .protocol import Usage
from .stats import Stats


class ScaffoldError(Exception):
    """The base of our errors.

    Attributes:
        message: What went wrong, without the place.
        stats: The run's totals, once the error has left the run; None before that.
    """

    def __init__(self, message: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.stats: Stats | None = None
        # A path takes O(depth) to build, so keep the frame and build it only if someone asks.
        self._place: Frame | tuple[str, ...] = CURRENT.get() or ()

    @property
    def path(self) -> tuple[str, ...]:
        """Scaffold names from the root to the frame that failed."""
        if isinstance(self._place, Frame):
            self._place = self._place.path
        return self._place

    def at(self, frame: Frame) -> Self:
        """Place the error in `frame`."""
        self._place = frame
        return self

    def __str__(self) -> str:
        path = self.path
        return f"{self.message} (in {short_path(path)}, depth {len(path)})" if path else self.message

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).__new__, (type(self), *self.args), {**vars(self), "_place": self.path}


class LimitExceeded(ScaffoldError):
    """A limit was reached.

    Attributes:
        limit: The name of the field of `Limits`.
        allowed: Its value.
        used: What was used or needed, in the same unit.
    """

    def __init__(self, message: str, *, limit: str, allowed: float, used: float) -> None:
        super().__init__(message)
        self.limit = limit
        self.allowed = allowed
        self.used = used


class FrameOverflow(LimitExceeded):
    """Something does not fit in a frame. A generator raises it too, when its provider says "too long".

    Attributes:
        partial: The reply so far, or None if it was not a reply.
        usage: From a generator: what the attempt cost, or None if nothing.
    """

    def __init__(
        self, what: str, *, allowed: int, used: int, partial: str | None = None, usage: Usage | None = None
    ) -> None:
        super().__init__(
            f"{what}: {used:,} tokens against frame_tokens={allowed}. "
            "Split the work into smaller calls, or raise frame_tokens if the model's window allows",
            limit="frame_tokens",
            allowed=allowed,
            used=used,
        )
        self.partial = partial
        self.usage = usage


class DepthExceeded(LimitExceeded):
    """A call would go deeper than `Limits.depth`."""

    def __init__(self, *, allowed: int, used: int) -> None:
        super().__init__(
            f"A call at depth {used:,} passes depth={allowed}. Raise depth, or look for a missing base case",
            limit="depth",
            allowed=allowed,
            used=used,
        )


class BudgetExceeded(LimitExceeded):
    """A budget of frames, requests, tokens, money or time is spent.

    `partial` is the reply so far if the budget cut one short, else None.
    """

    def __init__(self, *, limit: str, allowed: float, used: float, partial: str | None = None) -> None:
        super().__init__(
            f"The budget {limit}={allowed:.10g} does not cover the work ({round(used, 6):.10g} used). "
            f"Raise {limit} to go on",
            limit=limit,
            allowed=allowed,
            used=used,
        )
        self.partial = partial


class CycleError(ScaffoldError):
    """A memoized call needs its own result."""


class ProtocolError(ScaffoldError):
    """A model did not answer in the form asked for, even after retries."""


class JournalError(ScaffoldError):
    """A journal cannot be read or written. What it already holds is left as it was."""


@dataclass(frozen=True)
class Question:
    """What a `pause` asks.

    Attributes:
        id: Its key in `answers=`. It stays the same until the question is answered.
        path: Scaffold names from the root to the frame that asks.
        value: What was given to `pause`.
        schema: The JSON Schema of an answer.
        deadline: When it takes its default answer, in seconds since 1970; None for never.
    """

    id: str
    path: tuple[str, ...]
    value: Any
    schema: Mapping[str, Any]
    deadline: float | None = None


class Paused(ScaffoldError):
    """The run waits for answers to `questions`. Run it again with its `run_id` and `answers=`."""

    def __init__(self, run_id: str, questions: tuple[Question, ...]) -> None:
        ids = ", ".join(question.id for question in questions[:5]) + ", ..." * (len(questions) > 5)
        super().__init__(f"The run {run_id} waits for an answer to {ids}")
        self.run_id = run_id
        self.questions = questions
        self._place = ()


class RunCancelled(ScaffoldError):
    """The run `run_id` was stopped with `Runtime.cancel`, from this process or another."""

    def __init__(self, run_id: str) -> None:
        super().__init__(f"The run {run_id} was cancelled")
        self.run_id = run_id
        self._place = ()


class GeneratorError(ScaffoldError):
    """A generator could not answer.

    Attributes:
        retryable: Whether the runtime should send the request again. Each attempt is budgeted and counted.
        retry_after: Seconds to wait first; None for exponential back-off.
        usage: What the failed attempt cost, or None if nothing.
        partial: The reply so far if the model's own cap on output cut it short, else None.
        rate_limited: Whether the generator was asked too often. Its other requests then slow down too.
        adapted: Whether the generator has learned from the failure, and will ask in another way. The next
            attempt then follows at once, and is not one of the generator's `retries`.
        raw: As in `Reply`: what the provider sent, if the caller reads that itself.
    """

    raw: Mapping[str, Any] | None = None
    rate_limited = adapted = False

    def __init__(
        self,
        message: str,
        *,
        retryable: bool = False,
        retry_after: float | None = None,
        usage: Usage | None = None,
        partial: str | None = None,
        rate_limited: bool = False,
        adapted: bool = False,
    ) -> None:
        super().__init__(message)
        self.rate_limited = rate_limited
        self.adapted = adapted
        self.retryable = retryable or adapted
        self.retry_after = retry_after
        self.usage = usage
        self.partial = partial


class Misconfigured(GeneratorError):
    """The run's settings are at fault, so neither a fallback nor another sample may hide it."""


def no_frame() -> ScaffoldError:
    return ScaffoldError("No scaffold is running: this works only inside a function marked @recursive")


def outlived() -> ScaffoldError:
    return ScaffoldError(
        "This task outlived its run. Await it inside the scaffold, or give it its own Runtime.run"
    )


def short_path(path: Sequence[str]) -> str:
    return " > ".join(path if len(path) <= 5 else (*path[:2], "...", *path[-2:]))
