"""A person's answer: checking it against the type that its `pause` asks for."""

from __future__ import annotations

import json
from typing import Any

_WORDS = {"yes": "true", "y": "true", "true": "true", "no": "false", "n": "false", "false": "false"}


class Typed(str):
    """An answer from the command line, which is JSON if that fits, and else text."""

    def readings(self, schema: dict[str, Any]) -> list[object]:
        kinds = [each.get("type") for each in (schema, *schema.get("anyOf", ()))]
        word = _WORDS.get(self.strip().lower()) if "boolean" in kinds else None
        try:
            return [json.loads(word or self), str(self)]
        except ValueError:
            return [str(self)]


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
        from pydantic_core import to_jsonable_python

        if not isinstance(answer, Typed):
            return self._checked(to_jsonable_python(answer))
        problems = []
        for reading in answer.readings(self.schema):
            try:
                return self._checked(reading)
            except ValueError as problem:
                problems.append(problem)
        raise problems[0]

    def _checked(self, data: object) -> str:
        from pydantic import ValidationError

        from ...runtime.requests.shapes import check_numbers
        from ...runtime.requests.typed import explain

        text = json.dumps(data, allow_nan=False)
        try:
            self.read(text)
        except ValidationError as error:
            raise ValueError(explain(error)) from None
        check_numbers(data, self.schema)  # pydantic takes true for the 1 of a `Literal` or an enum
        return text

    def read(self, text: str) -> Any:
        return self._adapter.validate_json(text, strict=True)


def agrees(answer: object, stored: str, schema: str) -> bool:
    """Whether an answer is the one that a question already has."""
    from pydantic_core import to_jsonable_python

    if isinstance(answer, Typed):
        readings = answer.readings(json.loads(schema))
    else:
        readings = [to_jsonable_python(answer, fallback=repr)]
    # As texts, since Python takes True for 1.
    return _in_order(json.loads(stored)) in map(_in_order, readings)


def _in_order(data: object) -> str:
    return json.dumps(data, sort_keys=True)
