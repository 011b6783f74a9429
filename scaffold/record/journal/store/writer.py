"""Committing the batches of all a process's runs to PostgreSQL, in order.

A thread commits all that wait with one statement, so many runs share a round trip. But waking that thread, and being
woken by it, costs a lone run as much as its commit does. So a batch with none ahead of it is first tried from the
event loop, on a socket that never blocks. Only a plain success counts there. After anything else the thread sends
the batch again, so it alone connects, waits and explains.

The invariant: a batch stays in the queue until it is settled, and only the head of the queue is ever in flight.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import NamedTuple

from ....runtime.errors import JournalError
from .connections import Attempt, Connections
from .protocol import RunRow

_GROUP = 1 << 24  # characters of batches in one commit, unless one has more
_SMALL = 1 << 15  # characters of a batch that is tried from the event loop
# Seconds between the thread's looks at an attempt, whose loop may be blocked: with batches behind it, and without.
_SOON, _LATER = 0.002, 0.25


class _Queued(NamedTuple):
    run: RunRow
    text: str
    written: Future[None]


class Writer:
    """`statement` takes a JSON array of batches, and gives the places of those whose runs were taken over."""

    def __init__(
        self,
        connections: Connections,
        statement: str,
        taken_over: Callable[[str], JournalError],
        closed: threading.Event,
    ) -> None:
        self._connections, self._taken_over, self._closed = connections, taken_over, closed
        self._statement = statement.replace("$1", "%(batches)s")
        self._queue: deque[_Queued] = deque()
        self._attempt: Attempt | None = None
        self._lock, self._started = threading.Lock(), threading.Lock()
        self._wake: SimpleQueue[None] = SimpleQueue()
        # Visits with a gap, after which nothing may follow.
        self._broken: dict[tuple[int, int], JournalError] = {}

    def write(self, texts: Sequence[str], *, forever: bool = False) -> list[int]:
        """At once, and in the calling thread's transaction if it has one."""
        rows = self._connections.execute(self._statement, {"batches": f"[{','.join(texts)}]"}, forever)
        return list(rows[0][0])

    def put(self, run: RunRow, text: str) -> Future[None]:
        queued = _Queued(run, text, Future())
        with self._lock:
            if not self._queue and len(text) < _SMALL and (run.number, run.visit) not in self._broken:
                self._attempt = self._connections.attempt(f"[{text}]".encode(), self._attempted)
            self._queue.append(queued)
            if len(self._queue) == (1 if self._attempt is None else 2):
                self.wake()
        if self._started.acquire(blocking=False):
            threading.Thread(target=self._keep_writing, name="scaffold journal", daemon=True).start()
        return queued.written

    def wake(self) -> None:
        self._wake.put(None)

    def _attempted(self, refused: bytes | None) -> None:
        with self._lock:
            self._attempt = None
            queued = self._queue.popleft() if refused == b"{}" else None
            if self._queue:
                self.wake()
        if queued is not None:
            queued.written.set_result(None)

    def _keep_writing(self) -> None:
        while self._queue or not self._closed.is_set():
            group, size = [], 0
            with self._lock:
                attempt = self._attempt
                for each in self._queue if attempt is None else ():
                    group.append(each)
                    if (size := size + len(each.text)) >= _GROUP:
                        break
            if group:
                self._commit(group)
            elif attempt is None or not attempt.poll():
                with suppress(Empty):
                    self._wake.get(timeout=_SOON if len(self._queue) > 1 else _LATER)

    def _commit(self, group: list[_Queued]) -> None:
        sound = [each for each in group if (each.run.number, each.run.visit) not in self._broken]
        try:
            refused = self.write([each.text for each in sound], forever=True) if sound else []
        except JournalError as error:
            if len(group) > 1:  # one run's fault must not fail the others
                for each in group:
                    self._commit([each])
                return
            refused, self._broken[group[0].run.number, group[0].run.visit] = [], error
        with self._lock:
            for _ in group:
                self._queue.popleft()
        lost = {sound[place].written for place in refused}
        for run, _, written in group:
            if written in lost:
                written.set_exception(self._taken_over(run.id))
            elif failure := self._broken.get((run.number, run.visit)):
                written.set_exception(failure)
            else:
                written.set_result(None)
