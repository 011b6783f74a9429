"""A stream's events. Each is kept as the bytes that came, so that it can be passed on, or held back, unchanged."""

from __future__ import annotations

import json
import re
import struct
from base64 import b64decode, b64encode
from itertools import pairwise
from zlib import crc32

_END = re.compile(rb"\r\n\r\n|\n\r?\n|\r\r")


class Splitter:
    """Cuts a body into server-sent events, wherever the network cut it."""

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

    @staticmethod
    def data(event: bytes) -> bytes:
        return data_of(event)

    @staticmethod
    def write(event: str) -> bytes:
        """A server-sent event as it goes on the wire."""
        return event.encode()


class FrameSplitter(Splitter):
    """The same for Bedrock, whose events come in AWS's binary frames: two lengths, a checksum, headers and JSON."""

    def feed(self, chunk: bytes) -> list[bytes]:
        self._rest += chunk
        events = []
        while len(self._rest) >= (length := max(int.from_bytes(self._rest[:4]), 16)):
            events.append(bytes(self._rest[:length]))
            del self._rest[:length]
        return events

    @staticmethod
    def data(event: bytes) -> bytes:
        payload = json.loads(event[12 + int.from_bytes(event[4:8]) : -4])
        return (
            b64decode(payload["bytes"])
            if "bytes" in payload
            else json.dumps({"type": "error", "error": payload}).encode()
        )

    @staticmethod
    def write(event: str) -> bytes:
        headers = b"\x0b:event-type\x07\x00\x05chunk\x0d:message-type\x07\x00\x05event"
        payload = b'{"bytes":"%b"}' % b64encode(data_of(event.encode()))
        lengths = struct.pack(">II", 16 + len(headers) + len(payload), len(headers))
        frame = lengths + crc32(lengths).to_bytes(4) + headers + payload
        return frame + crc32(frame).to_bytes(4)


def data_of(event: bytes) -> bytes:
    lines = event.removeprefix(b"\xef\xbb\xbf").splitlines()
    return b"\n".join(line[5:] for line in lines if line.startswith(b"data:")).strip()
