"""Server-sent events. Each is kept as the bytes that came, so that it can be passed on, or held back, unchanged."""

from __future__ import annotations

import re
from itertools import pairwise

_END = re.compile(rb"\r\n\r\n|\n\r?\n|\r\r")


class Splitter:
    """Cuts a body into events, wherever the network cut it."""

    def __init__(self) -> None:
        self._rest = bytearray()

    def feed(self, chunk: bytes) -> list[bytes]:
        searched = max(len(self._rest) - 3, 0)  # or one long event would take quadratic time
        self._rest += chunk
        ends = [0, *(found.end() for found in _END.finditer(self._rest, searched))]
        events = [bytes(self._rest[start:end]) for start, end in pairwise(ends)]
        del self._rest[: ends[-1]]
        return events

    def rest(self) -> list[bytes]:
        """The last event, if the body ended without a blank line."""
        return [bytes(self._rest)] if self._rest else []


def data_of(event: bytes) -> bytes:
    lines = event.removeprefix(b"\xef\xbb\xbf").splitlines()
    return b"\n".join(line[5:] for line in lines if line.startswith(b"data:")).strip()
