"""Frozen dataclasses that are cheap to make.

A frozen dataclass sets each field through `object.__setattr__`. Every request makes several, which came to a
quarter of the cost of a frame, so these write to the instance's dict.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def frozen(cls: type[T]) -> type[T]:
    """`@dataclass(frozen=True)`, for a class whose defaults are plain values."""
    made: Any = dataclass(frozen=True)(cls)
    names = [field.name for field in fields(made)]
    namespace: dict[str, Any] = {}
    assignments = "; ".join(f"values[{name!r}] = {name}" for name in names)
    exec(f"def __init__(self, {', '.join(names)}): values = self.__dict__; {assignments}", namespace)
    for attribute in ("__defaults__", "__annotations__", "__qualname__"):
        setattr(namespace["__init__"], attribute, getattr(made.__init__, attribute))
    made.__init__ = namespace["__init__"]
    return cls


def changed(original: T, name: str, value: object) -> T:
    """`dataclasses.replace`, for one field of a `frozen` class."""
    copy = object.__new__(type(original))
    values = copy.__dict__
    values.update(original.__dict__)
    values[name] = value
    return copy
