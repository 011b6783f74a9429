"""The accounts. A request reserves its worst case before it is sent, so parallel children cannot overspend."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from time import monotonic

import anyio

from .errors import BudgetExceeded, Misconfigured
from .models import Model
from .protocol import Usage

BUDGET: ContextVar[Budget] = ContextVar("scaffold.budget")

BUDGETED = ("frames", "requests", "hosted_requests", "output_tokens", "cost", "seconds")

Amounts = Mapping[str, float]


class Budget:
    """The account of a run, or of one `with budget(...)` in it. What it spends, the outer ones spend too."""

    def __init__(self, allowed: Amounts, outer: Budget | None = None) -> None:
        self.allowed = allowed
        self.outer = outer
        self.used: dict[str, float] = defaultdict(int)
        self.reserved: dict[str, float] = defaultdict(int)
        self.open = 0
        self._started = monotonic()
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

    def exceeded(self, name: str, partial: str | None = None) -> BudgetExceeded:
        return BudgetExceeded(limit=name, allowed=self.allowed[name], used=self.used[name], partial=partial)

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

    def tightest(self, model: Model, input_tokens: int) -> tuple[float, Budget, str]:
        """The most output tokens that one more request could have now, and the budget and limit that say so."""
        tightest = math.inf, self, ""
        for budget in self.chain():
            for name, allowed in budget.allowed.items():
                left = allowed - budget.used[name] - budget.reserved[name]
                tokens = _affordable(name, left, model, input_tokens)
                if tokens < tightest[0]:
                    tightest = tokens, budget, name
        return tightest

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

    async def settlement(self) -> None:
        """Wait until one of the open reservations ends."""
        if self._settled is None:
            self._settled = anyio.Event()
        await self._settled.wait()


def one_request(model: Model) -> Amounts:
    return {"requests": 1, "hosted_requests": int(model.hosted)}


def worst_case(model: Model, input_tokens: int, max_tokens: int | None) -> Amounts:
    return {"output_tokens": max_tokens or 0, "cost": model.cost(input_tokens, max_tokens or 0) or 0}


def spent(usage: Usage) -> Amounts:
    return {"output_tokens": usage.output_tokens, "cost": usage.cost or 0}


def _affordable(name: str, left: float, model: Model, input_tokens: int) -> float:
    if name == "output_tokens":
        return left
    if name == "requests" or (name == "hosted_requests" and model.hosted):
        return math.inf if left >= 1 else 0
    if name != "cost" or left == math.inf:
        return math.inf
    if model.price is None:
        raise Misconfigured(
            f"A cost limit is set, but the price of {model.name} is not known. Give the generator a price "
            "(for Hosted: input_cost_per_token and output_cost_per_token), or limit output_tokens instead"
        )
    left -= input_tokens * model.price[0]
    if left < 0:
        return 0
    return math.floor(left / model.price[1] + 1e-9) if model.price[1] else math.inf
