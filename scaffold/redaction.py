"""Keeping credentials out of errors and records."""

from __future__ import annotations

import os
import re

_SECRET_NAME = re.compile(r"KEY|TOKEN|SECRET|PASSWORD|PASSWD|CREDENTIAL|HEADERS", re.IGNORECASE)
_PATTERNS = re.compile(
    r"(?<=://)[^/\s]+(?=@)"  # the user and password of a URL
    r"|(?<=Bearer )[\w.~+/=-]{8,}"
    r"|(?<=Basic )(?=\w*[\d+/=])[\w+/=]{12,}"
    r"|(?<![\w-])sk-[\w*-]{8,}"
)
_QUERY = re.compile(r"([?&][\w-]*(?:key|token|secret|password|signature|sig)=)[^&\s'\"]+", re.IGNORECASE)
_SHORTEST = 8  # a shorter value, such as a server's placeholder key, would blank ordinary words


def redact(text: str, *secrets: str) -> str:
    """`text` without `secrets`, the values of secret-looking environment variables, or credentials in URLs."""
    known = (value for name, value in os.environ.items() if _SECRET_NAME.search(name))
    for secret in sorted((*secrets, *known), key=len, reverse=True):
        if len(secret) >= _SHORTEST:
            text = text.replace(secret, "***")
    return _QUERY.sub(r"\1***", _PATTERNS.sub("***", text))


def describe(error: BaseException) -> str:
    """An error's type and message, fit for a record."""
    # Our own errors add their path to `str`, which takes time in proportion to the depth.
    message = getattr(error, "message", None)
    text = message if isinstance(message, str) else str(error)
    return f"{type(error).__name__}: {redact(text)}" if text else type(error).__name__
