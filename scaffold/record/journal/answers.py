"""A person's answer: checking it against the type that its `pause` asks for."""

from __future__ import annotations

import json
from typing import Any

_WORDS = {"yes": "true", "y": "true", "true": "true", "no": "false", "n": "false", "false": "false"}


class Typed(str):
    """An answer from the command line, which is JSON if that fits, and else text."""

    def readings(self, schema: dict[str, Any]) -> list[str]:
        kinds = [each.get("type") for each in (schema, *schema.get("anyOf", ()))]
        word = _WORDS.get(self.strip().lower()) if "boolean" in kinds else None
        return [word or str(self), json.dumps(self)]


class AnswerType:
    def __init__(self, output: object) -> None:
        from ...runtime.requests.typed import output_for  # only a run that pauses needs pydantic

        self._adapter = output_for(output).adapter
        self.schema: dict[str, Any] = self._adapter.json_schema()

    def accept(self, answer: object) -> str:
        """The answer as JSON. It is not converted: `"40"` and `True` are no `int`.

        Raises:
            ValueError: It is not of this type.
        """
        from pydantic import ValidationError
        from pydantic_core import to_jsonable_python

        from ...runtime.requests.typed import explain

        errors = []
        given = answer.readings(self.schema) if isinstance(answer, Typed) else None
        for text in given or [json.dumps(to_jsonable_python(answer))]:
            try:
                self.read(text)
            except ValidationError as error:
                errors.append(error)
            else:
                return json.dumps(json.loads(text))
        raise ValueError(explain(next((each for each in errors if not _is_no_json(each)), errors[-1])))

    def read(self, text: str) -> Any:
        return self._adapter.validate_json(text, strict=True)


def _is_no_json(error: Any) -> bool:
    return bool(error.errors()[0]["type"] == "json_invalid")


def agrees(answer: object, stored: str, schema: str) -> bool:
    """Whether an answer is the one that a question already has."""
    from pydantic_core import to_jsonable_python

    if not isinstance(answer, Typed):
        return json.dumps(to_jsonable_python(answer, fallback=repr), sort_keys=True) == _in_order(stored)
    return _in_order(stored) in map(_in_order, answer.readings(json.loads(schema)))


def _in_order(text: str) -> str:
    try:
        return json.dumps(json.loads(text), sort_keys=True)
    except ValueError:
        return ""
