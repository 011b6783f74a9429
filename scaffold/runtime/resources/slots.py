"""The cap on requests in flight."""

from __future__ import annotations

import heapq
import itertools
import sys
from collections import defaultdict

import anyio


class Slots:
    """A semaphore that serves the deepest waiter first, so a wide tree finishes subtrees before it opens more."""

    __slots__ = ("_order", "_waiting", "count", "free", "lines")

    def __init__(self, count: int | None) -> None:
        self.count = self.free = count or sys.maxsize
        self._waiting: list[tuple[int, int, anyio.Event]] = []
        self.lines: dict[object, anyio.Lock] = defaultdict(anyio.Lock)  # for generators under a rate limit
        self._order = itertools.count()

    async def wait(self, depth: int) -> None:
        """Get a slot when none is free."""
        turn = anyio.Event()
        heapq.heappush(self._waiting, (-depth, next(self._order), turn))
        try:
            await turn.wait()
        except BaseException:
            if turn.is_set():  # the slot came together with the cancellation, and would be lost for good
                self.release()
            turn.set()  # marks the place in the queue as given up
            raise

    def release(self) -> None:
        while self._waiting:
            turn = heapq.heappop(self._waiting)[2]
            if not turn.is_set():
                turn.set()
                return
        self.free += 1
