"""The state that the runtime keeps for a frame, behind the `Frame` that users see."""

from __future__ import annotations

import math
from collections.abc import Callable, Coroutine, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Real
from types import TracebackType
from typing import Any, cast

from ..errors import no_frame
from ..events import Forced, Progressed
from ..frame import CURRENT, Frame
from ..messages import Prompt, count_messages
from ..models import Model
from ..options import checked_prompt, checked_tools
from ..protocol import tools_as_text
from ..resources.budgets import BUDGET, BUDGETED
from .memo import Entry
from .run import Run
from .scaffolds import Scaffold


class LiveFrame(Frame):
    """A frame's own state. It is the `Frame` itself, since a second object for each call would cost time.

    There is no `__init__`: `opening.enter` fills the slots on its hot path.
    """

    __slots__ = (
        "arguments_size",
        "body",
        "caller",
        "closers",
        "entry",
        "models",
        "receiver",
        "run",
        "scaffold",
        "task",
        "trail",
    )

    run: Run
    scaffold: Scaffold
    caller: LiveFrame  # the root's is the run's origin, a stand-in of depth 0
    receiver: tuple[Any, ...]  # (self,) in a method
    models: tuple[Model, ...]
    arguments_size: int
    body: Coroutine[Any, Any, Any] | None  # None once closed
    task: object  # the task whose driver runs the body
    entry: Entry | None  # the nearest memoized call at or above
    trail: Trail | None
    closers: list[Callable[[], object]] | None

    @property
    def parent(self) -> LiveFrame | None:
        return self.caller if self.depth > 1 else None

    @property
    def called_by_itself(self) -> bool:
        return self.depth > 1 and self.caller.scaffold is self.scaffold

    @property
    def run_id(self) -> str:
        return self.run.id

    @property
    def generator(self) -> object:
        return self.models[0].generator if self.models else None

    def measure(self, messages: Prompt, tools: Iterable[object] = ()) -> int:
        prompt, schemas = checked_prompt(messages), checked_tools(tools, None)
        if self.models:
            return self.models[0].count_prompt(prompt, "", schemas)
        text = self.count(prompt) if isinstance(prompt, str) else count_messages(prompt, self.count, "")
        return text + self.count(tools_as_text(schemas))

    def left(self, limit: str) -> float:
        if limit == "depth":
            return (self.run.limits.depth or math.inf) - self.depth
        if limit not in BUDGETED:
            raise ValueError(f"limit must be one of depth, {', '.join(BUDGETED)}; got {limit!r}")
        budget, names = BUDGET.get(self.run.budget), [limit]
        if limit == "requests" and any(model.hosted for model in self.models):
            names.append("hosted_requests")
        if not any(name in each.allowed for each in budget.chain() for name in names):
            return math.inf  # spares a journal the entry
        left = budget.left_for_scaffold()
        return min(left.get(name, math.inf) for name in names)

    def note_forced(self, limit: str) -> None:
        self.run.forced += 1
        if limit == "depth":
            self.run.too_deep += 1
        else:
            budget = BUDGET.get(self.run.budget)
            left = budget.left()  # `self.left("requests")` is the lower of these two
            hosted = limit == "requests" and left.get("hosted_requests", math.inf) < left.get(
                "requests", math.inf
            )
            budget.refuse("hosted_requests" if hosted and budget.of_run.used["hosted_requests"] else limit)
        if self.run.hooks is not None:
            self.run.hooks.emit(Forced(self, limit))

    def note_rejected(self) -> None:
        if self.run.journal is not None:
            self.run.journal.reject()

    def note_progress(self, done: int, total: int) -> None:
        if self.run.hooks is not None:
            self.run.hooks.emit(Progressed(self, done, total))

    def on_close(self, callback: Callable[[], object]) -> None:
        if self.body is None:
            callback()
        elif self.closers is None:
            self.closers = [callback]
        else:
            self.closers.append(callback)

    def resize(self, size: int) -> None:
        run = self.run
        if size > run.local_space:
            run.local_space = size
        if self.body is not None:  # a task that outlives its frame must not inflate the sum for good
            run.space = space = run.space + size - self.size
            if space > run.global_space:
                run.global_space = space
        self.size = size


@dataclass(slots=True)
class Trail:
    """The error that last came up from a child, the frame where it began, and its traceback as we keep it."""

    error: BaseException
    origin: Frame
    traceback: TracebackType | None = None


LIVE = cast("ContextVar[LiveFrame | None]", CURRENT)  # only the runtime sets it, and only to live frames


def live_frame() -> LiveFrame:
    frame = LIVE.get()
    if frame is None or not frame.depth:
        raise no_frame()
    return frame


def live(frame: Frame) -> LiveFrame:
    """The state behind a frame that the runtime handed out."""
    return cast(LiveFrame, frame)


def reward(value: float) -> None:
    """Say how well the current frame did, for `scaffold export`. Only a journal keeps it, and the last call counts."""
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"A reward is a finite number or a bool; got {value!r:.80}")
    frame = live_frame()
    if frame.run.journal is not None:
        frame.run.journal.reward(frame, float(value))


def current_frame() -> Frame:
    """The frame that is running.

    Raises:
        ScaffoldError: No scaffold is running.
    """
    return live_frame()
