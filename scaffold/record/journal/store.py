"""The SQLite file: its schema, opening it safely, and telling whether a run's owner is alive."""

from __future__ import annotations

import os
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ...runtime.errors import JournalError

APPLICATION_ID = int.from_bytes(b"SCAF")
VERSION = 1

_SCHEMA = (
    """CREATE TABLE runs (
        number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, call TEXT NOT NULL, scaffold TEXT NOT NULL,
        status TEXT NOT NULL, owner TEXT, limits TEXT NOT NULL, started REAL NOT NULL,
        visit INTEGER NOT NULL, settled INTEGER NOT NULL, error TEXT)""",
    "CREATE INDEX unfinished ON runs (call) WHERE status != 'done'",
    # No index on the keys, which are random: it would double the pages that each answer writes.
    """CREATE TABLE frames (
        number INTEGER PRIMARY KEY, key BLOB NOT NULL, visit INTEGER NOT NULL, parent BLOB, name TEXT NOT NULL,
        arguments TEXT NOT NULL, bound INTEGER, opened REAL NOT NULL,
        size INTEGER NOT NULL, status TEXT NOT NULL, outcome TEXT, closed REAL)""",
    """CREATE TABLE steps (
        number INTEGER PRIMARY KEY, key BLOB NOT NULL, visit INTEGER NOT NULL, frame BLOB NOT NULL,
        kind TEXT NOT NULL, name TEXT NOT NULL, started REAL NOT NULL, ended REAL NOT NULL, size INTEGER NOT NULL,
        base INTEGER, request TEXT NOT NULL, failed INTEGER NOT NULL, outcome TEXT NOT NULL,
        checksum INTEGER NOT NULL)""",
    "CREATE TABLE races (run INTEGER, key BLOB, decision TEXT NOT NULL, PRIMARY KEY (run, key)) WITHOUT ROWID",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)

_BUSY_SECONDS = 60

Row = Sequence[Any]

OF_RUN = "number BETWEEN :run << 32 AND (:run << 32) + 0xFFFFFFFF"
"""Selects a run's frames or steps: the high bits of their numbers are the run's number."""


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the errors of SQLite and of the file system into `JournalError`."""
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise explain(path, error) from None


def explain(path: Path, error: Exception) -> JournalError:
    code = getattr(error, "sqlite_errorname", "")
    if code == "SQLITE_NOTADB":
        return JournalError(f"{path} is not a journal, or its start is damaged; it was left as it is")
    if code.startswith("SQLITE_CORRUPT"):
        return damaged(path, str(error))
    if code == "SQLITE_FULL" or code.startswith("SQLITE_IOERR"):
        return JournalError(
            f"The journal {path} cannot be written ({error}). Free some space and run again to resume"
        )
    return JournalError(f"The journal {path} cannot be used: {getattr(error, 'strerror', None) or error}")


def damaged(path: Path, detail: str) -> JournalError:
    return JournalError(
        f"The journal {path} is damaged ({detail}). Use another file, or rescue this one with `sqlite3 FILE .recover`"
    )


def holds_a_journal(db: sqlite3.Connection, path: Path) -> bool:
    """True for a journal that we can read and False for an empty database; anything else is refused."""
    application, version, tables = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if application != APPLICATION_ID:
        if application or version or tables or path.stat().st_size == 1:  # SQLite takes one byte for none
            raise JournalError(f"{path} is not a journal; it was left as it is")
        return False
    if version > VERSION:
        raise JournalError(
            f"The journal {path} has format {version}, and this version reads {VERSION}. Upgrade scaffold"
        )
    return True


class Store:
    """A journal open for writing. All the runs of a process share one, from any thread."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.users = 0
        self.owner = os.urandom(8).hex()
        self._lock = threading.RLock()
        if not path.exists():  # closing a descriptor of the file would drop this process's locks on it
            os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
        self._db = sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False)
        self._writer = self._db.cursor()
        try:
            self._prepare()
            # The system drops a lock when its process dies, however it dies. A process id could be reused.
            os.close(os.open(self._lock_file(self.owner), os.O_RDWR | os.O_CREAT, 0o600))
            self._alive = sqlite3.connect(
                self._lock_file(self.owner), isolation_level=None, check_same_thread=False
            )
            self._alive.execute("PRAGMA journal_mode = OFF")
            self._alive.execute("BEGIN EXCLUSIVE")
        except BaseException:
            self._db.close()
            raise

    def _prepare(self) -> None:
        db = self._db
        if not holds_a_journal(db, self.path):
            self.path.chmod(0o600)
            db.execute("PRAGMA page_size = 1024")  # each commit writes whole pages, and rows are small
        elif self.path not in _checked:
            (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise damaged(self.path, verdict.splitlines()[-1])
        _checked.add(self.path)
        self._use_wal()
        # A commit then survives the process without a sync; a power cut may lose the last few, never the file.
        db.execute("PRAGMA synchronous = NORMAL")
        db.execute("PRAGMA wal_autocheckpoint = 32768")
        with self.transaction():
            if not holds_a_journal(db, self.path):
                for statement in _SCHEMA:
                    db.execute(statement)

    def _use_wal(self) -> None:
        """SQLite does not wait for other processes when it makes this switch, so we do."""
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                self._db.execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, explained(self.path), self._db as db:
            db.execute("BEGIN IMMEDIATE")
            yield db

    def one(self, query: str, *parameters: object) -> Row | None:
        try:
            with self._lock:
                row: Row | None = self._db.execute(query, parameters).fetchone()
        except sqlite3.Error as error:
            raise explain(self.path, error) from None
        return row

    def all(self, query: str, **parameters: object) -> Iterator[Row]:
        with self._lock, explained(self.path):
            yield from self._db.execute(query, parameters)

    def write(self, batches: Mapping[str, Iterable[Row]], last: tuple[str, Row] | None = None) -> None:
        """Run each statement on its rows, and then `last`, in one transaction."""
        # As `transaction`, for the hot path: no generators, one cursor, and a COMMIT that is compiled once.
        writer = self._writer
        try:
            with self._lock, self._db:  # rolls back after a failure
                writer.execute("BEGIN IMMEDIATE")
                for statement, rows in batches.items():
                    if rows:
                        writer.executemany(statement, rows)
                if last:
                    writer.execute(*last)
                writer.execute("COMMIT")
        except sqlite3.Error as error:
            raise explain(self.path, error) from None

    def is_alive(self, owner: str | None) -> bool:
        if owner is None or owner == self.owner:
            return owner is not None
        file = self._lock_file(owner)
        try:
            with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True, timeout=0)) as probe:
                probe.execute("PRAGMA user_version")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname.startswith("SQLITE_BUSY"):
                return True
        file.unlink(missing_ok=True)
        return False

    def _lock_file(self, owner: str) -> Path:
        return self.path.with_name(f"{self.path.name}-owner-{owner}")

    def close(self) -> None:
        self._db.close()
        self._alive.close()
        self._lock_file(self.owner).unlink(missing_ok=True)


_open: dict[Path, Store] = {}
_checked: set[Path] = set()  # the check reads the whole file, so a service does it once
_opening = threading.Lock()


@contextmanager
def open_store(file: str | os.PathLike[str]) -> Iterator[Store]:
    path = Path(file).expanduser().resolve()
    with _opening, explained(path):
        store = _open[path] = _open.get(path) or Store(path)
        store.users += 1
    try:
        yield store
    finally:
        with _opening:
            store.users -= 1
            if not store.users:
                _open.pop(path).close()
