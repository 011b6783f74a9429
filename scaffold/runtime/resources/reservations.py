"""Reservations: a request sets its worst case aside before it is sent.

For each limit, what is used plus what is reserved never passes what is allowed. Checking only what is used would
let parallel requests each see the same remainder, and together spend it many times. The rule holds because the
check and the reservation have no `await` between them, and a request is charged before its reservation is released.
"""

from __future__ import annotations

import math

from ..errors import Misconfigured
from ..models import Model
from ..protocol import Usage
from .budgets import Amounts, Budget


def tightest(budget: Budget, model: Model, input_tokens: int) -> tuple[float, Budget, str]:
    """The most output tokens that one more request could have now, and the budget and limit that say so."""
    found = math.inf, budget, ""
    for each in budget.chain():
        for name, allowed in each.allowed.items():
            tokens = _affordable(name, allowed - each.used[name] - each.reserved[name], model, input_tokens)
            if tokens < found[0]:
                found = tokens, each, name
    return found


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
