"""A frame: one call of a scaffold, and its place in the tree."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .calls import Scaffold, Trail
    from .memo import Entry
    from .models import Model
    from .run import Run

CURRENT: ContextVar[Frame | None] = ContextVar("scaffold.frame", default=None)


class Frame:
    """One call of a scaffold. Read it; only the runtime changes it.

    Attributes:
        id: Counts from 1 in each run, in the order of opening.
        name: The scaffold's name.
        depth: 1 for the root.
        size: Tokens held: the largest of the arguments, the latest request with its reply, and the result.
        bound: The most tokens it may hold, or None for no bound.
        count: The function from text to tokens that measures its arguments and result.
    """

    __slots__ = (
        "arguments_size",
        "body",
        "bound",
        "caller",
        "closers",
        "count",
        "depth",
        "entry",
        "id",
        "models",
        "name",
        "receiver",
        "run",
        "scaffold",
        "size",
        "task",
        "trail",
    )

    id: int
    name: str
    depth: int
    size: int
    bound: int | None
    count: Callable[[str], int]

    # The rest belongs to the runtime. There is no __init__: `calls.enter` fills the slots on its hot path.
    run: Run
    scaffold: Scaffold
    caller: Frame  # the root's is the run's origin, a stand-in of depth 0
    receiver: tuple[Any, ...]  # (self,) in a method
    models: tuple[Model, ...]
    arguments_size: int
    body: Coroutine[Any, Any, Any] | None  # None once closed
    task: object  # the task whose driver runs the body
    entry: Entry | None  # the nearest memoized call at or above
    trail: Trail | None
    closers: list[Callable[[], object]] | None

    @property
    def room(self) -> int | None:
        """Tokens left under the bound, or None if there is no bound."""
        return None if self.bound is None else self.bound - self.size

    @property
    def parent(self) -> Frame | None:
        """The calling frame, or None for the root."""
        return self.caller if self.depth > 1 else None

    @property
    def run_id(self) -> str:
        return self.run.id

    @property
    def path(self) -> tuple[str, ...]:
        """Scaffold names from the root to here. This takes time in proportion to the depth."""
        names = []
        frame = self
        while frame.depth:
            names.append(frame.name)
            frame = frame.caller
        return tuple(reversed(names))

    def on_close(self, callback: Callable[[], object]) -> None:
        """Call `callback` when the frame ends, however it ends; at once if it already has.

        This is how a generator frees what it keeps for a frame. The callback must not raise or block.
        """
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

    def __repr__(self) -> str:
        return f"<Frame {self.id} {self.name!r} at depth {self.depth}>"
