"""The SQLite file: opening it safely, and telling whether a run's owner is alive."""

from __future__ import annotations

import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ...runtime.errors import JournalError
from .schema import APPLICATION_ID, FORMAT_1, TO_FORMAT_2, VERSION

_BUSY_SECONDS = 60

Row = Sequence[Any]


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


def format_of(db: sqlite3.Connection, path: Path) -> int:
    """The format of a journal that we can read, or 0 for an empty database; anything else is refused."""
    application, version, tables = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if application != APPLICATION_ID:
        if application or version or tables or path.stat().st_size == 1:  # SQLite takes one byte for none
            raise JournalError(f"{path} is not a journal; it was left as it is")
        return 0
    if version > VERSION:
        raise JournalError(
            f"The journal {path} has format {version}, and this version reads {VERSION}. Upgrade scaffold"
        )
    return int(version)


def is_alive(journal: Path, owner: str) -> bool:
    file = _lock_file(journal, owner)
    try:
        with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True, timeout=0)) as probe:
            probe.execute("PRAGMA user_version")
    except sqlite3.OperationalError as error:
        return error.sqlite_errorname.startswith("SQLITE_BUSY")
    return False


def _lock_file(journal: Path, owner: str) -> Path:
    return journal.with_name(f"{journal.name}-owner-{owner}")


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
            os.close(os.open(_lock_file(self.path, self.owner), os.O_RDWR | os.O_CREAT, 0o600))
            self._alive = sqlite3.connect(
                _lock_file(self.path, self.owner), isolation_level=None, check_same_thread=False
            )
            self._alive.execute("PRAGMA journal_mode = OFF")
            self._alive.execute("BEGIN EXCLUSIVE")
        except BaseException:
            self._db.close()
            raise

    def _prepare(self) -> None:
        db = self._db
        if not format_of(db, self.path):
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
        with self.transaction():  # so a kill leaves the file in one format or the other
            found = format_of(db, self.path)
            if found == 1 and any(
                self.is_alive(*row) for row in db.execute("SELECT DISTINCT owner FROM runs")
            ):
                raise JournalError(
                    f"An older version of scaffold is writing to {self.path}. Wait until it ends"
                )
            for statement in {0: FORMAT_1 + TO_FORMAT_2, 1: TO_FORMAT_2}.get(found, ()):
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

    def write(self, batches: Mapping[str, Mapping[Any, Row]]) -> None:
        """Run each statement on its rows, all in one transaction."""
        # As `transaction`, for the hot path: no generators, one cursor, and a COMMIT that is compiled once.
        writer = self._writer
        try:
            if len(batches) == 1:
                ((statement, rows),) = batches.items()
                if len(rows) == 1:  # a transaction by itself
                    with self._lock:
                        writer.execute(statement, *rows.values())
                    return
            with self._lock, self._db:  # rolls back after a failure
                writer.execute("BEGIN IMMEDIATE")
                for statement, rows in batches.items():
                    writer.executemany(statement, rows.values())
                writer.execute("COMMIT")
        except sqlite3.Error as error:
            raise explain(self.path, error) from None

    def is_alive(self, owner: str | None) -> bool:
        """Whether a run's owner lives. The lock file of a dead one is removed."""
        if owner is None or owner == self.owner or is_alive(self.path, owner):
            return owner is not None
        _lock_file(self.path, owner).unlink(missing_ok=True)
        return False

    def erase_remains(self) -> bool:
        """Rebuild the file without what has been deleted. False if a reader keeps old pages in the log for now."""
        with self._lock, explained(self.path):
            self._db.execute("VACUUM")
            self._db.execute("PRAGMA busy_timeout = 5000")
            try:
                return not self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
            finally:
                self._db.execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")

    def close(self) -> None:
        self._db.close()
        self._alive.close()
        _lock_file(self.path, self.owner).unlink(missing_ok=True)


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
