"""Claiming a run in a journal, and recording how it ended."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from time import time
from typing import Any

from ...redaction import describe
from ...runtime.calls.run import new_run_id
from ...runtime.errors import JournalError
from ...runtime.limits import Limits
from . import codec
from .keys import LANE, call_id, name_of
from .recorder import Recorder
from .store import OF_RUN, Store, open_store

_COLUMNS = "number, id, status, owner, limits, visit"


class RunInUse(JournalError):
    """A live process owns the run."""


@contextmanager
def recording(
    path: str | os.PathLike[str],
    run_id: str | None,
    fn: Callable[..., object],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    limits: Limits,
) -> Iterator[Recorder]:
    """The hook for the run `run_id`; with None, for an abandoned run of the same call, or else a new one."""
    with open_store(path) as store:
        recorder, was_done = _claim(store, run_id, call_id(fn, *args, **kwargs), name_of(fn), limits)
        token = LANE.set(recorder.top)
        with closing(recorder):
            try:
                recorder.read_earlier_visits()
                yield recorder
                if recorder.failure is not None:  # a scaffold caught it, but the run is not on record
                    raise recorder.failure
            except BaseException as error:
                with suppress(JournalError):
                    _end(recorder, was_done, error)
                raise
            finally:
                LANE.reset(token)
            _end(recorder, was_done, None)


def _claim(store: Store, run_id: str | None, call: str, name: str, limits: Limits) -> tuple[Recorder, bool]:
    settings = codec.dumps(asdict(limits))
    with store.transaction() as db:
        if run_id is not None:
            found = db.execute(f"SELECT {_COLUMNS} FROM runs WHERE id = ?", (run_id,)).fetchone()
            if found and store.is_alive(found[3]):
                raise _in_use(store, run_id)
        else:
            query = f"SELECT {_COLUMNS} FROM runs WHERE call = ? AND status != 'done' ORDER BY number DESC"
            found = next(
                (row for row in db.execute(query, (call,)).fetchall() if not store.is_alive(row[3])), None
            )
        if found is None:
            run_id = run_id or new_run_id()
            row = run_id, call, name, store.owner, settings, time()
            made = db.execute("INSERT INTO runs VALUES (NULL, ?, ?, ?, 'running', ?, ?, ?, 1, 0, NULL)", row)
            return Recorder(store, run_id, made.lastrowid or 0, 1), False

        number, run_id, status, _, earlier_settings, visit = found
        # A failure that the scaffold caught is part of the run's history, and replays. But one may also be why
        # the run ended, or have come from a limit that has now been raised: then all are tried again.
        if status == "failed" or (status != "done" and earlier_settings != settings):
            db.execute(f"DELETE FROM steps WHERE {OF_RUN} AND failed", {"run": number})
        db.execute(
            "UPDATE runs SET (owner, limits, visit, error, status) = (?, ?, ?, NULL, ?) WHERE number = ?",
            (store.owner, settings, visit + 1, "done" if status == "done" else "running", number),
        )
        return Recorder(store, str(run_id), number, visit + 1), status == "done"


def _end(recorder: Recorder, was_done: bool, error: BaseException | None) -> None:
    changed = recorder.asked > 0 or not was_done
    if error is None or not changed:  # a replay that broke off leaves a finished run finished
        status, reason = "done", None
    elif isinstance(error, Exception):
        status, reason = "failed", describe(error, recorder.redact).encode("utf-8", "replace").decode()
    else:
        status, reason = "interrupted", None
    if recorder.rejected is not None and recorder.rejected[0] is error:
        # Replaying the replies that ended the run would end it again. Without their keys they are only for show.
        recorder.store.write(
            {"UPDATE steps SET key = x'' WHERE number = ?": [(n,) for n in recorder.rejected[1]]}
        )
    settled = recorder.visit if changed and error is None else 0
    update = (
        "UPDATE runs SET (status, error, owner, settled) = (?, ?, NULL, max(settled, ?)) WHERE number = ?"
    )
    recorder.flush((update, (status, reason, settled, recorder.run)))


def retire(path: str | os.PathLike[str], run_id: str) -> None:
    """Free an id for a fresh start. The run that had it stays in the journal as `ID~NUMBER`."""
    with open_store(path) as store, store.transaction() as db:
        found = db.execute("SELECT owner FROM runs WHERE id = ?", (run_id,)).fetchone()
        if found and store.is_alive(found[0]):
            raise _in_use(store, run_id)
        db.execute("UPDATE runs SET id = id || '~' || number, call = '' WHERE id = ?", (run_id,))


def _in_use(store: Store, run_id: str) -> RunInUse:
    return RunInUse(f"The run {run_id} in {store.path} is going on now. Wait for it, or use another run id")
