"""A run's arguments as JSON, so that it can resume by its id alone.

Plain JSON stands for itself. Any other value is `{"$": kind, "value": ...}`. The kind of an enum, a dataclass or a
model is only looked up among the classes that the scaffold itself names, so a journal cannot choose code to run.
"""

from __future__ import annotations

import dataclasses
import datetime
import inspect
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from pathlib import Path
from typing import Any, get_args, get_type_hints
from uuid import UUID

from ...files import InputError
from ...runtime.values import fields_of
from .identity import Call

_LONGEST = 1 << 24  # characters of one argument
_MISSING = {"$": "missing"}
_CONTAINERS: dict[str, Any] = {kind.__name__: kind for kind in (tuple, set, frozenset)}
_TEXTS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], object]]] = {
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "path": (type(Path()), str, Path),
    **{kind.__name__: (kind, str, kind) for kind in (Decimal, Fraction, UUID, complex)},
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "timedelta": (
        datetime.timedelta,
        lambda span: str(span // span.resolution),
        lambda text: datetime.timedelta(microseconds=int(text)),
    ),
}


def write_arguments(call: Call) -> str:
    """A method's `self`, and an argument that holds anything but data, are noted as missing."""

    def one(value: object) -> str:
        with suppress(TypeError, ValueError, RecursionError):
            if len(text := json.dumps(_write(value))) <= _LONGEST:
                return text
        return json.dumps(_MISSING)

    own = int(call.scaffold is not None and call.scaffold.is_method)
    args = [json.dumps(_MISSING)] * own + [*map(one, call.args[own:])]
    kwargs = (f"{json.dumps(name)}:{one(value)}" for name, value in call.kwargs.items())
    return f"[[{','.join(args)}],{{{','.join(kwargs)}}}]"


def read_arguments(text: str, given: Call) -> Call:
    """The stored call. The arguments that `given` has, from a `partial` or a bound method, take their places in it.

    Raises:
        InputError: One was not stored, or its class is not known.
    """
    stored, keywords = json.loads(text)
    signature = inspect.signature(given.function).parameters.values()
    names = [each.name for each in signature if each.kind <= each.POSITIONAL_OR_KEYWORD]
    classes = _Classes(given.function)

    def one(name: str, data: object) -> Any:
        if data == _MISSING:
            raise InputError(
                f"The argument {name} is not data, so the journal does not hold it. "
                f"Give it with functools.partial({given.name}, {name}=...), or run the same call with run_id"
            )
        return _read(data, classes)

    known = {**dict(zip(names, given.args, strict=False)), **given.kwargs}
    args = list(given.args[: len(stored)])
    for place in range(len(args), len(stored)):
        name = names[place] if place < len(names) else f"number {place + 1}"
        args.append(known[name] if name in known else one(name, stored[place]))
    kwargs = {name: value for name, value in known.items() if name not in names[: len(args)]}
    kwargs |= {name: one(name, data) for name, data in keywords.items() if name not in known}
    return Call(given.function, tuple(args), kwargs)


def _write(value: Any) -> object:
    kind = type(value)
    if isinstance(value, Enum):
        return {"$": f"class {kind.__qualname__}", "value": _write(value.value)}
    if value is None or kind in (bool, int, float) or isinstance(value, str):
        return value
    if kind is list:
        return [*map(_write, value)]
    if kind is dict:
        if all(type(key) is str and key != "$" for key in value):
            return {key: _write(item) for key, item in value.items()}
        return {"$": "dict", "value": [[_write(key), _write(item)] for key, item in value.items()]}
    if kind in _CONTAINERS.values():
        return {"$": kind.__name__, "value": [*map(_write, value)]}
    for name, (text_kind, write, _) in _TEXTS.items():
        if kind is text_kind:
            return {"$": name, "value": write(value)}
    if _is_named_tuple(kind):
        state: object = [*value]
    elif isinstance(value, dict) or (fields := fields_of(value)) is None:
        raise TypeError("a handle")
    else:
        state = getattr(value, "__dict__", fields) if dataclasses.is_dataclass(kind) else value.__getstate__()
    return {"$": f"class {kind.__qualname__}", "value": _write(state)}


def _read(data: Any, classes: _Classes) -> Any:
    if isinstance(data, list):
        return [_read(item, classes) for item in data]
    if not isinstance(data, dict):
        return data
    if "$" not in data:
        return {key: _read(item, classes) for key, item in data.items()}
    name, value = data["$"], _read(data["value"], classes)
    if name in _TEXTS:
        return _TEXTS[name][2](value)
    if name == "dict" or name in _CONTAINERS:
        return _CONTAINERS.get(name, dict)(value)
    kind = classes.named(name.removeprefix("class "))
    if issubclass(kind, Enum):
        return kind(value)
    if _is_named_tuple(kind):
        return kind._make(value)
    made = object.__new__(kind)  # as it was, without validating or converting its fields a second time
    if dataclasses.is_dataclass(kind):
        for field, item in value.items():
            object.__setattr__(made, field, item)
    else:
        made.__setstate__(value)
    return made


def _is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_make")


class _Classes:
    """The data classes in a function's annotations and its module, with their subclasses and their fields' classes."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = inspect.unwrap(function)
        self._by_name: dict[str, Any] = {}

    def named(self, name: str) -> Any:
        if not self._by_name:
            self._add(_hints(self._function))
            self._add(
                [
                    each
                    for each in getattr(self._function, "__globals__", {}).values()
                    if isinstance(each, type)
                ]
            )
        if name not in self._by_name:
            raise InputError(
                f"An argument is a {name}, which the scaffold does not name. Annotate its parameter"
            )
        return self._by_name[name]

    def _add(self, hints: Iterable[Any]) -> None:
        for hint in hints:
            self._add(get_args(hint))
            if not isinstance(hint, type) or hint.__qualname__ in self._by_name:
                continue
            is_model = hasattr(hint, "__pydantic_complete__")
            if is_model or issubclass(hint, Enum) or dataclasses.is_dataclass(hint) or _is_named_tuple(hint):
                self._by_name[hint.__qualname__] = hint
                self._add(_hints(hint))
                if not hint.__module__.startswith(("enum", "pydantic")):  # those have the whole process's
                    self._add(type.__subclasses__(hint))


def _hints(thing: object) -> list[Any]:
    try:
        return list(get_type_hints(thing).values())
    except (NameError, TypeError):
        return list(getattr(thing, "__annotations__", {}).values())
