"""Finding a user's scaffold by name, and converting text or JSON to its parameters' types."""

from __future__ import annotations

import importlib
import importlib.util
import inspect
import os
import sys
from collections.abc import Awaitable, Callable, Sequence
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from .files import InputError
from .redaction import describe
from .runtime.models import is_async
from .runtime.typed import explain


def load_scaffold(target: str) -> Callable[..., Awaitable[Any]]:
    """`load_object`, for an async function."""
    function = load_object(target)
    if not is_async(function):
        raise InputError(f"{target} is not an async function marked @recursive")
    return function  # type: ignore[no-any-return]


def load_object(target: str) -> Any:
    """What `FILE.py:NAME` or `module:name` names.

    Raises:
        InputError: It is not there, or its module fails to load.
    """
    source, colon, name = target.rpartition(":")
    if not (source and colon and name):
        raise InputError(f"Expected FILE.py:NAME or module:name; got {target!r}")
    is_file = source.endswith(".py") or os.sep in source
    if is_file and not Path(source).is_file():
        raise InputError("there is no such file", path=source)
    try:
        module = _from_file(Path(source).resolve()) if is_file else _from_module(source)
    except Exception as error:
        raise InputError(f"cannot be loaded: {describe(error)}", path=source) from error
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        found = ", ".join(key for key, value in vars(module).items() if hasattr(value, "__scaffold__"))
        hint = f". Its scaffolds are: {found}" if found else ""
        raise InputError(f"has no {name}{hint}", path=source) from None


def _from_module(name: str) -> ModuleType:
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    return importlib.import_module(name)


def _from_file(path: Path) -> ModuleType:
    name = path.stem
    while name in sys.modules or name in sys.stdlib_module_names:
        if getattr(sys.modules.get(name), "__file__", None) == str(path):
            return sys.modules[name]
        name += "_"
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))  # as `python FILE.py` does, so that it finds its neighbours
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError("it is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


class Parameters:
    """Converts arguments by a function's annotations."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = getattr(function, "__name__", "the scaffold")
        self.signature = inspect.signature(function)
        self._namespace = getattr(inspect.unwrap(function), "__globals__", {})
        self._adapters: dict[str, TypeAdapter[Any] | None] = {}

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
        return self.bind(args, kwargs, self._from_word)

    def bind(
        self, args: Sequence[Any], kwargs: dict[str, Any], convert: Callable[[TypeAdapter[Any], Any], Any]
    ) -> inspect.BoundArguments:
        """Bind the arguments, with `convert(adapter, value)` for each that has a type.

        Raises:
            InputError: They do not fit the signature, or one is not of its type.
        """
        try:
            bound = self.signature.bind(*args, **kwargs)
        except TypeError as error:
            raise InputError(f"{self.name}({', '.join(self.signature.parameters)}): {error}") from None
        for name, value in bound.arguments.items():
            parameter = self.signature.parameters[name]
            if (adapter := self._adapter(parameter)) is None:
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

    @staticmethod
    def _from_word(adapter: TypeAdapter[Any], word: str) -> Any:
        try:
            return adapter.validate_python(word)  # first, so that a str stays as it was typed
        except ValidationError as plain:
            try:
                return adapter.validate_json(word)
            except ValidationError as parsed:
                not_json = parsed.errors()[0]["type"] == "json_invalid" and not word.startswith(("[", "{"))
                raise (plain if not_json else parsed) from None

    def _adapter(self, parameter: inspect.Parameter) -> TypeAdapter[Any] | None:
        if parameter.name not in self._adapters:
            kind = parameter.annotation
            if kind is parameter.empty:
                kind = type(parameter.default) if isinstance(parameter.default, int | float) else None
            try:
                holder = type("Holder", (), {"__annotations__": {"kind": kind}})
                hint = get_type_hints(holder, self._namespace, include_extras=True)["kind"]
                self._adapters[parameter.name] = None if kind is None else TypeAdapter(hint)
            except (NameError, PydanticUserError):
                raise InputError(
                    f"The parameter {parameter.name} has a type that text cannot give: {kind}"
                ) from None
        return self._adapters[parameter.name]
