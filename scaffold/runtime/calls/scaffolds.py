"""A scaffold: an async function and the settings of its frames."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Iterable, Mapping
from inspect import Parameter
from typing import Any

from ..functions import signature_of
from ..routing import GeneratorLike

Body = Callable[..., Coroutine[Any, Any, Any]]


class Scaffold:
    def __init__(
        self,
        function: Body,
        name: str,
        model: GeneratorLike | None = None,
        frame_tokens: int | None = None,
        memo: bool = False,
        handles: Iterable[str] = (),
    ) -> None:
        self.function = function
        self.name = name
        self.model = model
        self.frame_tokens = frame_tokens
        self.memo = memo
        self.signature = signature_of(function)
        parameters = list(self.signature.parameters.values())
        in_class = "." in getattr(function, "__qualname__", "").rpartition("<locals>.")[2]
        self.is_method = in_class and bool(parameters) and parameters[0].name in ("self", "cls")
        positional = all(parameter.kind <= parameter.POSITIONAL_OR_KEYWORD for parameter in parameters)
        self.arity = len(parameters) if positional else -1
        self.handles = frozenset([handles] if isinstance(handles, str) else handles)
        if unknown := self.handles - self.signature.parameters.keys():
            raise ValueError(f"handles names {min(unknown)!r}, which is not a parameter of {name}")

    @property
    def fingerprint(self) -> object:
        return self.name, self.function, self.model

    def counted(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> list[Any]:
        """The arguments that take room: all but a method's `self` and the `handles`."""
        if not self.handles:
            return [*args[self.is_method :], *kwargs.values()]
        values = []
        for name, value in list(self.signature.bind(*args, **kwargs).arguments.items())[self.is_method :]:
            if name not in self.handles:
                values += self.spread(name, value)
        return values

    def spread(self, name: str, value: Any) -> list[Any]:
        """The arguments that a parameter holds."""
        kind = self.signature.parameters[name].kind
        if kind is Parameter.VAR_KEYWORD and isinstance(value, dict):
            return list(value.values())
        return list(value) if kind is Parameter.VAR_POSITIONAL and isinstance(value, tuple) else [value]

    def arguments(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> tuple[Any, ...]:
        """One value for each parameter, so that `f(1)`, `f(x=1)` and a default of 1 are the same call."""
        if not kwargs and len(args) == self.arity:
            return args
        bound = self.signature.bind(*args, **kwargs)
        bound.apply_defaults()
        return tuple(bound.arguments.values())
