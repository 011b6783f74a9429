"""A job's inputs, and how one becomes the arguments of a call."""

from __future__ import annotations

import inspect
import json
import os
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

from pydantic import TypeAdapter

from ..files import InputError, read_records
from ..parameters import Parameters

Inputs: TypeAlias = str | os.PathLike[str] | Iterable[Any] | AsyncIterable[Any]
"""The path of a file of JSON records ("-" is standard input), or the values themselves."""

Call: TypeAlias = tuple[tuple[Any, ...], dict[str, Any]]


class Item(NamedTuple):
    """One input. `line` is None unless it came from a file, where a broken line's value is its `InputError`."""

    number: int
    line: int | None
    value: Any


async def read_items(inputs: Inputs) -> AsyncGenerator[Item, None]:
    if isinstance(inputs, str | os.PathLike):
        for number, (line, value) in enumerate(read_records(inputs, keep_going=True)):
            yield Item(number, line, value)
    elif isinstance(inputs, AsyncIterable):
        number = 0
        async for value in inputs:
            yield Item(number, None, value)
            number += 1
    else:
        for number, value in enumerate(inputs):
            yield Item(number, None, value)


class Binder:
    """Makes calls of inputs. Records of a file are converted by the annotations; other values pass as they are."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._parameters = Parameters(function)
        parameters = self._parameters.signature.parameters.values()
        self._names = {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        self._any_name = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._required = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)

    def call(self, item: Item) -> Call:
        """The arguments for `item`.

        Raises:
            InputError: It is a broken line, or does not fit the parameters.
        """
        if item.line is not None and isinstance(item.value, InputError):
            raise item.value
        args, kwargs = self._spread(item.value)
        try:
            bound = self._check(args, kwargs) if item.line is None else self._convert(args, kwargs)
        except InputError as error:
            raise InputError(self._unknown_keys(item.value) or error.message, line=item.line) from None
        return bound.args, bound.kwargs

    def _spread(self, value: Any) -> Call:
        if isinstance(value, dict) and (value or not self._required):
            named = all(isinstance(key, str) for key in value) and self._any_name
            if named or value.keys() <= self._names:
                return (), value
        if isinstance(value, list | tuple) and self._required > 1:
            return tuple(value), {}
        return (value,), {}

    def _check(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> inspect.BoundArguments:
        try:
            return self._parameters.signature.bind(*args, **kwargs)
        except TypeError as error:
            raise InputError(f"{self._heading()}: {error}") from None

    def _convert(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> inspect.BoundArguments:
        return self._parameters.bind(args, kwargs, _from_json)

    def _unknown_keys(self, value: Any) -> str | None:
        """For an object that names some parameters, the likely mistake is in its other keys."""
        if not isinstance(value, Mapping) or self._any_name or not value.keys() & self._names:
            return None
        unknown = ", ".join(f"{key!r:.40}" for key in value if key not in self._names)
        return f"{self._heading()} has no parameter {unknown:.200}" if unknown else None

    def _heading(self) -> str:
        return f"{self._parameters.name}({', '.join(self._parameters.signature.parameters)})"


def _from_json(adapter: TypeAdapter[Any], value: Any) -> Any:
    if type(value) is str and not value.isascii():  # pydantic's JSON parser refuses a lone surrogate
        return adapter.validate_python(value)
    return adapter.validate_json(json.dumps(value))  # as JSON, a strict model takes its dates and tuples
