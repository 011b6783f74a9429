"""From a function's signature and docstring to a JSON Schema, and from JSON back to a call. It needs pydantic."""

from __future__ import annotations

import inspect
import json
import re
from collections.abc import Callable
from functools import partial
from textwrap import indent
from typing import Annotated, Any, Final

from pydantic import ConfigDict, Field, PydanticUserError, TypeAdapter, create_model
from pydantic.fields import FieldInfo
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from ..runtime.functions import resolved, signature_of
from ..runtime.requests.candidates import Candidate, whole
from ..runtime.requests.typed import validated

_EPYTEXT = re.compile(r"^@(?=(?:param|type|r?return|rtype|raise|keyword)\b.*:)", re.MULTILINE)
_BULLET = re.compile(r"^[ \t]*[-*] +`?(\w+)`?(?= ?[:(])", re.MULTILINE)
_LIST = re.compile(r"^((?:Args|Arguments|Params|Parameters):)[ \t]*\n+((?:.+\n?)*)", re.MULTILINE)
_STYLES: Final = ("google", "numpy", "sphinx")
_PARAMETERS = ("parameters", "other parameters")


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
        self.description, notes = _read_docstring(inspect.getdoc(inner) or "")
        try:
            # Fields have names of their own, since pydantic reserves some that a parameter may have.
            self._parameters = {f"field_{index}": item for index, item in enumerate(_named(function, bound))}
            fields: dict[str, Any] = {
                field: _field(parameter, notes.get(parameter.name), inner)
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


def _field(
    parameter: inspect.Parameter, note: str | None, function: Callable[..., object]
) -> tuple[Any, Any]:
    kind = Any if parameter.annotation is parameter.empty else resolved(parameter.annotation, function)
    field = Field(alias=parameter.name, description=note) if note else Field(alias=parameter.name)
    default = ... if parameter.default is parameter.empty else parameter.default
    if default is not ... and not isinstance(default, FieldInfo):
        default = _Default(default)
    return Annotated[kind, field], default


def _read_docstring(docstring: str) -> tuple[str, dict[str, str]]:
    """The docstring without its list of parameters, and what that list says of each.

    It may be in Google's, NumPy's or Sphinx's style. A docstring without such a list stays whole.
    """
    if "\n" not in docstring:
        return docstring, {}
    import griffe

    text = _LIST.sub(_tidied, _EPYTEXT.sub(":", docstring))
    # The line break keeps griffe from taking the indentation off a list that starts on the first line.
    readings = [griffe.Docstring("\n" + text).parse(style, warnings=False) for style in _STYLES]
    sections = max(readings, key=lambda reading: len(_notes(reading)))
    if not (notes := _notes(sections)):
        return docstring, {}
    rest = (_as_text(section) for section in sections if section.kind.value not in _PARAMETERS)
    return "\n\n".join(filter(None, rest)), notes


def _tidied(found: re.Match[str]) -> str:
    """griffe needs a blank line above a heading, none below it, and entries that are indented and have no bullet."""
    entries = _BULLET.sub(r"    \1", found[2])
    # A docstring that starts with its heading has lost the indentation of the rest.
    return f"\n{found[1]}\n{entries if entries[:1].isspace() else indent(entries, '    ')}"


def _notes(sections: list[Any]) -> dict[str, str]:
    entries = (entry for section in sections if section.kind.value in _PARAMETERS for entry in section.value)
    return {
        name.strip("*` "): " ".join(entry.description.split())
        for entry in entries
        for name in entry.name.split(",")
        if entry.description.strip()
    }


def _as_text(section: Any) -> str:
    kind, value = section.kind.value, section.value
    if kind == "text":
        return str(value).strip()
    if kind == "examples":
        lines = [text for _, text in value]
    else:
        lines = [_entry(item) for item in (value if isinstance(value, list) else [value])]
    return f"{section.title or kind.capitalize()}: " + "\n".join(lines)


def _entry(item: Any) -> str:
    """A returned value, an exception or a note. griffe may take the start of a sentence for a name or a type."""
    parts = (getattr(item, "name", ""), getattr(item, "annotation", ""), item.description)
    return ": ".join(str(part).strip() for part in parts if part)
