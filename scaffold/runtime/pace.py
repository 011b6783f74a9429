"""The pace at which a generator is asked, once it has refused for being asked too often."""

from __future__ import annotations

from time import monotonic

import anyio

_SPEED_UP = 0.9  # of the gap, with each reply
_SLOW_DOWN = 1.5
_NO_GAP = 0.001


class Pace:
    """A rate limit is the provider's, and not one request's. So one refusal holds back all requests to that
    generator, and they then go one by one. Left to themselves they would return together, be refused together,
    and use up their retries.

    Runs on several event loops may share it, so it holds only numbers, and nothing to wait on.

    Attributes:
        gap: Seconds between two requests; 0 if they need not wait.
        replies: How many there have been. While this rises, a refused request has reason to try again.
    """

    __slots__ = ("_next", "_replies_before", "_until", "gap", "replies")

    def __init__(self) -> None:
        self.gap = self._until = self._next = 0.0
        self.replies = self._replies_before = 0

    async def wait(self) -> None:
        """Wait for a turn. A refusal in the meantime calls off all the turns that were given out."""
        until = None
        while until != self._until:
            until, now = self._until, monotonic()
            turn = max(now, until, self._next)
            self._next = turn + self.gap
            await anyio.sleep(turn - now)

    def refused(self, wait: float) -> None:
        now = monotonic()
        if now >= self._until:  # refusals that come during a pause are of the burst that caused it
            served, self._replies_before = self.replies - self._replies_before, self.replies
            self.gap = min(max(self.gap * _SLOW_DOWN, wait / max(served, 4), _NO_GAP), max(wait, _NO_GAP))
        self._next = self._until = max(self._until, now + wait)

    def answered(self) -> None:
        self.replies += 1
        if self.gap and monotonic() >= self._until:
            self.gap = self.gap * _SPEED_UP if self.gap > _NO_GAP else 0.0
