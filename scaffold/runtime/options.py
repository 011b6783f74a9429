"""Checking the arguments of `gen`, and putting each in the one form that generators get."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import singledispatch
from typing import Any, Protocol, TypeAlias

from .protocol import Prompt, ToolSchema


class HasSchema(Protocol):
    @property
    def schema(self) -> ToolSchema: ...


Offered: TypeAlias = ToolSchema | HasSchema | Mapping[str, Any] | Callable[..., Any]
"""A tool that `gen` can show a model: a schema, a `Tool`, a dict in OpenAI's form, or a function."""


def checked_prompt(prompt: object) -> Prompt:
    if isinstance(prompt, str):
        return prompt
    chat = isinstance(prompt, list | tuple) and all(
        isinstance(item, Mapping) and "role" in item for item in prompt
    )
    if not chat or not prompt:
        raise TypeError(
            f"A prompt is text, or a list of messages with a role and a content; got {prompt!r:.80}"
        )
    return tuple(dict(message) for message in prompt)  # type: ignore[attr-defined]


def checked_stops(stop: str | Iterable[str]) -> tuple[str, ...]:
    stops = (stop,) if isinstance(stop, str) else tuple(stop)
    for item in stops:
        if not item or not isinstance(item, str):
            raise ValueError(f"A stop must be a string that is not empty; got {item!r}")
    return stops


def check_top_p(top_p: object) -> None:
    if isinstance(top_p, bool) or not isinstance(top_p, int | float) or not 0 < top_p <= 1:
        raise ValueError(f"top_p must be a number above 0 and at most 1; got {top_p!r}")


def checked_tools(tools: Iterable[object], choice: str | None) -> tuple[ToolSchema, ...]:
    if isinstance(tools, str | Mapping) or not isinstance(tools, Iterable):
        raise TypeError(f"tools must be a list of tools or their schemas; got {tools!r:.80}")
    schemas = tuple(map(as_schema, tools))
    choices = [None, "auto", "none", *(["required"] if schemas else []), *(each.name for each in schemas)]
    if choice not in choices:
        raise ValueError(f"With these tools, tool_choice is one of {choices}; got {choice!r}")
    return schemas


@singledispatch
def as_schema(tool: object) -> ToolSchema:
    """`scaffold.tools` adds the case of a function, since the runtime cannot import it."""
    schema = tool if isinstance(tool, ToolSchema) else getattr(tool, "schema", None)
    if not isinstance(schema, ToolSchema):
        raise TypeError(f"A tool is a function, a Tool, a ToolSchema or a schema in a dict; got {tool!r:.80}")
    return schema


@as_schema.register(Mapping)
def _from_dict(tool: Mapping[str, Any]) -> ToolSchema:
    fields = tool.get("function", tool)  # the Responses API has no such wrapper
    if (
        tool.get("type", "function") != "function"
        or not isinstance(fields, Mapping)
        or not fields.get("name")
    ):
        raise TypeError(
            'A tool\'s schema is {"type": "function", "function": {"name": ..., "parameters": ...}}; '
            f"got {tool!r:.80}"
        )
    parameters = (
        fields.get("parameters") or fields.get("input_schema") or {"type": "object", "properties": {}}
    )
    return ToolSchema(fields["name"], fields.get("description") or "", parameters)
