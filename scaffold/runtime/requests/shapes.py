"""Values that pass validation only because pydantic ignores unknown keys, fills in defaults and counts true as 1."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any

Schema = Mapping[str, Any]

# Without text, which is what a remark is made of.
_KINDS: dict[type, set[str]] = {
    bool: {"boolean"},
    int: {"integer", "number"},
    float: {"number"},
    list: {"array"},
}


def is_echo(data: object, schema: Schema) -> bool:
    """Whether `data` is the schema itself, whole or with parts left out."""
    if not isinstance(data, dict):
        return False
    said = {key: value for key, value in data.items() if key != "$schema" and value != {}}
    if not said or not said.keys() <= schema.keys():
        return False
    if isinstance(said.get("properties"), dict) and said.get("type") == schema.get("type"):
        return bool(said["properties"].keys() == schema["properties"].keys())
    # One keyword alone, such as the title, may be a field's true value.
    return said == schema or (
        "type" in said and len(said) > 1 and all(schema[key] == said[key] for key in said)
    )


def misfit(data: object, schema: Schema) -> str | None:
    """Why `data` may not say what the model meant, written for the model; None if it does."""
    return _misfit(data, schema, schema.get("$defs", {}), nested=False)


def check_numbers(data: object, schema: Schema) -> None:
    """Raises `ValueError`, written for the model, if true or false stands where a number must."""
    if _bool_for_number(data, schema, schema.get("$defs", {})):
        raise ValueError("true or false is not a number")


def has_fields(data: object, schema: Schema) -> bool:
    """Whether `data` holds, at any depth, a key that the schema's outermost object may have."""
    objects = _alternatives(schema, schema.get("$defs", {}))
    return _holds_any(data, {key for each in objects for key in each.get("properties", ())})


def takes_null(schema: Schema) -> bool:
    return any(each.get("type") == "null" for each in _alternatives(schema, schema.get("$defs", {})))


def all_required(schema: Schema) -> Schema:
    """The schema, changed so that a constrained model cannot write `{}` where every field has a default."""
    if schema.get("properties") and not schema.get("required"):
        return {**schema, "required": list(schema["properties"])}
    return schema


def _alternatives(schema: object, definitions: Schema) -> Iterator[Schema]:
    if not isinstance(schema, Mapping):  # true and false are schemas too
        return
    if "$ref" in schema:
        yield from _alternatives(definitions.get(schema["$ref"].rpartition("/")[2]), definitions)
    elif members := schema.get("anyOf") or schema.get("oneOf") or schema.get("allOf"):
        for member in members:
            yield from _alternatives(member, definitions)
    else:
        yield schema


def _misfit(data: object, schema: object, definitions: Schema, nested: bool = True) -> str | None:
    if not isinstance(data, dict | list):
        return None
    kind, first = "object" if isinstance(data, dict) else "array", None
    for each in _alternatives(schema, definitions):
        if each.get("type", kind) != kind:
            continue
        problem = _wrong_keys(data, each, definitions, nested) if isinstance(data, dict) else None
        inner = (_misfit(value, part, definitions) for value, part in _parts(data, each))
        if (problem := problem or next(filter(None, inner), None)) is None:
            return None
        first = first or problem
    return first


def _bool_for_number(data: object, schema: object, definitions: Schema) -> bool:
    if isinstance(data, bool):
        kinds = {str(each.get("type", "any")) for each in _alternatives(schema, definitions)}
        return bool(kinds & {"integer", "number"}) and not kinds & {"boolean", "any"}
    if not isinstance(data, dict | list):
        return False
    kind = "object" if isinstance(data, dict) else "array"
    fitting = [each for each in _alternatives(schema, definitions) if each.get("type", kind) == kind]
    return bool(fitting) and all(
        any(_bool_for_number(value, part, definitions) for value, part in _parts(data, each))
        for each in fitting
    )


def _parts(data: dict[str, Any] | list[Any], schema: Schema) -> Iterator[tuple[object, object]]:
    if isinstance(data, dict):
        for key, value in data.items():
            yield value, schema.get("properties", {}).get(key, schema.get("additionalProperties"))
    else:
        leading = schema.get("prefixItems", ())
        for index, value in enumerate(data):
            yield value, leading[index] if index < len(leading) else schema.get("items")


def _wrong_keys(data: dict[str, Any], schema: Schema, definitions: Schema, nested: bool) -> str | None:
    fields: Schema = schema.get("properties", {})
    if not fields or (nested and (not data or schema.get("additionalProperties"))):
        return None
    expected = f"the keys are {', '.join(fields)}"
    if not data.keys() & fields.keys():
        return f"it has none of the keys asked for; {expected}"
    missing = [name for name in fields if name not in data]
    names = {name for each in (schema, *definitions.values()) for name in each.get("properties", ())}
    kinds = {each.get("type") for name in missing for each in _alternatives(fields[name], definitions)}
    # An unknown key is a harmless remark, unless it may hold what the fields should have held.
    silent = missing and all(data[name] in (None, [], {}, "") for name in data.keys() & fields.keys())
    for key in (key for key in data if key not in fields):
        misplaced = key in names or _holds_any(data[key], names)
        misnamed = _KINDS.get(type(data[key]), set()) & kinds
        misspelled = get_close_matches(key.lower(), [name.lower() for name in missing], cutoff=0.8)
        if silent or misplaced or misnamed or misspelled:
            return f"{key} is not a key; {expected}"
    return None


def _holds_any(value: object, names: set[str]) -> bool:
    if isinstance(value, dict):
        return bool(value.keys() & names) or any(_holds_any(each, names) for each in value.values())
    return isinstance(value, list) and any(_holds_any(each, names) for each in value)
