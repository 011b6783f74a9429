"""Asking a generator that is a sync function, and reaching the event loop from a thread."""

from __future__ import annotations

import asyncio
import inspect
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

import anyio

from ..functions import in_a_thread
from .live import LiveQuery


async def in_thread(query: LiveQuery, function: Callable[[str], object], text: str) -> object:
    """A thread cannot be cancelled, and a cancelled request does not wait for it. So the thread keeps the
    request's slot until it ends; otherwise the losers of races would pile up past `Limits.concurrency`.
    """
    lock, running, abandoned = threading.Lock(), False, False
    call_on_loop, slots, model = loop_caller(), query.frame.run.slots, query.model
    keeps_slot = False

    def work() -> object:
        nonlocal running
        with lock:
            if abandoned:
                return None
            running = True
        try:
            answer = function(text)
            if abandoned and isinstance(answer, str):
                model.longest_reply = max(model.longest_reply, model.count(answer))
            return answer
        finally:
            with lock:
                running = False
                if keeps_slot:
                    call_on_loop(slots.release)

    try:
        answer = await in_a_thread(work)
    finally:
        with lock:
            abandoned = True
            if running and query.has_slot:
                keeps_slot, query.has_slot = True, False
    return await answer if inspect.isawaitable(answer) else answer


def loop_caller() -> Callable[..., None]:
    """A function with which any thread can have the current loop make a call, without waiting for it.

    It does nothing once that loop has ended.
    """
    if anyio.get_cancelled_exc_class() is asyncio.CancelledError:
        call_soon: Callable[..., object] = asyncio.get_running_loop().call_soon_threadsafe
    else:
        call_soon = sys.modules["trio"].lowlevel.current_trio_token().run_sync_soon

    def call(function: Callable[..., object], *args: object) -> None:
        with suppress(RuntimeError):
            call_soon(function, *args)

    return call
