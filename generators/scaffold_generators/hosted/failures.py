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


def status_of(error: Exception) -> int | None:
    status = getattr(error, "status_code", None)
    return int(str(status)) if str(status).isdecimal() else None


def may_be_refusal(error: Exception) -> bool:
    """Whether the provider objects to the form of the request."""
    return status_of(error) in (400, 422) and not isinstance(error, ContextWindowExceededError)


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
    if isinstance(error, ContextWindowExceededError):
        return GeneratorError(f"The request does not fit the window of {name}. Lower frame_tokens: {said}")
    if isinstance(error, ConnectionError) or re.search(r"connection error|cannot connect", said, re.I):
        return GeneratorError(f"The connection to {name} failed: {said}", retryable=True)
    message = f"{name} failed ({status or type(error).__name__}): {said}"
    out_of_credit = "insufficient_quota" in f"{error} {getattr(error, 'body', '')}"  # OpenAI's is a 429
    if status is None or not (status in (408, 409, 429) or status >= 500) or out_of_credit:
        return GeneratorError(message)
    if wait is not None and wait > LONGEST_WAIT:
        return GeneratorError(f"{message} (it asks for a wait of {wait:.0f} s)", retry_after=wait)
    return GeneratorError(message, retryable=True, retry_after=wait)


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
    return None
