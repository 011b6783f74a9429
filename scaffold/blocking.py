"""Async work for sync code, also where an event loop is running already, as in a notebook.

A loop cannot be entered twice. So there the work gets a loop in another thread, and the caller's waits meanwhile.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from typing import Any, TypeVar

import anyio
from anyio.from_thread import start_blocking_portal

T = TypeVar("T")
S = TypeVar("S", bound=AsyncIterator[Any])


def loop_is_running() -> bool:
    try:
        anyio.current_time()
    except RuntimeError:
        return asyncio._get_running_loop() is not None
    return True


def wait_for(work: Callable[[], Awaitable[T]]) -> T:
    if not loop_is_running():
        return anyio.run(work)
    with start_blocking_portal() as portal:  # Ctrl-C leaves the block, which cancels the work
        return portal.call(work)


@contextmanager
def reading(opening: AbstractAsyncContextManager[S]) -> Iterator[tuple[S, Iterator[Any]]]:
    """What `opening` gives, and its items."""
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(opening) as source:

        async def next_item() -> Any:
            return await anext(source, None)

        def items() -> Iterator[Any]:
            while (item := portal.call(next_item)) is not None:
                yield item

        yield source, items()
