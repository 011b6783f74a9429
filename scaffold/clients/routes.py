"""Which of a provider's routes ask a model to write."""

from __future__ import annotations

import re

# Many other services have a route that ends in "/messages", and an upload has one that ends in "/complete".
_READ = re.compile(r"/(?:(?P<chat>chat/completions)|(?P<responses>responses)|(?P<anthropic>v1/messages))/?$")
_OTHERS = re.compile(
    r"(?:/(?:completions?|v1/complete|responses/compact|(?:v1|openai|messages)/batches|api/chat|api/generate)"
    r"|/threads/(?:[^/]+/)?runs(?:/[^/]+/submit_tool_outputs)?"
    r"|/model/.+/(?:invoke|converse)[\w-]*"
    r"|(?<!count-tokens):(?:stream)?(?:rawPredict|generateContent))/?$",
    re.IGNORECASE,
)


def format_of(method: str, path: str) -> str | None:
    """The name of the route's format, if we read it."""
    found = _READ.search(path) if method == "POST" else None
    return found.lastgroup if found else None


def asks_a_model(method: str, path: str) -> bool:
    """Whether a model writes in answer to this route, be it in a format that we read or not."""
    return format_of(method, path) is not None or (method == "POST" and _OTHERS.search(path) is not None)
