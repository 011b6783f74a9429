"""A call that was never awaited is an error, and not a result."""

from __future__ import annotations

from types import CoroutineType
from typing import Any

from ..values import members_of


def check_awaited(value: object, source: str) -> None:
    """Refuse a result that is a coroutine or holds one. It would pass for a handle, and count as true."""
    pending, seen, found = [value], set(), []
    while pending:
        item = pending.pop()
        if type(item) is CoroutineType:
            found.append(item)
        elif not isinstance(item, str | int | float) and id(item) not in seen:
            seen.add(id(item))
            pending.extend(members_of(item) or ())
    if errors := [never_awaited(call, source) for call in found]:
        raise errors[0]


def never_awaited(call: CoroutineType[Any, Any, Any], source: str) -> TypeError:
    call.close()  # or Python would warn of it as well
    name = "self_call" if call.__name__ in ("enter", "_share") else call.__name__
    return TypeError(f"{source} gave back {name}(...) without awaiting it. Write `await {name}(...)`")
