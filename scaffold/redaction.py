"""Keeping credentials out of errors and records."""

from __future__ import annotations

import json
import os
import re

from .runtime.errors import ScaffoldError

_SECRET_NAME = re.compile(r"KEY|TOKEN|SECRET|PASSWORD|PASSWD|CREDENTIAL|HEADERS", re.IGNORECASE)
_HIDDEN = re.compile(r"<secret:([^>]*)>")
_SHORTEST = 8  # a shorter value, such as a server's placeholder key, would blank ordinary words

# Each pattern keeps its first group. The hint spares most texts the regular expression.
_PATTERNS = [
    (hint, re.compile(pattern))
    for hint, pattern in (
        ("://", r"(://)(?:[^/\s:\"]*:[^/\s\"]*|[\w-]{16,})(?=@)"),
        ("://", r"(?i)([?&][\w-]*(?:key|token|secret|password|signature|sig)=)[^&\s'\"\\]+"),
        ("Bearer ", r"(Bearer )(?=[\w.~+/=-]*[\d_-])[\w.~+/=-]{8,}"),
        ("Basic ", r"(Basic )(?=[\w+/]*[\d=])[\w+/=]{12,}"),
        ("sk-", r"(?<![\w-])()sk-[\w*-]{8,}"),
    )
]


class Redactor:
    """Blanks `secrets`, the values of environment variables named like secrets, and what looks like a credential."""

    def __init__(self, *secrets: str) -> None:
        named = {name: value for name, value in os.environ.items() if _SECRET_NAME.search(name)}
        self._named = {name: _in_json(value) for name, value in named.items() if len(value) >= _SHORTEST}
        known = [secret for secret in (*named.values(), *secrets) if len(secret) >= _SHORTEST]
        self._secrets = sorted(
            {*known, *map(_in_json, known), *(_in_json(secret, False) for secret in known)},
            key=len,
            reverse=True,
        )

    def __call__(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        for hint, pattern in _PATTERNS:
            if hint in text:
                text = pattern.sub(r"\1***", text)
        return text

    def hide(self, document: str) -> str:
        """Put the variable's name in the place of each secret, in JSON that must come back exactly."""
        document = document.replace("<secret:", "<secret:>")  # or a model could ask for a secret by its name
        for name, value in self._named.items():
            document = document.replace(value, f"<secret:{name}>")
        return document

    def restore(self, document: str) -> str:
        return _HIDDEN.sub(
            lambda mark: self._named.get(mark[1], mark[0]) if mark[1] else "<secret:", document
        )


def _in_json(text: str, ascii: bool = True) -> str:
    return json.dumps(text, ensure_ascii=ascii)[1:-1]


def redact(text: str, *secrets: str) -> str:
    """`text` without credentials; see `Redactor`."""
    return Redactor(*secrets)(text)


def describe(error: BaseException, redactor: Redactor | None = None) -> str:
    """An error's type and message, fit for a record."""
    # Our own errors add their path to `str`, which takes time in proportion to the depth.
    text = error.message if isinstance(error, ScaffoldError) else str(error)
    return f"{type(error).__name__}: {(redactor or Redactor())(text)}" if text else type(error).__name__
