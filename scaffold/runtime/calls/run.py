"""One run: the state that its frames share."""

from __future__ import annotations

import asyncio
import logging
import math
import os
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any

import anyio
import anyio.lowlevel

from ..errors import ScaffoldError, outlived
from ..hooks import Hook, Hooks
from ..identity import InProcess
from ..limits import Limits
from ..models import Models, Route
from ..resources.budgets import BUDGETED, Budget
from ..resources.slots import Slots
from ..routing import GeneratorLike
from ..stats import ModelStats, Stats
from .branches import Tasks
from .journaling import Journal
from .memo import Entry

_TURN = 0.005  # seconds that a tree may keep the event loop to itself


class Run:
    def __init__(self, run_id: str, limits: Limits, models: Models, hooks: Sequence[Hook]) -> None:
        self.id = run_id
        self.limits = limits
        self.models = models
        self.hooks = Hooks(hooks) if hooks else None
        self.route: Route = ((),)
        self.memo: dict[Hashable, Entry] = {}
        self.identity = InProcess()
        self.journal: Journal | None = None
        self.slots = Slots(limits.concurrency)
        allowed = {name: amount for name in BUDGETED if (amount := getattr(limits, name)) is not None}
        self.budget = Budget(allowed)
        self.max_depth = limits.depth or sys.maxsize
        self.count: Callable[[str], int] = models.count_tokens or len

        self.thread = threading.get_ident()
        self.loop = anyio.lowlevel.current_token()  # for threads that must reach it
        self.current_task = task_getter()
        self.started = monotonic()
        self.turn_at = self.started  # when the loop is next owed a turn
        self.ended = False
        self._loading = 0
        # A hook sets this to fail the requests that are waiting to be sent.
        self.halt: ScaffoldError | None = None
        self.verdict: ScaffoldError | None = None  # set by `stop`

        self.frames = self.depth = self.space = self.local_space = self.global_space = 0
        self.queries = self.memo_hits = self.replayed = self.forced = self.too_deep = 0
        self.replayed_cost = 0.0
        self.by_model: dict[str, ModelStats] = defaultdict(ModelStats)
        self._warnings: set[str] = set()

    tasks: Tasks
    deadline: anyio.CancelScope

    async def load(self, choice: GeneratorLike) -> Route:
        """Load a generator with the run's clock stopped: an import or a download is not the run's own work."""
        if not self._loading:
            self._stopped, self._due = anyio.current_time(), self.deadline.deadline
            self.deadline.deadline = math.inf
        self._loading += 1
        try:
            return await self.models.load(choice)
        finally:
            self._loading -= 1
            if not self._loading:
                lost = anyio.current_time() - self._stopped
                self.deadline.deadline = self._due + lost
                self.budget.postpone(lost)

    def stop(self, verdict: ScaffoldError) -> None:
        """Unwind the whole tree, and end the run with `verdict` whatever its code catches on the way."""
        self.verdict = verdict
        self.deadline.cancel()
        self.tasks.trunk.mark_cancelling()
        self.tasks.withdraw_all()

    async def give_turn(self) -> None:
        """Let deadlines, Ctrl-C and other tasks in, even if this tree never waits."""
        if self.ended:
            raise outlived()
        self.turn_at = monotonic() + _TURN
        await anyio.lowlevel.checkpoint()

    def warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            logging.getLogger("scaffold").warning(message)

    def stats(self) -> Stats:
        parts = self.by_model.values()
        return Stats(
            frames=self.frames,
            depth=self.depth,
            local_space=self.local_space,
            global_space=self.global_space,
            requests=sum(part.requests for part in parts),
            input_tokens=sum(part.input_tokens for part in parts),
            output_tokens=sum(part.output_tokens for part in parts),
            cost=sum((part.cost for part in parts), 0.0),
            memo_hits=self.memo_hits,
            replayed=self.replayed,
            seconds=monotonic() - self.started,
            cached_tokens=sum(part.cached_tokens for part in parts),
            estimated=sum(part.estimated for part in parts),
            by_model={name: replace(part) for name, part in self.by_model.items()},
            forced=self.forced,
            replayed_cost=self.replayed_cost,
        )


def new_run_id() -> str:
    return os.urandom(8).hex()


def task_getter() -> Callable[[], Any]:
    """The back end's own `current_task`: anyio's builds a record on each call, which a frame cannot afford."""
    if anyio.get_cancelled_exc_class() is asyncio.CancelledError:
        return partial(asyncio.current_task, asyncio.get_running_loop())  # finding the loop is a system call
    return sys.modules["trio"].lowlevel.current_task  # type: ignore[no-any-return]
