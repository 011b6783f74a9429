"""Converting text or JSON to the types of a scaffold's parameters."""

from __future__ import annotations

import inspect
import json
from collections.abc import Callable, Sequence
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from .files import InputError
from .runtime.functions import resolved, signature_of, without_partials
from .runtime.requests.typed import explain


class Parameters:
    """Converts arguments by a function's annotations."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = getattr(function, "__name__", "the scaffold")
        self.signature = signature_of(function)
        self._function = without_partials(function)
        self._adapters: dict[str, TypeAdapter[Any] | None] = {}

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.signature.parameters)})"

    def checked(self, args: Sequence[Any], kwargs: dict[str, Any]) -> inspect.BoundArguments:
        """Bind the arguments as they are. Raises InputError."""
        try:
            return self.signature.bind(*args, **kwargs)
        except TypeError as error:
            raise InputError(f"{self}: {error}") from None

    def from_words(self, words: Sequence[str]) -> inspect.BoundArguments:
        """Bind a command line. A word is `NAME=VALUE` if NAME is a parameter, and else the next positional one."""
        args, kwargs = [], {}
        open_ended = any(each.kind is each.VAR_KEYWORD for each in self.signature.parameters.values())
        for word in words:
            name, equals, value = word.partition("=")
            if equals and (name in self.signature.parameters or (open_ended and name.isidentifier())):
                kwargs[name] = value
            else:
                args.append(word)
        return self.bind(args, kwargs, from_word)

    def bind(
        self, args: Sequence[Any], kwargs: dict[str, Any], convert: Callable[[TypeAdapter[Any], Any], Any]
    ) -> inspect.BoundArguments:
        """Bind the arguments, with `convert(adapter, value)` for each that has a type.

        Raises:
            InputError: They do not fit the signature, or one is not of its type.
        """
        bound = self.checked(args, kwargs)
        for name, value in bound.arguments.items():
            parameter = self.signature.parameters[name]
            if (adapter := self.adapter(parameter)) is None:
                continue
            try:
                if parameter.kind is parameter.VAR_POSITIONAL:
                    bound.arguments[name] = tuple(convert(adapter, item) for item in value)
                elif parameter.kind is parameter.VAR_KEYWORD:
                    bound.arguments[name] = {key: convert(adapter, item) for key, item in value.items()}
                else:
                    bound.arguments[name] = convert(adapter, value)
            except ValidationError as error:
                raise InputError(f"The argument {name} cannot be {value!r:.80}: {explain(error)}") from None
        return bound

    def adapter(self, parameter: inspect.Parameter) -> TypeAdapter[Any] | None:
        if parameter.name not in self._adapters:
            kind = parameter.annotation
            if kind is parameter.empty:
                kind = type(parameter.default) if isinstance(parameter.default, int | float) else None
            try:
                hint = resolved(kind, self._function)
                self._adapters[parameter.name] = None if kind is None else TypeAdapter(hint)
            except (NameError, PydanticUserError):
                raise InputError(
                    f"The parameter {parameter.name} has a type that text cannot give: {kind}"
                ) from None
        return self._adapters[parameter.name]


def from_word(adapter: TypeAdapter[Any], word: str) -> Any:
    try:
        return adapter.validate_python(word)  # first, so that a str stays as it was typed
    except ValidationError as plain:
        try:
            return adapter.validate_json(word)
        except ValidationError as parsed:
            not_json = parsed.errors()[0]["type"] == "json_invalid" and not word.startswith(("[", "{"))
            raise (plain if not_json else parsed) from None


def from_json(adapter: TypeAdapter[Any], value: Any) -> Any:
    if type(value) is str and not value.isascii():  # pydantic's JSON parser refuses a lone surrogate
        return adapter.validate_python(value)
    return adapter.validate_json(json.dumps(value))  # as JSON, a strict model takes its dates and tuples
