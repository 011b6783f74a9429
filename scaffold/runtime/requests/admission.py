"""What one attempt needs before it is sent: a slot, its turn under a rate limit, and then a reservation.

The slot comes first. A request that reserved and then queued would hold money that it cannot yet spend, and cut
the replies of those that can. So every reservation belongs to a request in flight, and waiting for one to end
cannot deadlock.
"""

from __future__ import annotations

import math
from contextvars import ContextVar
from functools import partial

import anyio.lowlevel

from ..calls.branches import BRANCH
from ..errors import outlived
from ..resources.budgets import BUDGET, Budget
from ..resources.reservations import Offer, offer, one_request, worst_case
from .live import LiveQuery

SENDING: ContextVar[LiveQuery | None] = ContextVar("scaffold.sending", default=None)


async def admit(query: LiveQuery) -> None:
    """Wait until the attempt may be sent, and set its `max_tokens`."""
    run, model = query.frame.run, query.model
    if (outer := SENDING.get()) is not None:
        release(outer)  # a generator that asks in its turn is a waiting parent, and holds nothing
    await _take_slot(query)
    turn = None
    while model.pace.gap and turn != model.pace.until:
        release(query)  # or one generator's rate limit would hold up the others
        turn = await model.pace.wait(run.slots.lines[model.pace])
        await _take_slot(query)
    budget = BUDGET.get()
    asking = await _asking(query, budget) if run.budget.counting else 1
    while True:
        if run.tasks.cancelling:
            await BRANCH.get().wait_for_cancellation()
        if run.ended:
            raise outlived()
        if run.halt is not None:
            raise run.halt
        if not (run.budget.counting or model.hosted):
            return
        query.quote = model.quote(query.request, query.size)
        offered = offer(budget, model, query.quote, query.room, asking)
        if not offered.worth_waiting:
            break
        await offered.budget.wait_while(partial(_blocked, query, budget, asking, offered.budget))
    _reserve(query, budget, offered)


async def _take_slot(query: LiveQuery) -> None:
    slots = query.frame.run.slots
    if slots.free:
        slots.free -= 1
    else:
        await slots.wait(query.frame.depth)
    query.has_slot = True


def _blocked(query: LiveQuery, budget: Budget, asking: int, by: Budget) -> bool:
    offered = offer(budget, query.model, query.quote, query.room, asking)
    return offered.worth_waiting and offered.budget is by


def _reserve(query: LiveQuery, budget: Budget, offered: Offer) -> None:
    model, room = query.model, query.room or math.inf
    least = model.min_output_tokens
    if model.function is not None and query.request.max_tokens is not None:
        # A function is not told of a lower cap, and would write as much as before.
        least = max(least, int(min(room, model.longest_reply)))
    if offered.tokens < least:
        raise offered.budget.exceeded(offered.limit)
    given = min(offered.tokens, offered.wanted)
    query.shares = given < min(room, offered.tokens)
    query.capped_by = (offered.budget, offered.limit) if given < room and not query.shares else None
    if given < room:
        query.max_tokens = int(given)
    query.budget, query.reservation = budget, worst_case(query.quote, query.max_tokens)
    budget.charge(one_request(model))
    budget.reserve(query.reservation)


async def _asking(query: LiveQuery, budget: Budget) -> int:
    """How many requests this one should share the budgets with, itself included."""
    streams = query.request.on_text is not None  # what its caller has heard could not be taken back
    if query.outgrew_share or streams or query.request.max_tokens or query.model.function:
        return 1
    if offer(budget, query.model, query.model.quote(query.request, query.size), None).tokens == math.inf:
        return 1
    await anyio.lowlevel.checkpoint()  # the first of a burst would not yet see the others
    slots, parent = query.frame.run.slots, BRANCH.get().parent
    siblings = min(len(parent.children), slots.count) if parent else 1
    asking = max(slots.count - slots.free, siblings)
    if asking > 1:
        asking = budget.most_asking = max(budget.most_asking, asking)
    return asking


def release(query: LiveQuery) -> None:
    """Give back whatever the attempt still holds."""
    if query.reservation is not None and query.budget is not None:
        query.budget.release(query.reservation)
        query.reservation = None
    if query.has_slot:
        query.has_slot = False
        query.frame.run.slots.release()
