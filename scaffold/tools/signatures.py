"""From a function's signature to a JSON Schema, and from JSON back to a call. This module needs pydantic."""

from __future__ import annotations

import inspect
import json
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Annotated, Any, get_type_hints

from pydantic import ConfigDict, Field, PydanticUserError, TypeAdapter, create_model
from pydantic.fields import FieldInfo
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from ..runtime.functions import signature_of
from ..runtime.requests.candidates import Candidate, whole
from ..runtime.requests.typed import validated
from . import docstrings


class _Compact(GenerateJsonSchema):
    """A schema is sent with every request, so it leaves out titles that only repeat a name.

    It also keeps to what every provider takes.
    """

    ignored_warning_kinds = {"skipped-choice", "non-serializable-default"}  # noqa: RUF012 (pydantic's own attribute)

    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        written = super().default_schema(schema)
        if isinstance(shown := schema.get("default"), _Default):
            written = super().default_schema({**schema, "default": shown.value})
        try:
            json.dumps(written.get("default"), allow_nan=False)
        except ValueError:  # JSON has no infinity
            del written["default"]
        return written

    def tuple_schema(self, schema: core_schema.TupleSchema) -> JsonSchemaValue:
        """With `items`: OpenAI refuses an array without it, and Gemini reads nothing else."""
        written = super().tuple_schema(schema)
        places = written.get("prefixItems", [])
        if places and "items" not in written:
            kinds = [kind for index, kind in enumerate(places) if kind not in places[:index]]
            written["items"] = kinds[0] if len(kinds) == 1 else {"anyOf": kinds}
            if len(kinds) == 1:
                del written["prefixItems"]
        return written

    def literal_schema(self, schema: core_schema.LiteralSchema) -> JsonSchemaValue:
        """With `enum`, since Gemini drops `const`."""
        written = super().literal_schema(schema)
        if "const" in written:
            written["enum"] = [written.pop("const")]
        return written

    def encode_default(self, dft: Any) -> Any:
        return None if isinstance(dft, _Default) else super().encode_default(dft)


class _Default:
    """A parameter's default. Pydantic would give the function a copy of a list or a dict, and not the one it has."""

    def __init__(self, value: object) -> None:
        self.value = value


class Signature:
    """A function as a model may call it. What a `partial` has bound is neither shown nor open to change.

    Raises:
        TypeError: A parameter cannot be given as JSON.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        inner, bound = function, set[str]()
        while isinstance(inner, partial):
            bound.update(inner.keywords)
            inner = inner.func
        if scaffold := getattr(inner, "__scaffold__", None):
            bound.update(scaffold.handles)  # such as an agent's history, which is not the model's to write
        self.name: str = getattr(inner, "__name__", type(inner).__name__)
        if not (inspect.isroutine(inner) or inspect.isclass(inner)):
            inner = type(inner).__call__ if type(inner).__call__.__doc__ else inner
        self.description, notes = docstrings.parse(inspect.getdoc(inner) or "")
        try:
            # Fields have names of their own, since pydantic reserves some that a parameter may have.
            self._parameters = {f"field_{index}": item for index, item in enumerate(_named(function, bound))}
            scope = _globals(inner)
            fields: dict[str, Any] = {
                field: _field(parameter, notes.get(parameter.name), scope)
                for field, parameter in self._parameters.items()
            }
            model = create_model("Arguments", __config__=ConfigDict(extra="forbid"), **fields)
            self.schema: dict[str, Any] = model.model_json_schema(schema_generator=_Compact)
            self._adapter: TypeAdapter[Any] = TypeAdapter(model)
        except (PydanticUserError, NameError, TypeError) as error:
            reason = str(error).splitlines()[0].partition(". Set ")[0]
            raise TypeError(
                f"{self.name} cannot be a tool: {reason}. Give each parameter a type that JSON can hold, "
                "or bind it with functools.partial"
            ) from None
        del self.schema["title"]

    def bind(self, function: Callable[..., object], arguments: str) -> Callable[[], object]:
        """The call that a JSON object asks for.

        Raises:
            ValueError: The arguments are not valid. The message is written for the model.
        """
        given = whole(arguments) or Candidate(arguments, None)
        # Unlike an empty reply, a call without arguments means the defaults.
        values = validated(given, self._adapter, self.schema if given.data else {})
        args, kwargs = [], {}
        for field, parameter in self._parameters.items():
            if isinstance(value := getattr(values, field), _Default):
                value = value.value
            if parameter.kind is parameter.POSITIONAL_ONLY:
                args.append(value)
            else:
                kwargs[parameter.name] = value
        return partial(function, *args, **kwargs)


def _named(function: Callable[..., object], bound: set[str]) -> list[inspect.Parameter]:
    """The parameters that a model can set. `*args` and `**kwargs` stay empty."""
    free = [item for item in signature_of(function).parameters.values() if item.name not in bound]
    named = [item for item in free if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
    if free and not named:
        raise TypeError(f"a schema cannot describe {free[0]}")
    return named


def _globals(function: Callable[..., object]) -> dict[str, Any]:
    """Where its annotations, if they are strings, find their names."""
    code = inspect.unwrap(function if inspect.isroutine(function) else type(function).__call__)
    scope: dict[str, Any] | None = getattr(code, "__globals__", None)
    return scope or getattr(inspect.getmodule(function), "__dict__", {})


def _field(parameter: inspect.Parameter, note: str | None, scope: dict[str, Any]) -> tuple[Any, Any]:
    kind: Any = Any
    if parameter.annotation is not parameter.empty:
        # One at a time: the types of the result and of bound parameters may exist only for a type checker.
        holder = SimpleNamespace(__annotations__={"kind": parameter.annotation})
        kind = get_type_hints(holder, scope, include_extras=True)["kind"]
    field = Field(alias=parameter.name, description=note) if note else Field(alias=parameter.name)
    default = ... if parameter.default is parameter.empty else parameter.default
    if default is not ... and not isinstance(default, FieldInfo):
        default = _Default(default)
    return Annotated[kind, field], default
