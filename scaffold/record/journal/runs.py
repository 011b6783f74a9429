"""Claiming a run in a journal, noting how it ended, and removing it."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, closing, contextmanager
from dataclasses import asdict
from time import time
from typing import Any

from ...files import InputError
from ...redaction import describe
from ...runtime.calls.run import new_run_id
from ...runtime.errors import BudgetExceeded, JournalError, Paused
from ...runtime.limits import Limits
from . import codec
from .choosing import FRESH, Wanted, by_id, choose, has_old_runs, open_answers
from .keys import LANE
from .late import forget_threads, wait_for_threads
from .naming import Call
from .recorder import Recorder
from .schema import OF_RUN
from .steps import storable
from .store import Store, open_store
from .visit import Claim, Visit

_NEW = """INSERT INTO runs (id, call, states, scaffold, status, owner, limits, started, visit, settled)
    VALUES (?, ?, ?, ?, 'running', ?, ?, ?, 1, 0)"""
_END = """UPDATE runs SET (status, error, owner, settled, states) =
    (?1, iif(?2, error, ?3), NULL, max(settled, ?4), iif(instr(states, ?5), states, states || ' ' || ?5))
    WHERE number = ?6"""
_ONLY_FOR_SHOW = "UPDATE steps SET key = x'' WHERE number = ?"  # a step without a key is never replayed


class RunInUse(JournalError):
    """A live process owns the run."""


@asynccontextmanager
async def visiting(
    path: str | os.PathLike[str], wanted: Wanted, limits: Limits, answers: Mapping[str, object]
) -> AsyncIterator[Recorder]:
    """The hook for the run with the id that is wanted; with none, for an abandoned run of the call, or a new one."""
    with _claimed(path, wanted, limits, answers) as (visit, start):
        await wait_for_threads(visit.store.path, visit.run)
        try:
            yield start()
        except Exception as error:
            # The process may exit now. But a deadline waits for no thread.
            if not (isinstance(error, BudgetExceeded) and error.limit == "seconds"):
                await wait_for_threads(visit.store.path, visit.run)
            raise


@contextmanager
def recording(
    path: str | os.PathLike[str],
    run_id: str | None,
    fn: Callable[..., object],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    limits: Limits,
) -> Iterator[Recorder]:
    """The journal as a hook, for one run of `fn` that you start yourself with `Runtime(hooks=[...])`.

    `Runtime(journal=...)` does more: it takes answers to pauses, and waits for tools that outlive a failure.
    """
    with _claimed(path, Wanted(Call.of(fn, args, kwargs), "", run_id), limits, {}) as (_, start):
        yield start()


@contextmanager
def _claimed(
    path: str | os.PathLike[str], wanted: Wanted, limits: Limits, answers: Mapping[str, object]
) -> Iterator[tuple[Visit, Callable[[], Recorder]]]:
    """Own the run for one visit. The function reads what earlier visits wrote, and gives the hook."""
    with open_store(path) as store:
        claim, needed, since = _claim(store, wanted, limits, answers)
        with closing(Visit(store, claim)) as visit:
            recorder, token = None, LANE.set(visit.top)

            def start() -> Recorder:
                nonlocal recorder
                visit.read_earlier_visits()
                recorder = Recorder(visit, wanted.call, needed)
                return recorder

            try:
                yield visit, start
                if visit.failure is not None:  # a scaffold caught it, but the run is not on record
                    raise visit.failure
            except BaseException as error:
                try:
                    _end(visit, recorder, wanted, since, error)
                except JournalError:
                    if isinstance(error, Paused):  # its questions could not be answered
                        raise
                raise
            finally:
                LANE.reset(token)
            forget_threads(store.path, claim.run)
            _end(visit, recorder, wanted, since, None)


def _claim(
    store: Store, wanted: Wanted, limits: Limits, answers: Mapping[str, object]
) -> tuple[Claim, dict[str, object], int]:
    """The claim, the answers that the run needs, and the run's `since` before this visit."""
    settings = codec.dumps(asdict(limits))
    with store.transaction() as db:
        found = choose(store, db, wanted, answers)
        if found and store.is_alive(found["owner"]):
            raise _in_use(store, found["id"])
        needed = open_answers(store, db, found, wanted, answers)
        if found is None:
            run_id = wanted.run_id or new_run_id()
            row = run_id, wanted.key, wanted.state, wanted.call.name, store.owner, settings, time()
            return Claim(db.execute(_NEW, row).lastrowid or 0, run_id, settings), needed, 1

        number, status, visit = found["number"], found["status"], found["visit"] + 1
        # A failure that the scaffold caught is part of the run's history, and replays. But one may also be why
        # the run ended: then all are tried again, except those that a later try made good.
        if status == "failed":
            db.execute(f"UPDATE steps SET key = x'' WHERE {OF_RUN} AND failed = 1", {"run": number})
        # Work on a finished run, after an edit, pays only for the answers that it reuses.
        since = visit if status == "done" and found["limits"] == settings else found["since"]
        db.execute(
            "UPDATE runs SET (owner, limits, visit, since, status) = (?, ?, ?, ?, ?) WHERE number = ?",
            (store.owner, settings, visit, since, "done" if status == "done" else "running", number),
        )
        old = found["old_visits"]
        if not (old or needed) and found["call"] != wanted.key:  # the id now stands for another call
            db.execute(
                "UPDATE runs SET (call, states) = (?, ?) WHERE number = ?", (wanted.key, wanted.state, number)
            )
        same_call = not old or found["call"] in wanted.old_ids
        claim = Claim(number, found["id"], settings, visit, status, since, old, same_call)
        return claim, needed, found["since"]


