"""Concurrent children: `gather`, `all_of` and `any_of`."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Collection, Iterable
from itertools import islice
from types import CoroutineType
from typing import Any, TypeVar

import anyio

from ..errors import outlived
from ..hooks import Fork
from ..limits import check_limit
from ..values import never_awaited
from .branches import BRANCH, Branch, with_tasks
from .journaling import Lineup
from .live import LIVE

T = TypeVar("T")


async def gather(*calls: Awaitable[T], limit: int | None = None) -> list[T]:
    """Run the calls concurrently, at most `limit` at once (None: all), and give their values in order.

    One failure cancels the others and is raised as itself.
    """
    values: list[Any] = [None] * len(calls)
    await race(calls, lambda index, value: values.__setitem__(index, value), limit)
    return values


async def all_of(calls: Iterable[Awaitable[object]], *, limit: int | None = None) -> bool:
    """AND: False as soon as one call gives something false, and the rest are cancelled. Otherwise as `gather`."""
    return not await race(calls, lambda _, value: not value, limit)


async def any_of(calls: Iterable[Awaitable[object]], *, limit: int | None = None) -> bool:
    """OR: True as soon as one call gives something true, and the rest are cancelled. Otherwise as `gather`."""
    return await race(calls, lambda _, value: value, limit)


async def race(calls: Iterable[Awaitable[T]], decides: Callable[[int, T], object], limit: int | None) -> bool:
    """Run the calls until `decides(index, value)` is true for one, and say whether it was."""
    frame = LIVE.get()
    if frame is None:
        return await with_tasks(lambda _: _Race(decides, None).run(calls, limit))
    if frame.run.ended:
        _close(calls)
        raise outlived()
    return await _Race(decides, frame.run.hooks.fork() if frame.run.hooks else None).run(calls, limit)


class _Race:
    def __init__(self, decides: Callable[[int, Any], object], fork: Fork | None) -> None:
        self.decides = decides
        self.fork = fork
        self.running: set[Branch] = set()
        self.changed = anyio.Event()
        self.over = False
        self.decided = False
        self.error: BaseException | None = None

    async def run(self, calls: Iterable[Awaitable[Any]], limit: int | None) -> bool:
        try:
            check_limit("limit", limit)
            waiting = enumerate(calls)
            if not (ready := BRANCH.get().tasks.ready).is_set():
                await ready.wait()
            lineup = self.fork if isinstance(self.fork, Lineup) else None
            if lineup is not None and isinstance(calls, Collection):
                lineup.line_up(list(calls), whole=True)
                lineup = None
            while not self.over:
                started = []
                for index, call in islice(waiting, limit and limit - len(self.running)):
                    self._start(index, call)
                    started.append(call)
                if lineup is not None and started:  # no task has begun yet, since nothing was awaited
                    lineup.line_up(started, whole=limit is None)
                if not self.running:
                    break
                await self._change()
        except Exception:
            self._stop(for_good=True)
            raise
        finally:
            self._stop(for_good=False)
            # No call outlives its combinator: otherwise a loser could spend, or act, after the caller moved on.
            if self.running:
                with anyio.CancelScope(shield=True):
                    while self.running:
                        await self._change()
            _close(calls)
        if self.error is not None:
            raise self.error
        return self.decided

    def _start(self, index: int, call: Awaitable[Any]) -> None:
        if not inspect.isawaitable(call):
            raise TypeError(f"Expected calls such as self_call(x), not yet awaited; got {call!r:.80}")
        parent = BRANCH.get()
        branch = Branch(parent.tasks, parent)
        self.running.add(branch)
        parent.tasks.group.start_soon(self._branch, branch, index, call)

    async def _change(self) -> None:
        await self.changed.wait()
        self.changed = anyio.Event()

    async def _branch(self, branch: Branch, index: int, call: Awaitable[Any]) -> None:
        BRANCH.set(branch)
        try:
            if self.over:
                _close([call])
                return
            with branch.scope:
                value = await (call if self.fork is None else self.fork.branch(index, call))
                if not self.over:
                    if type(value) is CoroutineType:  # it would count as true
                        raise never_awaited(value, "A concurrent call")
                    self.decided = bool(self.decides(index, value))
                    self._ended(index, self.decided)
            if branch.scope.cancel_called and not self.over:  # not by this race, so by the end of the run
                raise outlived()
        except BaseException as error:  # one that left this task would cancel the group, and so the whole run
            if not self.over:
                self.error = error
                if isinstance(error, Exception):
                    self._ended(index, True)
                else:  # the run is being unwound, which decides nothing that a resume should repeat
                    self._stop(for_good=True)
        finally:
            branch.end()
            self.running.discard(branch)
            self.changed.set()

    def _ended(self, index: int, decided: bool) -> None:
        if decided:
            self._stop(for_good=True)
        if self.fork is not None:
            self.fork.ended(index, decided)

    def _stop(self, *, for_good: bool) -> None:
        """Cancel the calls. A cancellation from above may be only a time-out, so paused calls wait it out."""
        if not self.over:
            self.over = True
            for branch in self.running:
                branch.cancel()
                if for_good:
                    branch.withdraw()


def _close(calls: Iterable[object]) -> None:
    """Close calls that never started, or Python warns of them. An iterator has not made its calls yet."""
    if isinstance(calls, Collection):
        for call in calls:
            if inspect.iscoroutine(call) and inspect.getcoroutinestate(call) == inspect.CORO_CREATED:
                call.close()
