"""Tools, generators and handles by their settings."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Mapping
from hashlib import sha256
from pathlib import PurePath
from types import FunctionType
from typing import Any

from ..values import fields_of
from . import holdings
from .exact import LONG, Exact, TooLarge

_MUTABLE = (list, dict, set, deque, bytearray)
_TABLE = 500  # items; reading more could use up the reach, and then no other setting would count either


class Settled(Exact):
    """Writes data exactly, and a function or an object by its settings.

    Its settings are what it holds, except for lists, dicts, sets, arrays and large tables, the variables and
    attributes that its own code assigns, and the insides of libraries' objects.

    Args:
        with_code: Include functions' code. That is for what a journal stands in for, and not for what runs again.
        state: More names of variables and attributes to leave out, since other code assigns them.

    Attributes:
        texts: The short texts and the paths among the settings.
    """

    with_classes = False

    def __init__(
        self, *, with_code: bool = False, known: Mapping[int, str] | None = None, state: Collection[str] = ()
    ) -> None:
        super().__init__(2000, known)
        self.with_code = with_code
        self.texts: list[str] = []
        self._state = state
        self._assigned = set(state)

    def _handle(self, value: object) -> str:
        if not self._inside:
            self._assigned = set(self._state)  # or one argument's text would depend on those before it
        return super()._handle(value)

    def __call__(self, value: object) -> str:
        if self._inside:
            if isinstance(value, _MUTABLE) or _is_table(value) or holdings.array(value) is not None:
                return self._mutable(value)
            if isinstance(value, PurePath) or (isinstance(value, str) and len(value) < LONG):
                self.texts.append(str(value))
        return super().__call__(value)

    def _mutable(self, value: object) -> str:
        return type(value).__name__

    def _data(self, value: Any) -> str | None:
        # What is held may be changed in place, like any other object.
        return None if self._inside and fields_of(value) is not None else super()._data(value)

    def _class(self, kind: type) -> str:
        return kind.__qualname__  # a script's module has another name when it is imported

    def _declared(self, fingerprint: object) -> str:
        inside, self._inside = self._inside, False
        left = self._left
        try:
            return self(fingerprint)
        finally:
            self._inside, self._left = inside, left

    def _held_by(self, function: FunctionType) -> dict[str, object]:
        assigned = holdings.assigned_in(function.__code__).union(self._state)
        self._assigned |= assigned
        return {name: item for name, item in holdings.variables(function).items() if name not in assigned}

    def _object(self, value: object) -> str:
        behaviour = self(holdings.behaviour(value))
        if holdings.is_from_a_library(type(value)):
            return behaviour + self._items(holdings.model_names(value).items())
        kind: type = type(value)
        self._assigned |= holdings.assigned_by(kind)
        held = holdings.attributes(value).items()
        return behaviour + self._items(pair for pair in held if pair[0] not in self._assigned)


class _Generator(Settled):
    """A changed generator only costs requests, so here the options in a dict count too, and any name of a model."""

    def _held_by(self, function: FunctionType) -> dict[str, object]:
        return {**super()._held_by(function), **holdings.model_names(function)}

    def _object(self, value: object) -> str:
        return super()._object(value) + self._items(holdings.model_names(value).items())

    def _mutable(self, value: object) -> str:
        if isinstance(value, dict) and not _is_table(value) and holdings.ITEMS not in self._assigned:
            return self._items(pair for pair in value.items() if isinstance(pair[1], str | float))
        return super()._mutable(value)

    def of(self, generator: object) -> str:
        self._inside = True
        try:
            return self(generator)
        except (TooLarge, RecursionError):
            return self._unknown(generator)


def _is_table(value: object) -> bool:
    return isinstance(value, tuple | frozenset | dict) and len(value) > _TABLE


def generator_identity(generator: object) -> str:
    """What changes when a generator's answers would: its `fingerprint`, else its `name`, else its settings."""
    if (declared := holdings.declared_name(generator)) is not None:
        return declared
    return sha256(_Generator(with_code=True).of(generator).encode("utf-8", "surrogatepass")).hexdigest()[:32]
