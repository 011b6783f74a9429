"""Users' values and text, made short and safe to show."""

from __future__ import annotations

import json
import sysconfig
import traceback
from collections.abc import Iterable, Mapping, MappingView
from pathlib import Path
from typing import Any, cast

from ..redaction import describe, redact
from ..runtime.errors import ScaffoldError
from ..runtime.values import to_json

_NOT_USERS = (
    str(Path(__file__).parent.parent),
    sysconfig.get_path("stdlib"),
    sysconfig.get_path("purelib"),
    "<",
)


def show(value: object) -> str:
    """Text as it is, anything else as JSON. A handle shows as its type: its `repr` might hold a key."""
    if isinstance(value, str):
        return value
    return to_json(value, _type_name)


def _type_name(handle: object) -> str:
    return f'"<{type(handle).__name__}>"'


def show_arguments(args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> str:
    parts = list(map(show, args))
    for name, value in kwargs.items():
        parts.append(f"{name}={show(value)}")
    return ", ".join(parts)


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def json_text(value: object) -> str:
    text = to_json(value, _handle)
    try:  # JSON has no NaN or Infinity
        return json.dumps(json.loads(text, parse_constant=lambda _: None), ensure_ascii=False)
    except (RecursionError, ValueError):
        return text


def _handle(value: object) -> str:
    """A result is not to be lost for having no JSON."""
    if hasattr(value, "tolist"):  # an array
        return to_json(value.tolist(), _handle)
    if isinstance(value, range | MappingView):
        return to_json(list(cast(Iterable[object], value)), _handle)
    return json.dumps(redact(str(value)))


def question_fields(question: Any) -> dict[str, Any]:
    """Of a `Question` or a `QuestionRecord`."""
    fields = {"id": question.id, "path": question.path, "value": question.value, "schema": question.schema}
    return fields if question.deadline is None else {**fields, "deadline": question.deadline}


def error_line(error: BaseException) -> str:
    """An error in one line. For a user's own exception it ends with the place in their code."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, ScaffoldError):
        return redact(" ".join(str(error).splitlines()))
    line = shorten(" ".join(describe(error).split()), 500)
    places = [
        place
        for place in traceback.extract_tb(error.__traceback__)
        if not place.filename.startswith(_NOT_USERS)
    ]
    return f"{line} ({Path(places[-1].filename).name}, line {places[-1].lineno})" if places else line
