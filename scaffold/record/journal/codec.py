"""Requests, replies and errors as JSON. Nothing that is read back can name code to run."""

from __future__ import annotations

import builtins
import json
from typing import Any

from ...redaction import Redactor, describe
from ...runtime import errors
from ...runtime.protocol import Reply, Request, ToolCall, ToolResult, Usage
from ..display import show
from .delta import Piece

# ASCII keeps lone surrogates storable, and makes a place in the text the same in Python and in JavaScript.
_encoder = json.JSONEncoder(separators=(",", ":"), default=show, check_circular=False)
_quote = json.encoder.encode_basestring_ascii

_REPLAYABLE = {
    kind.__name__: kind for kind in (errors.GeneratorError, errors.BudgetExceeded, errors.FrameOverflow)
}
_ERROR_FIELDS = ("limit", "allowed", "used", "partial", "retryable", "retry_after")


def dumps(value: object) -> str:
    return _encoder.encode(value)


def pieces_text(pieces: list[Piece]) -> str:
    # The same as `dumps`, which builds an encoder on each call.
    parts = [_quote(piece) if isinstance(piece, str) else f"[{piece[0]},{piece[1]}]" for piece in pieces]
    return f"[{','.join(parts)}]"


def request_text(request: Request) -> str:
    fields: dict[str, Any] = {}
    if request.tools:
        fields["tools"] = [vars(tool) for tool in request.tools]
    if request.stop:
        fields["stop"] = request.stop
    for name in ("max_tokens", "temperature", "seed"):
        if (value := getattr(request, name)) is not None:
            fields[name] = value
    if not fields and not request.prefill and isinstance(request.prompt, str):
        return f'{{"prompt":{_quote(request.prompt)}}}'
    fields["prompt"] = request.prompt
    if request.prefill:
        fields["prefill"] = request.prefill
    return dumps(fields)


def outcome_text(outcome: Reply | ToolResult, usage: Usage | None) -> str:
    """`usage` is that of all the attempts."""
    if isinstance(outcome, ToolResult):
        return dumps(vars(outcome))
    fields: dict[str, Any] = {"text": outcome.text, "usage": _usage_fields(usage or outcome.usage)}
    if outcome.finish != "stop":
        fields["finish"] = outcome.finish
    if outcome.stop is not None:
        fields["stop"] = outcome.stop
    if outcome.tool_calls:
        fields["tool_calls"] = [vars(call) for call in outcome.tool_calls]
    if outcome.extra:
        fields["extra"] = dict(outcome.extra)
    return dumps(fields)


def error_text(error: Exception, usage: Usage | None, redact: Redactor) -> str:
    fields: dict[str, Any] = {"error": describe(error, redact), "usage": _usage_fields(usage)}
    if _REPLAYABLE.get(type(error).__name__) is type(error):
        fields["fields"] = {name: getattr(error, name) for name in _ERROR_FIELDS if hasattr(error, name)}
    elif type(error).__module__ == "builtins" and all(isinstance(arg, str | int) for arg in error.args):
        fields["args"] = [redact(arg) if isinstance(arg, str) else arg for arg in error.args]
    return dumps(fields)


def read_reply(fields: dict[str, Any]) -> Reply:
    calls = tuple(ToolCall(**call) for call in fields.get("tool_calls", ()))
    return Reply(
        fields["text"],
        fields.get("finish", "stop"),
        fields.get("stop"),
        Usage(**fields["usage"]),
        calls,
        fields.get("extra"),
    )


def read_error(fields: dict[str, Any]) -> Exception | None:
    """The error again; None unless it is ours or one of Python's, since a journal must not name code to run."""
    name, _, message = fields["error"].partition(": ")
    if (
        "args" in fields
        and isinstance(kind := getattr(builtins, name, None), type)
        and issubclass(kind, Exception)
    ):
        return kind(*fields["args"])
    if "fields" not in fields or name not in _REPLAYABLE:
        return None
    error: errors.ScaffoldError = Exception.__new__(_REPLAYABLE[name])
    errors.ScaffoldError.__init__(error, message)
    vars(error).update(
        {key: fields["fields"][key] for key in _ERROR_FIELDS if key in fields["fields"]}, usage=None
    )
    return error


def _usage_fields(usage: Usage | None) -> dict[str, Any]:
    if usage is None:
        return {}
    return {
        name: value for name, value in vars(usage).items() if value or (name == "cost" and value is not None)
    }
