"""One run: the state that its frames share, from the first call to the totals."""

from __future__ import annotations

import asyncio
import os
import sys
import threading
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeVar

import anyio
import anyio.lowlevel

from .branches import Tasks, with_tasks
from .errors import ScaffoldError, outlived
from .frame import CURRENT, Frame
from .hooks import Hook, Hooks
from .ledger import BUDGET, BUDGETED, Budget
from .limits import Limits
from .models import Models, Route
from .routing import GeneratorLike
from .slots import Slots
from .stats import ModelStats, Result, Stats

if TYPE_CHECKING:
    from .memo import Entry

T = TypeVar("T")

_TURN = 0.005  # seconds that a tree may keep the event loop to itself


class Run:
    def __init__(self, run_id: str, limits: Limits, models: Models, hooks: Sequence[Hook]) -> None:
        self.id = run_id
        self.limits = limits
        self.models = models
        self.hooks = Hooks(hooks) if hooks else None
        self.route: Route = ((),)
        self.memo: dict[Hashable, Entry] = {}
        self.slots = Slots(limits.concurrency)
        allowed = {name: amount for name in BUDGETED if (amount := getattr(limits, name)) is not None}
        self.budget = Budget(allowed)
        # Without these, only hosted requests need the ledger.
        self.metered = bool(allowed.keys() - {"hosted_requests", "seconds"})
        self.max_depth = limits.depth or sys.maxsize
        self.count: Callable[[str], int] = models.count_tokens or len

        self.thread = threading.get_ident()
        self.current_task = task_getter()
        self.started = monotonic()
        self.turn_at = self.started  # when the loop is next owed a turn
        self.ended = False
        self.halt: ScaffoldError | None = (
            None  # a hook sets it to fail the requests that are waiting to be sent
        )

        self.frames = self.depth = self.space = self.local_space = self.global_space = 0
        self.queries = self.memo_hits = self.replayed = 0
        self.by_model: dict[str, ModelStats] = defaultdict(ModelStats)

    tasks: Tasks

    async def execute(self, main: Callable[[], Awaitable[T]], model: GeneratorLike | None) -> Result[T]:
        origin = Frame()
        origin.run, origin.depth, origin.id, origin.name = self, 0, 0, ""
        origin.task = origin.entry = origin.trail = origin.body = None

        async def in_time(tasks: Tasks) -> T:
            self.tasks = tasks
            with anyio.move_on_after(self.limits.seconds) as deadline:
                if model is not None:
                    self.route = self.models.known(model) or await self.models.load(model)
                try:
                    value = await main()
                except Exception:
                    if not deadline.cancel_called:
                        raise
                # A scaffold that swallowed the cancellation has no answer to give.
                if not deadline.cancel_called and anyio.current_time() < deadline.deadline:
                    return value
            raise self.budget.out_of_time().at(origin.trail.origin if origin.trail else origin)

        frame_token, budget_token = CURRENT.set(origin), BUDGET.set(self.budget)
        try:
            return Result(await with_tasks(in_time), self.stats(), self.id)
        except ScaffoldError as error:
            error.stats = self.stats()
            raise
        finally:
            self.ended = True
            self.turn_at = 0
            self.memo.clear()
            CURRENT.reset(frame_token)
            BUDGET.reset(budget_token)

    async def give_turn(self) -> None:
        """Let deadlines, Ctrl-C and other tasks in, even if this tree never waits."""
        if self.ended:
            raise outlived()
        self.turn_at = monotonic() + _TURN
        await anyio.lowlevel.checkpoint()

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
        )


def new_run_id() -> str:
    return os.urandom(8).hex()


def task_getter() -> Callable[[], Any]:
    """The back end's own `current_task`: anyio's builds a record on each call, which a frame cannot afford."""
    if anyio.get_cancelled_exc_class() is asyncio.CancelledError:
        return partial(asyncio.current_task, asyncio.get_running_loop())  # finding the loop is a system call
    return sys.modules["trio"].lowlevel.current_task  # type: ignore[no-any-return]
