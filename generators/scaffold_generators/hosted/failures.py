"""From LiteLLM's exceptions to one line without secrets, and whether to try again."""

from __future__ import annotations

import math
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import unquote

from litellm.exceptions import ContextWindowExceededError, Timeout

from scaffold import GeneratorError
from scaffold.extend import redact

LONGEST_WAIT = 300  # seconds; a provider that asks for more has run out of quota, and a run should say so

SECRET_OPTION = re.compile(r"key|token|secret|password|credential|headers", re.IGNORECASE)
_MESSAGE = re.compile(r"""["']message["']: ?(["'])((?:\\.|(?!\1).)+)\1""")
_WRAPPING = re.compile(r"^(?:(?:litellm\.)?\w*(?:Error|Exception|Timeout)\b(?::| -) *)+")
_ADVICE = re.compile(r"Traceback \(most recent call last\)|\. Handle with `litellm")
_OF_FORM = re.compile(r"response_format|json.?schema|--jinja|support tool", re.IGNORECASE)
_BROKE_OFF = re.compile(
    r"ServerDisconnected|RemoteProtocolError|ReadError|ClientPayloadError|ConnectionReset"
)
_TOO_LONG = re.compile(
    r"(?:prompt|input|request) is too long|context.length.exceeded"
    r"|exceed\w* (?:\S+ ){0,4}context (?:window|length|size)"
    r"|maximum (?:context|prompt) length|reduce the length of the (?:messages|prompt)"
    r"|context length of only|exceeded model token limit|`max_new_tokens` must be <= \d+\. Given: \d+ `inputs`",
    re.IGNORECASE,
)
_LIMIT = re.compile(
    r"(?:(?:context|prompt|input) (?:length|size|window)|limit|tokens allowed) (?:is |of |\()?(?:only )?(\d+)"
    r"|(?:>|token limit:|`max_new_tokens` must be <=) (\d+)|(\d+) maximum context",
    re.IGNORECASE,
)
_COUNTED = re.compile(
    r"(\d+) (?:in the messages|in your prompt|(?:input|`inputs`) tokens|of text input|tokens from the input)"
    r"|(?:too long:|resulted in|context limit:|length is(?= \d+ while)|request contains|prompt contains) (\d+)"
    r"|(?:(?:request|token count|input) \(|keep the first )(\d+)",
    re.IGNORECASE,
)
_CAP = re.compile(r"max_(?:completion_|new_|output_)?tokens", re.IGNORECASE)
_LEAST_CAP = 512  # a smaller number in a complaint is its status, or the lower end of a range
_UNITS = {"ms": 0.001, "mi": 60, "m": 60, "h": 3600, "ho": 3600, "s": 1, "se": 1, "": 1}
_SPAN = r"(\d+(?:\.\d+)?) ?(ms|milliseconds?|h(?:ours?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?)?"
_WAIT = re.compile(
    rf"""(?:(?:try again|retry|reset)[ _]?(?:in|after|delay)(?:_seconds)?|wait(?: for)?)[\\"': ]+((?:{_SPAN} ?)+)""",
    re.IGNORECASE,
)


def status_of(error: Exception) -> int | None:
    status = getattr(error, "status_code", None)
    return int(str(status)) if str(status).isdecimal() else None


def may_be_refusal(error: Exception) -> bool:
    """Whether the provider objects to the form of the request. Some say so with the status of another failure."""
    status = status_of(error)
    return status in (400, 422) or (status in (404, 500, 501) and bool(_OF_FORM.search(str(error))))


def too_long(error: Exception) -> tuple[int | None, int | None] | None:
    """If the provider says "too long": its limit, and its count of the request, each None where it does not say."""
    said = re.sub(r"(?<=\d),(?=\d{3})", "", str(error))
    status = status_of(error)
    if (
        isinstance(error, ContextWindowExceededError)
        or status == 413
        or (status != 429 and _TOO_LONG.search(said))
    ):
        limit, counted = (pattern.search(said) for pattern in (_LIMIT, _COUNTED))
        return _number(limit), _number(counted)
    return None


def most_output(error: Exception, cap: int | None) -> int | None:
    """If the provider finds `cap` too large for any reply, the most that it allows. Each has its own words for that."""
    said = re.sub(r"(?<=\d),(?=\d{3})", "", detail(error, {}))
    if cap is None or not may_be_refusal(error) or not _CAP.search(said):
        return None
    numbers = map(int, re.findall(r"(?<![\w-])\d{1,9}(?![\w-])", said))
    return max((number for number in numbers if _LEAST_CAP <= number < cap), default=None)


