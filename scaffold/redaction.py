"""Keeping credentials out of errors and records."""

from __future__ import annotations

import base64
import json
import os
import re
from collections.abc import Callable

from .runtime.errors import ScaffoldError

_SECRET_NAME = re.compile(r"(?i)(KEY|TOKEN|SECRET|PASSWORD|PASSWD|CREDENTIAL|HEADER)S?(?![A-Z])")
_SURELY_SECRET = re.compile(r"(?i)API|ACCESS|AUTH|PRIVATE|TOKEN|SECRET|PASSW|CREDENTIAL|HEADER")
_NAMES_A_PLACE = re.compile(r"(?i)_(PATH|FILE|DIR|NAME|URL)$")
_SHORTEST = 8  # a shorter value, such as a server's placeholder key, would blank ordinary words


def _looks_random(text: str) -> bool:
    digits, switches = (
        len(re.findall(r"\d", text)),
        len(re.findall(r"[a-zA-Z]\d|\d[a-zA-Z]|[a-z][A-Z]", text)),
    )
    return switches >= 3 or (len(text) >= 16 and digits >= 3) or len(text) >= 32


def _is_a_login(text: str) -> bool:
    try:
        return ":" in base64.b64decode(text, validate=True).decode()
    except ValueError:
        return False


# A text may be JSON, where a line's end is `\n`. It must end a URL and let a key begin, as a real one does.
_NO_BREAK = r"(?:[^/\s\"\\]|\\[^nrt\s\"])"
_WORD_START = r"(?:(?<![\w-])|(?<=\\[nrt])|(?<=\\u[0-9a-f]{4}))"

# Each pattern keeps its first group, and blanks its second. The hint spares most texts the regular expression.
# The last column is what the second group must also pass in a prompt or a reply.
_PATTERNS: list[tuple[str, re.Pattern[str], Callable[[str], bool]]] = [
    (hint, re.compile(pattern), check)
    for hint, pattern, check in (
        (
            "://",
            rf"(://)(?![^/\s:\"]*:\d+[,;?#)])((?:(?!:){_NO_BREAK})*:{_NO_BREAK}*|[\w-]{{16,}})(?=@)",
            bool,
        ),
        ("://", r"(?i)([?&][\w-]*(?:secret|password)=)([^&\s'\"\\]+)", bool),
        ("://", r"(?i)([?&][\w-]*(?:key|token|signature|sig)=)([^&\s'\"\\]+)", _looks_random),
        ("Bearer ", r"(Bearer )(?=[\w.~+/=-]*[\d_-])([\w.~+/=-]{8,})", _looks_random),
        ("Basic ", r"(Basic )(?=[\w+/]*[\d=])([\w+/=]{12,})", _is_a_login),
        ("sk-", rf"(?=sk-){_WORD_START}()(sk-[\w*-]{{8,}})", _looks_random),
    )
]


class Redactor:
    """Blanks `secrets`, the values of environment variables named like secrets, and what looks like a credential.

    Args:
        content: For prompts and replies, where a false match spoils a sample. It spares what may be ordinary
            text, such as the password `postgres` or the package `sk-learn-extra`.

    Attributes:
        variables: The secrets from the environment, by name, as they are written in JSON.
    """

    def __init__(self, *secrets: str, content: bool = False) -> None:
        self._content = content
        named = {
            name: value
            for name in filter(_SECRET_NAME.search, os.environ)
            if len(value := os.environ[name]) >= _SHORTEST and not (content and _is_ordinary(name, value))
        }
        self.variables = {name: in_json(value) for name, value in named.items()}
        known = [secret for secret in (*named.values(), *secrets) if len(secret) >= _SHORTEST]
        self._secrets = sorted(
            {*known, *map(in_json, known), *(in_json(secret, False) for secret in known)},
            key=len,
            reverse=True,
        )

    def __call__(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        for hint, pattern, check in _PATTERNS:
            if hint in text:
                text = _blank(pattern, text, check if self._content else bool)
        return text


def _blank(pattern: re.Pattern[str], text: str, check: Callable[[str], bool]) -> str:
    return pattern.sub(lambda found: found[1] + "***" if check(found[2]) else found[0], text)


def _is_ordinary(name: str, value: str) -> bool:
    if (
        re.fullmatch(r"[A-Za-z][a-z]{,9}|\d{,10}", value)
        or _NAMES_A_PLACE.search(name)
        or os.path.isfile(value)
    ):
        return True
    return (
        not _SURELY_SECRET.search(name) and re.fullmatch(r"[a-z]{1,12}([ _-][a-z]{1,12})*", value) is not None
    )


def in_json(text: str, ascii: bool = True) -> str:
    return json.dumps(text, ensure_ascii=ascii)[1:-1]


def redact(text: str, *secrets: str) -> str:
    """`text` without credentials; see `Redactor`."""
    return Redactor(*secrets)(text)


def describe(error: BaseException, redactor: Redactor | None = None) -> str:
    """An error's type and message, fit for a record."""
    # Our own errors add their path to `str`, which takes time in proportion to the depth.
    text = error.message if isinstance(error, ScaffoldError) else str(error)
    return f"{type(error).__name__}: {(redactor or Redactor())(text)}" if text else type(error).__name__
