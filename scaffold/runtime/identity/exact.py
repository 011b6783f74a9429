"""A value with all that it holds."""

from __future__ import annotations

import datetime
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterable, Mapping
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import partial
from hashlib import sha256
from numbers import Number
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any
from uuid import UUID

from ..protocol import Text
from ..values import fields_of
from . import holdings

_SMALL = 10**18  # `repr` refuses very long integers
LONG = 512  # a longer text is replaced by its hash
SHOWN = (Decimal, Fraction, UUID, PurePath, range, datetime.date, datetime.time, datetime.timedelta)
_PLAIN = {list, tuple, set, frozenset, deque, dict}


class TooLarge(Exception):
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
    with_classes = True  # whether a class that a function made is read too

    def __init__(self, reach: int = 20_000, known: Mapping[int, str] | None = None) -> None:
        self.unknown: list[object] = []
        self.binds = False
        self._reach = self._left = reach
        self._inside = False  # of a function or an object
        self._depth = 0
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
                raise TooLarge
        if kind is str or kind is Text:  # a reply is its text, whatever it cost
            return _string(value)  # type: ignore[arg-type]
        if kind is int:
            return f"{value}" if -_SMALL < value < _SMALL else f"{value:x}x"  # type: ignore[operator]
        if value is None or kind is bool or kind is float or kind is complex:
            return repr(value)
        if (seen := self._seen.get(id(value))) is not None:
            return seen[1]
        self._seen[id(value)] = value, f"@{self._depth}"  # what a part that refers back to it gets
        self._depth += 1
        try:
            text = _short(self._data(value) or self._handle(value))
        except BaseException:
            del self._seen[id(value)]  # half read, so it has no text
            raise
        finally:
            self._depth -= 1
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
        if isinstance(value, SHOWN):
            return f"{self._class(kind)}({_string(repr(value))})"
        if isinstance(value, bytes | bytearray):
            parts = [sha256(value).hexdigest()]
        elif (array := holdings.array(value)) is not None:
            self._left -= array.size // 64 if self._inside else 0
            parts = [self(holdings.contents(array)) if self._left >= 0 else self(None)]
        elif isinstance(value, str | int | float):
            base: Any = next(base for base in (str, int, float) if isinstance(value, base))
            parts = [self(base.__getnewargs__(value)[0])]
        elif isinstance(value, Number):  # NumPy's, for one
            parts = [self(repr(value))]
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
        # Released journals know the tasks' classes by their paths of that time.
        module = kind.__module__.replace("scaffold_generators.tasks.", "scaffold_generators.")
        return f"{module.replace('__mp_main__', '__main__')}.{kind.__qualname__}"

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
        except (TooLarge, RecursionError):
            while len(self._seen) > before:  # or a second reading would get further, and differ
                self._seen.popitem()
            return self._unknown(value)
        finally:
            self._inside = False

    def _declared(self, fingerprint: object) -> str:
        return self(fingerprint)

    def _holder(self, value: Any) -> str:
        if isinstance(value, type):
            made = holdings.local_classes(value) if self.with_classes else ()
            return f"class {self._class(value)}" + "".join(self(holdings.members(base)) for base in made)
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
        if isinstance(value, holdings.BUILTIN):
            return f"builtin {getattr(value, '__module__', '')}.{value.__qualname__}"
        if holdings.is_generator(value) and (name := holdings.declared_name(value)):
            return f"generator {_string(name)}"
        return f"{self._class(type(value))}[{self._object(value)}]"

    def _held_by(self, function: FunctionType) -> dict[str, object]:
        members = {f".{name}": item for name, item in holdings.members(function).items()}
        return holdings.variables(function) | members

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


def _string(text: str) -> str:
    return f"{len(text)}'{text}" if len(text) <= LONG else "'" + _short(text)


def _short(text: str) -> str:
    return text if len(text) <= LONG else "~" + sha256(text.encode("utf-8", "surrogatepass")).hexdigest()
