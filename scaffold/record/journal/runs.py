"""Finding a call's run in a journal, owning it, noting how it ended, and removing it."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, closing, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import asdict
from time import time
from typing import Any

import anyio

from ...files import InputError
from ...redaction import Redactor, describe
from ...runtime.calls.run import new_run_id
from ...runtime.errors import BudgetExceeded, JournalError, Paused, RunCancelled
from ...runtime.limits import Limits
from . import codec
from .arguments import read_arguments, write_arguments
from .encryption import Secrets
from .forks import create_fork
from .identity import Call
from .keys import LANE
from .lookup import ARGUMENTS, FRESH, Wanted, choose, existing, open_answers
from .recorder import Recorder
from .steps import storable
from .store import Location, off_loop, open_store
from .store.protocol import NoteRow, Refund, Reuse, RunRow, StateRow, StepChange, Store, Stored, in_use
from .tools import forget_threads, wait_for_threads
from .visit import Visit

_CANCEL_SECONDS = 5

EXPECTED: ContextVar[RunRow | None] = ContextVar("scaffold.expected", default=None)
"""A run as a server saw it. It is claimed only if it is still so: meanwhile it may have been cancelled, or finished."""


@asynccontextmanager
async def visiting(journal: Location, wanted: Wanted) -> AsyncIterator[Recorder]:
    """The hook for the run with the id that is wanted; with none, for an abandoned run of the call, or a new one."""
    with open_store(journal) as store:
        before, run, answers = await off_loop(store, _claim, store, wanted)
        visit, recorder = Visit(store, before, run), None
        with _entered(visit):
            try:
                await wait_for_threads(visit)
                yield (recorder := await off_loop(store, Recorder, visit, wanted, answers))
                if visit.failure is not None:  # a scaffold caught it, but the run is not on record
                    raise visit.failure
            except BaseException as error:
                try:
                    # The process may exit now. But a deadline waits for no thread.
                    timed_out = isinstance(error, BudgetExceeded) and error.limit == "seconds"
                    if isinstance(error, Exception) and not timed_out:
                        await wait_for_threads(visit)
                finally:
                    _end(visit, recorder, wanted, error)
                    # The first error says more, unless it lists questions that could not be answered.
                    with nullcontext() if isinstance(error, Paused) else suppress(JournalError):
                        await visit.commit()
                raise
            forget_threads(store, run)
            _end(visit, recorder, wanted, None)
            await visit.commit()


@contextmanager
def recording(
    path: Location,
    run_id: str | None,
    fn: Callable[..., object],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    limits: Limits,
) -> Iterator[Recorder]:
    """The journal as a hook, for one run of `fn` that you start yourself with `Runtime(hooks=[...])`.

    `Runtime(journal=...)` does more: it takes answers to pauses, and waits for tools that outlive a failure.
    """
    wanted, recorder, error = Wanted(Call.of(fn, args, kwargs), "", run_id, limits), None, None
    with open_store(path) as store, _entered(visit := Visit(store, *_claim(store, wanted)[:2])):
        try:
            yield (recorder := Recorder(visit, wanted, {}))
            if visit.failure is not None:
                raise visit.failure
        except BaseException as raised:
            error = raised
            raise
        finally:
            _end(visit, recorder, wanted, error)
            with suppress(JournalError) if error else nullcontext():
                visit.commit_now()


@contextmanager
def _entered(visit: Visit) -> Iterator[None]:
    token = LANE.set(visit.top)
    with closing(visit):
        try:
            yield
        finally:
            LANE.reset(token)


def _claim(store: Store, wanted: Wanted) -> tuple[RunRow, RunRow, dict[str, object]]:
    """The run before and after it was claimed, and the answers that it needs."""
    limits = codec.dumps(asdict(wanted.limits))
    while True:  # until no other process has come between looking and claiming
        found = choose(store, wanted)
        if (
            (seen := EXPECTED.get())
            and seen.id == wanted.run_id
            and not (
                found and (found.number, found.visit, found.status) == (seen.number, seen.visit, seen.status)
            )
        ):
            raise in_use(store, seen.id)
        if found and found.alive:
            raise in_use(store, found.id)
        if found and wanted.fork not in (None, found.parent):
            raise InputError(
                f"The run {found.id} exists, and is no fork of {wanted.fork}. Use another run id"
            )
        answers = open_answers(store, found, wanted)
        if found is None:
            new = RunRow(
                wanted.run_id or new_run_id(), wanted.key, wanted.state, wanted.call.name, limits, time()
            )
            rows: list[Stored] = [*map(StateRow, wanted.state.split()), arguments_note(store, wanted.call)]
            if run := (
                store.create(new, rows.copy)
                if wanted.fork is None
                else create_fork(store, new, wanted.fork, wanted.redo, rows)
            ):
                return run, run, answers
            continue
        done = found.status == "done"
        run = found._replace(visit=found.visit + 1, limits=limits, status="done" if done else "running")
        run = run._replace(crashes=found.crashes + (found.owner is not None))
        if done and found.limits == limits:  # after an edit, it pays only for the answers that it reuses
            run = run._replace(since=run.visit)
        if (
            not (found.old_visits or answers) and found.call != wanted.key
        ):  # the id now stands for another call
            run = run._replace(call=wanted.key, states=wanted.state)
        if run := store.claim(found, run):
            if run.call == wanted.key and (found.call != run.call or not store.note(run, ARGUMENTS)):
                store.append(run, {NoteRow: {None: arguments_note(store, wanted.call)}})
            return found, run, answers


def arguments_note(store: Store, call: Call) -> NoteRow:
    return NoteRow(ARGUMENTS, Secrets(store, Redactor(content=True)).encrypt_all(write_arguments(call)), None)


async def stored_call(journal: Location, fn: Callable[..., object], run_id: str) -> Call:
    """That run's call, of the scaffold `fn`.

    Raises:
        InputError: There is no such run, it is another scaffold's, or its arguments were not stored.
    """
    given = Call.of(fn, (), {})
    with open_store(journal, create=False) as store:
        run = await off_loop(store, existing, store, run_id)
        if run.scaffold != given.name:
            raise InputError(f"The run {run_id} is of the scaffold {run.scaffold}, not {given.name}")
        if (note := await off_loop(store, store.note, run, ARGUMENTS)) is None:
            raise InputError(
                f"An earlier version began the run {run_id}, and kept no arguments. Run the same call again"
            )
        return read_arguments(Secrets(store, Redactor()).decrypt_all(note), given)


async def cancel_run(journal: Location, run_id: str) -> bool:
    """As `Runtime.cancel`."""
    with open_store(journal, create=False) as store:
        if not await off_loop(store, store.cancel, await off_loop(store, existing, store, run_id)):
            return False
        with anyio.move_on_after(_CANCEL_SECONDS):
            while (
                (run := await off_loop(store, store.run, run_id)) and run.alive and run.status == "cancelled"
            ):
                await anyio.sleep(0.02)
        return True


def _end(visit: Visit, recorder: Recorder | None, wanted: Wanted, error: BaseException | None) -> None:
    """Put the rows that end the visit."""
    before, run = visit.before, visit.run
    refused = recorder is not None and error is not None and error is recorder.questions.refusal
    # A replay that broke off leaves a finished run finished, and a refused answer leaves any run as it was.
    untouched = refused or (before.status == "done" and not visit.changed)
    status, reason = before.status, before.error
    if not untouched:
        status, reason = _status(visit, error), None
        if error is not None and status == "failed":
            reason = storable(describe(error, visit.redact_errors))
    if recorder is not None:
        recorder.input_files.notice_writes()
        if recorder.account is not None:
            recorder.account.save()
        if not untouched and status in ("done", "paused", "cancelled"):
            recorder.questions.keep_open(error.questions if isinstance(error, Paused) else ())
        if recorder.rejected is not None and recorder.rejected[0] is error:
            for number in recorder.rejected[1]:  # replaying the replies that ended the run would end it again
                visit.put(StepChange(number, key=b""), (number, "key"))
    if untouched and before.since != run.since:
        visit.put(Refund(visit.number), None)
        visit.update(since=before.since)
    if error is None:  # also for a replay: after an edit was undone, it went another way than the last visit
        visit.update(settled=visit.number)
        reached = 0
        for first, last in sorted(visit.skipped):
            if last > reached:
                visit.put(Reuse(max(first, reached), last, visit.number), last)
                reached = last
    # The same objects, as the run has left them, are still the same call.
    state = wanted.state_now() if wanted.state and status != "done" else ""
    states = run.states if state in run.states else f"{run.states} {state}"
    visit.update(status=status, error=reason, states=states, crashes=0, owner=None)


def _status(visit: Visit, error: BaseException | None) -> str:
    if error is None:
        return "done"
    if isinstance(error, Paused) and error.run_id == visit.run.id:
        return "paused"
    if isinstance(error, RunCancelled) and error.run_id == visit.run.id:
        return "cancelled"
    return "failed" if isinstance(error, Exception) else "interrupted"


def fail_run(store: Store, seen: RunRow, reason: str) -> None:
    """Mark a run as failed, if it has not begun since it was `seen`, or was broken off in that one visit."""
    found = store.run(seen.id)
    if found is None or (found.visit, found.status) not in (
        (seen.visit, seen.status),
        (seen.visit + 1, "interrupted"),
    ):
        return
    if run := store.claim(found, found._replace(visit=found.visit + 1)):
        failed = run._replace(status="failed", error=storable(reason), crashes=0, owner=None)
        if written := store.append(run, {RunRow: {None: failed}}):
            written.result()


def retire(path: Location, run_id: str) -> None:
    """Free an id for a fresh start. The run that had it stays in the journal as `ID~NUMBER`."""
    with open_store(path) as store:
        if store.has_old_runs():
            FRESH.add((store.name, run_id))
        if (found := store.run(run_id)) and not store.retire(found):
            raise in_use(store, run_id)


def delete_run(path: Location, run_id: str) -> bool:
    """Remove a run, and overwrite its text in the file.

    Returns:
        False if a reader of the journal keeps a copy in the `-wal` file, until the last one has closed it.

    Raises:
        InputError: There is no such run.
        JournalError: It is going on, or the journal cannot be written.
    """
    return delete_runs(path, [run_id])


def delete_runs(journal: Location, run_ids: Sequence[str]) -> bool:
    """As `delete_run`, for all of them or none."""
    with open_store(journal) as store:
        runs = [existing(store, run_id) for run_id in run_ids]
        erased = store.delete(runs)
        for run in runs:
            forget_threads(store, run)
        return erased
