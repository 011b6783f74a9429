"""The memo: equal calls share one evaluation, and a call that needs itself is an error.

An entry is in the run's table from the moment that its call starts, so an equal call joins it and does not start a
second. It stays only if it ends with a value, and is shared with the callers for which that holds. An error
reaches those who were waiting, and the next call tries again.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from operator import attrgetter
from typing import Any

import anyio

from ..errors import CycleError, ScaffoldError
from ..identity import InProcess
from ..resources.budgets import Budget
from .scaffolds import Scaffold

NOTHING: Any = object()


class Entry:
    """One evaluation of a memoized call.

    Attributes:
        caller: The memoized call that started it.
        waiters: That one and the memoized calls that have joined it, each with its number of waits.
        awaits: The same links, seen from the other end.
        budget: The `with budget(...)` that cut its work short, if one did. Then it holds only under that.
        depth: Its caller's depth, if the limit on depth cut its work short. Then it holds only there and deeper.
        assumes: The open calls about which a `CycleError` was raised below it. Its outcome may rest on having
            caught those, so it holds for this caller alone.
    """

    __slots__ = (
        "assumes",
        "awaits",
        "budget",
        "caller",
        "depth",
        "done",
        "error",
        "open",
        "value",
        "waiters",
    )

    def __init__(self, caller: Entry | None) -> None:
        self.caller = caller
        self.open = True
        self.value = NOTHING
        self.error: Exception | None = None
        self.done: anyio.Event | None = None
        self.assumes: set[Entry] | None = None
        self.budget: Budget | None = None
        self.depth = 0
        self.waiters: dict[Entry, int] = {}
        self.awaits: dict[Entry, int] = {}
        _link(caller, self, 1)

    def holds_for(self, budget: Budget, depth: int) -> bool:
        return depth >= self.depth and (self.budget is None or self.budget in budget.chain())

    def assume(self, others: set[Entry]) -> None:
        # Merging the smaller set into the larger keeps a long chain of cycles from costing O(depth) a frame.
        if self.assumes is not None and len(self.assumes) > len(others):
            self.assumes |= others
        else:
            others |= self.assumes or set()
            self.assumes = others


def key(identity: InProcess, scaffold: Scaffold, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Hashable:
    arguments = scaffold.arguments(args, kwargs)
    try:
        if scaffold.is_method:  # not by its state, which a method may well change
            return scaffold, identity.number(arguments[0]), *map(identity.key, arguments[1:])
        return scaffold, *map(identity.key, arguments)
    except RecursionError:
        raise ScaffoldError(
            f"The arguments of {scaffold.name} are nested too deeply to compare for memo=True"
        ) from None


def refusals(budget: Budget) -> int:
    """How often the `with budget(...)` blocks around a call have stopped work. The run's own stops all alike."""
    return 0 if budget.outer is None else sum(each.refusals for each in budget.chain() if each.outer)


async def join(entry: Entry, waiter: Entry | None, name: str) -> None:
    """Wait for an open entry.

    The entries that wait for each other form a graph, and it never has a circle: the join that would close one
    raises. Looking at ancestors alone would miss two siblings that need each other, and they would hang.
    """
    if waiter is not None and _waits_for(entry, waiter):
        waiter.assume({entry})
        raise CycleError(f"A call of {name} needs its own result")
    entry.done = entry.done or anyio.Event()
    _link(waiter, entry, 1)
    try:
        await entry.done.wait()
    finally:
        _link(waiter, entry, -1)


def _link(waiter: Entry | None, awaited: Entry, change: int) -> None:
    """Count the waits of one entry for another, since several of its branches may join the same call."""
    if waiter is not None:
        for counts, other in (waiter.awaits, awaited), (awaited.waiters, waiter):
            counts[other] = counts.get(other, 0) + change
            if not counts[other]:
                del counts[other]


def _waits_for(entry: Entry, other: Entry) -> bool:
    """Whether `entry` is `other`, or cannot finish before it.

    Either search would tell, and they go in step so that the shorter one does. The one upwards alone would cost
    each join its depth.
    """
    downwards, upwards = _reached(entry, attrgetter("awaits")), _reached(other, attrgetter("waiters"))
    return any(below is other or above is entry for below, above in zip(downwards, upwards, strict=False))


def _reached(start: Entry, neighbours: Callable[[Entry], Iterable[Entry]]) -> Iterator[Entry]:
    yield start
    pending, seen = [start], {start}
    while pending:
        for entry in neighbours(pending.pop()):
            if entry not in seen:
                seen.add(entry)
                pending.append(entry)
                yield entry


def finish(entry: Entry) -> None:
    """Close an entry and wake its joiners.

    An outcome that may rest on a caught `CycleError` is dropped, since another caller, outside that cycle, could
    get a different one.
    """
    assumes = entry.assumes or set()
    assumes.discard(entry)
    if any(other.value is NOTHING for other in assumes):
        entry.value, entry.error = NOTHING, None
        if entry.caller is not None:
            entry.caller.assume(assumes)
    entry.open = False
    _link(entry.caller, entry, -1)
    entry.caller = entry.assumes = None
    if entry.done is not None:
        entry.done.set()
