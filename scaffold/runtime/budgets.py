"""`with budget(...)`: a part of the run's limits for a subtree."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import anyio

from .calls import current_frame
from .ledger import BUDGET, Budget
from .limits import check_limit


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
    run = current_frame().run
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
        for name, left in outer.left().items():
            allowed[name] = left * share if name in ("cost", "seconds") else math.floor(left * share)
    allowed.update((name, amount) for name, amount in given.items() if amount is not None)

    run.metered = True
    inner = Budget(allowed, outer)
    token = BUDGET.set(inner)
    try:
        # Only where there is a deadline: anyio cannot cancel scopes that are nested a thousand deep.
        with anyio.move_on_after(allowed["seconds"]) if "seconds" in allowed else nullcontext() as scope:
            yield
    finally:
        BUDGET.reset(token)
    if scope is not None and scope.cancelled_caught:
        raise inner.out_of_time()
