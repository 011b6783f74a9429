"""The memo: equal calls share one evaluation, and a call that needs itself is an error.

An entry is in the run's table from the moment that its call starts, so an equal call joins it and does not start a
second. It stays only if it ends with a value that holds for every caller. An error reaches those who were waiting,
and the next call tries again.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import anyio

from ..errors import CycleError, ScaffoldError
from ..values import Identity, freeze
from .scaffolds import Scaffold

NOTHING: Any = object()


class Entry:
    """One evaluation of a memoized call.

    Attributes:
        caller: The memoized call that started it.
        joiners: The memoized calls that wait for it besides.
        assumes: The open calls about which a `CycleError` was raised below it. Its outcome may rest on having
            caught those, so it holds for this caller alone.
    """

    __slots__ = ("assumes", "caller", "done", "error", "joiners", "open", "value")

    def __init__(self, caller: Entry | None) -> None:
        self.caller = caller
        self.open = True
        self.value = NOTHING
        self.error: Exception | None = None
        self.done: anyio.Event | None = None
        self.joiners: list[Entry] | None = None
        self.assumes: set[Entry] | None = None

    def assume(self, others: set[Entry]) -> None:
        # Merging the smaller set into the larger keeps a long chain of cycles from costing O(depth) a frame.
        if self.assumes is not None and len(self.assumes) > len(others):
            self.assumes |= others
        else:
            others |= self.assumes or set()
            self.assumes = others


def key(scaffold: Scaffold, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Hashable:
    arguments = scaffold.arguments(args, kwargs)
    try:
        if scaffold.is_method:
            return scaffold, Identity(arguments[0]), *map(freeze, arguments[1:])
        return scaffold, *map(freeze, arguments)
    except RecursionError:
        raise ScaffoldError(
            f"The arguments of {scaffold.name} are circular or nested too deeply to compare for memo=True"
        ) from None


async def join(entry: Entry, waiter: Entry | None, name: str) -> None:
    """Wait for an open entry.

    Callers and joiners form a graph of who waits for whom, and it never has a circle: the join that would close
    one raises. Looking at ancestors alone would miss two siblings that need each other, and they would hang.
    """
    if waiter is not None and _waits_for(entry, waiter):
        waiter.assume({entry})
        raise CycleError(f"A call of {name} needs its own result")
    entry.done = entry.done or anyio.Event()
    joiners = entry.joiners = entry.joiners or []
    if waiter is not None:
        joiners.append(waiter)
    try:
        await entry.done.wait()
    finally:
        if waiter is not None and entry.open:
            joiners.remove(waiter)


def _waits_for(entry: Entry, other: Entry) -> bool:
    """Whether `entry` is `other`, or cannot finish before it."""
    pending, seen = [other], {other}
    while pending:
        current = pending.pop()
        if current is entry:
            return True
        for waiter in (current.caller, *(current.joiners or ())):
            if waiter is not None and waiter not in seen:
                seen.add(waiter)
                pending.append(waiter)
    return False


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
    entry.caller = entry.joiners = entry.assumes = None
    if entry.done is not None:
        entry.done.set()
