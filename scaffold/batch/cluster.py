"""A job's batches as Dask tasks. Dask places them, and runs again those of a worker that is lost."""

from __future__ import annotations

import asyncio
import pickle
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import anyio
import anyio.to_thread

from ..extras import needs
from ..record.journal.store import locate, off_loop, open_store
from ..redaction import describe
from ..runtime.calls.combinators import gather
from ..runtime.errors import ScaffoldError
from ..runtime.hooks import logger
from ..runtime.routing import or_default
from .inputs import Item
from .order import LOOK_AHEAD
from .plan import Plan, Row

with needs("cluster", "Running on several processes"):
    from distributed import Client, KilledWorker

    from . import connection
    from .shipping import Shipment, pack_item, ship
    from .worker import Done, end_job, run_roots

T = TypeVar("T")

_COUNT_SECONDS = 2.0  # between counts of the workers
_WARNING_SECONDS = 20.0  # without any, which is longer than one takes to restart
_GRACE_SECONDS = 5.0  # for the workers to cancel the roots of a job that was broken off


class Cluster:
    """The `Executor` for Dask."""

    def __init__(self, client: Client, plan: Plan[Any], shipment: Shipment) -> None:
        self.slots = anyio.CapacityLimiter(1)
        self.batch_size = 1
        self._client: Any = client  # its annotations do not cover async use
        self._plan, self._shipment = plan, shipment
        self._entry = anyio.Lock()
        self._tasks: set[anyio.Event] = set()

    async def run(self, items: list[Item]) -> list[Row[Any]]:
        rows, packed = [], []
        for item in items:
            try:
                packed.append(pack_item(item))
            except Exception as error:
                rows.append(self._plan.failed(item, f"The input cannot be pickled ({describe(error)})"))
        return sorted(rows + await self._run(packed), key=lambda row: row.index)

    async def count_threads(self) -> int:
        """Keep each worker's threads busy, with a few tasks waiting behind them. Gives the number of threads."""
        threads: list[int] = list((await self._ask(self._client.nthreads)).values())
        self.slots.total_tokens = max(sum(count + max(count // 4, 1) for count in threads), 1)
        return sum(threads)

    async def follow_size(self) -> None:
        """Count again as workers come and go. Dask waits for ever if there are none, so say that it does."""
        empty_for = 0.0
        while True:
            with suppress(OSError):  # if the scheduler is gone, the tasks say so
                empty_for = 0 if await self.count_threads() else empty_for + _COUNT_SECONDS
            if empty_for == _WARNING_SECONDS:
                logger.warning("The cluster has no workers; waiting for one")
            await anyio.sleep(_COUNT_SECONDS)

    async def end(self) -> None:
        with suppress(OSError):
            await self._ask(partial(self._client.run, end_job, self._shipment.id, on_error="ignore"))

    async def _run(self, items: list[Item]) -> list[Row[Any]]:
        if not items:
            return []
        async with self._entry:
            ended = anyio.Event()
            self._tasks.add(ended)
        try:
            try:
                done = await self._task(items)
            finally:
                self._tasks.remove(ended)
                ended.set()
        except KilledWorker:
            return [await self._run_alone(item) for item in items]
        size = self.batch_size = max(1, min(done.batch_size, 2 * self.batch_size, LOOK_AHEAD))
        # The batch may have been too slow to finish, as when a resumed job comes to its first new roots.
        rest = [items[start : start + size] for start in range(len(done.rows), len(items), size)]
        later = await gather(*map(self._run, rest)) if rest else []
        return [*map(self._unpack, items, done.rows), *(row for rows in later for row in rows)]

    async def _run_alone(self, item: Item) -> Row[Any]:
        """Dask blames every task on a worker that keeps dying. With the job at a halt, only the cause fails."""
        async with self._entry:
            for ended in list(self._tasks):
                await ended.wait()
            try:
                return self._unpack(item, (await self._task([item])).rows[0])
            except KilledWorker:
                return self._plan.failed(
                    item, "Each worker that ran this input died, as by a crash or for memory"
                )

    async def _task(self, items: list[Item]) -> Done:
        async def submit() -> Done | ScaffoldError:
            # Bound here, or Dask would search the inputs for its own keys. Early rows go first: output waits for them.
            task = partial(run_roots, self._shipment, items)
            future = self._client.submit(task, pure=False, priority=-items[0].number)
            try:
                return await future  # type: ignore[no-any-return]
            finally:
                future.release()

        try:
            outcome = await self._ask(submit)
        except KilledWorker:
            raise
        except Exception as error:
            raise ScaffoldError(f"The cluster cannot go on with the job: {describe(error)}") from error
        if isinstance(outcome, ScaffoldError):
            raise outcome
        return outcome

    def _unpack(self, item: Item, row: bytes) -> Row[Any]:
        try:
            return pickle.loads(row)  # type: ignore[no-any-return]
        except Exception as error:
            return self._plan.failed(item, f"The worker's result cannot be read ({describe(error)})")

    async def _ask(self, request: Callable[[], Awaitable[T]]) -> T:
        """Await on the client's own loop, where its methods are async. That loop goes on while ours is paused."""

        async def there() -> T:
            return await request()

        return await asyncio.wrap_future(
            asyncio.run_coroutine_threadsafe(there(), self._client.loop.asyncio_loop)
        )


@asynccontextmanager
async def open_cluster(
    plan: Plan[Any], address: str | None, workers: int | None, threads: int
) -> AsyncIterator[Cluster]:
    """The cluster at `address`, or else one of `workers` new processes."""
    if anyio.get_cancelled_exc_class() is not asyncio.CancelledError:
        raise ScaffoldError("Workers and clusters need asyncio; this is another event loop")
    shipment = ship(_portable(plan))
    opening = connection.existing(address) if address else connection.started(workers or 1, threads)
    stack = ExitStack()
    try:
        if (journal := plan.runtime.settings["journal"]) is not None:
            store = stack.enter_context(open_store(journal))
            await off_loop(store, store.has_old_runs)  # a bad journal is found before any worker starts
        client = await anyio.to_thread.run_sync(stack.enter_context, opening)
        cluster = Cluster(client, plan, shipment)
        following = asyncio.create_task(cluster.follow_size())
        grace = _GRACE_SECONDS
        try:
            yield cluster
            grace = float("inf")  # spans may take long to deliver
        finally:
            following.cancel()
            with anyio.move_on_after(grace, shield=True):
                await cluster.end()
    finally:
        with anyio.CancelScope(shield=True):
            await anyio.to_thread.run_sync(stack.close)


def _portable(plan: Plan[T]) -> Plan[T]:
    """The plan without what it would take from this process's folder and environment."""
    settings = plan.runtime.settings
    journal = settings["journal"] and locate(settings["journal"])
    return replace(plan, runtime=plan.runtime.options(model=or_default(settings["model"]), journal=journal))
