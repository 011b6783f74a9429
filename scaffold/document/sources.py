"""Where a document's text is kept: in memory, in its own file, or in a temporary copy."""

from __future__ import annotations

import hashlib
import io
import os
import tempfile
import threading
import weakref
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any, Protocol, TextIO

from ..files.errors import InputError, Source
from ..files.text import open_bytes

BLOCK = 2**16
"""Characters that are decoded at a time."""

COPY_LIMIT = 2**32
"""The most characters in a text that must be copied to be read out of order, such as a pipe's or a folder's."""

_CACHED_BLOCKS = 16


class TextSource(Protocol):
    length: int

    @property
    def digest(self) -> str: ...

    def read(self, start: int, stop: int) -> str: ...


class InMemory:
    def __init__(self, text: str) -> None:
        self.text = text
        self.length = len(text)

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for start in range(0, self.length, BLOCK):
            digest.update(self.text[start : start + BLOCK].encode("utf-8", "surrogatepass"))
        return digest.hexdigest()

    def read(self, start: int, stop: int) -> str:
        return self.text[start:stop]


def blocks_of(file: TextIO) -> Iterator[str]:
    return iter(partial(file.read, BLOCK), "")


class _OnDisk(ABC):
    """Text in blocks of `BLOCK` characters, which one pass has found and hashed."""

    def __init__(self, blocks: Iterable[str]) -> None:
        self.length = 0
        self._cache: dict[int, str] = {}
        digest = hashlib.sha256()
        for block in blocks:
            data = block.encode()
            digest.update(data)
            self.length += len(block)
            self._note(data)
        self.digest = digest.hexdigest()

    @abstractmethod
    def _note(self, data: bytes) -> None:
        """Remember how to load the block that has just been read."""

    @abstractmethod
    def _load(self, index: int) -> str: ...

    def read(self, start: int, stop: int) -> str:
        return "".join(
            self._block(index)[max(start - index * BLOCK, 0) : stop - index * BLOCK]
            for index in range(start // BLOCK, (stop + BLOCK - 1) // BLOCK)
        )

    def _block(self, index: int) -> str:
        block = self._cache.get(index)
        if block is None:
            if len(self._cache) >= _CACHED_BLOCKS:
                self._cache.clear()  # unlike evicting one, this is safe among threads
            block = self._cache[index] = self._load(index)
        return block


class InPlace(_OnDisk):
    """An ordinary file. It is opened for each block, so a document holds no descriptor and can be pickled."""

    def __init__(self, file: TextIO, path: Source) -> None:
        self._path = os.path.abspath(path)
        self._decoding = file.encoding, file.errors
        self._positions: list[int] = []
        self._checksums: list[int] = []
        super().__init__(self._placed(file))

    def _placed(self, file: TextIO) -> Iterator[str]:
        self._positions.append(0)
        for block in blocks_of(file):
            self._positions.append(file.tell())
            yield block

    def _note(self, data: bytes) -> None:
        self._checksums.append(zlib.crc32(data))

    def _load(self, index: int) -> str:
        with open_bytes(self._path) as stream, io.TextIOWrapper(stream, *self._decoding) as file:
            file.seek(self._positions[index])
            block = file.read(min(BLOCK, self.length - index * BLOCK))  # a log may have grown since
        if zlib.crc32(block.encode()) != self._checksums[index]:
            raise InputError("has changed since it was opened as a Document. Open it again", path=self._path)
        return block


class Copied(_OnDisk):
    """Text that comes in pieces, kept in a temporary file that has no name. A pickle of it holds the text."""

    def __init__(self, pieces: Iterable[str], path: Source) -> None:
        self._path = path
        self._copy = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the document)
        weakref.finalize(self, self._copy.close)
        self._positions = [0]
        self._lock = threading.Lock()
        super().__init__(_even(pieces))

    def __reduce__(self) -> tuple[Any, ...]:
        return InMemory, (self.read(0, self.length),)

    def _note(self, data: bytes) -> None:
        if self.length > COPY_LIMIT:
            message = f"is larger than the limit of {COPY_LIMIT:,} characters. Save it as a plain file"
            raise InputError(message, path=self._path)
        self._positions.append(self._positions[-1] + self._copy.write(data))

    def _load(self, index: int) -> str:
        start, stop = self._positions[index : index + 2]
        with self._lock:
            self._copy.seek(start)
            return self._copy.read(stop - start).decode()


def _even(pieces: Iterable[str]) -> Iterator[str]:
    """The same text in blocks."""
    rest = ""
    for piece in pieces:
        text = rest + piece
        whole = len(text) - len(text) % BLOCK
        yield from (text[start : start + BLOCK] for start in range(0, whole, BLOCK))
        rest = text[whole:]
    if rest:
        yield rest