def _number(match: re.Match[str] | None) -> int | None:
    return int(match[match.lastindex or 0]) if match else None


def may_be_billed(error: BaseException) -> bool:
    """Whether the request may have reached a model, although no answer came back."""
    causes: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in causes:
        causes.append(cause)
        cause = cause.__cause__ or cause.__context__
    names = " ".join(type(each).__name__ for each in causes)
    return isinstance(error, Timeout | ConnectionError) or bool(_BROKE_OFF.search(names))


def explain(error: Exception, name: str, options: Mapping[str, Any]) -> GeneratorError:
    status, said, wait = status_of(error), detail(error, options), retry_after(error)
    if isinstance(error, Timeout):
        message = f"{name} timed out. Pass a larger timeout to Hosted to wait longer"
        return GeneratorError(message, retryable=True, retry_after=wait and min(wait, LONGEST_WAIT))
    if status == 401:  # the provider's own words tend to quote the key
        return GeneratorError(
            f"{name}: the provider did not accept the key (401). Check the key for this model"
        )
    if status == 404:
        return GeneratorError(
            f"{name}: the provider has no such model, or the address is wrong (404): {said}"
        )
    if isinstance(error, ConnectionError) or re.search(r"connection error|cannot connect", said, re.I):
        return GeneratorError(f"The connection to {name} failed: {said}", retryable=True)
    message = f"{name} failed ({status or type(error).__name__}): {said}"
    out_of_credit = "insufficient_quota" in f"{error} {getattr(error, 'body', '')}"  # OpenAI's is a 429
    quota = re.search(r"Limit (\d+), Requested (\d+)", said)  # more than a whole minute's tokens
    hopeless = out_of_credit or (quota and int(quota[2]) > int(quota[1]))
    if status is None or not (status in (408, 409, 429) or status >= 500) or hopeless:
        return GeneratorError(message)
    if wait is not None and wait > LONGEST_WAIT:
        return GeneratorError(f"{message} (it asks for a wait of {wait:.0f} s)", retry_after=wait)
    return GeneratorError(message, retryable=True, retry_after=wait, rate_limited=status in (429, 529))


def detail(error: Exception | str, options: Mapping[str, Any]) -> str:
    """The provider's own words, on one line."""
    text = redact(str(getattr(error, "message", None) or error), *secrets(options))
    text = _ADVICE.split(text)[0]
    text = quoted[2] if (quoted := _MESSAGE.search(text)) else _WRAPPING.sub("", text)
    text = " ".join(text.split())
    return text if len(text) <= 300 else text[:297] + "..."


def secrets(options: Mapping[str, Any]) -> Iterator[str]:
    """Keys, header values and the passwords of addresses."""
    addresses = [value for name, value in os.environ.items() if name.endswith(("_API_BASE", "_BASE_URL"))]
    for address in (str(options.get("api_base")), *addresses):
        if login := re.search(r"://[^/:]*:([^/]+)@", address):
            yield from (login[1], unquote(login[1]))
    for name, value in options.items():
        if SECRET_OPTION.search(name):
            for secret in value.values() if isinstance(value, Mapping) else (value,):
                if isinstance(secret, str):
                    yield from (secret, *secret.split())


def retry_after(error: Exception) -> float | None:
    """The seconds that the provider asks us to wait, or None."""
    given = getattr(error, "litellm_response_headers", None) or {}
    headers = {name.lower(): value for name, value in given.items()}
    for header, seconds in (
        ("retry-after-ms", lambda value: float(value) / 1000),
        ("retry-after", float),
        ("retry-after", lambda value: parsedate_to_datetime(value).timestamp() - time.time()),
    ):
        with suppress(KeyError, ValueError):
            if math.isfinite(wait := seconds(headers[header])):
                return max(0.0, float(wait))
    # Gemini, Groq and Azure say it in the body.
    if status_of(error) in (429, 503, 529) and (
        said := _WAIT.search(f"{error} {getattr(error, 'body', '')}")
    ):
        spans = re.findall(_SPAN, said[1].lower())
        return sum(float(amount) * _UNITS[unit.replace("millis", "ms")[:2]] for amount, unit in spans)
    return None
