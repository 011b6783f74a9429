"""What one attempt needs before it is sent: a slot, and then a reservation.

The slot comes first. A request that reserved and then queued would hold money that it cannot yet spend, and cut
the replies of those that can. So every reservation belongs to a request in flight, and waiting for one to end
cannot deadlock.
"""

from __future__ import annotations

import math
from contextvars import ContextVar

from ..calls.branches import BRANCH
from ..errors import outlived
from ..resources.budgets import BUDGET
from ..resources.reservations import one_request, tightest, worst_case
from .live import LiveQuery

SENDING: ContextVar[LiveQuery | None] = ContextVar("scaffold.sending", default=None)


def admit_at_once(query: LiveQuery) -> bool:
    """Take a slot, if one is free and nothing else can stand in the way."""
    run = query.frame.run
    if not run.slots.free or run.budget.counting or query.model.hosted or run.tasks.cancelling:
        return False
    run.slots.free -= 1
    query.has_slot = True
    return True


async def admit(query: LiveQuery) -> None:
    """Wait for a slot, and then for the budgets to cover the worst case."""
    run, model = query.frame.run, query.model
    if (outer := SENDING.get()) is not None:
        release(outer)  # a generator that asks in its turn is a waiting parent, and holds nothing
    if run.slots.free:
        run.slots.free -= 1
    else:
        await run.slots.wait(query.frame.depth)
    query.has_slot = True
    budget = BUDGET.get()
    while True:
        if run.tasks.cancelling:
            await BRANCH.get().wait_for_cancellation()
        if run.ended:
            raise outlived()
        if run.halt is not None:
            raise run.halt
        if not (run.budget.counting or model.hosted):
            return
        tokens, limiting, name = tightest(budget, model, query.size)
        # Requests in flight seldom use their worst case, so only their end shows what is really left.
        if tokens >= (query.max_tokens or math.inf) or not limiting.open:
            break
        await limiting.settlement()
    if tokens < 1:
        raise limiting.exceeded(name)
    query.capped_by = None
    if tokens < (query.max_tokens or math.inf):
        query.max_tokens, query.capped_by = int(tokens), (limiting, name)
    query.budget, query.reservation = budget, worst_case(model, query.size, query.max_tokens)
    budget.charge(one_request(model))
    budget.reserve(query.reservation)


def release(query: LiveQuery) -> None:
    """Give back whatever the attempt still holds."""
    if query.reservation is not None and query.budget is not None:
        query.budget.release(query.reservation)
        query.reservation = None
    if query.has_slot:
        query.has_slot = False
        query.frame.run.slots.release()
