"""A budget for a whole job, which holds beside the limits of each root."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import anyio

from ..files import InputError
from ..runtime.calls.live import live
from ..runtime.calls.run import Run
from ..runtime.errors import BudgetExceeded
from ..runtime.events import Event, RequestAnswered, RequestFailed
from ..runtime.frame import Frame
from ..runtime.hooks import Hook
from ..runtime.limits import Limits, check_limit
from ..runtime.resources.budgets import Budget
from .inputs import Item
from .order import Executor
from .plan import Row
from .spending import PastSpending

_NAMES = ("cost", "requests", "output_tokens")
_THE_JOBS = "The job's budget"


class JobBudget(Budget):
    """The job's account.

    Attributes:
        spent: What ends the job, once the account has refused something. No root starts after that.

    Raises:
        InputError: A name or an amount is not valid.
    """

    def __init__(self, allowed: Mapping[str, float]) -> None:
        if not isinstance(allowed, Mapping) or allowed.keys() - _NAMES:
            raise InputError(f"A job's budget is a dict with any of {', '.join(_NAMES)}; got {allowed!r:.80}")
        try:
            for name, amount in allowed.items():
                check_limit(name, amount)
        except ValueError as error:
            raise InputError(f"The job's {error}") from None
        super().__init__({name: amount for name, amount in allowed.items() if amount is not None})
        self.spent: BudgetExceeded | None = None

    def exceeded(self, name: str, partial: str | None = None) -> BudgetExceeded:
        # Each root that fails writes its stats on its error, so the job keeps one of its own.
        self.spent = self.spent or self._error(name, None)
        return self._error(name, partial)

    def _error(self, name: str, partial: str | None) -> BudgetExceeded:
        error = super().exceeded(name, partial)
        error.message = error.message.replace("The budget", _THE_JOBS)
        return error


def is_the_jobs(error: Exception) -> bool:
    """Whether a root was stopped by the job's budget, and not by one of its own."""
    return isinstance(error, BudgetExceeded) and _THE_JOBS in error.message


class Shared(Hook):
    """For roots in this process: each request reserves in the job's account as it does in its run's."""

    def __init__(self, budget: JobBudget) -> None:
        self._budget = budget
        self._from_before: dict[Run, dict[str, float]] = {}

    @contextmanager
    def frame(self, frame: Frame, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Iterator[None]:
        if frame.depth > 1:
            yield
            return
        run = live(frame).run
        run.budget.outer, run.budget.counting = self._budget, True
        self._from_before[run] = _from_before(run)
        try:
            yield
        finally:
            del self._from_before[run]

    def event(self, event: Event) -> None:
        """A finished run charges its budgets for each replay. The job has been charged for those already."""
        if isinstance(event, RequestFailed) or (isinstance(event, RequestAnswered) and event.replayed):
            run = live(event.frame).run
            if (known := self._from_before.get(run)) is not None:
                now = self._from_before[run] = _from_before(run)
                self._budget.charge({name: known[name] - now[name] for name in _NAMES})


def _from_before(run: Run) -> dict[str, float]:
    """What a run's budget holds that this visit did not spend."""
    stats = run.stats()
    return {name: run.budget.used[name] - getattr(stats, name) for name in _NAMES}


class Rationed:
    """The `Executor` for roots in other processes, which cannot reach the account.

    Each sets aside all that its own limits allow before it starts, and gives back what it did not use.
    """

    batch_size = 1

    def __init__(
        self,
        executor: Executor,
        budget: JobBudget,
        each: Mapping[str, float],
        past: PastSpending,
    ) -> None:
        self.slots = executor.slots
        self._executor, self._budget, self._each, self._past = executor, budget, each, past
        self._turn = anyio.Lock(fast_acquire=True)

    async def run(self, items: list[Item]) -> list[Row[Any]]:
        budget = self._budget
        async with self._turn:
            is_done, before = await self._past.of(items[0])
        # The line keeps the inputs' order. Otherwise the job could end before a row that is paid for.
        await budget.wait_while(lambda: bool(budget.open and self._short(self._each)))
        # A finished root only replays, so it needs nothing to be left.
        if short := self._short(dict.fromkeys(self._each, 0) if is_done else self._each):
            raise budget.exceeded(short)
        budget.reserve(self._each)
        try:
            [row] = await self._executor.run(items)
            # If a worker died, the stats are those of the next one alone, and only the journal has the rest.
            _, after = await self._past.of(items[0])
            for name, most in self._each.items():
                told = 0 if row.run_id is None else getattr(row.stats, name, most)  # without stats, maybe all
                budget.charge({name: max(told, after[name] - before[name])})
        finally:
            budget.release(self._each)
        return [row]

    def _short(self, needed: Mapping[str, float]) -> str | None:
        budget = self._budget
        for name, most in needed.items():
            if budget.used[name] + budget.reserved[name] + most > budget.allowed[name] + 1e-9:
                return name
        return None


def rations(budget: JobBudget, limits: Limits) -> dict[str, float]:
    """What one root on a worker sets aside.

    Raises:
        InputError: A root has no limit of a kind that the job has.
    """
    for name in budget.allowed:
        if getattr(limits, name) is None:
            raise InputError(
                f"With workers or a cluster, a budget of {name} for the job needs a limit of {name} for each root "
                f"(--{name.replace('_', '-')}), which the root sets aside while it runs"
            )
    return {name: getattr(limits, name) for name in budget.allowed}
