"""Keys for the memo and for votes."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from typing import Any

from ..protocol import Text
from .exact import SHOWN, Exact

_REACH = 500  # a handle is read again at each call


class InProcess(Exact):
    """Keys for one run's table. It keeps the objects that it has numbered alive, so that their ids stay theirs.

    Args:
        by_equality: Let `Decimal("1.0")` and `Decimal("1.00")` be one value, although they print differently.
    """

    with_classes = False  # each has a number

    def __init__(self, *, by_equality: bool = False) -> None:
        super().__init__()
        self._by_equality = by_equality
        self._numbers: dict[Hashable, tuple[object, int]] = {}
        self._too_large: set[int] = set()

    def key(self, value: object) -> Hashable:
        kind = type(value)
        if kind is str or kind is int or value is None:
            return value
        if kind is Text:
            return str(value)
        try:
            return (self(value),)
        finally:
            self._seen.clear()  # it may have changed by the next call
            self.unknown.clear()

    def number(self, value: object, key: Hashable = None) -> str:
        """A text for this object alone, or for all that have this `key`."""
        return f"#{self._numbers.setdefault(key or id(value), (value, len(self._numbers)))[1]}"

    def _class(self, kind: type) -> str:
        return self.number(kind)

    def _data(self, value: Any) -> str | None:
        return None if self._by_equality and isinstance(value, SHOWN) else super()._data(value)

    def _handle(self, value: object) -> str:
        if self._inside:
            return super()._handle(value)
        compares = type(value).__eq__ is not object.__eq__
        if compares and isinstance(value, Hashable):  # its class says what equal means
            try:
                return self.number(value, (type(value), value))
            except TypeError:
                pass
        if id(value) in self._too_large:
            return self.number(value)
        before = len(self.unknown)
        self._reach = sys.maxsize if compares else _REACH  # a table or the like is a value, however large
        text = super()._handle(value)
        if self._left < 0:
            self._too_large.add(id(value))
            self._left = 0
            return self.number(value)
        return text if compares and len(self.unknown) == before else text + self.number(value)
