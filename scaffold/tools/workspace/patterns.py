"""A model's patterns for names and lines. They are matched in linear time, whatever it writes."""

from __future__ import annotations

import re
from collections.abc import Callable

_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
_GLOB = re.compile(r"\*\*/?|\{(?P<options>[^{}]*)\}|\[(?P<negated>!?)(?P<letters>[\w.-]+)\]|.", re.DOTALL)


def glob_matcher(glob: str) -> Callable[[str], bool]:
    matches = _compiled(f"(?s)^{_as_regex(glob)}$")
    return lambda name: name == glob or matches(name)


def line_matcher(pattern: str) -> Callable[[str], bool]:
    """A model seldom says whether it means a text or a regular expression, so either matches."""
    matches = _compiled(f"(?m){pattern}")
    return lambda text: pattern in text or matches(text)


def _as_regex(glob: str) -> str:
    def translated(found: re.Match[str]) -> str:
        if found["options"] is not None:
            return f"(?:{'|'.join(map(_as_regex, found['options'].split(',')))})"
        if found["letters"]:
            return f"[{'^' * len(found['negated'])}{found['letters']}]"
        return _WILDCARDS.get(found[0]) or re.escape(found[0])

    return _GLOB.sub(translated, glob)


def _compiled(regex: str) -> Callable[[str], bool]:
    """By pydantic's engine. Python's may backtrack for hours, and holds up every thread meanwhile."""
    from pydantic_core import SchemaError, SchemaValidator, core_schema

    try:
        return SchemaValidator(core_schema.str_schema(pattern=regex)).isinstance_python
    except SchemaError:
        if re.search(r"\(\?<?[=!]|\\[1-9]", regex):
            raise ValueError("A pattern can have neither look-arounds nor references to its groups") from None
        return lambda text: False
