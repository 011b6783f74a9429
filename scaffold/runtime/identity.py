"""When two calls are the same: the one definition behind the memo, votes, a journal's keys and the choice of a run.

A value is written as a text that only an equal value of the same class has, in any process. There are three views:

`Exact`     All that the value holds. What cannot be read (a socket, a huge graph) is listed in `unknown`, and then
            equal texts prove nothing.
`InProcess` The same, and two objects that Python calls different are different. Nothing is unknown.
`Settled`   Data as in `Exact`, but of a function or an object only its settings, and not the state that its work
            changes. A key made from that state would not be found again on a resume, and a tool would act twice.
"""

from __future__ import annotations

import datetime
from collections import OrderedDict, defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import partial
from hashlib import sha256
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any
from uuid import UUID

from . import holdings
from .protocol import Text
from .values import fields_of

_SMALL = 10**18  # `repr` refuses very long integers
_LONG = 512  # a longer text is replaced by its hash
_SHOWN = (Decimal, Fraction, UUID, PurePath, range, datetime.date, datetime.time, datetime.timedelta)
_MUTABLE = (list, dict, set, deque, bytearray)
_PLAIN = {list, tuple, set, frozenset, deque, dict}


class _TooLarge(Exception):
    pass


class Exact:
    """Writes values with all that they hold.

    Args:
        reach: How many values it reads inside one function or object before that counts as unknown.
        known: Texts for objects, by `id`, to be used in place of reading them.

    Attributes:
        unknown: The objects that could not be read.
        binds: Whether a user's function or object brought values of its own along.
    """

    with_code = False

    def __init__(self, reach: int = 20_000, known: Mapping[int, str] | None = None) -> None:
        self.unknown: list[object] = []
        self.binds = False
        self._reach = self._left = reach
        self._inside = False
        self._known = known or {}
        self._seen: dict[int, tuple[object, str]] = {}  # holds each object, or a temporary's id could recur

    def __call__(self, value: object) -> str:
        """The text of a value.

        Raises:
            RecursionError: Its data is nested too deeply.
        """
        kind = type(value)
        if self._inside:
            self._left -= 1
            if self._left < 0:
                raise _TooLarge
        if kind is str or kind is Text:  # a reply is its text, whatever it cost
            return _string(value)  # type: ignore[arg-type]
        if kind is int:
            return f"{value}" if -_SMALL < value < _SMALL else f"{value:x}x"  # type: ignore[operator]
        if value is None or kind is bool or kind is float or kind is complex:
            return repr(value)
        if (seen := self._seen.get(id(value))) is not None:
            return seen[1]
        self._seen[id(value)] = value, f"@{len(self._seen)}"  # what a part that refers back to it gets
        text = _short(self._data(value) or self._handle(value))
        self._seen[id(value)] = value, text
        return text

    def _data(self, value: Any) -> str | None:
        kind = type(value)
        if kind is tuple or kind is list:
            return f"{kind.__name__}({','.join(map(self, value))})"
        if kind is dict:
            return f"dict({self._items(value.items())})"
        if isinstance(value, Enum):
            return f"{self._class(kind)}.{value.name or self(value.value)}"
        if isinstance(value, _SHOWN):
            return f"{self._class(kind)}({_string(repr(value))})"
        if isinstance(value, bytes | bytearray):
            parts = [sha256(value).hexdigest()]
        elif (array := holdings.array(value)) is not None:
            self._left -= array.size // 64 if self._inside else 0
            parts = [self(holdings.contents(array)) if self._left >= 0 else self(None)]
        elif isinstance(value, str | int | float):
            base: Any = next(base for base in (str, int, float) if isinstance(value, base))
            parts = [self(base.__getnewargs__(value)[0])]
        elif isinstance(value, list | tuple | deque):
            parts = list(map(self, value))
        elif isinstance(value, set | frozenset):
            parts = sorted(map(self, value))
        elif isinstance(value, OrderedDict):
            parts = list(map(self, value.items()))
        elif (fields := fields_of(value)) is None or holdings.fingerprint(value) is not None:
            return None
        else:
            parts = [self._items(fields.items())]
            if isinstance(value, defaultdict):
                parts.append(self(value.default_factory))
        if kind not in _PLAIN:
            parts.append(self._items(holdings.extras(value).items()))
        return f"{self._class(kind)}({','.join(parts)})"

    def _items(self, items: Iterable[tuple[object, object]]) -> str:
        # The values are read in the keys' order, so that references back do not depend on a dict's.
        named = sorted(((self(key), item) for key, item in items), key=lambda pair: pair[0])
        return ",".join(sorted([f"{key}:{self(item)}" for key, item in named]))

    def _class(self, kind: type) -> str:
        return f"{kind.__module__.replace('__mp_main__', '__main__')}.{kind.__qualname__}"

    def _handle(self, value: object) -> str:
        if id(value) in self._known:
            return self._known[id(value)]
        if (fingerprint := holdings.fingerprint(value)) is not None:
            return f"{self._class(type(value))}<{self._declared(fingerprint)}>"
        if self._inside:
            return self._holder(value)
        self._inside, self._left, before = True, self._reach, len(self._seen)
        try:
            return self._holder(value)
        except (_TooLarge, RecursionError):
            while len(self._seen) > before:  # half read, so they have no text
                self._seen.popitem()
            return self._unknown(value)
        finally:
            self._inside = False

    def _declared(self, fingerprint: object) -> str:
        return self(fingerprint)

    def _holder(self, value: Any) -> str:
        if isinstance(value, type):
            return f"class {self._class(value)}"
        if isinstance(value, ModuleType):
            return f"module {value.__name__}"
        if type(value).__module__ == "typing" or type(value).__name__ in ("GenericAlias", "UnionType"):
            return _string(holdings.without_addresses(repr(value)))
        if isinstance(value, FunctionType):
            held = self._held_by(value)
            self.binds |= not holdings.is_ours(value) and not all(map(callable, held.values()))
            return f"def {holdings.function_name(value, self.with_code)}({self._items(held.items())})"
        if isinstance(value, partial):
            self.binds |= not holdings.is_ours(value.func)
            return f"partial({self(value.func)},{self(value.args)},{self._items(value.keywords.items())})"
        if isinstance(value, MethodType) or holdings.is_builtin_method(value):
            return f"method({self(getattr(value, '__func__', value.__name__))},{self(value.__self__)})"
        if holdings.is_generator(value):
            return generator_identity(value)
        return f"{self._class(type(value))}[{self._object(value)}]"

    def _held_by(self, function: FunctionType) -> dict[str, object]:
        return holdings.variables(function)

    def _object(self, value: object) -> str:
        if holdings.only_synchronizes(value):
            return ""
        self.binds = True
        state = holdings.state(value)
        return self._unknown(value) if state is None else self((state, holdings.behaviour(value)))

    def _unknown(self, value: object) -> str:
        self.binds = True
        self.unknown.append(value)
        return f"{self._class(type(value))}?"


