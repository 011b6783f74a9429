"""Requests, replies and errors as JSON. Nothing that is read back can name code to run."""

from __future__ import annotations

import builtins
import json
from _json import make_encoder
from collections.abc import Callable
from itertools import islice
from operator import attrgetter
from typing import Any

from ...redaction import Redactor, describe
from ...runtime import errors
from ...runtime.protocol import Reply, Request, ToolCall, ToolResult, Usage
from ..display import show

_quote = json.encoder.encode_basestring_ascii


def _encoder(*, sort_keys: bool) -> Callable[[object], str]:
    """As `json.JSONEncoder.encode`, which builds this anew on each call and so takes three times as long."""
    # ASCII keeps lone surrogates storable, and makes a place in the text the same in Python and in JavaScript.
    encode = make_encoder(None, show, _quote, None, ":", ",", sort_keys, False, True)
    return lambda value: "".join(encode(value, 0))


dumps, _sorted = _encoder(sort_keys=False), _encoder(sort_keys=True)

_SETTINGS = [name for name in vars(Request("")) if name not in ("prompt", "frame", "on_text", "on_reasoning")]
_settings_of = attrgetter(*_SETTINGS)
_DEFAULTS = _settings_of(Request(""))
_REPLAYABLE = {
    kind.__name__: kind for kind in (errors.GeneratorError, errors.BudgetExceeded, errors.FrameOverflow)
}
_ERROR_FIELDS = ("limit", "allowed", "used", "partial", "retryable", "retry_after", "rate_limited", "raw")


def request_texts(request: Request) -> tuple[str, str]:
    """The request as it is stored, and as it goes into a key, where the order of a dict must not count."""
    if (settings := _settings_of(request)) == _DEFAULTS and isinstance(request.prompt, str):
        text = f'{{"prompt":{_quote(request.prompt)}}}'
        return text, text
    fields: dict[str, Any] = {"prompt": request.prompt}
    for name, value, default in zip(_SETTINGS, settings, _DEFAULTS, strict=True):
        if value or (
            default is None and value is not None
        ):  # a temperature of 0 counts, an empty `stop` does not
            fields[name] = value
    if request.tools:
        fields["tools"] = [vars(tool) for tool in request.tools]
    # A model is shown a schema's properties in their order, so a sample must keep it.
    schemas = {name: fields.pop(name) for name in ("tools", "schema") if name in fields}
    rest = in_order(fields)
    return (f"{dumps(schemas)[:-1]},{rest[1:]}", in_order(schemas) + rest) if schemas else (rest, rest)


def in_order(value: object) -> str:
    try:
        return _sorted(value)
    except TypeError:  # keys of mixed types
        return _sorted(json.loads(dumps(value)))


def reply_fields(reply: Reply, redact: Redactor) -> dict[str, Any]:
    fields: dict[str, Any] = {"text": reply.text}
    if reply.finish != "stop":
        fields["finish"] = reply.finish
    if reply.stop is not None:
        fields["stop"] = reply.stop
    if reply.tool_calls:
        fields["tool_calls"] = [_given(vars(call)) for call in reply.tool_calls]
    if reply.extra:
        fields["extra"] = dict(reply.extra)
    if reply.raw is not None:
        fields["raw"] = dict(reply.raw)
    if reply.logprobs is not None:  # the tokens as one text, or a secret among them would not be found
        fields["tokens"] = "".join(token for token, _ in reply.logprobs)
        fields["logprobs"] = [(len(token), logprob) for token, logprob in reply.logprobs]
        if reply.token_ids is not None and redact(fields["tokens"]) == fields["tokens"]:  # they spell it too
            fields["token_ids"] = reply.token_ids
    return fields


def result_fields(result: ToolResult) -> dict[str, Any]:
    return {name: value for name, value in vars(result).items() if value or name in ("content", "is_error")}


def error_fields(error: Exception, redact: Redactor) -> dict[str, Any]:
    fields: dict[str, Any] = {"error": describe(error, redact)}
    if _REPLAYABLE.get(type(error).__name__) is type(error):
        fields["fields"] = {name: getattr(error, name) for name in _ERROR_FIELDS if name in vars(error)}
    elif type(error).__module__ == "builtins" and all(isinstance(arg, str | int) for arg in error.args):
        fields["args"] = [redact(arg) if isinstance(arg, str) else arg for arg in error.args]
    return fields


def usage_fields(usage: Usage | None) -> dict[str, Any]:
    if usage is None:
        return {}
    return {
        name: value for name, value in vars(usage).items() if value or (name == "cost" and value is not None)
    }


def read_reply(fields: dict[str, Any]) -> Reply:
    calls = tuple(ToolCall(**call) for call in fields.get("tool_calls", ()))
    return Reply(
        fields["text"],
        fields.get("finish", "stop"),
        fields.get("stop"),
        Usage(**fields["usage"]),
        calls,
        fields.get("extra"),
        fields.get("raw"),
        _read_logprobs(fields) if "logprobs" in fields else None,
        tuple(fields["token_ids"]) if "token_ids" in fields else None,
    )


def _read_logprobs(fields: dict[str, Any]) -> tuple[tuple[str, float], ...]:
    letters = iter(fields["tokens"])
    return tuple(("".join(islice(letters, size)), logprob) for size, logprob in fields["logprobs"])


def read_result(fields: dict[str, Any]) -> ToolResult:
    own = {name: fields[name] for name in ToolResult.__annotations__ if name in fields}
    return ToolResult(**{**own, "images": tuple(fields.get("images", ()))})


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


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}
