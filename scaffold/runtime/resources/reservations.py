"""Reservations: a request sets its worst case aside before it is sent.

For each limit, what is used plus what is reserved never passes what is allowed. Checking only what is used would
let parallel requests each see the same remainder, and together spend it many times. The rule holds because the
check and the reservation have no `await` between them, and a request is charged before its reservation is released.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..errors import Misconfigured
from ..models import Model
from ..prices import Quote
from ..protocol import Usage
from .budgets import Amounts, Budget

_FIRST_SHARE = 4096
_LEAST_SHARE = 1024


class Offer(NamedTuple):
    """What the budgets could give one more request now.

    Attributes:
        tokens: The most output tokens that they cover.
        wanted: The tokens that the request would reserve.
        budget: The tightest budget, and `limit` the name of its tightest limit.
    """

    tokens: float
    wanted: float
    budget: Budget
    limit: str

    @property
    def worth_waiting(self) -> bool:
        """Requests in flight seldom use their worst case, so only their end shows what is really left."""
        return self.tokens < self.wanted and self.budget.open > 0


def offer(budget: Budget, model: Model, quote: Quote, room: int | None, asking: int = 1) -> Offer:
    """The offer to a request whose reply may have `room` tokens, as one of `asking` that share the budgets.

    The worst case of a request that set no cap is the model's whole cap. That may be most of the budget, and
    reserving it would leave the others to go one at a time, so such a request wants only a share. The shares
    leave more than half of the budget free, for a reply that outgrows its share.
    """
    tokens, tightest, limit = math.inf, budget, ""
    for each in budget.chain():
        for name, allowed in each.allowed.items():
            covered = _affordable(name, allowed - each.used[name] - each.reserved[name], model, quote)
            if covered < tokens:
                tokens, tightest, limit = covered, each, name
    wanted = room or math.inf
    if asking > 1 and tokens < wanted * max(asking - tightest.open, 1):
        # A reply that outgrows its share is paid for twice, so be generous until replies have been seen.
        usual = max(_LEAST_SHARE, 2 * model.longest_reply) if model.longest_reply else _FIRST_SHARE
        least = max(usual, model.least_share, model.min_output_tokens)
        wanted = min(wanted, max(tokens // (2 * asking), least))
    return Offer(tokens, wanted, tightest, limit)


def one_request(model: Model) -> Amounts:
    return {"requests": 1, "hosted_requests": int(model.hosted)}


def worst_case(quote: Quote, max_tokens: int | None) -> Amounts:
    output = (max_tokens or 0) * quote.passes
    return {"output_tokens": output, "cost": (quote.fixed or 0) + output * quote.per_token}


def spent(usage: Usage) -> Amounts:
    return {"output_tokens": usage.output_tokens, "cost": usage.cost or 0}


def _affordable(name: str, left: float, model: Model, quote: Quote) -> float:
    if name == "output_tokens":
        return left // quote.passes if left < math.inf else left
    if name == "requests" or (name == "hosted_requests" and model.hosted):
        return math.inf if left >= 1 else 0
    if name != "cost" or left == math.inf:
        return math.inf
    if quote.fixed is None:
        raise Misconfigured(
            f"A cost limit is set, but the price of {model.name} is not known. Give the generator a price "
            "(for Hosted: input_cost_per_token and output_cost_per_token), or limit output_tokens instead"
        )
    left -= quote.fixed
    if left < 0:
        return 0
    return math.floor(left / (quote.per_token * quote.passes) + 1e-9) if quote.per_token else math.inf
