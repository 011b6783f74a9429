"""The one thread that runs a model, and the way to it and back from any event loop."""

from __future__ import annotations

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeVar

import anyio
import anyio.lowlevel
import torch

from scaffold import Reply
from scaffold.extend import loop_caller

from .job import Job, failure

_Answer = TypeVar("_Answer")


class Backend(Protocol):
    """A way to answer jobs. Only the worker's thread calls it."""

    def add(self, job: Job) -> None: ...

    def step(self) -> list[Job]:
        """Do a little work, and give the jobs that ended or were cancelled."""

    def release(self, frame: object) -> None:
        """Free what is kept for a frame that has closed."""


class _Caller:
    """The task that waits for a job."""

    def __init__(self, on_text: Callable[[str], None] | None) -> None:
        self.on_text = on_text
        self.pieces: deque[str] = deque()
        self.done = False
        self.woken = anyio.Event()
        self.loop, self.call_soon = anyio.lowlevel.current_token(), loop_caller()

    def stream(self, piece: str) -> None:
        self.pieces.append(piece)
        _wake([self])

    async def wait(self) -> None:
        done = False
        while not done:
            await self.woken.wait()
            self.woken, done = anyio.Event(), self.done
            while self.pieces and self.on_text:
                self.on_text(self.pieces.popleft())


def _wake(callers: Iterable[_Caller]) -> None:
    """Wake tasks from another thread, with one call to each loop: every call hands it the interpreter lock."""
    loops = defaultdict(list)
    for caller in callers:
        loops[caller.loop].append(caller)
    for group in loops.values():
        group[0].call_soon(_set_events, group)


def _set_events(callers: list[_Caller]) -> None:
    for caller in callers:
        caller.woken.set()


class Worker:
    """Runs jobs on a backend that it makes on first use. Its thread sleeps when idle and ends with it."""

    def __init__(self, make: Callable[[], Backend]) -> None:
        self.backend: Backend | None = None
        self._make = make
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="scaffold-local")
        self._lock = threading.Lock()
        self._busy = False
        self._inbox: deque[Callable[[], None]] = deque()
        self._callers: dict[Job, _Caller] = {}
        self._frames: set[object] = set()  # those that will tell us when they close

    async def run(self, job: Job) -> Reply:
        caller = _Caller(job.request.on_text)
        if caller.on_text:
            job.on_text = caller.stream
        self._send(partial(self._add, job, caller))
        if (frame := job.request.frame) is not None and frame not in self._frames:
            self._frames.add(frame)
            frame.on_close(partial(self._release, frame))
        try:
            await caller.wait()
        except BaseException as error:
            job.cancelled = True
            vars(error)["usage"] = job.usage(
                len(job.new)
            )  # or the runtime charges all that it might have written
            raise
        if isinstance(job.outcome, Reply):
            return job.outcome
        assert job.outcome is not None
        raise job.outcome

    def ask(self, question: Callable[[Backend | None], _Answer]) -> _Answer:
        """Call a function on the thread, between two steps, and wait for its answer."""
        answer: Future[_Answer] = Future()
        self._send(lambda: answer.set_result(question(self.backend)))
        return answer.result()

    def _release(self, frame: object) -> None:
        self._frames.discard(frame)
        with suppress(RuntimeError):  # Python is exiting
            self._send(lambda: self.backend.release(frame) if self.backend else None)

    def _send(self, message: Callable[[], None]) -> None:
        with self._lock:
            self._inbox.append(message)
            if not self._busy:
                self._thread.submit(self._work)
                self._busy = True

    def _add(self, job: Job, caller: _Caller) -> None:
        if job.cancelled:
            return
        self._callers[job] = caller
        if self.backend is None:
            self.backend = self._make()
        self.backend.add(job)

    @torch.inference_mode()
    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._inbox and not self._callers:
                    self._busy = False
                    return
            try:
                while self._inbox:
                    self._inbox.popleft()()
                if self.backend and self._callers and (ended := self.backend.step()):
                    self._finish(ended)
            except Exception as error:
                self._fail(error)

    def _finish(self, jobs: list[Job]) -> None:
        callers = [self._callers.pop(job) for job in jobs]
        for caller in callers:
            caller.done = True
        _wake(callers)

    def _fail(self, error: Exception) -> None:
        """The backend itself failed. Nobody may be left waiting, and the next job starts anew."""
        self.backend = None
        for job in self._callers:
            job.outcome = job.outcome or failure(error)
        self._finish(list(self._callers))
