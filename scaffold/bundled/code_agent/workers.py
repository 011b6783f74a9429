"""The few processes that all sandboxes share.

A sandbox that waits keeps its process only until another wants one. Then it is written to a snapshot, from which it
comes back on any process. So waiting parents cannot starve their children, and a loop of requests over a large input
is not written out on every turn.
"""

from __future__ import annotations

import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import anyio
from pydantic_monty import Monty, MontyError, MontySession, ResourceLimits

from ...runtime.functions import loop_caller

T = TypeVar("T")

WORKERS = max(2, min(os.cpu_count() or 1, 8))

_STUCK = 3600.0  # seconds of wall time after which a process that reports nothing is killed
# Not anyio's threads: each trip to those takes two more turns of the event loop, and a frame makes two trips.
_threads = ThreadPoolExecutor(WORKERS, "scaffold.sandbox")

_changed = threading.Condition()  # guards these two, and each seat that is not at work
_taken: set[Seat] = set()
_idle: dict[Seat, None] = {}  # the longest idle comes first


@cache
def _pool() -> Monty:
    # By CPU time, a busy machine does not make good code run out of time.
    clock: Any = "cpu" if sys.platform == "linux" else "wall"
    pool = Monty(max_processes=WORKERS, execution_clock=clock, request_timeout=_STUCK).__enter__()
    atexit.register(pool.__exit__)
    return pool


class Seat:
    """One sandbox's claim on a process.

    Args:
        save: Is called with the session before it is taken away.
    """

    def __init__(self, limits: ResourceLimits, save: Callable[[MontySession], None]) -> None:
        self._limits, self._save = limits, save
        self._session: MontySession | None = None
        self._pid: int | None = None
        self._working = self._closed = False
        self._lost: MontyError | None = None

    async def work(self, job: Callable[[MontySession, bool], T]) -> T:
        """Call `job(session, is_new)` in a thread."""
        ended, call_soon = anyio.Event(), loop_caller()
        future = _threads.submit(copy_context().run, self._work, job)
        future.add_done_callback(lambda _: call_soon(ended.set))
        try:
            await ended.wait()
        finally:
            future.cancel()  # if it has not begun; `close` ends one that has
        return future.result()

    def close(self) -> None:
        """Give the process back for good. If a job is still at work on it, it is killed, and the pool replaces it."""
        with _changed:
            self._closed = True
            self._save = lambda session: None  # or a circle would keep the inputs until the next collection
            if not self._working:
                self._leave()
            elif self._session is not None and self._pid is not None:
                with suppress(OSError):  # it has died already
                    os.kill(self._pid, getattr(signal, "SIGKILL", signal.SIGTERM))

    def _work(self, job: Callable[[MontySession, bool], T]) -> T:
        try:
            with _changed:
                self._working = True
                _idle.pop(self, None)
                if self._lost is not None:
                    raise self._lost
                is_new = self._session is None
                session = self._session or self._take()
                if self._closed:  # while it waited for a process
                    raise RuntimeError("The sandbox is closed")
            return job(session, is_new)
        finally:
            with _changed:
                self._working = False
                if self._closed or self._session is None:
                    self._leave()
                else:
                    _idle[self] = None
                    _changed.notify()

    def _take(self) -> MontySession:
        _changed.wait_for(lambda: len(_taken) < WORKERS or _idle)
        if len(_taken) >= WORKERS:
            next(iter(_idle))._make_room()
        policy: Any = {"datetime": "call_host", "random_start": "call_host", "sleep": "zero"}
        self._session = _pool().checkout(limits=self._limits, os_policy=policy).__enter__()
        self._pid = self._session.worker_pid  # it cannot be asked for while code runs
        _taken.add(self)
        return self._session

    def _make_room(self) -> None:
        assert self._session is not None
        try:
            self._save(self._session)
        except MontyError as error:  # it is this seat's failure, and not that of the one that waits
            self._lost = error
        finally:
            self._leave()

    def _leave(self) -> None:
        session, self._session = self._session, None
        _idle.pop(self, None)
        _taken.discard(self)
        _changed.notify()
        if session is not None:
            session.__exit__(None, None, None)
