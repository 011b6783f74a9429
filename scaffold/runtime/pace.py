"""The pace at which a generator is asked, once it has refused for being asked too often."""

from __future__ import annotations

from time import monotonic

import anyio

_SPEED_UP = 0.98  # of the gap, with each reply. Faster would be refused, and pause, more often
_HALF_LIFE = 7  # seconds: a long gap has few replies, so it shrinks with the time as well
_SLOW_DOWN = 1.5
_NO_GAP = 0.001


class Pace:
    """A rate limit is the provider's, and not one request's. So one refusal holds back all requests to that
    generator, and they then go one by one. Left to themselves they would return together, be refused together,
    and use up their retries.

    Runs on several event loops may share it, so it holds only numbers, and nothing to wait on.

    Attributes:
        gap: Seconds between two requests; 0 if they need not wait.
        until: When the latest pause ends, by `time.monotonic`.
        replies: How many there have been. While this rises, a refused request has reason to try again.
    """

    __slots__ = ("_last", "_replies_before", "gap", "replies", "until")

    def __init__(self) -> None:
        self.gap = self.until = self._last = 0.0
        self.replies = self._replies_before = 0

    async def wait(self, line: anyio.Lock) -> float:
        """Wait for a turn, and give the `until` under which it was given. A later refusal calls the turn off.

        Only the first in `line` looks at the clock, so each turn goes by the gap as it is by then.
        """
        async with line:
            while (delay := max(self.until, self._last + self.gap) - monotonic()) > 0:
                await anyio.sleep(max(delay, _NO_GAP))
            self._last = monotonic()
            return self.until

    def refused(self, wait: float) -> None:
        now = monotonic()
        if now >= self.until:  # refusals that come during a pause are of the burst that caused it
            served, self._replies_before = self.replies - self._replies_before, self.replies
            self.gap = min(max(self.gap * _SLOW_DOWN, wait / max(served, 4), _NO_GAP), max(wait, _NO_GAP))
        self.until = max(self.until, now + wait)

    def answered(self) -> None:
        self.replies += 1
        if self.gap and monotonic() >= self.until:
            self.gap = (
                self.gap * min(_SPEED_UP, 0.5 ** (self.gap / _HALF_LIFE)) if self.gap > _NO_GAP else 0.0
            )
