"""First-to-ahead-by-k voting (Meyerson et al. 2025, "Solving a Million-Step LLM Task with Zero Errors")."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable
from typing import Any, TypeVar

from .runtime.calls.combinators import gather
from .runtime.errors import FrameOverflow, JournalError, LimitExceeded, Misconfigured, ProtocolError
from .runtime.functions import signature_of
from .runtime.identity import InProcess

T = TypeVar("T")


async def vote(
    fn: Callable[..., Awaitable[T]],
    /,
    *args: Any,
    ahead: int = 3,
    max_samples: int = 50,
    key: Callable[[T], object] | None = None,
    concurrent: bool = False,
) -> T:
    """Sample `fn(*args)` until one answer leads all others by `ahead` votes, and give that answer.

    If a sample is right with probability p, a wrong answer wins with probability about ((1 - p) / p) ** ahead
    at most. That needs independent samples, so `fn` must sample at a temperature above zero, and not be memoized.

    Args:
        ahead: The lead that wins.
        max_samples: The most samples, failed ones included.
        key: What to compare, if not the whole answer. Answers compare by value and type.
        concurrent: Draw at once all the samples that the leader still needs. It draws no more samples, and is
            faster with a slow generator; with an instant one the tasks cost more than the samples.

    Raises:
        ProtocolError: No answer led within `max_samples`. A sample that raises is dropped, and the last such
            error is this one's cause.
        LimitExceeded: A budget or the depth ran out, which no further sample would mend.
    """
    if not 1 <= ahead <= max_samples:
        raise ValueError(f"ahead must be from 1 to max_samples={max_samples}; got {ahead}")
    scaffold = getattr(fn, "__scaffold__", None)
    if scaffold is not None and len(args) != scaffold.arity:
        signature_of(fn).bind(*args)  # a scaffold would notice wrong arguments only once awaited
    if scaffold is not None and scaffold.memo:
        raise ValueError(
            "A scaffold with memo=True gives every sample the same answer; vote needs one without"
        )
    tally = _Tally(key)
    drawn = 0
    while drawn < max_samples:
        needed = min(ahead - tally.lead, max_samples - drawn) if concurrent else 1
        if needed == 1:
            tally.count(await _sample(fn, args))
        else:
            for outcome in await gather(*(_sample(fn, args) for _ in range(needed))):
                tally.count(outcome)
        if tally.lead >= ahead:
            return tally.leader  # type: ignore[no-any-return]
        drawn += needed
    failures = f"; {tally.failed} failed, the last with {tally.error!r:.200}" if tally.failed else ""
    raise ProtocolError(f"No answer led by {ahead} in max_samples={max_samples}{failures}") from tally.error


async def _sample(fn: Callable[..., Awaitable[T]], args: tuple[Any, ...]) -> tuple[T] | Exception:
    call = fn(*args)  # outside the `try`: wrong arguments are not a failed sample
    try:
        return (await call,)
    except FrameOverflow as error:
        return error
    except (LimitExceeded, JournalError, Misconfigured):
        raise  # no further sample would mend these
    except Exception as error:
        return error


class _Tally:
    def __init__(self, key: Callable[[Any], object] | None) -> None:
        self.key = key
        self.identity = InProcess(by_equality=True)
        self.votes: dict[Hashable, int] = {}
        self.leader: Any = None
        self.lead = self.failed = 0
        self.error: Exception | None = None

    def count(self, outcome: tuple[Any] | Exception) -> None:
        if isinstance(outcome, Exception):
            self.failed, self.error = self.failed + 1, outcome
            return
        (answer,) = outcome
        ballot = self.identity.key(answer if self.key is None else self.key(answer))
        self.votes[ballot] = votes = self.votes.get(ballot, 0) + 1
        first, second, *_ = *sorted(self.votes.values(), reverse=True), 0
        self.lead = first - second
        if votes == first:
            self.leader = answer
