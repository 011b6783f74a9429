"""A journal in PostgreSQL, for the processes of many machines. Its tables are in the schema `scaffold`.

A process owns a run by a lease on the database's clock, which a thread renews. A session's lock would end with the
connection, would not end when the process froze, and does not pass through pgbouncer. Each claim raises the run's
`visit`, and each write checks that number under a lock. So a process that has lost its run writes nothing more.

A commit is one call of a stored function, and so one round trip. `writer.py` makes those calls.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import lru_cache, partial
from hashlib import sha256
from typing import Any, TypeVar, get_args, get_type_hints

from ....extras import needs
from ....runtime.errors import JournalError
from ....runtime.hooks import logger
from .protocol import Batch, NoJournal, RunRow, taken_over
from .sql import INDEXES, TABLES, WRITES, SqlStore

with needs("postgres", "A journal in PostgreSQL"):
    from .connections import Connection, Connections
    from .writer import Writer

T = TypeVar("T")

VERSION = 3
LEASE = 15.0  # seconds
KEY_VARIABLE = "SCAFFOLD_JOURNAL_KEY"
_SHORTEST_KEY = 16
_TYPES = {int: "bigint", float: "double precision", str: "text", bytes: "bytea"}
_PRIMARY_KEYS = {
    "frames": "number",
    "steps": "number",
    "notes": "run, key",
    "spent": "run, budget, visit, replayed",
    "questions": "id",
    "states": "state, run",
}
# PostgreSQL's text has no NUL and no half surrogate. Each is stored as the noncharacter U+FDD0 and its code in hex.
_UNSTORABLE, _ESCAPED = re.compile("[\0\ud800-\udfff\ufdd0]"), re.compile("\ufdd0(....)")


def _types(kind: type) -> dict[str, tuple[str, bool]]:
    """For each field of a row, its column's type and whether that takes null."""
    options = {
        name: get_args(hint) or (hint,) for name, hint in get_type_hints(kind).items() if name != "alive"
    }
    return {name: (_TYPES[kinds[0]], type(None) in kinds) for name, kinds in options.items()}


def _columns(kind: type) -> str:
    return ", ".join(
        f"{name} {type} {'' if null else 'NOT NULL'}" for name, (type, null) in _types(kind).items()
    )


_SCHEMA = (
    f"CREATE TABLE scaffold.format AS SELECT {VERSION} AS version",
    # Being in a unique index makes `visit` a key. So a claim waits for a write's lock, and a renewal does not.
    f"""CREATE TABLE scaffold.runs ({_columns(RunRow)} GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        renewed timestamptz NOT NULL DEFAULT clock_timestamp(), UNIQUE (id), UNIQUE (number, visit))""",
    *(
        f"""CREATE TABLE scaffold.{table} ({"" if table in ("frames", "steps") else "run bigint NOT NULL,"}
        {_columns(kind)}, PRIMARY KEY ({_PRIMARY_KEYS[table]}))"""
        for kind, table in TABLES.items()
    ),
    "CREATE INDEX ON scaffold.runs (call, number) WHERE status != 'done'",
    "CREATE INDEX ON scaffold.questions (run)",
    *(index.replace(" ON ", " ON scaffold.") for index in INDEXES),
)


def _in_schema(statement: str) -> str:
    return re.sub(rf"\b(FROM|INTO|UPDATE) (runs|{'|'.join(TABLES.values())})\b", r"\1 scaffold.\2", statement)


def _branch(kind: Any) -> str:
    """The stored function's statements for one kind of row, which is the JSON array `_row`."""
    values = {"run": "_run"}
    for place, (name, (type, _)) in enumerate(_types(kind).items(), 1):
        values[name] = f"decode(_row->>{place}, 'hex')" if type == "bytea" else f"(_row->>{place})::{type}"
    statements = re.sub(r":(\w+)", lambda name: values[name[1]], "; ".join(WRITES[kind]))
    return f"WHEN '{kind.__name__}' THEN {_in_schema(statements)};"


# Takes [[run, visit, [kind, field, ...], ...], ...]. Gives the places of the batches whose runs were taken over.
_APPEND_BODY = f"""(_batches jsonb, _stale interval) RETURNS int[] LANGUAGE plpgsql AS $$
DECLARE _refused int[] := '{{}}'; _batch jsonb; _run bigint; _row jsonb; _renewed timestamptz;
BEGIN
    FOR _place IN 0 .. jsonb_array_length(_batches) - 1 LOOP
        _batch := _batches->_place; _run := (_batch->>0)::bigint;
        SELECT renewed INTO _renewed FROM scaffold.runs
            WHERE number = _run AND visit = (_batch->>1)::bigint FOR KEY SHARE;
        IF NOT FOUND THEN _refused := _refused || _place; CONTINUE; END IF;
        IF _renewed < clock_timestamp() - _stale THEN
            UPDATE scaffold.runs SET renewed = clock_timestamp() WHERE number = _run;
        END IF;
        FOR _index IN 2 .. jsonb_array_length(_batch) - 1 LOOP
            _row := _batch->_index;
            CASE _row->>0 {" ".join(map(_branch, WRITES))} END CASE;
        END LOOP;
    END LOOP;
    RETURN _refused;
END $$"""
_APPEND = f"append_{sha256(_APPEND_BODY.encode()).hexdigest()[:12]}"  # so two versions can share a database
_encoder = json.JSONEncoder(
    separators=(",", ":"), ensure_ascii=False, check_circular=False, default=lambda key: key.hex()
)


