"""The providers' routes: those that we meter, those that ask no model to write, and the rest."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Literal, NamedTuple
from urllib.parse import unquote

# Many other services have a route that ends in "/messages". Bedrock and Vertex name the model in the path.
_METERED = re.compile(
    r"/(?:(?P<chat>chat/completions)|(?P<responses>responses)|(?P<anthropic>v1/messages"
    r"|model/(?P<bedrock>.+)/invoke(?P<frames>-with-response-stream)?"
    r"|publishers/anthropic/models/(?!count-tokens)(?P<vertex>[^/]+):(?:streamR|r)awPredict))/?$"
)
_REFUSED = re.compile(
    r"(?:/(?:completions?|v1/complete|responses/compact|(?:v1|openai|messages)/batches|api/chat|api/generate)"
    r"|/threads/(?:[^/]+/)?runs(?:/[^/]+/submit_tool_outputs)?"
    r"|/model/.+/(?:invoke|converse)[\w-]*"
    r"|(?<!count-tokens):(?:stream)?(?:rawPredict|generateContent))/?$",
    re.IGNORECASE,
)


def _any_of(paths: str) -> re.Pattern[str]:
    """`*` is any one part of a path, `ID` one that cannot be the name of a new action, and `**` all the rest."""
    pattern = "|".join(paths.split()).replace("**", ".+").replace("*", "[^/]+")
    return re.compile(f"/(?:{pattern.replace('ID', '[a-z]+[_-][^/]+')})/?$")


# They store, count, stop or administer. The last are those of a login, and of an MCP server.
_FREE = _any_of("""
    files uploads uploads/*/(?:parts|complete|cancel) skills skills/ID skills/*/versions containers/*/files
    conversations conversations/ID conversations/*/items chat/completions/ID threads threads/ID threads/*/messages
    threads/*/messages/ID threads/*/runs/ID assistants assistants/ID agents agents/ID(?<!_stores) evals evals/ID
    vector_stores vector_stores/ID vector_stores/*/(?:files|file_batches|search) vector_stores/*/files/ID
    memory_stores memory_stores/ID memory_stores/*/(?:notes|memories) memory_stores/*/(?:notes|memories)/ID
    responses/input_tokens messages/count_tokens model/**/count-tokens count-tokens:rawPredict tokenize detokenize
    moderations */*/(?:cancel|archive|pause|hangup|reject)
    organization organizations?/** projects/**/roles projects/*/roles/ID vaults vaults/**
    webhook_endpoints webhook_endpoints/** oauth2?/token mcp (?<!v1/)messages
""")
_NOT_COUNTED = _any_of(
    "embeddings images/(?:generations|edits|variations) audio/(?:speech|transcriptions|translations)"
)


class Route(NamedTuple):
    """What a request's method and path say.

    Attributes:
        kind: At a "refused" route a model writes, in a format that we do not read. An "uncounted" one costs money, but
            no language model writes there.
        format: The name of a metered route's format.
        model: The model, where the path names it.
        frames: Whether the reply is streamed in AWS's binary frames.
    """

    kind: Literal["metered", "refused", "uncounted", "free", "unknown"]
    format: str = ""
    model: str = ""
    frames: bool = False


@lru_cache(maxsize=256)
def route_of(method: str, path: str) -> Route:
    if method != "POST":
        return Route("free")
    if found := _METERED.search(path):
        format = next(name for name in ("chat", "responses", "anthropic") if found[name])
        return Route(
            "metered", format, unquote(found["bedrock"] or found["vertex"] or ""), bool(found["frames"])
        )
    if _REFUSED.search(path):
        return Route("refused")
    return Route("free" if _FREE.search(path) else "uncounted" if _NOT_COUNTED.search(path) else "unknown")


def without_ids(path: str) -> str:
    """The path with `*` for each id, so that all the requests to a route have one name."""
    return re.sub(r"(?<=/)(?:[a-z]+_[^/]*[\dA-Z][^/]*|[\da-f-]{16,}|\d+)(?=/|$)", "*", path)
