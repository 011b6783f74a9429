"""Connections to PostgreSQL that outlast its restarts. Nothing rests on a session, so pgbouncer may stand between."""

from __future__ import annotations

import asyncio
import re
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count
from time import monotonic
from typing import Any, TypeVar
from urllib.parse import unquote

import anyio.from_thread
import psycopg
from psycopg.conninfo import conninfo_to_dict

from ....runtime.errors import JournalError
from ....runtime.hooks import logger

T = TypeVar("T")

_PATIENCE = 300  # seconds that anything but a run's own writes waits for the database
_PASSING = ("08", "40", "53", "57P", "25006")  # no connection, a deadlock, a full disk, a shutdown, a standby
# Without these, a machine that has vanished is waited for as long as the system's TCP does.
_DEFAULTS = {
    "connect_timeout": 10,
    "keepalives_idle": 10,
    "tcp_user_timeout": 20_000,
    "application_name": "scaffold",
}
_PREPARED = "scaffold_frequent"
_LOGIN = re.compile(r"(?<=://)([^:/?]*):(.*)@", re.DOTALL)
_OPTION = re.compile(r"(?<=[?&])(?:ssl)?password=([^&]*)&?")

_reached: set[str] = set()  # a first failure is more likely a wrong address than an outage


class Connection(psycopg.Connection[Any]):
    has_prepared = False


class Attempt:
    """One try of a statement that gives one value. No method waits for the network.

    The loop reads the answer when it comes, and any other thread may `poll` for it too. Then `ended` is called
    once: with the value, or with None after any failure.
    """

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        db: Connection,
        put_back: Callable[[Connection], None],
        ended: Callable[[bytes | None], None],
    ) -> None:
        self._loop, self._db, self._put_back, self._ended = loop, db, put_back, ended
        self._lock, self._is_over = threading.Lock(), False
        self._value: bytes | None = None

    def send(self, statement: str, value: bytes) -> bool:
        try:
            self._socket = self._db.pgconn.socket
            self._loop.add_reader(self._socket, self.poll, True)
        except (psycopg.Error, OSError, NotImplementedError):  # Windows' loop watches no sockets
            self._put_back(self._db)
            return False
        try:
            if self._db.has_prepared:
                self._db.pgconn.send_query_prepared(_PREPARED.encode(), [value])
            else:
                self._db.pgconn.send_query_params(statement.encode(), [value])
        except psycopg.Error:
            self._release()
            return False
        return True

    def poll(self, on_loop: bool = False) -> bool:
        """Whether this call ended it."""
        with self._lock:
            if self._is_over or not self._read():
                return False
            self._is_over = True
        if on_loop:
            self._release()
        else:
            try:
                self._loop.call_soon_threadsafe(self._release)
            except RuntimeError:  # the loop is closed
                self._put_back(self._db)
        self._ended(self._value)
        return True

    def _read(self) -> bool:
        raw = self._db.pgconn
        try:
            raw.consume_input()  # which also sends what the socket could not take before
            while not raw.is_busy():
                if (result := raw.get_result()) is None:
                    return True
                self._value = result.get_value(0, 0) if result.ntuples else None
        except psycopg.Error:
            self._value = None
            return True
        return False

    def _release(self) -> None:
        self._loop.remove_reader(self._socket)
        self._put_back(self._db)


