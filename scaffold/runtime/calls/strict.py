"""Strict mode: the text in a frame's local variables (Definition 4)."""

from __future__ import annotations

import os
import sys
from collections.abc import Collection, Iterator
from inspect import CO_COROUTINE
from types import FrameType
from typing import Any

from ..errors import FrameOverflow
from ..values import measure, members_of
from .driver import drive
from .live import LiveFrame

_RUNTIME = os.path.dirname(os.path.dirname(__file__)) + os.sep


def held(frame: LiveFrame, besides: Collection[object] = ()) -> int:
    """Tokens in the frame's local variables, each object once, leaving out `besides`."""
    seen = {id(value) for value in (*frame.receiver, *besides, *_handles(frame))}
    # A chat is sent as a copy, which a metered client has even read from JSON, so its texts go by equality.
    sent = {text for value in besides if type(value) is tuple for text in _texts(value)}
    pending = [value for value in _locals(frame) if not isinstance(value, int | float | None)]
    total = 0
    while pending:
        value = pending.pop()
        if isinstance(value, int | float | None):  # in a container; equal small numbers are one object
            total += measure(value, frame.count, frame.models)
        elif id(value) not in seen and not (isinstance(value, str) and value in sent):
            seen.add(id(value))
            members = members_of(value)
            if members is None:
                total += measure(value, frame.count, frame.models)
            else:
                pending.extend(members)
    return total


def check_held(frame: LiveFrame, passing: Collection[object], size: int) -> None:
    """Hold the frame to its bound while `passing`, of `size` tokens, goes to a child or comes from one."""
    total = size + held(frame, passing)
    if frame.bound is not None and total > frame.bound:
        what = "The frame's local variables do not fit in strict mode"
        raise FrameOverflow(what, allowed=frame.bound, used=total).at(frame)
    frame.resize(max(total, frame.arguments_size))


def _texts(chat: tuple[object, ...]) -> Iterator[str]:
    pending: list[object] = [message for message in chat if isinstance(message, dict) and "role" in message]
    seen = set()
    while pending:
        if isinstance(value := pending.pop(), str):
            yield value
        elif id(value) not in seen:
            seen.add(id(value))
            pending.extend(members_of(value) or ())


def _handles(frame: LiveFrame) -> Iterator[Any]:
    scope = getattr(frame.body, "cr_frame", None)
    for name in frame.scaffold.handles if scope is not None else ():
        value = scope.f_locals.get(name)  # type: ignore[union-attr]
        yield value
        yield from frame.scaffold.spread(name, value)


def _locals(frame: LiveFrame) -> Iterator[Any]:
    for scope in _scopes(frame):
        code = scope.f_code
        if not code.co_filename.startswith(_RUNTIME):
            # A closure's variables belong to the function that made it.
            yield from (value for name, value in scope.f_locals.items() if name not in code.co_freevars)


def _scopes(frame: LiveFrame) -> Iterator[FrameType]:
    """The scaffold's body, and the plain helpers that it is in the middle of."""
    running: FrameType | None = sys._getframe()
    while running is not None and running.f_code is not drive.__code__:
        if not running.f_code.co_flags & CO_COROUTINE and not running.f_code.co_filename.startswith(_RUNTIME):
            break  # the event loop
        yield running
        running = running.f_back
    waiting: Any = frame.body
    while getattr(waiting, "cr_frame", None) is not None:
        yield waiting.cr_frame
        waiting = waiting.cr_await
