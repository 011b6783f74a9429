"""The root call of a run: its deadline, its task group and its result."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import TypeVar

import anyio

from ..errors import ScaffoldError
from ..resources.budgets import BUDGET
from ..routing import GeneratorLike
from ..stats import Result, Stats
from .branches import Suspended, Tasks, with_tasks
from .live import LIVE, LiveFrame
from .run import Run

T = TypeVar("T")

FAILED: ContextVar[dict[str, Stats] | None] = ContextVar("scaffold.failed", default=None)
"""Where a caller gets the stats of runs, by id, that end with a user's own exception, which cannot carry them."""


async def execute(run: Run, main: Callable[[], Awaitable[T]], model: GeneratorLike | None) -> Result[T]:
    origin = LiveFrame()
    origin.run, origin.depth, origin.id, origin.name = run, 0, 0, ""
    origin.task = origin.entry = origin.trail = origin.body = None

    async def in_time(tasks: Tasks) -> T:
        run.tasks = tasks
        with anyio.move_on_after(run.limits.seconds) as deadline:
            run.deadline = deadline
            if model is not None:
                run.route = run.models.known(model) or await run.load(model)
            try:
                value = await main()
            # `asyncio.gather` may raise a `CancelledError` of its own making, which the scope would let through.
            except (Exception, Suspended, BaseExceptionGroup, anyio.get_cancelled_exc_class()):
                if not deadline.cancel_called:
                    raise
            # A scaffold that swallowed the cancellation has no answer to give.
            if not deadline.cancel_called and anyio.current_time() < deadline.deadline:
                return value
        raise run.verdict or run.budget.out_of_time().at(origin.trail.origin if origin.trail else origin)

    frame_token, budget_token = LIVE.set(origin), BUDGET.set(run.budget)
    try:
        value = await with_tasks(in_time)
        if run.budget.met_guard:
            run.warn_once(
                f"The run ended early because of the default limit hosted_requests={run.limits.hosted_requests}, so "
                "its answer may be incomplete. Raise it with Limits(hosted_requests=...) or --hosted-requests"
            )
        return Result(value, run.stats(), run.id)
    except ScaffoldError as error:
        error.stats = run.stats()
        raise
    except BaseException:
        if (failed := FAILED.get()) is not None:
            failed[run.id] = run.stats()
        raise
    finally:
        run.ended = True
        run.turn_at = 0  # sends a task that outlives the run into `give_turn`, which stops it
        run.memo.clear()
        LIVE.reset(frame_token)
        BUDGET.reset(budget_token)
