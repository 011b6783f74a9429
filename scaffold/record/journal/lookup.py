"""Which run a call belongs to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from time import time

from ...files import InputError
from ...redaction import Redactor
from ...runtime.hooks import logger
from ...runtime.identity import Exact, Settled
from ...runtime.limits import Limits
from .answers import agrees
from .encryption import Secrets
from .format_1 import old_ids
from .identity import Call, id_of
from .keys import digest
from .store.protocol import QuestionRow, RunRow, Store

ARGUMENTS, VALUE = b"arguments", b"value"  # the keys of notes

FRESH: set[tuple[str, str]] = set()  # ids that must not lead to a run of format 1, because they were retired

_told: set[tuple[object, ...]] = set()


class Wanted:
    """A call that looks for its run.

    Attributes:
        key: The same for all the calls that may be the same as this one.
        state: The same only for those that surely are; empty if that cannot be told.
    """

    def __init__(
        self,
        call: Call,
        generators: str,
        run_id: str | None,
        limits: Limits,
        answers: Mapping[str, object] | None = None,
        fork: str | None = None,
        redo: Sequence[str] = (),
    ) -> None:
        self.call, self.limits, self.answers, self.fork, self.redo = call, limits, answers or {}, fork, redo
        self.run_id = None if run_id == fork else run_id
        forked = "" if fork is None else repr((fork, sorted(redo)))
        self.key = digest(b"", call.seen_by(Settled()) + generators + forked).hex()
        # Each row of a job pays for the reading, and has an id anyway.
        self._reach = 20_000 if run_id is None else 1000
        self.state = self.state_now()

    def state_now(self) -> str:
        self.view = Exact(self._reach)
        state = self.call.seen_by(self.view)
        return "" if self.view.unknown else state

    @cached_property
    def old_ids(self) -> list[str]:
        return old_ids(self.call)

    @cached_property
    def id(self) -> str:
        return id_of(self.call)


def choose(store: Store, wanted: Wanted) -> RunRow | None:
    """The run to go on with; None for a new one.

    Raises:
        InputError: The answers are for no run of this call.
    """
    if wanted.run_id is not None:
        fresh = wanted.fork is not None or (store.name, wanted.run_id) in FRESH
        return by_id(store, wanted.run_id, None if fresh else wanted.call)
    if wanted.answers:
        run = store.asker(str(next(iter(wanted.answers))))
        if run is not None and not _surely(run, wanted):
            raise InputError(
                f"The answers are for the run {run.id}, which may be another call's. Give its run_id"
            )
        return run

    latest = store.resumable(wanted.key)
    runs = [latest, latest and store.resumable(wanted.key, wanted.state)]
    runs += map(store.resumable, wanted.old_ids if store.has_old_runs() and not wanted.fork else ())
    newest_first = sorted(filter(None, runs), key=lambda run: -run.number)
    found = next((run for run in newest_first if _surely(run, wanted)), None)
    if found is None:
        _explain(store, wanted, newest_first[0].id if newest_first else None)
    return found


def existing(store: Store, run_id: str) -> RunRow:
    if (found := store.run(run_id)) is None:
        raise InputError(f"has no run {run_id}", path=store.name)
    return found


def by_id(store: Store, run_id: str, call: Call | None) -> RunRow | None:
    """With `call`, an id that was made with `call_id` also finds the run that format 1 made for that call."""
    run = store.run(run_id)
    if run is not None or call is None or not store.has_old_runs() or (new := id_of(call)) not in run_id:
        return run
    runs = (store.run(run_id.replace(new, old)) for old in old_ids(call))
    return next((run for run in runs if run and run.old_visits), None)


def open_answers(store: Store, run: RunRow | None, wanted: Wanted) -> dict[str, object]:
    """Those that the run still needs. Giving the same answer twice is harmless, as after a crash.

    Raises:
        InputError: One is to a question that the run does not have open.
    """
    questions = {row.id: row for row in store.rows(QuestionRow, run)} if run and wanted.answers else {}
    needed = {}
    for id, answer in wanted.answers.items():
        row = questions.get(id)
        if row is None and f"{wanted.id}-" in (wanted.run_id or "") and store.asker(str(id)):
            continue  # for another row of the same job
        if row is None or row.status == "withdrawn":
            ids = [each.id for each in questions.values() if each.status == "open"][:20]
            hint = f". The run's open questions are: {', '.join(ids)}" if ids else ""
            raise InputError(f"There is no open question {id!r} in this run{hint}")
        if row.answer is None and row.deadline is not None and row.deadline <= time():
            raise InputError(f"The deadline of the question {id} has passed. Resume without an answer to it")
        if row.answer is None:
            needed[id] = answer
        elif not agrees(answer, Secrets(store, Redactor()).decrypt(row.answer), row.schema):
            raise InputError(f"The question {id} already has another answer")
    return needed


def _surely(run: RunRow, wanted: Wanted) -> bool:
    if run.call != wanted.key:  # format 1 did not see what a function or an object holds
        return run.call in wanted.old_ids and not wanted.view.binds
    return wanted.state in run.states.split()


def _explain(store: Store, wanted: Wanted, passed_over: str | None) -> None:
    name = wanted.call.name
    if wanted.view.unknown:
        kind = type(wanted.view.unknown[0]).__name__
        reason = f"it holds a {kind}, which has no `fingerprint` and cannot be compared"
    else:
        reason = "what its functions or objects hold may differ"
    if passed_over is not None:
        logger.warning(
            "A new run of %s starts, although the unfinished run %s may be the same call: %s. "
            "That one resumes only by its run_id",
            *(name, passed_over, reason),
        )
    elif wanted.view.unknown and (store.name, name) not in _told:
        _told.add((store.name, name))
        logger.warning("A run of %s resumes only by its run_id: %s", name, reason)
