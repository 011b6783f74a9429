"""What keeps a chat model's recursion finite: no task calls itself, and a frame answers before a limit ends it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Self

from .. import current_frame

ANSWER_TOKENS = 256  # the room kept for an answer, or a quarter of a bound that is small

_INNERMOST: ContextVar[Guard | None] = ContextVar("scaffold.guard", default=None)
_CALL: ContextVar[object] = ContextVar("scaffold.guard.call", default=None)


class _Tree:
    """The open guards under one root."""

    def __init__(self) -> None:
        self.levels: dict[Hashable, Counter[int]] = {}  # for each task, the levels at which it is open
        self.open = 0
        self.leaves = 0
        self.calls: set[object] = set()  # those that have been made, and whose guards are not yet open


class Guard:
    """Watches one frame. Write `with Guard(task) as guard:` around the frame's whole body. It is a handle.

    A guard only advises: the runtime's limits hold whatever the scaffold does with the advice.

    Args:
        task: The frame's task. Case, spacing and a closing full stop or question mark do not tell tasks apart.
        given: What else does, such as the parts of documents that the task is about.
    """

    def __init__(self, task: str, *given: Hashable) -> None:
        self._frame = current_frame()
        self._key = plain(task), given
        self._children = 0
        self._forced = False
        parent = _INNERMOST.get()
        if parent is None or parent._frame.run_id != self._frame.run_id:
            self._tree: _Tree = _Tree()
            self._level: int = 0
            self._parent: Guard | None = None
            self._jump: Guard | None = None
        else:
            self._tree, self._level, self._parent = parent._tree, parent._level + 1, parent
            # Skew-binary jump pointers (Myers 1983): one pointer a guard, and any ancestor in O(log depth).
            near = parent._jump or parent
            far = near._jump or near
            self._jump = far if parent._level - near._level == near._level - far._level else parent

    def __enter__(self) -> Self:
        self._tree.calls.discard(_CALL.get())
        self._count(1)
        self._token = _INNERMOST.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._count(-1)
        with suppress(ValueError):  # an abandoned run, closed by the garbage collector in some other context
            _INNERMOST.reset(self._token)

    @contextmanager
    def calling(self) -> Iterator[None]:
        """Put this around each of several concurrent calls, straight after `cannot_call`.

        Opening a frame may let other tasks run. Without this they would all be given the same last place.
        """
        self._tree.calls.add(call := object())
        token = _CALL.set(call)
        try:
            yield
        finally:
            self._tree.calls.discard(call)
            with suppress(ValueError):
                _CALL.reset(token)

    def repeats(self, task: str, *given: Hashable) -> bool:
        """Whether this is the task of this frame or of an open ancestor. A sibling's or a cousin's is not."""
        key = plain(task), given
        levels = self._tree.levels.get(key, ())
        return any(level <= self._level and self._ancestor(level)._key == key for level in levels)

    def must_answer(self, tokens: int = 0) -> str | None:
        """The limit for which the next request has to be the frame's last, or None.

        Args:
            tokens: The size of that request. With 0 the room is not looked at.
        """
        if self._spare_requests() < 0:
            return "requests"
        bound = self._frame.bound
        if tokens and bound is not None and bound - tokens < min(ANSWER_TOKENS, bound // 4):
            return "frame_tokens"
        return None

    def cannot_call(self) -> str | None:
        """The limit that leaves no place for a child, or None. Ask just before each call."""
        if self._frame.left("depth") < 1:
            return "depth"
        if self._frame.left("frames") <= len(self._tree.calls):
            return "frames"
        # A first child answers with the request that its parent had as a leaf. Another needs its own.
        return "requests" if self._spare_requests() < min(self._children, 1) else None

    def force(self, limit: str | None) -> bool:
        """Record that `limit`, if there is one, makes this frame answer with what it has. A frame counts once."""
        if limit and not self._forced:
            self._forced = True
            self._frame.note_forced(limit)
        return bool(limit)

    def _spare_requests(self) -> float:
        # Each open frame needs a request to answer, and each leaf may be about to spend one on something else.
        # Counting ancestors alone would let parallel siblings spend the same last request twice.
        tree = self._tree
        return self._frame.left("requests") - tree.open - tree.leaves - 2 * len(tree.calls)

    def _count(self, change: int) -> None:
        tree, parent = self._tree, self._parent
        tree.open += change
        if parent is None or parent._children + min(change, 0):  # an only child takes its parent's place
            tree.leaves += change
        if parent is not None:
            parent._children += change
        levels = tree.levels.setdefault(self._key, Counter())
        levels[self._level] += change
        if not levels[self._level]:
            del levels[self._level]
            if not levels:
                del tree.levels[self._key]

    def _ancestor(self, level: int) -> Guard:
        guard = self
        while guard._level > level and guard._parent is not None and guard._jump is not None:
            guard = guard._jump if guard._jump._level >= level else guard._parent
        return guard


def plain(task: str) -> str:
    """A task without what does not tell it from another."""
    return " ".join(task.casefold().split()).rstrip(".? ")
