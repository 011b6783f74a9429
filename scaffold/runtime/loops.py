"""Reaching the current event loop from another thread, be it asyncio's or trio's."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Callable
from contextlib import suppress

import anyio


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
