"""The JSON values in a reply that may also hold prose and code fences."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

_FENCED = re.compile(r"```(?:[\w-]*[ \t]*\r?\n)?(.*?)```", re.DOTALL)
_OPENING = re.compile(r"[{\[]")
_OBJECT = re.compile(r'\{\s*"')

SEVERAL = "it holds several different values; give one"


class Candidate(NamedTuple):
    text: str
    data: Any


class Ambiguous(ValueError):
    """A reply that can be read in two ways. The message is written for the model."""


def whole(text: str) -> Candidate | None:
    """`text` as one value, if it is one."""
    try:
        return Candidate(text, json.loads(text, object_pairs_hook=_without_repeats))
    except (json.JSONDecodeError, RecursionError):
        return None


def inside(text: str) -> list[Candidate]:
    """The values in code fences, and the arrays and objects in prose."""
    fenced = [*filter(None, map(whole, _FENCED.findall(text)))]
    # "The empty set {} is a counterexample" gives no value.
    return fenced + [found for part in _bracketed(text) if (found := whole(part)) and found.data]


def _bracketed(text: str) -> Iterator[str]:
    decoder, end, found = json.JSONDecoder(), 0, False
    for opening in islice(_OPENING.finditer(text), 1000):
        if opening.start() < end:
            continue
        try:
            end = decoder.raw_decode(text, opening.start())[1]
        except json.JSONDecodeError as error:
            if found and _OBJECT.match(text, opening.start()):  # a correction that broke off
                raise Ambiguous(SEVERAL) from None
            if error.pos >= len(text) or error.msg.startswith("Unterminated"):
                return
            end = error.pos  # a part of a broken value must not pass for the whole
        except RecursionError:
            return
        else:
            found = True
            yield text[opening.start() : end]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if fields.setdefault(key, value) != value:
            raise Ambiguous(f"it gives {key} twice")
    return fields
