"""Secrets in replies: not readable in the journal, and yet replayed exactly.

A variable's name alone would not do in the secret's place. Once the secret was rotated, a replay would give the new
one. So the value is encrypted, with a key that need not travel with the journal.
"""

from __future__ import annotations

import os
import re
from hashlib import shake_256

from ...redaction import Redactor, in_json
from ...runtime.errors import JournalError
from .store.protocol import Store

# `<secret:>` stands for the text `<secret:`. Format 1 has a name alone.
_MARK = re.compile(r"<secret:([^>:]*)(?::([0-9a-f]+))?>")
_NONCE = 16
_CHECK = 3  # bytes: enough to notice another value, too few to confirm a guess by


class Secrets:
    """Works on JSON texts."""

    def __init__(self, store: Store, redact: Redactor) -> None:
        self._store, self._redact = store, redact
        self._names = {value: re.sub(r"\W", "_", name) for name, value in redact.variables.items()}
        longest_first = sorted(self._names, key=len, reverse=True)
        self._secrets = re.compile("|".join(map(re.escape, ["<secret:", *longest_first])))

    def encrypt(self, document: str) -> str:
        for secret in self._names:
            if secret in document:
                return self._secrets.sub(lambda found: self._encrypted(found[0]), document)
        return document.replace("<secret:", "<secret:>")  # or a model could ask for a secret by its name

    def decrypt(self, document: str) -> str:
        """The text as it was.

        Raises:
            JournalError: Neither the key nor the variable gives a secret back.
        """
        return _MARK.sub(self._decrypted, document) if "<secret:" in document else document

    def encrypt_all(self, document: str) -> str:
        """For a text that must also not show what only looks like a secret. If it has any, it needs the key."""
        text = self.encrypt(document)
        return text if self._redact(text) == text else self._mark("text", text)

    def decrypt_all(self, text: str) -> str:
        return self.decrypt(self.decrypt(text) if text.startswith("<secret:") else text)

    def encrypt_for(self, other: Secrets, text: str) -> str:
        """A stored text, with its secrets under another journal's key.

        Raises:
            JournalError: That journal has no key.
        """

        def moved(mark: re.Match[str]) -> str:
            try:
                plain = self._decrypted(mark) if mark[2] else None
            except JournalError:  # then only the variable could give it back, and still can
                plain = None
            if plain is None:
                return mark[0]
            if not other._store.key(create=True):
                raise JournalError(
                    f"{self._store.name} holds secrets. To copy them, set {other._store.key_name}"
                )
            return other._mark(mark[1], self.encrypt_for(other, plain) if mark[1] == "text" else plain)

        return _MARK.sub(moved, text) if "<secret:" in text else text

    def blank(self, document: str) -> str:
        """The text for show, with `***` for each secret."""

        def shown(mark: re.Match[str]) -> str:
            if not mark[1]:
                return "<secret:"
            value = in_json(os.environ.get(mark[1], "***"))
            # Format 1 also hid ordinary words.
            return "***" if mark[2] or value in self._names else value

        return _MARK.sub(shown, document) if "<secret:" in document else document

    def _encrypted(self, secret: str) -> str:
        return self._mark(self._names[secret], secret) if secret in self._names else "<secret:>"

    def _mark(self, name: str, secret: str) -> str:
        nonce, plain = os.urandom(_NONCE), secret.encode()
        key = self._store.key(create=True) or os.urandom(32)  # without one, only the variable gives it back
        stored = nonce + _check(nonce, plain) + _crypt(key, nonce, plain)
        return f"<secret:{name}:{stored.hex()}>"

    def _decrypted(self, mark: re.Match[str]) -> str:
        if not (name := mark[1]):
            return "<secret:"
        candidates = [in_json(os.environ[name]).encode()] if name in os.environ else []
        if mark[2]:
            stored = bytes.fromhex(mark[2])
            nonce, check = stored[:_NONCE], stored[_NONCE : _NONCE + _CHECK]
            if key := self._store.key(create=False):
                candidates.insert(0, _crypt(key, nonce, stored[_NONCE + _CHECK :]))
            candidates = [plain for plain in candidates if _check(nonce, plain) == check]
        if not candidates and name == "text":
            raise JournalError(
                f"A run's arguments in {self._store.name} are encrypted, and need {self._store.key_name}"
            )
        if not candidates:
            raise JournalError(
                f"An answer in {self._store.name} holds the secret {name}. To replay it, set that variable as it was"
                + (f", or put {self._store.key_name} back" if mark[2] else "")
            )
        return candidates[0].decode()


def _crypt(key: bytes, nonce: bytes, data: bytes) -> bytes:
    return (int.from_bytes(data) ^ int.from_bytes(shake_256(key + nonce).digest(len(data)))).to_bytes(
        len(data)
    )


def _check(nonce: bytes, plain: bytes) -> bytes:
    return shake_256(nonce + plain).digest(_CHECK)
