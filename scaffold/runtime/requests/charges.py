"""Writing what an attempt used into the stats and the budgets."""

from __future__ import annotations

from ..protocol import Reply, Usage
from ..resources.budgets import BUDGET
from ..resources.reservations import one_request, spent
from .live import LiveQuery


def charge(query: LiveQuery, usage: Usage | None) -> None:
    if usage is None:
        return
    query.usage = usage if query.usage is None else query.usage + usage
    totals = query.frame.run.by_model[query.model.name]
    totals.input_tokens += usage.input_tokens
    totals.output_tokens += usage.output_tokens
    totals.cached_tokens += usage.cached_tokens
    if usage.cost:
        totals.cost += usage.cost
    if usage.estimated:
        totals.estimated += 1
    if query.budget is not None:
        query.budget.charge(spent(usage))


def charge_cancelled(query: LiveQuery) -> None:
    # The provider may bill a cancelled request in full; guess that it was an average one.
    totals = query.frame.run.by_model[query.model.name]
    average = totals.output_tokens // max(totals.requests - 1, 1)
    output = min(average, query.max_tokens or average)
    charge(query, Usage(query.size, output, query.model.cost(query.size, output), estimated=True))


def charge_replayed(query: LiveQuery, reply: Reply) -> None:
    """A limit is for the whole run, so what was spent before a restart still counts."""
    query.frame.run.replayed += 1
    BUDGET.get().charge({**one_request(query.model), **spent(reply.usage or Usage())})
