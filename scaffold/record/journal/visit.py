"""A visit to a run: its first start, a resumption or a replay. This is the state that the journal's parts share."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from copy import copy
from threading import get_ident
from time import monotonic
from typing import Any, cast

import anyio

from ...redaction import Redactor
from ...runtime.calls.journaling import MUST_BLOCK
from ...runtime.calls.run import task_getter
from ...runtime.errors import JournalError, ScaffoldError
from ...runtime.functions import loop_caller
from .activity import Activity, Work
from .encryption import Secrets
from .keys import LANE, FrameState, Lane
from .store.protocol import Change, FrameRow, NoteRow, QuestionRow, RunRow, SpentRow, StateRow, StepRow, Store
from .store.sqlite import DiskMap

_PENDING = 512  # rows that may wait for the next commit
_GRACE = 3  # seconds for which a cancellation waits for a commit


class Visit:
    """Rows wait, and are committed together in order.

    What earlier visits wrote is copied to a temporary file at the start. So a replay never waits for the store,
    which `races.py` relies on.

    Attributes:
        before: The run as this visit found it.
        run: The run as it is now.
        changed: Whether it has done work that the journal had no answer for.
        failure: Set once the journal has failed. Nothing more is spent then, since it could not be kept.
        earlier: By key, a frame's or step's number, and a step's `visit`, `failed`, `outcome` and `checksum`.
        spent: By a budget's key, what the earlier visits that count have spent.
        skipped: Ranges of rows inside replayed steps. They were not reached, but are still part of the run.
        top: The lane of the root, and of all memoized calls.
    """

    def __init__(self, store: Store, before: RunRow, run: RunRow) -> None:
        self.store, self.before, self.run, self.number = store, before, run, run.visit
        self.redact, self.redact_errors = Redactor(content=True), Redactor()
        self.secrets = Secrets(store, self.redact)
        self.activity = Activity()
        self.changed = False
        self.replayed = self._last = self._waiting = 0
        self.skipped: list[tuple[int, int]] = []
        self.failure: JournalError | None = None
        self.earlier, self._notes, self._counts = DiskMap(5), DiskMap(), DiskMap()
        self.spent: dict[bytes, tuple[float, ...]] = {}
        self.questions: dict[str, QuestionRow] = {}
        self.task, self.call_soon = task_getter(), loop_caller()
        self.top = Lane(b"", FrameState(b""), self._counts, None, Work("branch", None))
        self._pending: dict[type, dict[Hashable, Change]] = {}
        self._written: Future[None] | None = None
        self._flushed = (
            self._confirmed
        ) = -math.inf  # when the latest batch left, and the latest that is committed
        self.stop: Callable[[ScaffoldError], None] = lambda _: None  # until the run has begun
        store.watch(run, lambda reason: self.call_soon(lambda: self.stop(reason)))

    def read_earlier_visits(self) -> None:
        store, run = self.store, self.run
        if self.number == 1:
            return
        self.earlier.put((row.key, self._seen(row), 0, 0, None, 0) for row in store.rows(FrameRow, run))
        self.earlier.put(
            (row.key, self._seen(row), row.visit, row.failed, row.outcome, row.checksum)
            for row in store.rows(StepRow, run)
        )
        self._notes.put(row[:2] for row in store.rows(NoteRow, run))
        self.questions = {row.id: row for row in store.rows(QuestionRow, run)}
        for row in store.rows(SpentRow, run):
            if row.visit >= run.since:
                key = bytes(row.budget)
                self.spent[key] = tuple(map(operator.add, self.spent.get(key, (0, 0, 0, 0)), row[3:]))

    def _seen(self, row: FrameRow | StepRow) -> int:
        self._last = max(self._last, row.number)
        return row.number

    def next_number(self) -> int:
        self._last += 1
        return self._last

    def lane(self, text: str) -> Lane:
        """The current lane. A task that the user started gets its own, named after the first thing it does."""
        lane, task = LANE.get(), self.task()
        self.activity.changes += 1
        if lane.task is None:  # the root's
            lane.task = task
        elif lane.task is not task:
            work = self.activity.tasks[task] = Work("task", lane.work)
            lane = lane.below(lane.next_key(f"task\0{text}"), task, work)
            LANE.set(lane)
        return lane

    def begin_new_work(self) -> None:
        if not self.changed:
            self.changed = True
            if self.run.status == "done":  # or after a kill, it would still pass for finished
                self.update(status="running")

    def update(self, **fields: Any) -> None:
        self.run = self.run._replace(**fields)
        self.put(self.run, None)
        for state in self.run.states.split() if self.run.status != "done" else ():
            self.put(StateRow(state), state)

    def note(self, key: bytes, value: str, frame: FrameState) -> None:
        self.put(NoteRow(key, value, frame.key), key)

    def noted(self, key: bytes) -> str | None:
        """What an earlier visit noted."""
        return found[0] if (found := self._notes.get(key)) else None

    def put(self, row: Change, key: Hashable) -> None:
        """Have a row written with the next commit, in the place of any of its kind that waits under `key`."""
        rows = self._pending.get(type(row))
        if rows is None:
            self._pending[type(row)] = {key: row}
        else:
            rows[key] = row
        self._waiting += 1

    def flush(self, only: type | None = None) -> None:
        """Hand the rows that wait, or those of one kind, to the store."""
        if batch := self._pending if only is None else {only: self._pending[only]}:
            try:
                if written := self.store.append(self.run, batch):
                    self._written, self._flushed = written, monotonic()
            except JournalError as error:
                self.failure = error
                raise
            if only is None:
                self._pending, self._waiting = {}, 0
            else:
                self._waiting -= len(self._pending.pop(only))

    def flush_if_many(self) -> None:
        if self._waiting > _PENDING and self.failure is None:
            with suppress(JournalError):  # the next step, or the end of the run, raises it
                self.flush()

    async def commit(self, only: type | None = None) -> None:
        """Flush, and wait until all that was flushed is committed."""
        self.flush(only)
        if (written := self._written) is None:
            return
        flushed = self._flushed
        if not (written.done() or MUST_BLOCK.get()):
            done, work, here = anyio.Event(), Work("step", None), get_ident()
            written.add_done_callback(
                lambda _: done.set() if get_ident() == here else self.call_soon(done.set)
            )
            self.activity.open.add(work)
            try:
                # The scaffold must see an answer that is being kept, since a replay will give it.
                with anyio.move_on_after(_GRACE, shield=True):
                    await done.wait()
                if not done.is_set():
                    await done.wait()
            finally:
                self.activity.open.remove(work)
                self.activity.changes += 1
        self._check(written)
        self._confirmed = max(self._confirmed, flushed)

    def commit_now(self) -> None:
        """`commit`, for sync code."""
        self.flush()
        if self._written is not None:
            self._check(self._written)

    def _check(self, written: Future[None]) -> None:
        if error := written.exception():
            self.failure = cast(JournalError, copy(error))
            raise self.failure

    async def confirm(self) -> None:
        """Before an effect: make sure that the run is still ours. The process may have been frozen for a while."""
        while monotonic() - self._confirmed > self.store.lease / 3:  # never, where ownership is no lease
            self.update()
            await self.commit()

    def close(self) -> None:
        self.store.release(self.run)
        for each in (self._counts, self._notes, self.earlier):
            each.close()
