"""Users' values as the runtime sees them: text, structures, and handles.

Strings, numbers, containers, dataclasses and pydantic models are data. Anything else (a client, a file, a
`Document`) is a handle: it takes no room, and is never read or copied. That is why pydantic's serializer,
which would drain a file or an iterator, sees only the leaves here.
"""

from __future__ import annotations

import dataclasses
import datetime
import json
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from itertools import chain, repeat
from pathlib import PurePath
from types import CoroutineType
from typing import Any
from uuid import UUID

from .images import image_tokens, is_image
from .models import Model

_SEQUENCES = (list, tuple, set, frozenset, deque)
_PRINTABLE = (datetime.date, datetime.time, datetime.timedelta, Decimal, Fraction, UUID, PurePath, complex)
_SMALL = 10**9
_quote = json.encoder.encode_basestring


def fields_of(value: object) -> Mapping[Any, Any] | None:
    """The items of a dict, a dataclass or a pydantic model; None for anything else."""
    if isinstance(value, Mapping):
        # Other mappings may be stores, which would be read whole.
        return value if isinstance(value, dict) or type(value).__name__ == "mappingproxy" else None
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    # Until pydantic is loaded there are no models. Not importing it keeps `import scaffold` fast.
    base: Any = getattr(sys.modules.get("pydantic.main"), "BaseModel", ())
    if isinstance(value, base):
        return dict(value)
    return None


def members_of(value: object) -> Iterable[Any] | None:
    """All that a structure holds, keys included; None for a leaf or a handle."""
    if isinstance(value, _SEQUENCES):
        return value
    fields = fields_of(value)
    if fields is None or is_image(value):
        return None
    return chain(fields, fields.values()) if fields is value else fields.values()


def leaf_json(value: object) -> str | None:
    """The JSON of a value without parts; None for a structure or a handle."""
    if isinstance(value, str):
        return _quote(value)
    if type(value) is int and -_SMALL < value < _SMALL:
        return f"{value}"
    if isinstance(value, Enum):
        return leaf_json(value.value) or _quote(value.name)
    if value is None or isinstance(value, bool | float):
        return json.dumps(value)
    if isinstance(value, int):
        return str(Decimal(value))  # `str` refuses very long integers
    if isinstance(value, bytes | bytearray):
        return _quote(value.decode("utf-8", "backslashreplace"))
    if isinstance(value, _PRINTABLE):
        return _quote(str(value))
    return None


def to_json(
    value: object, handle: Callable[[object], str] = lambda _: "", images: list[Any] | None = None
) -> str:
    """Compact JSON, with `handle(x)` in the place of each handle or circular reference, at any depth.

    With `images`, the image parts of chat messages are left out, and added to that list.
    """
    if (leaf := leaf_json(value)) is not None:
        return leaf
    pieces: list[str] = []
    stack: list[tuple[Iterator[tuple[str, Any]], str, int]] = [(iter([("", value)]), "", 0)]
    inside: set[int] = set()
    circular = False  # then each object is opened once, for a graph has exponentially many paths
    while stack:
        for before, item in stack[-1][0]:
            pieces.append(before)
            if (leaf := leaf_json(item)) is not None:
                pieces.append(leaf)
            elif images is not None and is_image(item):
                images.append(item)
            elif id(item) in inside or (parts := _parts(item)) is None:
                circular = circular or id(item) in inside
                pieces.append(handle(item))
            else:
                brackets, members = parts
                pieces.append(brackets[0])
                stack.append((members, brackets[1], id(item)))
                inside.add(id(item))
                break
        else:
            _, closing, identity = stack.pop()
            pieces.append(closing)
            if not circular:
                inside.discard(identity)
    return "".join(pieces)


def _parts(value: object) -> tuple[str, Iterator[tuple[str, Any]]] | None:
    commas = chain([""], repeat(","))
    if isinstance(value, set | frozenset):
        value = sorted(value, key=to_json)  # a set's order changes from one process to the next
    if isinstance(value, _SEQUENCES):
        return "[]", zip(commas, value, strict=False)
    fields = fields_of(value)
    if fields is None:
        return None
    names = (_quote(key if isinstance(key, str) else to_json(key)) for key in fields)
    return "{}", (
        (f"{comma}{name}:", item) for comma, name, item in zip(commas, names, fields.values(), strict=False)
    )


def measure(value: object, count: Callable[[str], int], models: tuple[Model, ...] = ()) -> int:
    """A value's size in tokens: text as it is, a structure as its JSON, a handle as nothing.

    An image counts as it would in a request to the first of `models`.
    """
    kind = type(value)
    if kind is int and -_SMALL < value < _SMALL:  # type: ignore[operator]
        return count(f"{value}")
    if kind is bool or value is None:
        return count("null" if value is None else "true" if value else "false")
    if isinstance(value, str):
        return count(value)
    images: list[Any] = []
    text = to_json(value, images=images)
    size = count(text) if text else 0
    for image in images:
        size += image_tokens(image, models[0].name if models else "")
    return size


def check_awaited(value: object, source: str) -> None:
    """Refuse a result that is a coroutine or holds one. It would pass for a handle, and count as true."""
    pending, seen, found = [value], set(), []
    while pending:
        item = pending.pop()
        if type(item) is CoroutineType:
            found.append(item)
        elif not isinstance(item, str | int | float) and id(item) not in seen:
            seen.add(id(item))
            pending.extend(members_of(item) or ())
    if errors := [never_awaited(call, source) for call in found]:
        raise errors[0]


def never_awaited(call: CoroutineType[Any, Any, Any], source: str) -> TypeError:
    call.close()  # or Python would warn of it as well
    name = "self_call" if call.__name__ in ("enter", "_share") else call.__name__
    return TypeError(f"{source} gave back {name}(...) without awaiting it. Write `await {name}(...)`")
