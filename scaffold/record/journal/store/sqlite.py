"""A journal in an SQLite file, for the processes of one machine.

A process owns its runs by a lock on a file of its own. The system drops a lock when its process dies, however it
dies, whereas a process id could be reused.
"""

from __future__ import annotations

import math
import mmap
import os
import re
import sqlite3
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from ....runtime.errors import JournalError
from .protocol import Batch, NoJournal, RunRow, damaged
from .sql import INDEXES, WRITES, SqlStore

T = TypeVar("T")

APPLICATION_ID = int.from_bytes(b"SCAF")
VERSION = 3
_BUSY_SECONDS = 60

_FORMAT_1 = (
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
)

# What later formats added: the format, the table, the column, its type, and its value in the rows from before.
_NEW_COLUMNS = (
    (2, "runs", "states", "TEXT NOT NULL DEFAULT ''", "''"),
    (2, "runs", "since", "INTEGER NOT NULL DEFAULT 1", "1"),
    (2, "runs", "files", "TEXT", "NULL"),
    (2, "runs", "old_visits", "INTEGER NOT NULL DEFAULT 0", "visit"),
    (2, "frames", "forced", "TEXT", "NULL"),
    (3, "runs", "first_number", "INTEGER", "NULL"),
    (3, "runs", "parent", "TEXT", "NULL"),
    (3, "runs", "client", "TEXT", "NULL"),
    (3, "runs", "crashes", "INTEGER NOT NULL DEFAULT 0", "0"),
    (3, "runs", "prompts", "INTEGER NOT NULL DEFAULT 1", "1"),
    (3, "steps", "rejected", "INTEGER", "NULL"),
    (3, "notes", "frame", "BLOB", "NULL"),
    (3, "questions", "deadline", "REAL", "NULL"),
)
_USAGE = "json_extract(outcome, '$.usage.{}')".format
# The format, the table, its definition, and the query that fills it.
_NEW_TABLES = (
    (
        2,
        "notes",
        "(run INTEGER, key BLOB, value TEXT NOT NULL, PRIMARY KEY (run, key)) WITHOUT ROWID",
        "SELECT * FROM races",
    ),
    (
        2,
        "spent",
        """(run INTEGER, budget BLOB, visit INTEGER, replayed INTEGER, requests INTEGER NOT NULL,
        hosted_requests INTEGER NOT NULL, output_tokens INTEGER NOT NULL, cost REAL NOT NULL,
        PRIMARY KEY (run, budget, visit, replayed)) WITHOUT ROWID""",
        # Format 1 does not say whether a model was hosted, but those are the ones with a price.
        f"""SELECT number >> 32 AS run, x'', 1, 0, count(*), count(nullif({_USAGE("cost")}, 0)),
        total({_USAGE("output_tokens")}), total({_USAGE("cost")})
        FROM steps WHERE kind = 'request' AND CASE WHEN json_valid(outcome) THEN
        outcome NOT LIKE '{{"error":"BudgetExceeded%' OR {_USAGE("output_tokens")} END GROUP BY run""",
    ),
    (
        2,
        "questions",
        """(id TEXT PRIMARY KEY, run INTEGER NOT NULL, frame BLOB NOT NULL, path TEXT NOT NULL,
        value TEXT NOT NULL, schema TEXT NOT NULL, asked REAL NOT NULL, status TEXT NOT NULL, answer TEXT)""",
        None,
    ),
    (
        3,
        "states",
        "(state TEXT, run INTEGER, PRIMARY KEY (state, run)) WITHOUT ROWID",
        """SELECT DISTINCT value, number FROM runs, json_each('["' || replace(states, ' ', '","') || '"]')
        WHERE status != 'done' AND value != ''""",
    ),
)
_TIDY_UP = (
    "DROP TABLE IF EXISTS races",
    "CREATE INDEX IF NOT EXISTS questions_of_run ON questions (run)",
    *INDEXES,
    f"PRAGMA user_version = {VERSION}",
)


def _upgrade(found: int, *, in_place: bool) -> Iterator[str]:
    """The statements that bring a file to today's format, or lay temporary views and tables over it instead.

    A new journal takes this way too, so that a migrated one cannot differ from it.
    """
    yield from () if found else _FORMAT_1
    made = {table for version, table, *_ in _NEW_TABLES if version > found}
    views: dict[str, str] = {}
    for version in range(max(found, 1) + 1, VERSION + 1):
        for _, table, definition, rows in (each for each in _NEW_TABLES if each[0] == version):
            yield f"CREATE {'' if in_place else 'TEMP'} TABLE {table} {definition}"
            yield from [f"INSERT INTO {table} {rows}"] if rows else ()
        for _, table, column, kind, value in (each for each in _NEW_COLUMNS if each[0] == version):
            if in_place or table in made:
                yield f"ALTER TABLE {table} ADD COLUMN {column} {kind}"
                yield from [f"UPDATE {table} SET {column} = {value}"] if value.islower() else ()
            else:
                views[table] = f"{views.get(table, '*')}, {value} AS {column}"
                yield f"DROP VIEW IF EXISTS temp.{table}"
                yield f"CREATE TEMP VIEW {table} AS SELECT {views[table]} FROM main.{table}"
    yield from _TIDY_UP if in_place and found < VERSION else ()


