"""Users' functions: reading what they are, and calling them across threads."""

from __future__ import annotations

import inspect
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar, get_type_hints

import anyio
import anyio.lowlevel
import anyio.to_thread

T = TypeVar("T")


def is_async(function: object) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """The signature, also where an annotation names something that is defined later."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.FORWARDREF)
    return inspect.signature(function)


def without_partials(function: Callable[..., Any]) -> Callable[..., Any]:
    while isinstance(function, partial):
        function = function.func
    return function


def resolved(annotation: object, function: Callable[..., Any]) -> Any:
    """The type in one of a function's annotations. Its others may name types that exist only for a type checker.

    Raises:
        NameError: This one does.
    """
    function = inspect.unwrap(function)
    code = inspect.unwrap(function if inspect.isroutine(function) else type(function).__call__)
    scope = getattr(code, "__globals__", None) or getattr(inspect.getmodule(function), "__dict__", {})
    holder = SimpleNamespace(__annotations__={"kind": annotation})
    return get_type_hints(holder, scope, include_extras=True)["kind"]


async def in_a_thread(function: Callable[[], T]) -> T:
    """Call it with our context variables. If we are cancelled, it is left to finish."""
    # A thread may wait for a scaffold that needs a thread, so a shared limiter could deadlock.
    unlimited = anyio.CapacityLimiter(math.inf)
    return await anyio.to_thread.run_sync(function, abandon_on_cancel=True, limiter=unlimited)


def loop_caller() -> Callable[..., None]:
    """A function with which any thread can have the current loop make a call. Unlike anyio's, it does not wait.

    It does nothing once that loop has ended.
    """
    loop: Any = anyio.lowlevel.current_token().native_token
    call_soon = getattr(loop, "call_soon_threadsafe", None) or loop.run_sync_soon

    def call(function: Callable[..., object], *args: object) -> None:
        with suppress(RuntimeError):
            call_soon(function, *args)

    return call
