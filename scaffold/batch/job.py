"""A job as its user sees it: rows to loop over, with or without an event loop."""

from __future__ import annotations

import asyncio
import atexit
import signal
import threading
from collections.abc import AsyncIterator, Coroutine, Iterator, Mapping
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import anyio

from ..blocking import loop_is_running, reading
from ..files import InputError
from ..runtime.functions import is_async
from ..runtime.limits import Limits
from .budget import JobBudget, Rationed, Shared, rations
from .inputs import Inputs, Item
from .order import Executor, InOrder
from .plan import Plan, Roots, Row, open_roots
from .spending import PastSpending

T = TypeVar("T", covariant=True)

ROOTS = 16


@dataclass(frozen=True)
class Placement:
    """Where a job runs; `Runtime.map` describes the fields."""

    roots: int | None = None
    workers: int | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        for name, value in (("roots", self.roots), ("workers", self.workers)):
            if value is not None and (type(value) is not int or value < 1):
                raise InputError(f"{name} must be a whole number of at least 1; got {value!r}")
        if self.cluster is None:
            return
        if not isinstance(self.cluster, str) or not self.cluster.strip():
            raise InputError(f"cluster must be an address such as tcp://10.0.0.5:8786; got {self.cluster!r}")
        if self.workers is not None:
            raise InputError("Give workers or cluster, not both: a cluster has its own workers")
        if self.roots is not None:
            raise InputError(
                "On a cluster, each worker runs one root a thread: set --nthreads there, not roots"
            )

    @property
    def is_here(self) -> bool:
        return self.workers is None and self.cluster is None


class Job(Generic[T]):
    """One row for each input, in input order. Nothing runs until it is read, in one of two ways:

        for row in job: ...

        async with job as rows:
            async for row in rows: ...

    Leaving early cancels the roots in flight. The loop raises what ends the whole job: an unreadable file
    (`InputError`), an unusable journal (`JournalError`), a spent `budget` (`BudgetExceeded`), or a cluster that
    is gone (`ScaffoldError`).
    """

    def __init__(
        self, plan: Plan[T], inputs: Inputs, placement: Placement, budget: Mapping[str, float] | None = None
    ) -> None:
        if not is_async(plan.fn):
            raise TypeError(f"map needs an async function marked @recursive; got {plan.fn!r}")
        if plan.runtime.settings["fork"] is not None:
            raise InputError("A job cannot be a fork, which is one run. Fork one of its runs by its id")
        self._plan, self._inputs, self._placement = plan, inputs, placement
        self._allowed = JobBudget({} if budget is None else budget).allowed
        self._entered: list[AbstractAsyncContextManager[AsyncIterator[Row[T]]]] = []

    async def __aenter__(self) -> AsyncIterator[Row[T]]:
        context = self._running()
        rows = await context.__aenter__()
        self._entered.append(context)
        return rows

    async def __aexit__(self, *failure: Any) -> None:
        await self._entered.pop().__aexit__(*failure)

    def __iter__(self) -> Iterator[Row[T]]:
        """The event loop runs in the caller's thread, and so only while the next row is being waited for.

        Where that thread has a loop already, as in a notebook, the job's runs in another.
        """
        if loop_is_running():
            with reading(self._running()) as (_, each):
                yield from each
            return
        runner = asyncio.Runner()
        rows: asyncio.Queue[Row[T] | BaseException | None] = asyncio.Queue(1)
        scope = runner.run(_new_scope())
        task = runner.get_loop().create_task(self._pass_on(rows, scope))

        def close() -> None:
            atexit.unregister(close)
            if not task.done():
                runner.get_loop().call_soon(scope.cancel)
                runner.run(asyncio.wait([task]))
            runner.close()

        atexit.register(close)  # an iterator that is still held then would be closed too late for its threads
        try:
            while isinstance(row := _until_done(runner.get_loop(), rows.get()), Row):
                yield row
        finally:
            close()
        if row is not None:
            raise row

    async def _pass_on(
        self, queue: asyncio.Queue[Row[T] | BaseException | None], scope: anyio.CancelScope
    ) -> None:
        with scope:
            try:
                async with self._running() as rows:
                    async for row in rows:
                        await queue.put(row)
            except (Exception, BaseExceptionGroup) as error:
                await queue.put(error)
            else:
                await queue.put(None)

    @asynccontextmanager
    async def _running(self) -> AsyncIterator[AsyncIterator[Row[T]]]:
        budget = JobBudget(self._allowed)
        past = PastSpending(self._plan, budget)
        unread = past.items(self._inputs)
        async with self._executor(budget, past) as executor, aclosing(unread) as items:
            error = None
            async with anyio.create_task_group() as group:
                try:
                    yield InOrder(executor, items, group)
                except BaseException as raised:
                    error = raised  # raised outside, where the group cannot wrap it
                group.cancel_scope.cancel()
            if error is not None:
                raise error

    @asynccontextmanager
    async def _executor(self, budget: JobBudget, past: PastSpending) -> AsyncIterator[Executor]:
        plan, placement = self._plan, self._placement
        roots = placement.roots or ROOTS
        if placement.is_here:
            if budget.allowed:
                hooks = [*plan.runtime.settings["hooks"], Shared(budget)]
                plan = replace(plan, runtime=plan.runtime.options(hooks=hooks))
            with open_roots(plan) as opened:
                yield _Here(opened, roots, budget)
        else:
            from .cluster import open_cluster

            each = rations(budget, plan.runtime.settings["limits"] or Limits())
            async with open_cluster(plan, placement.cluster, placement.workers, roots) as cluster:
                yield Rationed(cluster, budget, each, past) if each else cluster


class _Here:
    batch_size = 1

    def __init__(self, roots: Roots, count: int, budget: JobBudget) -> None:
        self._roots, self._budget = roots, budget
        self._last = -1  # the latest input that has started
        self.slots = anyio.CapacityLimiter(count)

    async def run(self, items: list[Item]) -> list[Row[Any]]:
        [item] = items
        if self._budget.spent is not None and item.number > self._last:
            raise self._budget.spent
        self._last = max(self._last, item.number)
        return [await self._roots.run(item)]


def _until_done(loop: asyncio.AbstractEventLoop, wait: Coroutine[Any, Any, T]) -> T:
    """Run the loop for `wait`, and raise a first Ctrl-C only once the loop has stopped.

    `Runner.run` raises it inside whichever task is running if it comes just as its own has ended.
    """
    task, interrupted = loop.create_task(wait), False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)
        loop.call_soon_threadsafe(task.cancel)

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return loop.run_until_complete(task)
    signal.signal(signal.SIGINT, interrupt)
    try:
        return loop.run_until_complete(task)
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt from None


async def _new_scope() -> anyio.CancelScope:
    return anyio.CancelScope()
