"""Budgets: what a run, or a block in it, may spend and has spent."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from time import monotonic
from typing import Protocol

import anyio

from ..errors import BudgetExceeded, no_frame
from ..frame import CURRENT
from ..limits import Limits, check_limit

BUDGET: ContextVar[Budget] = ContextVar("scaffold.budget")

BUDGETED = ("frames", "requests", "hosted_requests", "output_tokens", "cost", "seconds")

_DEFAULT = Limits()

Amounts = Mapping[str, float]


class Account(Protocol):
    """A budget's part of a journal, by which what it has spent outlasts the process."""

    def open_inner(self, inner: Budget) -> Account:
        """The account of a block that starts now. What that spent in earlier visits is put into `inner.used`."""

    def left(self, budget: Budget) -> dict[str, float]:
        """`budget.left()` as the scaffold first saw it here. Otherwise a resume would take another course."""


class Budget:
    """The account of a run, or of one `with budget(...)` in it. What it spends, the outer ones spend too.

    Attributes:
        reserved: What the requests in flight may yet spend.
        open: How many of those there are.
        most_asking: The most requests that have wanted a reservation at one time.
        refusals: How often it has stopped or cut work. A result from such work is not shared by the memo.
        guard_only: Whether its limit on hosted requests is the default one, or a share of that.
        met_guard: On a run's budget: whether that default has stopped work, or made a frame answer.
        account: None without a journal.
        counting: On a run's budget: whether every frame and request is charged. Until some limit needs that,
            only hosted requests are.
    """

    def __init__(self, allowed: Amounts, outer: Budget | None = None) -> None:
        self.allowed = allowed
        self.outer = outer
        self.counting = bool(allowed.keys() - {"hosted_requests", "seconds"})
        self.of_run: Budget = self if outer is None else outer.of_run
        if outer is not None:
            self.of_run.counting = True
        self.used: dict[str, float] = defaultdict(int)
        self.reserved: dict[str, float] = defaultdict(int)
        self.open = self.most_asking = 0
        self.refusals = 0
        self.guard_only: bool = (
            outer.guard_only if outer else allowed.get("hosted_requests") == _DEFAULT.hosted_requests
        )
        self.met_guard = False
        self.account: Account | None = outer.account.open_inner(self) if outer and outer.account else None
        self._started = monotonic()
        self._line: anyio.Lock | None = None
        self._settled: anyio.Event | None = None

    def chain(self) -> Iterator[Budget]:
        budget: Budget | None = self
        while budget is not None:
            yield budget
            budget = budget.outer

    def left(self) -> dict[str, float]:
        """What is not yet spent of each limit that holds here."""
        left: dict[str, float] = {}
        for budget in self.chain():
            budget.used["seconds"] = monotonic() - budget._started
            for name, allowed in budget.allowed.items():
                left[name] = max(0, min(left.get(name, math.inf), allowed - budget.used[name]))
        return left

    def left_for_scaffold(self) -> dict[str, float]:
        return self.left() if self.account is None else self.account.left(self)

    def is_default(self, limit: str) -> bool:
        return limit == "hosted_requests" and self.guard_only

    def refuse(self, limit: str) -> None:
        """Note that `limit` has stopped or cut work."""
        self.refusals += 1
        self.of_run.met_guard |= self.is_default(limit)

    def exceeded(self, name: str, partial: str | None = None) -> BudgetExceeded:
        self.refuse(name)
        return BudgetExceeded(limit=name, allowed=self.allowed[name], used=self.used[name], partial=partial)

    def postpone(self, seconds: float) -> None:
        """Leave these seconds out of its time."""
        self._started += seconds

    def out_of_time(self) -> BudgetExceeded:
        self.used["seconds"] = monotonic() - self._started
        return self.exceeded("seconds")

    def open_frame(self) -> None:
        for budget in self.chain():
            if budget.used["frames"] >= budget.allowed.get("frames", math.inf):
                raise budget.exceeded("frames")
        self.charge({"frames": 1})

    def charge(self, amounts: Amounts) -> None:
        for budget in self.chain():
            for name, amount in amounts.items():
                budget.used[name] += amount

    def reserve(self, amounts: Amounts) -> None:
        for budget in self.chain():
            budget.open += 1
            for name, amount in amounts.items():
                budget.reserved[name] += amount

    def release(self, amounts: Amounts) -> None:
        for budget in self.chain():
            budget.open -= 1
            for name, amount in amounts.items():
                budget.reserved[name] -= amount
            if not budget.open:
                budget.reserved.clear()  # drops the rounding error of money
            if budget._settled is not None:
                budget._settled.set()
                budget._settled = None

    async def wait_while(self, blocked: Callable[[], bool]) -> None:
        """Wait in line, and look at `blocked` again whenever a reservation ends.

        Only the first in line looks. Waking them all would cost the square of their number.
        """
        if self._line is None:
            self._line = anyio.Lock(fast_acquire=True)
        async with self._line:
            while blocked():
                self._settled = anyio.Event()
                await self._settled.wait()


@contextmanager
def budget(
    share: float | None = None,
    *,
    frames: int | None = None,
    requests: int | None = None,
    hosted_requests: int | None = None,
    output_tokens: int | None = None,
    cost: float | None = None,
    seconds: float | None = None,
) -> Iterator[None]:
    """Give the block, and all that it calls, a part of the run's limits. The outer limits still hold.

    Args:
        share: A fraction of what is left of each outer limit, above 0 and at most 1.
        frames: This and the rest are amounts, as in `Limits`. With None, only `share` limits it.

    Raises:
        BudgetExceeded: The block spent its part. The caller can catch this and go on.
    """
    if CURRENT.get() is None:
        raise no_frame()
    given = {
        "frames": frames,
        "requests": requests,
        "hosted_requests": hosted_requests,
        "output_tokens": output_tokens,
        "cost": cost,
        "seconds": seconds,
    }
    for name, amount in given.items():
        check_limit(name, amount)
    if share is not None and not 0 < share <= 1:
        raise ValueError(f"share must be above 0 and at most 1; got {share!r}")
    outer = BUDGET.get()
    allowed: dict[str, float] = {}
    if share is not None:
        for name, left in outer.left_for_scaffold().items():
            allowed[name] = left * share if name in ("cost", "seconds") else math.floor(left * share)
    allowed.update((name, amount) for name, amount in given.items() if amount is not None)

    inner = Budget(allowed, outer)
    inner.guard_only &= hosted_requests is None
    token = BUDGET.set(inner)
    try:
        # Only where there is a deadline: anyio cannot cancel scopes that are nested a thousand deep.
        with anyio.move_on_after(allowed["seconds"]) if "seconds" in allowed else nullcontext() as scope:
            yield
    finally:
        BUDGET.reset(token)
    if scope is not None and scope.cancelled_caught:
        raise inner.out_of_time()
