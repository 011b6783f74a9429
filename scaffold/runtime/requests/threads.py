"""Asking a generator that is a sync function."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable

from ..functions import in_a_thread, loop_caller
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
