"""Telling when all of a run's work waits for a pause, so that the run can end without cutting anything short."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal
from weakref import WeakKeyDictionary

_UNSEEN = 0.5  # seconds for a user's tasks to show themselves: we know of one only once it calls the runtime
_PATIENCE = 5  # seconds for a task that does nothing we can see: it may want a lock that a paused one holds


class Work:
    """A step in flight, a call of a combinator, or a user's own task, inside the work that started it.

    Attributes:
        step: The innermost step around it.
        first_row: For a step: the lowest number of a frame or a step inside it, or None.
        limited: For a step: a limit cut work inside it short, so under other limits its result may differ.
        base: The frame, the number and the text of its latest request.
        unwound: A pause inside it was ended without an answer, so whatever it gives is no result.
    """

    __slots__ = ("base", "first_row", "kind", "limited", "outer", "step", "unwound")

    def __init__(self, kind: Literal["step", "branch", "task"], outer: Work | None) -> None:
        self.kind = kind
        self.outer = outer
        self.step: Work | None = outer and (outer if outer.kind == "step" else outer.step)
        self.first_row: int | None = None
        self.limited = self.unwound = False
        self.base: tuple[object, int, str] | None = None

    def contains(self, row: int) -> None:
        step = self if self.kind == "step" else self.step
        if step is not None and (step.first_row is None or row < step.first_row):
            step.first_row = row

    def meet_a_limit(self) -> None:
        step = self if self.kind == "step" else self.step
        while step is not None and not step.limited:
            step.limited, step = True, step.step

    def chain(self) -> Iterator[Work]:
        work: Work | None = self
        while work is not None:
            yield work
            work = work.outer


class Activity:
    """The work that is going on.

    Attributes:
        open: The steps and the calls of combinators.
        changes: Rises whenever something happens.
    """

    def __init__(self) -> None:
        self.open: set[Work] = set()
        self.tasks: WeakKeyDictionary[Any, Work] = WeakKeyDictionary()
        self.changes = 0
        self._idle: dict[object, Work] = {}

    @contextmanager
    def idle(self, work: Work) -> Iterator[None]:
        """Around a wait for a person, or for another branch."""
        self._idle[token := object()] = work
        self.changes += 1
        try:
            yield
        finally:
            del self._idle[token]
            self.changes += 1

    def quiet_needed(self) -> float | None:
        """The seconds without a change after which the run counts as waiting; None while a step is in flight.

        Work that contains an idle wait is taken to be waiting for it. Any other step is always waited for, since
        a tool that was cut short would act again on the resume.
        """
        waiting: set[Work] = set()
        for idle in self._idle.values():
            for work in idle.chain():
                if work in waiting:
                    break
                waiting.add(work)
        tasks = {work for task, work in self.tasks.items() if not _has_ended(task)}
        if others := (self.open | tasks) - waiting:
            return None if any(work.kind == "step" for work in others) else _PATIENCE
        return _UNSEEN if tasks else 0


def _has_ended(task: Any) -> bool:
    return bool(task.done()) if hasattr(task, "done") else task.coro.cr_frame is None
