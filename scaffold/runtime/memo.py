"""The memo: equal calls share one evaluation, and a call that needs itself is an error."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable
from time import monotonic
from typing import TYPE_CHECKING, Any

import anyio

from .errors import CycleError, ScaffoldError
from .frame import CURRENT
from .strict import check_held
from .values import Identity, freeze, measure

if TYPE_CHECKING:
    from .calls import Scaffold

_NOTHING: Any = object()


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
        self.value = _NOTHING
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


async def share(
    scaffold: Scaffold,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    evaluate: Callable[[Scaffold, tuple[Any, ...], dict[str, Any], Entry], Awaitable[Any]],
) -> Any:
    """Give the value of an equal call, done or in flight; failing that, `evaluate` this one."""
    caller = CURRENT.get()
    if caller is None:
        raise ScaffoldError("self_call() was awaited outside its run")
    run = caller.run
    if monotonic() > run.turn_at:
        await run.give_turn()
    key = _key(scaffold, scaffold.arguments(args, kwargs))
    while (entry := run.memo.get(key)) is not None:
        if entry.open:
            await _join(entry, caller.entry, scaffold.name)
        if entry.error is not None:
            raise entry.error
        if entry.value is not _NOTHING:
            run.memo_hits += 1
            if run.limits.strict and caller.depth:
                check_held(caller, (entry.value,), measure(entry.value, caller.count))
            return entry.value
        # It was cancelled, or its outcome was not for sharing. The first waiter to wake takes over.

    run.memo[key] = entry = Entry(caller.entry)
    try:
        entry.value = value = await evaluate(scaffold, args, kwargs, entry)
    except Exception as error:
        entry.error = error
        raise
    finally:
        _finish(entry)
        if entry.value is _NOTHING:
            run.memo.pop(key, None)
    return value


def _key(scaffold: Scaffold, arguments: tuple[Any, ...]) -> Hashable:
    try:
        if scaffold.is_method:
            return scaffold, Identity(arguments[0]), *map(freeze, arguments[1:])
        return scaffold, *map(freeze, arguments)
    except RecursionError:
        raise ScaffoldError(
            f"The arguments of {scaffold.name} are circular or nested too deeply to compare for memo=True"
        ) from None


async def _join(entry: Entry, waiter: Entry | None, name: str) -> None:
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


def _finish(entry: Entry) -> None:
    assumes = entry.assumes or set()
    assumes.discard(entry)
    if any(other.value is _NOTHING for other in assumes):
        entry.value, entry.error = _NOTHING, None
        if entry.caller is not None:
            entry.caller.assume(assumes)
    entry.open = False
    entry.caller = entry.joiners = entry.assumes = None
    if entry.done is not None:
        entry.done.set()
