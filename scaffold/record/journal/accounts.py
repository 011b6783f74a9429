"""What budgets have spent, kept so that no crash, retry or resume renews them.

An attempt is written at its worst case before it is sent, and corrected when it ends. So the journal never holds
less than a provider has seen, wherever a kill falls.

A visit starts with all of that already charged, and replays are free. Charging each replay in its turn would let a
branch that has caught up spend what its siblings have yet to replay.
"""

from __future__ import annotations

import json
import math
from collections.abc import Sequence

from ...runtime.protocol import Usage
from ...runtime.requests.live import LiveQuery
from ...runtime.resources.budgets import Budget
from . import codec
from .visit import Visit

_NAMES = ("requests", "hosted_requests", "output_tokens", "cost")
_SPENT = "REPLACE INTO spent VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
_EARLIER = f"""SELECT {", ".join(f"total({name})" for name in _NAMES)} FROM spent
    WHERE run = ? AND budget = ? AND visit >= ?"""

Amounts = Sequence[float]  # in the order of _NAMES

NOTHING: Amounts = (0, 0, 0, 0.0)


class JournalAccount:
    """The `Account` of the run's budget, under an empty key, or of one `with budget(...)`."""

    def __init__(self, visit: Visit, key: bytes, budget: Budget, outer: JournalAccount | None) -> None:
        self._visit, self._key, self._outer = visit, key, outer
        self._totals = [NOTHING, NOTHING]  # of this visit: sent, and replayed
        if visit.number > 1:
            earlier = visit.store.one(_EARLIER, visit.run, key, visit.claim.since) or NOTHING
            for name, amount in zip(_NAMES, earlier, strict=True):
                budget.used[name] += amount if name == "cost" else int(amount)

    def open_inner(self, inner: Budget) -> JournalAccount:
        return JournalAccount(self._visit, self._visit.lane("budget").next_key("budget"), inner, self)

    def left(self, budget: Budget) -> dict[str, float]:
        """What was used is noted, and not what was left, so that a raised limit shows."""
        visit, left = self._visit, budget.left()
        key = visit.lane("left").next_key("left")
        chain = list(budget.chain())
        earlier = json.loads(visit.noted(key) or "[]")
        if len(earlier) != len(chain):
            visit.note(key, codec.dumps([{name: each.used[name] for name in each.allowed} for each in chain]))
            return left
        left = dict.fromkeys(left, math.inf)
        for each, used in zip(chain, earlier, strict=True):
            for name, allowed in each.allowed.items():
                left[name] = max(0, min(left[name], allowed - used.get(name, each.used[name])))
        return left

    def correct(self, old: Amounts, new: Amounts, *, replayed: bool = False) -> None:
        """Put `new` in the place of `old`, here and in the budgets around this one."""
        visit = self._visit
        account: JournalAccount | None = self
        while account is not None:
            a, b, c, d = account._totals[replayed]
            total = a + new[0] - old[0], b + new[1] - old[1], c + new[2] - old[2], d + new[3] - old[3]
            account._totals[replayed] = total
            row = visit.run, bytearray(account._key), visit.number, int(replayed), *total
            visit.put(_SPENT, (account._key, replayed), row)
            account = account._outer

    def charge_replay(self, budget: Budget, amounts: Amounts) -> None:
        """For an answer from before the visits that count, which a finished run reuses after an edit."""
        budget.charge(dict(zip(_NAMES, amounts, strict=True)))
        self.correct(NOTHING, amounts, replayed=True)


def used(attempts: int, hosted: bool, usage: Usage | None) -> Amounts:
    return attempts, attempts * hosted, *((usage.output_tokens, usage.cost or 0.0) if usage else (0, 0.0))


def at_worst(query: LiveQuery, budget: Budget) -> Amounts:
    """What a request has used if the attempt that is about to be sent takes all that it may."""
    requests, hosted, tokens, cost = used(query.attempts, query.model.hosted, query.usage)
    if query.reservation and any(each.allowed.keys() & {"output_tokens", "cost"} for each in budget.chain()):
        return requests, hosted, tokens + query.reservation["output_tokens"], cost + query.reservation["cost"]
    # With no limit to guard, a model's whole cap would only make nonsense of the run's cost.
    most = query.request.max_tokens or query.model.longest_reply
    return requests, hosted, tokens + most, cost + (query.model.cost(query.size, most) or 0)