class InProcess(Exact):
    """Keys for one run's table. It keeps the objects that it has numbered alive, so that their ids stay theirs.

    Args:
        by_equality: Let `Decimal("1.0")` and `Decimal("1.00")` be one value, although they print differently.
    """

    def __init__(self, *, by_equality: bool = False) -> None:
        super().__init__(reach=500)  # a handle is read again at each call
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
        return None if self._by_equality and isinstance(value, _SHOWN) else super()._data(value)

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
        text = super()._handle(value)
        if self._left < 0:
            self._too_large.add(id(value))
            self._left = self._reach
            return self.number(value)
        return text if compares and len(self.unknown) == before else text + self.number(value)


class Settled(Exact):
    """Writes data exactly, and a function or an object by its settings.

    Its settings are what it holds, except for lists, dicts, sets and arrays, the variables and attributes that its
    own code assigns, and the insides of libraries' objects.

    Args:
        with_code: Include functions' code. That is for what a journal stands in for, and not for what runs again.

    Attributes:
        texts: The short texts and the paths among the settings.
    """

    def __init__(self, *, with_code: bool = False, known: Mapping[int, str] | None = None) -> None:
        super().__init__(2000, known)
        self.with_code = with_code
        self.texts: list[str] = []
        self._assigned: set[str] = set()

    def _handle(self, value: object) -> str:
        if not self._inside:
            self._assigned = set()  # or one argument's text would depend on those before it
        return super()._handle(value)

    def __call__(self, value: object) -> str:
        if self._inside:
            if isinstance(value, _MUTABLE) or holdings.array(value) is not None:
                return self._mutable(value)
            if isinstance(value, PurePath) or (isinstance(value, str) and len(value) < _LONG):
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
        assigned = holdings.assigned_in(function.__code__)
        self._assigned |= assigned
        return {name: item for name, item in holdings.variables(function).items() if name not in assigned}

    def _object(self, value: object) -> str:
        if holdings.is_from_a_library(type(value)):
            return self._items(holdings.model_names(value).items())
        behaviour = self(holdings.behaviour(value))
        kind: type = type(value)
        self._assigned |= holdings.assigned_by(kind)
        held = holdings.attributes(value).items()
        return behaviour + self._items(pair for pair in held if pair[0] not in self._assigned)


class _Generator(Settled):
    """A changed generator only costs requests, so here the options in a dict count too."""

    def _mutable(self, value: object) -> str:
        if isinstance(value, dict) and holdings.ITEMS not in self._assigned:
            return self._items(pair for pair in value.items() if isinstance(pair[1], str | float))
        return super()._mutable(value)

    def of(self, generator: object) -> str:
        self._inside = True
        try:
            if holdings.is_generator(generator):
                return f"{type(generator).__qualname__}[{self._object(generator)}]"
            return self(generator)
        except (_TooLarge, RecursionError):
            return self._unknown(generator)


def generator_identity(generator: object) -> str:
    """What changes when a generator's answers would: its `fingerprint`, else its `name`, else its settings."""
    if isinstance(fingerprint := getattr(generator, "fingerprint", None), str):
        return fingerprint
    if (name := getattr(generator, "name", None)) and isinstance(name, str):
        return " ".join([name, *holdings.model_names(generator).values()])
    return sha256(_Generator(with_code=True).of(generator).encode("utf-8", "surrogatepass")).hexdigest()[:32]


def _string(text: str) -> str:
    return f"{len(text)}'{text}" if len(text) <= _LONG else "'" + _short(text)


def _short(text: str) -> str:
    return text if len(text) <= _LONG else "~" + sha256(text.encode("utf-8", "surrogatepass")).hexdigest()
