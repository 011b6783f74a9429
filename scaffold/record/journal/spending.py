"""What budgets have spent, kept so that no crash, retry or resume renews them.

An attempt is written at its worst case before it is sent, and corrected when it ends. So the journal never holds
less than a provider has seen, wherever a kill falls.

A visit starts with all of that already charged, and replays are free. Charging each replay in its turn would let a
branch that has caught up spend what its siblings have yet to replay.
"""

from __future__ import annotations

import json
import math
import operator
from typing import Any

from ...runtime.errors import BudgetExceeded
from ...runtime.protocol import Usage
from ...runtime.requests.live import LiveQuery
from ...runtime.resources.budgets import BUDGET, Budget
from . import codec
from .keys import LANE
from .store.protocol import SpentRow
from .visit import Visit

_NAMES = ("requests", "hosted_requests", "output_tokens", "cost")

Amounts = tuple[Any, ...]  # in the order of _NAMES

NOTHING: Amounts = (0, 0, 0, 0.0)


class JournalAccount:
    """The `Account` of the run's budget, under an empty key, or of one `with budget(...)`."""

    def __init__(self, visit: Visit, key: bytes, budget: Budget, outer: JournalAccount | None) -> None:
        self._visit = visit
        self._head = bytearray(key), visit.number
        self.outer = outer
        self._sent = self._replayed = NOTHING  # in this visit
        self.limits_tokens: bool = bool(budget.allowed.keys() & {"output_tokens", "cost"}) or bool(
            outer and outer.limits_tokens
        )
        for name, amount in zip(_NAMES, visit.spent.get(key, NOTHING), strict=True):
            budget.used[name] += amount

    def open_inner(self, inner: Budget) -> JournalAccount:
        # Not `visit.lane`: a task that is named after this, and not its first request, is like all its siblings.
        return JournalAccount(self._visit, LANE.get().next_key("budget"), inner, self)

    def left(self, budget: Budget) -> dict[str, float]:
        """What was used is noted, and not what was left, so that a raised limit shows."""
        visit, left = self._visit, budget.left()
        key = (lane := LANE.get()).next_key("left")
        chain = list(budget.chain())
        earlier = json.loads(visit.noted(key) or "[]")
        if len(earlier) != len(chain):
            visit.note(
                key,
                codec.dumps([{name: each.used[name] for name in each.allowed} for each in chain]),
                lane.frame,
            )
            return left
        left = dict.fromkeys(left, math.inf)
        for each, used in zip(chain, earlier, strict=True):
            for name, allowed in each.allowed.items():
                left[name] = max(0, min(left[name], allowed - used.get(name, each.used[name])))
        return left

    def correct(self, old: Amounts, new: Amounts, *, save: bool) -> None:
        """Put `new` in the place of `old`, here and in the budgets around; with `save`, in the next commit too."""
        account: JournalAccount | None = self
        while account is not None:
            a, b, c, d = account._sent
            account._sent = a + new[0] - old[0], b + new[1] - old[1], c + new[2] - old[2], d + new[3] - old[3]
            if save:
                account._put()
            account = account.outer

    def save(self) -> None:
        if self._sent[0]:
            self._put()

    def _put(self) -> None:
        self._visit.put(SpentRow(*self._head, 0, *self._sent), self)

    def charge_replay(self, budget: Budget, amounts: Amounts) -> None:
        """For an answer from before the visits that count, which a finished run reuses after an edit."""
        budget.charge(dict(zip(_NAMES, amounts, strict=True)))
        account: JournalAccount | None = self
        while account is not None:
            account._replayed = total = tuple(map(operator.add, account._replayed, amounts))
            self._visit.put(SpentRow(*account._head, 1, *total), (account, "replayed"))
            account = account.outer


def still_refuses(error: BudgetExceeded) -> bool:
    """Whether the limit behind an earlier failure is no higher now."""
    limits = (each.allowed.get(error.limit) for each in BUDGET.get().chain())
    return any(allowed is not None and allowed <= error.allowed for allowed in limits)


def used(attempts: int, hosted: bool, usage: Usage | None) -> Amounts:
    if usage is None:
        return attempts, attempts * hosted, 0, 0.0
    return attempts, attempts * hosted, usage.output_tokens, usage.cost or 0.0


def at_worst(query: LiveQuery, account: JournalAccount) -> Amounts:
    """What a request has used if the attempt that is about to be sent takes all that it may."""
    requests, hosted, tokens, cost = used(query.attempts + 1, query.model.hosted, query.usage)
    if account.limits_tokens and (most := query.reservation):
        return requests, hosted, tokens + most["output_tokens"], cost + most["cost"]
    # With no limit to guard, a model's whole cap would only make nonsense of the run's cost.
    likely = query.request.max_tokens or query.model.longest_reply
    return requests, hosted, tokens + likely, cost + (query.model.cost(query.size, likely) or 0)
