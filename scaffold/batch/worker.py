"""A job's side on a Dask worker.

Its roots share one event loop, and so one batching generator. That loop has a thread of its own: on Dask's,
a scaffold that computes for long would silence the worker's heartbeat.
"""

from __future__ import annotations

import asyncio
import multiprocessing
import pickle
import threading
from contextlib import ExitStack
from time import monotonic, process_time
from typing import NamedTuple

from anyio.from_thread import start_blocking_portal

from ..redaction import describe
from ..runtime.errors import ScaffoldError
from .inputs import Item
from .plan import open_roots
from .shipping import Shipment, pack_row

# A task costs Dask about 10 ms, so a batch should hold far more work than that. But its roots run one after
# another, so it should not last long either, least of all on a worker that is mostly waiting.
_WORK_SECONDS = 0.3
_BUSY_SECONDS, _IDLE_SECONDS = 5.0, 1.0
_BUSY_SHARE = 0.25

_ABANDONED = (
    3600  # idle seconds after which a job's client is taken for dead; if it is not, the job loads again
)


class Done(NamedTuple):
    """The pickled rows of a batch's first items, and the size that such batches should have."""

    rows: list[bytes]
    batch_size: int


class _Visit:
    def __init__(self, shipment: Shipment) -> None:
        # Dask starts a worker as a daemon, which Python lets start no process, so a scaffold's own pool would fail.
        multiprocessing.current_process().daemon = False
        self.plan = shipment.unpack()
        self.active, self.finished, self.last_used = 0, 0, monotonic()
        with ExitStack() as stack:
            self.roots = stack.enter_context(open_roots(self.plan))
            self.portal = stack.enter_context(start_blocking_portal())
            stack.callback(self.portal.call, self.portal.stop, True)
            self.close = stack.pop_all().close

    async def run(self, items: list[Item]) -> Done:
        rows, started, processor, finished = [], monotonic(), process_time(), self.finished
        self.active += 1
        try:
            for item in items:
                rows.append(await self._row(item))
                self.finished += 1
                seconds, work = max(monotonic() - started, 1e-6), max(process_time() - processor, 1e-6)
                patience = _BUSY_SECONDS if work > _BUSY_SHARE * seconds else _IDLE_SECONDS
                if seconds > 2 * patience:
                    break
        finally:
            self.active, self.last_used = self.active - 1, monotonic()
        by_work = _WORK_SECONDS * (self.finished - finished) / work  # other tasks' roots share the processor
        return Done(rows, round(min(by_work, patience * len(rows) / seconds)))

    async def _row(self, item: Item) -> bytes:
        try:
            value = pickle.loads(item.value)
        except Exception as error:
            return pack_row(self.plan.failed(item, f"A worker cannot read the input ({describe(error)})"))
        return pack_row(await self.roots.run(item._replace(value=value)))


_visits: dict[str, _Visit] = {}
_ended: set[str] = set()
_lock = threading.Lock()


def run_roots(shipment: Shipment, items: list[Item]) -> Done | ScaffoldError:
    """The task: run items one after another, and stop early if they are slow.

    What ends the job is returned, because Dask would log a task that raises together with its inputs.
    """
    try:
        visit = _visit(shipment)
        done: Done = visit.portal.call(visit.run, items)
        return done
    except ScaffoldError as error:
        return error
    except Exception as error:
        return ScaffoldError(f"A worker cannot run the job: {describe(error)}")


async def end_job(job: str) -> None:
    """Cancel what is left of a job here, deliver its spans, and free its models and its journal."""
    await asyncio.to_thread(_end, job)


def _visit(shipment: Shipment) -> _Visit:
    with _lock:
        if shipment.id in _ended:
            raise ScaffoldError("The job has ended")
        if shipment.id not in _visits:
            for job, visit in list(_visits.items()):
                if not visit.active and monotonic() - visit.last_used > _ABANDONED:
                    _visits.pop(job).close()
            _visits[shipment.id] = _Visit(shipment)
        return _visits[shipment.id]


def _end(job: str) -> None:
    with _lock:
        _ended.add(job)
        visit = _visits.pop(job, None)
    if visit is not None:
        visit.close()
