"""A map that may be as large as a run, and so must not be in memory."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import gettempdir

from .store import explain


class DiskMap:
    """From digests to numbers, in a temporary file that SQLite removes. It costs nothing until it is filled."""

    def __init__(self) -> None:
        self._db: sqlite3.Connection | None = None
        self._maybe = bytearray()  # a mark for each key's first bits, which spares most misses a read

    def put(self, items: Iterable[tuple[bytes, int]]) -> None:
        try:
            if self._db is None:
                self._maybe = bytearray(1 << 22)
                self._db = sqlite3.connect("")
                self._db.execute("PRAGMA journal_mode = OFF")
                self._db.execute("PRAGMA cache_size = -16384")  # KiB
                self._db.execute("CREATE TABLE map (key BLOB PRIMARY KEY, value INTEGER) WITHOUT ROWID")
            self._db.executemany("REPLACE INTO map VALUES (?, ?)", self._marked(items))
        except sqlite3.Error as error:
            raise explain(Path(gettempdir()), error) from None

    def get(self, key: bytes) -> int:
        """The number for `key`, or 0."""
        if self._db is None or not self._maybe[int.from_bytes(key[:3]) >> 2]:
            return 0
        row = self._db.execute("SELECT value FROM map WHERE key = ?", (key,)).fetchone()
        return int(row[0]) if row else 0

    def close(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None

    def _marked(self, items: Iterable[tuple[bytes, int]]) -> Iterator[tuple[bytes, int]]:
        for item in items:
            self._maybe[int.from_bytes(item[0][:3]) >> 2] = 1
            yield item
