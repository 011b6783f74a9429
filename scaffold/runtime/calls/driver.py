"""The trampoline that makes depth cost memory and nothing else.

A plain `await` nests one interpreter frame in another, so it overflows within hundreds of levels, and every
suspension passes through all of them. Here a call hands its coroutine to `drive`, which keeps the callers
in a list and steps only the top one.

The loop must not be able to tell. Whatever the top coroutine yields, other than a coroutine, goes to the event loop
unchanged, and whatever the loop sends or throws goes back to the top. So a scaffold runs in its caller's task, with
the same context variables and cancel scopes as under a plain `await`. Neither asyncio nor trio ever yields a
coroutine, which is what lets one stand for "push".
"""

from __future__ import annotations

from collections.abc import Coroutine, Generator
from types import CoroutineType, coroutine
from typing import Any, TypeVar

T = TypeVar("T")


@coroutine
def push(body: Coroutine[Any, Any, T]) -> Generator[Any, T, T]:
    """Await `body` on top of this task's driver."""
    return (yield body)


@coroutine
def drive(top: Coroutine[Any, Any, T]) -> Generator[Any, Any, T]:
    """Await `top`, and all that it pushes, in the current task."""
    callers: list[Coroutine[Any, Any, T]] = []
    value: Any = None
    error: BaseException | None = None
    while True:
        try:
            yielded = top.send(value) if error is None else top.throw(error)
        except StopIteration as stop:
            value, error = stop.value, None
            if not callers:
                return value  # type: ignore[no-any-return]
            top = callers.pop()
        except BaseException as raised:
            if not callers:
                raise
            top = callers.pop()
            # Without this function's own entry, which would otherwise stand between every two frames.
            error = raised.with_traceback(raised.__traceback__ and raised.__traceback__.tb_next)
        else:
            value = error = None
            if type(yielded) is CoroutineType:
                callers.append(top)
                top = yielded
            else:  # meant for the event loop, whichever one it is
                try:
                    value = yield yielded
                except BaseException as thrown:
                    error = thrown