@lru_cache(256)
def _translated(statement: str, lease: float) -> str:
    # After a restart of the database every owner gets a whole lease, since none could renew its own meanwhile.
    alive = f"""(owner IS NOT NULL AND
        greatest(renewed, pg_postmaster_start_time()) > clock_timestamp() - interval '{lease} s')"""
    return re.sub(r":(\w+)", r"%(\1)s", _in_schema(statement)).replace("alive(owner)", alive)


class PostgresStore(SqlStore):
    """It connects when it is first used, unless it is a `snapshot`."""

    remote, key_name = True, f"the variable {KEY_VARIABLE}"

    def __init__(self, url: str, *, snapshot: bool = False) -> None:
        super().__init__()
        # A batch that passes leaves its run at least two thirds of a lease.
        append = f"SELECT scaffold.{_APPEND}($1, '{LEASE / 3} s')"
        self._connections = Connections(
            url, partial(self._prepare, create=not snapshot), self._closed, append
        )
        self.location, self.name, self.lease = url, self._connections.name, LEASE
        self._key = os.environ.get(KEY_VARIABLE)
        if self._key and len(self._key) < _SHORTEST_KEY:
            raise JournalError(f"{KEY_VARIABLE} is too short. Make one with `openssl rand -hex 32`")
        self._warned = False
        self._writer = Writer(self._connections, append, partial(taken_over, self), self._closed)
        if snapshot:
            self._connections.begin_snapshot()

    def _prepare(self, db: Connection, *, create: bool) -> None:
        look = f"""SELECT count(*), count(pg_class.oid), count(pg_proc.oid) FROM pg_namespace AS schema
            LEFT JOIN pg_class ON relnamespace = schema.oid AND relname = 'format'
            LEFT JOIN pg_proc ON pronamespace = schema.oid AND proname = '{_APPEND}' WHERE nspname = 'scaffold'"""
        ((_, has_tables, has_function),) = db.execute(look).fetchall()
        if not (has_tables or create):
            raise NoJournal(f"{self.name} holds no journal")
        if (
            has_tables
            and (found := db.execute("SELECT version FROM scaffold.format").fetchall()[0][0]) > VERSION
        ):
            raise JournalError(
                f"The journal {self.name} has format {found}, and this version reads {VERSION}. Upgrade scaffold"
            )
        if create and not has_function:
            with db.transaction():
                db.execute("SELECT pg_advisory_xact_lock(hashtext('scaffold'))")  # others may be starting too
                ((has_schema, has_tables, has_function),) = db.execute(look).fetchall()
                for statement in (
                    *(() if has_schema else ["CREATE SCHEMA scaffold"]),
                    *(() if has_tables else _SCHEMA),
                    *(() if has_function else [f"CREATE FUNCTION scaffold.{_APPEND}{_APPEND_BODY}"]),
                ):
                    db.execute(statement)

    def _execute(self, statement: str, **values: object) -> list[Any]:
        given = {name: _escaped(value) for name, value in values.items()}
        rows = self._connections.execute(_translated(statement, self.lease), given)
        return [
            [_unescaped(each) if type(each) is str and "\ufdd0" in each else each for each in row]
            for row in rows
        ]

    def _atomically(self, work: Callable[[], T]) -> T:
        # Or a process that froze in the middle would keep its locks, and nobody could take its runs over.
        return self._connections.atomically(work, idle_seconds=self.lease * 2 / 3)

    def _write(self, run: RunRow, batch: Batch) -> None:
        self._writer.write([_encoded(run, batch)])

    def append(self, run: RunRow, batch: Batch) -> Future[None]:
        return self._writer.put(run, _encoded(run, batch))

    def _look(self) -> None:
        if owners := [run.owner for run, _ in self._watched.copy().values()]:
            self._execute(
                f"""UPDATE runs SET renewed = clock_timestamp() WHERE number IN (SELECT number FROM runs
                WHERE number = ANY(:numbers) AND owner = ANY(:owners)
                AND renewed < clock_timestamp() - interval '{self.lease / 5} s' FOR NO KEY UPDATE SKIP LOCKED)""",
                numbers=[number for number, _ in self._watched.copy()],
                owners=owners,
            )
        super()._look()

    def delete(self, runs: Sequence[RunRow]) -> bool:
        super().delete(runs)
        return True

    def key(self, *, create: bool) -> bytes | None:
        if create and not self._key and not self._warned:
            self._warned = True
            logger.warning(
                "A run holds a secret, which cannot be kept in %s without a key. Set %s on every machine",
                *(self.name, KEY_VARIABLE),
            )
        return sha256(self._key.encode()).digest() if self._key else None

    def _new_owner(self) -> str:
        return os.urandom(8).hex()

    def close(self) -> None:
        self._closed.set()
        self._writer.wake()
        self._connections.close()


def _encoded(run: RunRow, batch: Batch) -> str:
    rows = [(kind.__name__, *row) for kind, each in batch.items() for row in each.values()]
    text = _encoder.encode((run.number, run.visit, *rows))
    if "\\u0000" in text or (not text.isascii() and _UNSTORABLE.search(text)):
        text = _encoder.encode((run.number, run.visit, *([*map(_escaped, row)] for row in rows)))
    return text


def _escaped(value: object) -> object:
    return (
        _UNSTORABLE.sub(lambda found: f"\ufdd0{ord(found[0]):04x}", value)
        if isinstance(value, str)
        else value
    )


def _unescaped(text: str) -> str:
    return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), text)
