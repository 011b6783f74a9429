"""Keys by place in the tree, so that the order in which replies arrive never matters."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from hashlib import sha256
from typing import TYPE_CHECKING, Any

from ...runtime.values import fields_of, to_json
from .disk_map import DiskMap

if TYPE_CHECKING:
    from .races import Gate

_IN_MEMORY = 2048  # distinct things that a lane counts before it moves the counts to disk


def digest(place: bytes, text: str) -> bytes:
    return sha256(place + text.encode("utf-8", "surrogatepass")).digest()[:16]


def call_text(name: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> str:
    """A call as it is told from others. A handle is known by its type, and its `fingerprint` if it has one."""
    values = (*args, dict(sorted(kwargs.items()))) if kwargs else args
    return "\0".join([name, *[to_json(value, _handle) for value in values]])


def _handle(value: object) -> str:
    fingerprint = getattr(value, "fingerprint", "")
    return f"<{type(value).__qualname__} {fingerprint if isinstance(fingerprint, str) else ''}>"


def receiver_text(receiver: object) -> str:
    """What tells a method's `self` from another: its `fingerprint`, or else its attributes."""
    if isinstance(receiver, type):
        return receiver.__qualname__
    if hasattr(receiver, "fingerprint"):
        return _handle(receiver)
    return to_json(fields_of(receiver) or getattr(receiver, "__dict__", None), _handle)


def name_of(fn: Callable[..., object]) -> str:
    while isinstance(fn, functools.partial):
        fn = fn.func
    named = getattr(fn, "__scaffold__", None)
    return str(named.name if named else getattr(fn, "__name__", type(fn).__name__))


def call_id(fn: Callable[..., object], /, *args: Any, **kwargs: Any) -> str:
    """An id that is the same for the same scaffold on the same arguments, in any process."""
    if isinstance(fn, functools.partial):
        return call_id(fn.func, *fn.args, *args, **{**fn.keywords, **kwargs})
    if scaffold := getattr(fn, "__scaffold__", None):
        receiver = (fn.__self__,) if hasattr(fn, "__self__") else ()
        args, kwargs = scaffold.arguments((*receiver, *args), kwargs), {}
        if scaffold.is_method:
            args = receiver_text(args[0]), *args[1:]
    name = f"{getattr(fn, '__qualname__', '')} {name_of(fn)}"
    return digest(b"", call_text(name, args, kwargs)).hex()[:16]


class Lane:
    """A line of work that goes in order: a frame's body, or a task or a call of a combinator in it.

    A thing's key is made of the lane's key, the thing itself, and how many equal ones came before it in the
    lane. So five equal requests are five entries, and a new request does not move the keys of later ones.

    Attributes:
        frame: The key of the frame that it is in.
        base: The number and text of the latest request here or above, which the next is stored as a change of.
        gate: The recorded race that it is part of, while that is being replayed.
        task: The task that works in it.
        tries: The numbers of its latest request, and of the rejected ones that led up to that.
    """

    __slots__ = ("_counts", "_overflow", "_salt", "base", "frame", "gate", "key", "task", "tries")

    def __init__(self, key: bytes, frame: bytes, overflow: DiskMap, task: object) -> None:
        self.key = key
        self.task = task
        self.tries: tuple[int, ...] = ()
        self.frame = frame
        self.base: tuple[int, str] | None = None
        self.gate: Gate | None = None
        self._counts: dict[bytes, int] = {}
        self._overflow = overflow
        self._salt = b""  # set once counts are on disk; it parts them from an earlier lane with the same key

    def below(self, key: bytes, frame: bytes, task: object) -> Lane:
        lane = Lane(key, frame, self._overflow, task)
        lane.base, lane.gate = self.base, self.gate
        return lane

    def next_key(self, text: str, step: int = 1) -> bytes:
        """The key of the next occurrence of `text`. A `step` of -1 gives the last one back."""
        first = digest(self.key, text)
        count = self._counts.get(first)
        if count is None:
            count = self._overflow.get(first + self._salt) if self._salt else 0
            if len(self._counts) >= _IN_MEMORY:
                self._salt = self._salt or os.urandom(4)
                self._overflow.put(sorted((key + self._salt, seen) for key, seen in self._counts.items()))
                self._counts.clear()
        self._counts[first] = count + step
        return digest(first, str(count)) if count else first


LANE: ContextVar[Lane] = ContextVar("scaffold.lane")