def _by_position(kind: Any, statement: str) -> tuple[str, int]:
    """The statement with `?N` for each field of `(run, *row)`, which binds faster, and the highest N."""
    places = {name: place for place, name in enumerate(("run", *kind._fields), 1)}
    most = max(places[name] for name in re.findall(r":(\w+)", statement))
    return re.sub(r":(\w+)", lambda name: f"?{places[name[1]]}", statement), most


_WRITES = {kind: [_by_position(kind, each) for each in statements] for kind, statements in WRITES.items()}
_checked: set[Path] = set()  # the check reads the whole file, so a service does it once


class SqliteStore(SqlStore):
    """With `snapshot`, one unchanging view that leaves the file as it is."""

    remote, lease = False, math.inf

    def __init__(self, path: Path, *, snapshot: bool = False, create: bool = True) -> None:
        super().__init__()
        self.path, self.key_name = path, f"{path}-key"
        self.location = self.name = str(path)
        self._owner = None if snapshot else os.urandom(8).hex()
        self._lock = threading.RLock()
        with _explained(path), ExitStack() as stack:
            if snapshot or not create:
                path.stat()
            elif not path.exists():  # closing a descriptor of the file would drop this process's locks on it
                _touch(path)
            # Not mode=ro: only a connection that may write removes the write-ahead files when it is the last.
            self._db = stack.enter_context(closing(_connect(path, "rw", _BUSY_SECONDS)))
            self._db.create_function("alive", 1, self._is_alive)
            self._writer = self._db.cursor()
            if self._owner is None:
                self._begin_snapshot()
            else:
                self._prepare()
                _touch(lock_file := self._lock_file(self._owner))
                stack.callback(lock_file.unlink, missing_ok=True)
                lock = stack.enter_context(closing(_connect(lock_file, "rw", _BUSY_SECONDS)))
                lock.execute("PRAGMA journal_mode = OFF")
                lock.execute("BEGIN EXCLUSIVE")
            self._opened = stack.pop_all()

    def _begin_snapshot(self) -> None:
        self._db.execute("BEGIN")
        if not (found := self._format()):
            raise NoJournal(f"{self.path} is empty, not a journal")
        for statement in _upgrade(found, in_place=False):
            self._db.execute(statement)
        self._db.execute("PRAGMA query_only = ON")

    def _prepare(self) -> None:
        db = self._db
        if not self._format():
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
        self._atomically(self._migrate)  # so a kill leaves the file in one format or the other

    def _migrate(self) -> None:
        found = self._format()
        if 0 < found < VERSION and self._execute("SELECT 1 FROM runs WHERE alive(owner)"):
            raise JournalError(f"An older version of scaffold is writing to {self.path}. Wait until it ends")
        for statement in _upgrade(found, in_place=True):
            self._db.execute(statement)

    def _format(self) -> int:
        """The format of a journal that we can read, or 0 for an empty database; anything else is refused."""
        ((application, version, tables),) = self._execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        )
        if application != APPLICATION_ID:
            if application or version or tables or self.path.stat().st_size == 1:  # SQLite takes 1 byte for 0
                raise JournalError(f"{self.path} is not a journal; it was left as it is")
            return 0
        if version > VERSION:
            raise JournalError(
                f"The journal {self.path} has format {version}, and this version reads {VERSION}. Upgrade scaffold"
            )
        return int(version)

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

    def _execute(self, statement: str, **values: object) -> list[Any]:
        with self._lock, _explained(self.path):
            return self._db.execute(statement, values).fetchall()

    def _atomically(self, work: Callable[[], T]) -> T:
        with self._lock, _explained(self.path), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            return work()

    def _write(self, run: RunRow, batch: Batch) -> None:
        head = (run.number,)
        for kind, rows in batch.items():
            for statement, count in _WRITES[kind]:
                self._writer.executemany(statement, [(head + row)[:count] for row in rows.values()])

    def append(self, run: RunRow, batch: Batch) -> None:
        # As `_atomically`, for the hot path: no generators, one cursor, and a COMMIT that is compiled once.
        try:
            with self._lock:
                if len(batch) == 1:
                    ((kind, rows),) = batch.items()
                    if len(rows) == len(_WRITES[kind]) == 1:  # a transaction by itself
                        (row,) = rows.values()
                        self._writer.execute(_WRITES[kind][0][0], (run.number, *row))
                        return
                with self._db:  # rolls back after a failure
                    self._writer.execute("BEGIN IMMEDIATE")
                    self._write(run, batch)
                    self._writer.execute("COMMIT")
        except sqlite3.Error as error:
            raise _explain(self.path, error) from None

    def delete(self, runs: Sequence[RunRow]) -> bool:
        """The file is rebuilt without them. A reader may keep old pages in the log for now."""
        super().delete(runs)
        with self._lock:
            self._execute("VACUUM")
            self._execute("PRAGMA busy_timeout = 5000")
            try:
                return not self._execute("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]
            finally:
                self._execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")

    def key(self, *, create: bool) -> bytes | None:
        file = Path(self.key_name)
        with _explained(file):
            if create and not file.exists():
                # A link appears whole or not at all, and the first of two processes wins.
                with tempfile.NamedTemporaryFile(dir=file.parent, buffering=0) as draft:
                    draft.write(os.urandom(32))
                    os.fsync(draft.fileno())
                    with suppress(FileExistsError):
                        os.link(draft.name, file)
            return file.read_bytes() if create or os.access(file, os.R_OK) else None

    def _new_owner(self) -> str:
        assert self._owner is not None
        return self._owner

    def _is_alive(self, owner: str | None) -> bool:
        if owner is None or owner == self._owner:
            return owner is not None
        try:
            with closing(_connect(self._lock_file(owner), "ro", 0)) as probe:
                probe.execute("PRAGMA user_version")
        except sqlite3.OperationalError as error:
            return error.sqlite_errorname.startswith("SQLITE_BUSY")
        if self._owner is not None:
            self._lock_file(owner).unlink(missing_ok=True)
        return False

    def _lock_file(self, owner: str) -> Path:
        return self.path.with_name(f"{self.path.name}-owner-{owner}")

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            self._opened.close()


class DiskMap:
    """From digests to `width` values, for what may be as large as a run. It costs nothing until it is filled."""

    def __init__(self, width: int = 1) -> None:
        self._columns = ", ".join(f"value{n}" for n in range(width))
        self._put = f"REPLACE INTO map VALUES (?{', ?' * width})"
        self._get = f"SELECT {self._columns} FROM map WHERE key = ?"
        self._db: sqlite3.Connection | None = None

    def put(self, items: Iterable[tuple[Any, ...]]) -> None:
        with _explained(Path(tempfile.gettempdir())):
            if self._db is None:
                # A mark for each key's first bits spares most misses a read. Untouched pages take no memory.
                self._maybe = mmap.mmap(-1, 1 << 22)
                self._db = sqlite3.connect("", check_same_thread=False)  # a file that SQLite removes
                self._db.execute("PRAGMA journal_mode = OFF")
                self._db.execute("PRAGMA cache_size = -16384")  # KiB
                self._db.execute(f"CREATE TABLE map (key BLOB PRIMARY KEY, {self._columns}) WITHOUT ROWID")
            self._db.executemany(self._put, self._marked(items))

    def get(self, key: bytes) -> Any:
        """The values for `key`, or None."""
        if self._db is None or not self._maybe[int.from_bytes(key[:3]) >> 2]:
            return None
        return self._db.execute(self._get, (bytearray(key),)).fetchone()

    def close(self) -> None:
        if self._db is not None:
            self._db.close()
            self._maybe.close()
            self._db = None

    def _marked(self, items: Iterable[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
        for item in items:
            self._maybe[int.from_bytes(item[0][:3]) >> 2] = 1
            yield item


def _connect(path: Path, mode: str, seconds: float) -> sqlite3.Connection:
    uri = f"{path.as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, timeout=seconds, isolation_level=None, check_same_thread=False)


def _touch(path: Path) -> None:
    os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise _explain(path, error) from None


def _explain(path: Path, error: Exception) -> JournalError:
    code = getattr(error, "sqlite_errorname", "")
    if code == "SQLITE_NOTADB":
        return JournalError(f"{path} is not a journal, or its start is damaged; it was left as it is")
    if code.startswith("SQLITE_CORRUPT"):
        return damaged(path, str(error))
    if code == "SQLITE_FULL" or code.startswith("SQLITE_IOERR"):
        return JournalError(
            f"The journal {path} cannot be written ({error}). Free some space and run again to resume"
        )
    kind = NoJournal if isinstance(error, FileNotFoundError) and path.parent.is_dir() else JournalError
    return kind(f"The journal {path} cannot be used: {getattr(error, 'strerror', None) or error}")
