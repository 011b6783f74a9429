"""Asking for a value that is no object as `{"value": ...}`.

Providers want an object at the top of a schema. A small model needs one too: held to a bare number, it writes the
"3" with which "3 + 4 = 7" would have begun.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any


def wrapped(schema: Mapping[str, Any]) -> dict[str, Any]:
    inner = dict(schema)
    definitions = {"$defs": inner.pop("$defs")} if "$defs" in inner else {}
    return {"type": "object", "properties": {"value": inner}, "required": ["value"], **definitions}


def unwrapped(text: str) -> str:
    """The value in a reply to a wrapped schema. A server may have ignored the schema, and then it is `text`."""
    with suppress(ValueError, RecursionError):
        bare = text.strip().removeprefix("```json").strip("` \n")
        keys = json.loads(bare, object_pairs_hook=lambda pairs: [key for key, _ in pairs])
        if bare.startswith("{") and keys == ["value"]:  # once: two values are for the runtime to refuse
            return bare.partition(":")[2][:-1].strip()  # as it was written, with any key that it repeats
    return text