class Connections:
    """`prepare` is called with the first one. Waiting ends once `closed` is set.

    `frequent` is the statement that `attempt` sends. It has the one parameter `$1`.

    Attributes:
        name: The URL without its password.
    """

    def __init__(
        self, url: str, prepare: Callable[[Connection], None], closed: threading.Event, frequent: str
    ) -> None:
        bare = _OPTION.sub("", url).rstrip("?&")
        login = _LOGIN.search(bare)
        self.name = bare.replace(login[0], f"{login[1]}@") if login else bare
        self._passwords = [*_OPTION.findall(url), *([login[2]] if login else [])]
        try:
            if login and re.search("[@/]", login[2]):  # libpq would take a part of it for the host
                raise ValueError
            self._options: dict[str, Any] = {**_DEFAULTS, **conninfo_to_dict(url), "client_encoding": "utf8"}
        except (psycopg.Error, ValueError):  # its message may quote the password
            raise JournalError(
                "The journal's URL is not valid. Write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, "
                "with %40 for any other @, and %2F for / and %25 for % in the password"
            ) from None
        self._url, self._closed, self._frequent = url, closed, frequent
        self._prepare: Callable[[Connection], None] | None = prepare
        self._idle: list[Connection] = []
        self._snapshot: Connection | None = None
        self._thread = threading.local()  # `db` is the connection of its open transaction
        self._down = False

    def execute(self, statement: str, values: Mapping[str, object], forever: bool = False) -> list[Any]:
        """Its rows. It must be safe to repeat."""

        def work(db: Connection) -> list[Any]:
            cursor = db.execute(statement, values)
            return cursor.fetchall() if cursor.rownumber is not None else []

        if self._snapshot is not None:
            try:
                return work(self._snapshot)
            except psycopg.Error as error:
                raise self._explain(error) from None
        db = getattr(self._thread, "db", None)
        return work(db) if db is not None else self._retrying(work, forever)

    def attempt(self, value: bytes, ended: Callable[[bytes | None], None]) -> Attempt | None:
        """Send the frequent statement. None without a running asyncio loop and an idle connection."""
        try:
            loop, db = asyncio.get_running_loop(), self._idle.pop()
        except (RuntimeError, IndexError):
            return None
        attempt = Attempt(loop, db, self._put_back, ended)
        return attempt if attempt.send(self._frequent, value) else None

    def atomically(self, work: Callable[[], T], idle_seconds: float) -> T:
        def in_transaction(db: Connection) -> T:
            self._thread.db = db
            try:
                with db.transaction():
                    db.execute(
                        f"SET LOCAL idle_in_transaction_session_timeout = {round(idle_seconds * 1000)}"
                    )
                    return work()
            finally:
                self._thread.db = None

        return work() if self._snapshot is not None else self._retrying(in_transaction)

    def begin_snapshot(self) -> None:
        """From now on all statements see the database as it is now. A lost connection is an error."""
        try:
            self._snapshot = self._connect()
            self._snapshot.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SELECT 1")
        except psycopg.Error as error:
            self.close()
            raise self._explain(error) from None

    def _retrying(self, work: Callable[[Connection], T], forever: bool = False) -> T:
        give_up = monotonic() + _PATIENCE
        for tries in count():
            db = None
            try:
                with suppress(IndexError):
                    db = self._idle.pop()
                result = work(db := db or self._connect())
            except psycopg.Error as error:
                passing = db is None or db.broken or (error.sqlstate or "").startswith(_PASSING)
                waits = (
                    self._url in _reached and not self._closed.is_set() and (forever or monotonic() < give_up)
                )
                if not (passing and waits):
                    raise self._explain(error) from None
                self._idle += [db] if db else []
                db = None
                self._close_idle()  # the others are likely to be lost too
                self._wait(error, tries)
            else:
                self._down = False
                return result
            finally:
                if db is not None:
                    self._put_back(db)
        raise AssertionError

    def _put_back(self, db: Connection) -> None:
        self._idle.append(db)
        if self._closed.is_set():
            self._close_idle()

    def _wait(self, error: psycopg.Error, tries: int) -> None:
        if tries == 3 and not self._down:
            self._down = True
            logger.warning("%s. Waiting for it", self._explain(error).message)
        self._closed.wait(min(0.05 * tries**2, 1))
        with suppress(RuntimeError):  # no task waits for this thread
            anyio.from_thread.check_cancelled()

    def _connect(self) -> Connection:
        db = Connection.connect(**self._options, autocommit=True, prepare_threshold=None)
        try:
            if prepare := self._prepare:
                prepare(db)
            # A pool gives a process id of its own, and may send each statement to another session.
            if db.execute("SELECT pg_backend_pid()").fetchone() == (db.info.backend_pid,):
                with suppress(psycopg.ProgrammingError):  # a reader's database may lack what it calls
                    db.execute(f"PREPARE {_PREPARED} AS {self._frequent}")
                    db.has_prepared = True
        except BaseException:
            db.close()
            raise
        self._prepare = None
        _reached.add(self._url)
        return db

    def _explain(self, error: psycopg.Error) -> JournalError:
        text = " ".join((error.diag.message_primary or str(error).partition("\n")[0]).split()).rstrip(".")
        for password in filter(None, self._passwords):
            # A short one may be a common word, and the server never repeats a password anyway.
            text = (
                text.replace(password, "***").replace(unquote(password), "***")
                if len(password) >= 8
                else text
            )
        return JournalError(f"The journal {self.name} cannot be used: {text}")

    def _close_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def close(self) -> None:
        self._close_idle()
        if self._snapshot is not None:
            self._snapshot.close()
