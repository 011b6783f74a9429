"""The journal's tables, and the way from format 1 to format 2. `docs/journal-format.md` describes the columns."""

from __future__ import annotations

from ...files import journals

APPLICATION_ID = int.from_bytes(journals.APPLICATION_ID)
VERSION = 2

OF_RUN = "number BETWEEN :run << 32 AND (:run << 32) + 0xFFFFFFFF"
"""Selects a run's frames or steps: the high bits of their numbers are the run's number."""

FORMAT_1 = (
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

# Format 1 does not say whether a model was hosted, but those are the ones with a price.
_USAGE = "json_extract(outcome, '$.usage.{}')".format
SPENT_IN_FORMAT_1 = f"""SELECT number >> 32 AS run, x'', 1, 0, count(*) AS requests, count(nullif({_USAGE("cost")}, 0)),
        total({_USAGE("output_tokens")}), total({_USAGE("cost")}) AS cost
    FROM steps WHERE kind = 'request' AND CASE WHEN json_valid(outcome) THEN
        outcome NOT LIKE '{{"error":"BudgetExceeded%' OR {_USAGE("output_tokens")} END"""

# A new journal takes this way too, so that a migrated one cannot differ from it.
TO_FORMAT_2 = (
    "ALTER TABLE runs ADD COLUMN states TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE runs ADD COLUMN since INTEGER NOT NULL DEFAULT 1",
    "ALTER TABLE runs ADD COLUMN files TEXT",
    "ALTER TABLE runs ADD COLUMN old_visits INTEGER NOT NULL DEFAULT 0",
    "UPDATE runs SET old_visits = visit",
    "ALTER TABLE frames ADD COLUMN forced TEXT",
    "CREATE TABLE notes (run INTEGER, key BLOB, value TEXT NOT NULL, PRIMARY KEY (run, key)) WITHOUT ROWID",
    "INSERT INTO notes SELECT * FROM races",
    "DROP TABLE races",
    """CREATE TABLE spent (
        run INTEGER, budget BLOB, visit INTEGER, replayed INTEGER, requests INTEGER NOT NULL,
        hosted_requests INTEGER NOT NULL, output_tokens INTEGER NOT NULL, cost REAL NOT NULL,
        PRIMARY KEY (run, budget, visit, replayed)) WITHOUT ROWID""",
    f"INSERT INTO spent {SPENT_IN_FORMAT_1} GROUP BY run",
    """CREATE TABLE questions (
        id TEXT PRIMARY KEY, run INTEGER NOT NULL, frame BLOB NOT NULL, path TEXT NOT NULL, value TEXT NOT NULL,
        schema TEXT NOT NULL, asked REAL NOT NULL, status TEXT NOT NULL, answer TEXT)""",
    "CREATE INDEX questions_of_run ON questions (run)",
    f"PRAGMA user_version = {VERSION}",
)
