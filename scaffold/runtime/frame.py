"""A frame as users see it: one call of a scaffold, and its place in the tree."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from contextvars import ContextVar

from .messages import Prompt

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

    __slots__ = ("bound", "count", "depth", "id", "name", "size")

    id: int
    name: str
    depth: int
    size: int
    bound: int | None
    count: Callable[[str], int]

    @property
    def room(self) -> int | None:
        """Tokens left under the bound, or None if there is no bound."""
        return None if self.bound is None else self.bound - self.size

    @property
    @abstractmethod
    def parent(self) -> Frame | None:
        """The calling frame, or None for the root."""

    @property
    @abstractmethod
    def called_by_itself(self) -> bool:
        """Whether the parent is a frame of the same scaffold."""

    @property
    @abstractmethod
    def run_id(self) -> str:
        """The id of its run."""

    @property
    @abstractmethod
    def generator(self) -> object:
        """What `gen` asks here by default; of a fallback, the first. None if there is none."""

    @property
    def path(self) -> tuple[str, ...]:
        """Scaffold names from the root to here. This takes time in proportion to the depth."""
        names = []
        frame: Frame | None = self
        while frame is not None and frame.depth:
            names.append(frame.name)
            frame = frame.parent
        return tuple(reversed(names))

    @abstractmethod
    def measure(self, messages: Prompt, tools: Iterable[object] = ()) -> int:
        """The tokens that `gen(messages, tools=tools)` would take here, before its reply. Nothing is sent.

        It is the count that `bound` is held to, by the frame's generator; of a fallback, by the first.
        """

    @abstractmethod
    def left(self, limit: str) -> float:
        """What remains here of a field of `Limits`; `math.inf` if nothing limits it.

        For "depth" it is how many levels may open below this frame. For a budget it is the least that the run
        and any `with budget(...)` around the caller have not spent. "requests" also heeds `hosted_requests`
        where this frame's generator is hosted.
        """

    @abstractmethod
    def note_forced(self, limit: str) -> None:
        """Say that the scaffold makes this frame answer now, because `limit` is near. See `Stats.forced`."""

    @abstractmethod
    def note_rejected(self) -> None:
        """Say that the reply which `gen` just gave is of no use, so that it is not exported as a sample.

        Asking again with `attempt=` says so too.
        """

    @abstractmethod
    def note_progress(self, done: int, total: int) -> None:
        """Say that `done` of the `total` parts of a long job are done. Listeners get `events.Progressed`."""

    @abstractmethod
    def on_close(self, callback: Callable[[], object]) -> None:
        """Call `callback` when the frame ends, however it ends; at once if it already has.

        This is how a generator frees what it keeps for a frame. The callback must not raise or block.
        """

    def __repr__(self) -> str:
        return f"<Frame {self.id} {self.name!r} at depth {self.depth}>"