def _end(
    visit: Visit, recorder: Recorder | None, wanted: Wanted, since: int, error: BaseException | None
) -> None:
    before, reason = visit.claim.status, None
    refused = recorder is not None and error is not None and error is recorder.questions.refusal
    # A replay that broke off leaves a finished run finished, and a refused answer leaves any run as it was.
    untouched = refused or (before == "done" and not visit.changed)
    if untouched:
        status = before
    elif error is None:
        status = "done"
    elif isinstance(error, Paused) and error.run_id == visit.claim.run_id:
        status = "paused"
    elif isinstance(error, Exception):
        status, reason = "failed", storable(describe(error, visit.redact_errors))
    else:
        status = "interrupted"

    if recorder is not None and recorder.account is not None:
        recorder.account.save()
    if untouched and since != visit.claim.since:
        visit.commit()
        visit.put("UPDATE runs SET since = ? WHERE number = ?", None, (since, visit.run))
        visit.put("DELETE FROM spent WHERE run = ? AND visit = ?", None, (visit.run, visit.number))
    if recorder is not None:
        recorder.inputs.notice_writes()
        if not untouched and status in ("done", "paused"):
            recorder.questions.keep_open(error.questions if isinstance(error, Paused) else ())
        if recorder.rejected is not None and recorder.rejected[0] is error:
            visit.commit()
            for number in recorder.rejected[1]:  # replaying the replies that ended the run would end it again
                visit.put(_ONLY_FOR_SHOW, number, (number,))
    settled = visit.number if status == "done" and not untouched else 0
    if settled:
        visit.keep_skipped()
    # The same objects, as the run has left them, are still the same call.
    state = wanted.state and status != "done" and wanted.state_now()
    visit.put(_END, None, (status, untouched, reason, settled, state or "", visit.run))
    visit.commit()


def retire(path: str | os.PathLike[str], run_id: str) -> None:
    """Free an id for a fresh start. The run that had it stays in the journal as `ID~NUMBER`."""
    with open_store(path) as store, store.transaction() as db:
        found = by_id(db, run_id)
        if has_old_runs(db):
            FRESH.add((store.path, run_id))
        if found and store.is_alive(found["owner"]):
            raise _in_use(store, run_id)
        db.execute("UPDATE runs SET id = id || '~' || number, call = '' WHERE id = ?", (run_id,))


def earlier_run(path: str | os.PathLike[str], run_id: str, call: Call) -> tuple[str, str] | None:
    """The id and the status of the run that `run_id` would go on with."""
    with open_store(path) as store, store.transaction() as db:
        found = by_id(db, run_id, call)
        return (found["id"], found["status"]) if found else None


def delete_run(path: str | os.PathLike[str], run_id: str) -> bool:
    """Remove a run, and overwrite its text in the file.

    Returns:
        False if a reader of the journal keeps a copy in the `-wal` file, until the last one has closed it.

    Raises:
        InputError: There is no such run.
        JournalError: It is going on, or the journal cannot be written.
    """
    with open_store(path) as store:
        with store.transaction() as db:
            if (found := by_id(db, run_id)) is None:
                raise InputError(f"has no run {run_id}", path=path)
            if store.is_alive(found["owner"]):
                raise _in_use(store, run_id)
            run = {"run": found["number"]}
            forget_threads(store.path, found["number"])
            db.execute("DELETE FROM runs WHERE number = :run", run)
            for table in ("frames", "steps"):
                db.execute(f"DELETE FROM {table} WHERE {OF_RUN}", run)
            for table in ("notes", "spent", "questions"):
                db.execute(f"DELETE FROM {table} WHERE run = :run", run)
        return store.erase_remains()


def _in_use(store: Store, run_id: str) -> RunInUse:
    return RunInUse(f"The run {run_id} in {store.path} is going on now. Wait for it, or use another run id")
