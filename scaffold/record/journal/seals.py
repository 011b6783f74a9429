"""Secrets in replies: not readable in the journal, and yet replayed exactly.

A variable's name alone would not do in the secret's place. Once the secret was rotated, a replay would give the new
one. So the value is encrypted, with a key in a file of its own that need not travel with the journal.
"""

from __future__ import annotations

import os
import re
import tempfile
from contextlib import suppress
from hashlib import shake_256
from pathlib import Path

from ...redaction import Redactor, in_json
from ...runtime.errors import JournalError
from .store import explained

# `<secret:>` stands for the text `<secret:`. Format 1 has a name alone.
_SEAL = re.compile(r"<secret:([^>:]*)(?::([0-9a-f]+))?>")
_NONCE = 16
_CHECK = 3  # bytes: enough to notice another value, too few to confirm a guess by


class Seals:
    """Works on JSON texts."""

    def __init__(self, journal: Path, redact: Redactor) -> None:
        self._journal = journal
        self._key_file = journal.with_name(f"{journal.name}-key")
        self._names = {value: re.sub(r"\W", "_", name) for name, value in redact.variables.items()}
        longest_first = sorted(self._names, key=len, reverse=True)
        self._secrets = re.compile("|".join(map(re.escape, ["<secret:", *longest_first])))

    def seal(self, document: str) -> str:
        for secret in self._names:
            if secret in document:
                return self._secrets.sub(lambda found: self._sealed(found[0]), document)
        return document.replace("<secret:", "<secret:>")  # or a model could ask for a secret by its name

    def unseal(self, document: str) -> str:
        """The text as it was.

        Raises:
            JournalError: Neither the key nor the variable gives a secret back.
        """
        return _SEAL.sub(self._opened, document) if "<secret:" in document else document

    def blank(self, document: str) -> str:
        """The text for show, with `***` for each secret."""

        def shown(seal: re.Match[str]) -> str:
            if not seal[1]:
                return "<secret:"
            value = in_json(os.environ.get(seal[1], "***"))
            # Format 1 also hid ordinary words.
            return "***" if seal[2] or value in self._names else value

        return _SEAL.sub(shown, document) if "<secret:" in document else document

    def _sealed(self, secret: str) -> str:
        if secret not in self._names:
            return "<secret:>"
        nonce, plain = os.urandom(_NONCE), secret.encode()
        sealed = nonce + _check(nonce, plain) + _crypt(self._key(), nonce, plain)
        return f"<secret:{self._names[secret]}:{sealed.hex()}>"

    def _opened(self, seal: re.Match[str]) -> str:
        if not (name := seal[1]):
            return "<secret:"
        candidates = [in_json(os.environ[name]).encode()] if name in os.environ else []
        if seal[2]:
            sealed = bytes.fromhex(seal[2])
            nonce, check, cipher = (
                sealed[:_NONCE],
                sealed[_NONCE : _NONCE + _CHECK],
                sealed[_NONCE + _CHECK :],
            )
            with suppress(OSError):
                candidates.insert(0, _crypt(self._key_file.read_bytes(), nonce, cipher))
            candidates = [plain for plain in candidates if _check(nonce, plain) == check]
        if not candidates:
            raise JournalError(
                f"An answer in {self._journal} holds the secret {name}. To replay it, set that variable as it was"
                + (f", or put {self._key_file.name} back beside the journal" if seal[2] else "")
            )
        return candidates[0].decode()

    def _key(self) -> bytes:
        with explained(self._key_file):
            if not self._key_file.exists():
                # A link appears whole or not at all, and the first of two processes wins.
                with tempfile.NamedTemporaryFile(dir=self._key_file.parent, buffering=0) as draft:
                    draft.write(os.urandom(32))
                    os.fsync(draft.fileno())
                    with suppress(FileExistsError):
                        os.link(draft.name, self._key_file)
            return self._key_file.read_bytes()


def _crypt(key: bytes, nonce: bytes, data: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(data, shake_256(key + nonce).digest(len(data)), strict=True))


def _check(nonce: bytes, plain: bytes) -> bytes:
    return shake_256(nonce + plain).digest(_CHECK)
