"""Writing what an attempt used into the stats and the budgets."""

from __future__ import annotations

from ..protocol import Reply, Usage
from ..resources.budgets import BUDGET
from ..resources.reservations import one_request, spent
from .live import LiveQuery
from .replies import priced

_LONG_REPLY = 4096


def charge(query: LiveQuery, usage: Usage) -> None:
    query.usage = usage if query.usage is None else query.usage + usage
    totals = query.totals
    totals.input_tokens += usage.input_tokens
    totals.output_tokens += usage.output_tokens
    totals.cached_tokens += usage.cached_tokens
    if usage.cost:
        totals.cost += usage.cost
    if usage.estimated:
        totals.estimated += 1
    elif usage.output_tokens > query.model.longest_reply:
        query.model.longest_reply = usage.output_tokens
    if query.budget is not None:
        query.budget.charge(spent(usage))


def charge_failed(query: LiveQuery, error: BaseException) -> None:
    """Charge an attempt that gave no reply: what its error says that it used, or else a guess.

    A provider may finish, and bill, a request that we have given up. So a guess is the most that the attempt can
    have used; anything less would let the losers of races spend past a limit.
    """
    usage = getattr(error, "usage", None)
    if not isinstance(usage, Usage):
        usage = None if isinstance(error, Exception) else Usage(query.size, estimated=True)
    if usage is not None and usage.estimated:
        worst = priced(Usage(usage.input_tokens, max(usage.output_tokens, _most_output(query))), query.model)
        reserved = query.reservation["cost"] if query.reservation and _is_limited(query, "cost") else None
        cost = max((each for each in (worst.cost, usage.cost, reserved) if each is not None), default=None)
        usage = Usage(worst.input_tokens, worst.output_tokens, cost, estimated=True)
    if usage is not None:
        charge(query, priced(usage, query.model))


def _most_output(query: LiveQuery) -> int:
    most, longest = query.max_tokens, query.model.longest_reply
    if most is None:
        return longest
    limited = _is_limited(query, "output_tokens", "cost")
    # With no limit to guard, a model's whole cap would only make nonsense of the stats.
    return most if limited or query.request.max_tokens else min(most, max(_LONG_REPLY, 2 * longest))


def _is_limited(query: LiveQuery, *limits: str) -> bool:
    return query.budget is not None and any(budget.allowed.keys() & limits for budget in query.budget.chain())


def charge_replayed(query: LiveQuery, reply: Reply) -> None:
    """A limit is for the whole run, so what was spent before a restart still counts."""
    query.frame.run.replayed += 1
    query.frame.run.replayed_cost += (reply.usage and reply.usage.cost) or 0
    if (budget := BUDGET.get()).account is None:  # a journal charges what was spent before the visit starts
        budget.charge({**one_request(query.model), **spent(reply.usage or Usage())})
