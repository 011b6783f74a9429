"""JSON Schemas in the forms that providers take."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

Schema = Mapping[str, Any]

_BY_NAME = ("properties", "$defs", "definitions", "patternProperties")
_INNER = ("items", "additionalProperties", "anyOf", "oneOf", "allOf", "prefixItems", "not")
# What OpenAI's strict mode takes.
_STRICT = {"type", "title", "description", "enum", "const", "$ref", "$defs", "anyOf", "pattern", "format"}
_STRICT |= {"properties", "required", "additionalProperties", "items", "minItems", "maxItems", "multipleOf"}
_STRICT |= {"minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"}
_FORMATS = (None, "date-time", "time", "date", "duration", "email", "hostname", "ipv4", "ipv6", "uuid")


class _NotStrict(Exception):
    pass


def portable(schema: Schema) -> dict[str, Any]:
    """A copy without what providers stumble on: numbers that JSON lacks, and tuples that name no `items`."""
    return _rewritten(schema, _portable)  # type: ignore[no-any-return]


def response_format(schema: Schema) -> dict[str, Any]:
    """The option that holds a reply to `schema`: strictly, where the schema can be put in that mode's terms."""
    schema, strict = portable(schema), False
    with suppress(_NotStrict):
        schema, strict = _rewritten(schema, _strict), True
    return {"type": "json_schema", "json_schema": {"name": "answer", "schema": schema, "strict": strict}}


def _rewritten(node: Any, change: Callable[[dict[str, Any]], dict[str, Any]]) -> Any:
    """`node` with `change` made to each schema in it, the innermost first."""
    if isinstance(node, list | tuple):
        return [_rewritten(item, change) for item in node]
    if not isinstance(node, Mapping):
        return node
    copy = dict(node)
    for key, value in node.items():
        if key in _BY_NAME:
            copy[key] = {name: _rewritten(item, change) for name, item in value.items()}
        elif key in _INNER:
            copy[key] = _rewritten(value, change)
    return change(copy)


def _portable(schema: dict[str, Any]) -> dict[str, Any]:
    if (members := schema.get("prefixItems")) and "items" not in schema:
        kinds = [each for index, each in enumerate(members) if each not in members[:index]]
        schema["items"] = kinds[0] if len(kinds) == 1 else {"anyOf": kinds}
    return {key: value for key, value in schema.items() if key in _BY_NAME or _is_finite(value)}


def _is_finite(value: object) -> bool:
    if isinstance(value, Mapping):
        return all(map(_is_finite, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_finite, value))
    return not isinstance(value, float) or math.isfinite(value)


def _strict(schema: dict[str, Any]) -> dict[str, Any]:
    schema.pop("default", None)
    if "$ref" in schema:  # it may have nothing beside it
        return {"$ref": schema["$ref"]}
    typed = schema.keys() & {"type", "anyOf", "enum", "const"}
    if not typed or not schema.keys() <= _STRICT or schema.get("format") not in _FORMATS:
        raise _NotStrict
    if schema.get("type") == "object":
        if "properties" not in schema or schema.get("additionalProperties", False) is not False:
            raise _NotStrict
        schema.update(required=list(schema["properties"]), additionalProperties=False)
    return schema
