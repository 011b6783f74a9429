"""`TurnLoop`: ask, read the reply, and give up after too many in a row that were of no use."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import TypeVar

from ..runtime.calls.live import current_frame
from ..runtime.errors import ProtocolError

R = TypeVar("R")
T = TypeVar("T")

_GIVING_UP = "{failures} replies in a row were of no use, against retries={retries}. The last: {problem:.300}"


class Again:
    """What a reader gives to have another turn. `problem` is why the reply was of no use; "" if it was progress."""

    def __init__(self, problem: str = "") -> None:
        self.problem = problem


class TurnLoop:
    """One frame's turns. What a reply means is up to a reader: tool calls, code, or a block between tags.

    Args:
        retries: How many replies in a row may be of no use. One more is a `ProtocolError`.
        giving_up: That error's message, which may name `{failures}`, `{retries}` and `{problem}`.

    Attributes:
        failures: How many have been so far.
    """

    def __init__(self, retries: int = 3, giving_up: str = _GIVING_UP) -> None:
        self.retries, self.failures = retries, 0
        self._giving_up = giving_up

    async def run(self, ask: Callable[[int], Awaitable[R]], read: Callable[[R], Awaitable[T | Again]]) -> T:
        """Give each reply of `ask(failures)` to `read`, until that gives something other than `Again`."""
        # The reply is in no variable here, where strict mode would count it against the next request.
        while isinstance(result := await read(await ask(self.failures)), Again):
            self.count(result.problem)
        return result

    def count(self, problem: str = "") -> None:
        """Count a reply that was of no use, or with no problem start from 0 again."""
        self.failures = self.failures + 1 if problem else 0
        if problem:  # now, since a summary may be asked for before the next turn
            current_frame().note_rejected()
        if self.failures > self.retries:
            raise ProtocolError(self._giving_up.format(**vars(self), problem=problem))
