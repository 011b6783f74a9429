"""Pauses: asking, taking answers, and ending the run once everything waits.

An answer's type is known only where its `pause` is reached. So each answered pause waits until all the answers have
passed, and they are committed together. Otherwise a wrong one would be found after a right one had been acted on.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from time import monotonic, time
from typing import Any

import anyio

from ...files import InputError
from ...runtime.calls.branches import BRANCH, Hold, Suspended
from ...runtime.calls.journaling import Asking
from ...runtime.calls.live import LiveFrame
from ...runtime.calls.run import Run
from ...runtime.errors import JournalError, Paused, Question, ScaffoldError, outlived
from ...runtime.identity import Settled
from ...runtime.requests.admission import SENDING, release
from ...runtime.values import to_json
from . import codec
from .answers import AnswerType
from .identity import text_of
from .keys import Lane, digest
from .steps import check_going_on
from .store.protocol import QuestionRow
from .visit import Visit

_POLL = 0.02


class Questions:
    """The pauses of one visit. `answers` are to questions that the run has open.

    `subject` stands for the root's arguments. It is in each id, or a yes for one ticket would pass for the next
    one that is run under the same id.
    """

    def __init__(self, visit: Visit, subject: str, answers: Mapping[str, object]) -> None:
        self._visit = visit
        self._run, self._subject = f"{visit.run.first_number or visit.run.number} {visit.run.id}", subject
        self._given = dict(answers)
        self._passed: dict[str, str] = {}
        self._waiting: dict[str, tuple[Question, Hold]] = {}
        self._defaults: dict[str, str] = {}  # of those that wait with a deadline
        self._watching = False
        self.refusal: InputError | None = None

    async def ask(self, frame: LiveFrame, asking: Asking) -> Any:
        visit, run, value, kind = self._visit, frame.run, asking.value, AnswerType(asking.output)
        try:
            default = "" if asking.timeout is None else kind.accept(asking.default)
        except ValueError as error:
            raise ValueError(f"The default of pause() is no valid answer: {error}") from None
        if run.ended:
            raise outlived()
        check_going_on(visit, frame)
        schema = AnswerType(asking.known_as).schema if asking.known_as else kind.schema
        text = f"pause\0{text_of(Settled(), value)}\0{codec.in_order(schema)}"
        lane = visit.lane(text)
        key = lane.next_key(text)
        id, note = digest(key, f"{self._run} {self._subject}").hex()[:12], digest(key, self._subject)
        row = visit.questions.get(id)
        # A note is not tied to the run, as an id is, so a fork inherits it.
        if (stored := (row and row.answer) or visit.noted(note)) is not None:
            visit.replayed += 1
            return kind.read(visit.secrets.decrypt(stored))

        if id not in self._given and lane.contest is not None:
            await lane.contest.before_new_work()
        # A race that was lost before the hold began will not withdraw it, so its cancellation must arrive first.
        await BRANCH.get().wait_for_cancellation()
        if not run.tasks.ready.is_set():
            await run.tasks.ready.wait()
        if run.tasks.done.is_set():
            raise outlived()
        deadline = None if asking.timeout is None else (row and row.deadline) or time() + asking.timeout
        question = Question(id, frame.path, value, kind.schema, deadline)
        if id in self._given:
            self._check(question, kind)
        else:
            visit.begin_new_work()
            texts = codec.dumps(question.path), visit.redact(_as_json(value)), codec.dumps(kind.schema)
            self._put(QuestionRow(id, lane.frame.key, *texts, time(), deadline))
            visit.flush()
        if id not in self._passed or self._given:
            await self._wait(run, lane, question, default)
        answer = self._passed.get(id, default)
        visit.note(note, visit.secrets.encrypt(answer), lane.frame)
        return kind.read(answer)

    def _check(self, question: Question, kind: AnswerType) -> None:
        visit = self._visit
        try:
            self._passed[question.id] = kind.accept(self._given[question.id])
        except ValueError as error:
            self.refusal = self.refusal or InputError(f"The answer to {question.id} is refused: {error}")
        if len(self._passed) == len(self._given):
            visit.begin_new_work()
            self._given.clear()
            self._answer(self._passed)

    def _answer(self, answers: Mapping[str, str]) -> None:
        visit = self._visit
        for id, answer in answers.items():
            self._put(visit.questions[id]._replace(status="answered", answer=visit.secrets.encrypt(answer)))
        with suppress(JournalError):  # the next step, or the end of the run, raises it
            visit.flush()
        visit.activity.changes += 1
        for id in answers.keys() & self._waiting.keys():
            self._waiting[id][1].release()

    async def _wait(self, run: Run, lane: Lane, question: Question, default: str) -> None:
        if (query := SENDING.get()) is not None:
            release(query)  # a generator that pauses must not keep its siblings from their requests
        self._waiting[question.id] = question, (hold := Hold())
        if default and question.id not in self._given:
            self._defaults[question.id] = default
        if not self._watching:
            self._watching = True
            run.tasks.group.start_soon(self._watch, run)
        try:
            with self._visit.activity.idle(lane.work):
                await hold.wait()
        except Suspended:
            for work in lane.work.chain():
                if work.unwound or (work.kind == "branch" and run.verdict is None):
                    break  # above the loser of a race, the work goes on
                work.unwound = True
            raise
        finally:
            del self._waiting[question.id]
            self._defaults.pop(question.id, None)

    async def _watch(self, run: Run) -> None:
        """Runs only while something is paused, so that other runs pay nothing for it."""
        activity, seen, since = self._visit.activity, -1, 0.0
        try:
            while self._waiting:
                if run.deadline.cancel_called or run.tasks.done.is_set():
                    run.tasks.withdraw_all()
                elif not self._given and (due := self._due()):
                    self._answer(due)
                elif activity.changes != seen:
                    seen, since = activity.changes, monotonic()
                elif (needed := activity.quiet_needed()) is not None and monotonic() - since >= needed:
                    run.stop(self._verdict())
                await anyio.sleep(_POLL)
        finally:
            self._watching = False

    def _due(self) -> dict[str, str]:
        """Take the defaults of the questions whose deadlines have passed."""
        ids = [id for id in self._defaults if (self._waiting[id][0].deadline or 0) <= time()]
        return {id: self._defaults.pop(id) for id in ids}

    def _verdict(self) -> ScaffoldError:
        if self.refusal is None and (unasked := self._given.keys() - self._passed.keys()):
            self.refusal = InputError(
                f"The run no longer asks {min(unasked)}: its code or its arguments have changed. "
                "Run it without answers to see what it asks now"
            )
        return self.refusal or Paused(self._visit.run.id, tuple(each for each, _ in self._waiting.values()))

    def keep_open(self, questions: tuple[Question, ...]) -> None:
        """Withdraw all the others that have no answer."""
        for id in self._visit.questions.keys() - {question.id for question in questions}:
            if (row := self._visit.questions[id]).status == "open":
                self._put(row._replace(status="withdrawn"))

    def _put(self, row: QuestionRow) -> None:
        self._visit.questions[row.id] = row
        self._visit.put(row, row.id)


def _as_json(value: object) -> str:
    text = to_json(value, lambda handle: f'"<{type(handle).__name__}>"')
    return codec.dumps(json.loads(text))  # in ASCII, which SQLite always takes
