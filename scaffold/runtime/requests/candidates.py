"""The JSON values in a reply that may also hold prose and code fences."""

from __future__ import annotations

import json
import re
from itertools import islice
from typing import Any, NamedTuple

_FENCED = re.compile(r"```(?:[\w-]*[ \t]*\r?\n)?(.*?)```", re.DOTALL)
_OPENING = re.compile(r"(?!(?<=[\w\])])\[\d+\])[{\[]", re.ASCII)  # "xs[0]" is no array
_BEGUN = re.compile(r"""\{\s*(?:["']|\w+\s*:)|\[\s*(?:["'{\[]|[-\d.]+\s*,)""")  # unlike "{x}" or "[sic]"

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
    parts, broken = _bracketed(text)
    found = [*fenced, *filter(None, map(whole, parts))]
    if found and broken:  # it may be a correction, or the whole of which a candidate is only a part
        raise Ambiguous("it holds a value that is not valid JSON; give one valid value")
    # "Not [] but one and two" gives no value, where "So the answer is []" does.
    mentioned = len(found) == 1 and not fenced and not found[0].data
    return [] if mentioned and not text.rstrip(".`* \n").endswith(found[0].text) else found


def is_plain(text: str) -> bool:
    """Whether `text` can stand for a string as it is. A broken array or object cannot, and nor can nothing."""
    return bool(text) and not _BEGUN.match(text)


def _bracketed(text: str) -> tuple[list[str], bool]:
    """The arrays and objects, and whether one more was begun and is not valid."""
    decoder, end, parts, broken = json.JSONDecoder(), 0, [], False
    for opening in islice(_OPENING.finditer(text), 1000):
        if opening.start() < end:
            continue
        try:
            end = decoder.raw_decode(text, opening.start())[1]
        except (json.JSONDecodeError, RecursionError) as error:
            broken = broken or bool(_BEGUN.match(text, opening.start()))
            end = getattr(error, "pos", len(text))
        else:
            parts.append(text[opening.start() : end])
    return parts, broken


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if fields.setdefault(key, value) != value:
            raise Ambiguous(f"it gives {key} twice")
    return fields
