"""The way from a user's thread back to the run's event loop."""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable
from typing import TypeVar

import anyio.from_thread

from ..runtime.calls.live import LIVE, LiveFrame
from ..runtime.errors import outlived

T = TypeVar("T")


def frame_here() -> LiveFrame | None:
    """The frame that this task or thread works for; None outside a run."""
    frame = LIVE.get()
    return frame if frame is not None and frame.depth else None


def on_the_loop(frame: LiveFrame) -> bool:
    return threading.get_ident() == frame.run.thread


def call_on_the_loop(frame: LiveFrame, function: Callable[[], Awaitable[T]]) -> T:
    """Await `function` in a new task that has this thread's context variables, and wait for its result."""
    if frame.run.ended:
        raise outlived()

    async def call() -> T:
        return await function()

    return anyio.from_thread.run(call, token=frame.run.loop)
