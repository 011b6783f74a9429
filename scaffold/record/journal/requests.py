"""Requests: answering from the journal what it holds, and writing down what it does not."""

from __future__ import annotations

import operator
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from time import time
from typing import Any

from ...runtime.errors import BudgetExceeded, FrameOverflow, LimitExceeded
from ...runtime.identity import generator_identity
from ...runtime.models import Model
from ...runtime.protocol import Reply, Usage
from ...runtime.requests.live import LiveQuery
from ...runtime.resources.budgets import BUDGET
from . import codec
from .activity import Work
from .format_1 import OldSteps
from .keys import CANCELLED, FrameState, Lane
from .spending import NOTHING, Amounts, JournalAccount, at_worst, still_refuses, used
from .steps import StepRows, check_going_on, do_anew
from .store.protocol import SpentRow, StepChange
from .visit import Visit

_GENERATORS = 256  # a scaffold may make a new one for every request
_INSTANT = 0.001  # seconds


@dataclass(slots=True)
class _Sent:
    query: LiveQuery
    account: JournalAccount
    lane: Lane
    work: Work
    started: float
    left: float = 0  # when its latest attempt did
    written: Amounts = NOTHING  # what the account holds for it


class Requests:
    def __init__(self, visit: Visit, old: OldSteps | None) -> None:
        self.visit = visit
        self.rows = StepRows(visit)
        self._old = old
        self._generators: dict[Model, str] = {}
        self._in_flight: dict[int, _Sent] = {}
        self._instant = False  # whether the latest request took no time, as a function's does

    async def request(self, query: LiveQuery, proceed: Callable[[], Awaitable[Reply]]) -> Reply:
        visit, model = self.visit, query.model
        check_going_on(visit, query.frame)
        if (generator := self._generators.get(model)) is None:
            if len(self._generators) >= _GENERATORS:
                self._generators.clear()
            generator = self._generators[model] = generator_identity(model.generator)
        account: JournalAccount = BUDGET.get().account  # type: ignore[assignment]
        stored, text = codec.request_texts(query.request)
        while True:
            if self._old is None:
                lane = visit.lane(text)
                place = key = old_key = lane.next_key(f"request\0{generator}\0{text}")
            else:
                lane, place, key, old_key = self._old.request(query, f"{generator}\0{text}")
            if query.rejections:
                self.reject(lane)
            if (step := self.rows.read(old_key)) is None:
                break
            number, last_visit, failed, fields = step
            error = codec.read_error(fields) if failed else None
            if not failed or (error is not None and _still_fails(error, query)):
                self.rows.replayed(lane, number, key, fields)
                if last_visit < visit.run.since and (fields["usage"] or not failed):
                    spent = used(fields.get("attempts", 1), model.hosted, Usage(**fields["usage"]))
                    account.charge_replay(BUDGET.get(), spent)
                self._ended(lane, number, query, text, failed=bool(failed))
                if isinstance(error, LimitExceeded):
                    lane.work.meet_a_limit()
                if error is not None:
                    raise error
                return codec.read_reply(fields)
            # An error that cannot be raised again is passed over, if the next try is known to have succeeded.
            if error is not None or failed != 2 or "fields" in fields:
                break
            self.rows.replayed(lane, number, key, fields)

        sent = self._in_flight[query.id] = _Sent(query, account, lane, Work("step", lane.work), time())
        try:
            reply = await do_anew(visit, lane, place, sent.work, proceed)
        except Exception as failure:
            if isinstance(failure, LimitExceeded):
                lane.work.meet_a_limit()
            self._write(sent, key, stored, text, codec.error_fields(failure, visit.redact_errors), None)
            await visit.commit()
            raise
        except BaseException:
            self._settle(sent)
            self._note_cancelled(query, lane.frame)
            raise
        self._write(sent, key, stored, text, codec.reply_fields(reply, visit.redact), reply.usage)
        await visit.commit()
        return reply

    def reject(self, lane: Lane) -> None:
        """The scaffold has made no use of the lane's latest reply."""
        if lane.reply:
            self.visit.put(StepChange(lane.reply, rejected=1), (lane.reply, "rejected"))
            lane.reply = 0

    async def sending(self, query: LiveQuery) -> None:
        """An attempt is about to leave the process."""
        sent, instant = self._in_flight[query.id], self._instant
        # If no limit or bill rests on it, a commit would cost more than such a request does.
        if not instant or query.budget is not None or query.model.price is not None:
            worst = at_worst(query, sent.account)
            sent.account.correct(sent.written, worst, save=True)
            sent.written = worst
            await self.visit.commit(SpentRow if instant else None)  # the open frames are for those who watch
        if self.visit.store.remote:
            await self.visit.confirm()
        sent.left = time()

    def _note_cancelled(self, query: LiveQuery, frame: FrameState) -> None:
        if query.attempts:
            usage = query.usage or Usage()
            spent = query.attempts, usage.input_tokens, usage.output_tokens, usage.cost or 0
            frame.cancelled = tuple(map(operator.add, frame.cancelled, spent))
            self.visit.note(
                frame.key + CANCELLED + self.visit.number.to_bytes(4), codec.dumps(frame.cancelled), frame
            )

    def _settle(self, sent: _Sent) -> None:
        query, account = sent.query, sent.account
        del self._in_flight[query.id]
        self._instant = time() - sent.left < _INSTANT
        if query.attempts or sent.written[0]:
            now = used(query.attempts, query.model.hosted, query.usage)
            # If only the tokens of a free model differ, the next attempt or the visit's end will write them.
            urgent = now[0] != sent.written[0] or now[3] or account.limits_tokens or account.outer
            account.correct(sent.written, now, save=bool(urgent))

    def _write(
        self, sent: _Sent, key: bytes, stored: str, text: str, fields: dict[str, Any], usage: Usage | None
    ) -> None:
        self._settle(sent)
        query, lane = sent.query, sent.lane
        usage = query.usage or usage  # of all the attempts
        fields["usage"] = codec.usage_fields(usage)
        if query.attempts > 1 or not (query.attempts or "text" in fields):
            fields["attempts"] = query.attempts
        if query.rejections:
            fields["rejections"] = query.rejections
        size, name = query.size + (usage.output_tokens if usage else 0), query.model.name
        number = self.rows.add(lane, sent.work, key, "request", name, sent.started, size, stored, fields)
        self._ended(lane, number, query, text, failed="error" in fields)

    def _ended(self, lane: Lane, number: int, query: LiveQuery, text: str, *, failed: bool) -> None:
        """A failure that an equal request made good is history, and no resume tries it again."""
        frame = lane.frame
        if failed:
            frame.failures = frame.failures or {}
            frame.failures.setdefault(hash(text), []).append(number)
            return
        lane.reply = number
        frame.tries = (*frame.tries, number) if query.rejections else (number,)
        for failure in frame.failures.pop(hash(text), ()) if frame.failures else ():
            self.visit.put(StepChange(failure, failed=2), (failure, "failed"))


def _still_fails(error: Exception, query: LiveQuery) -> bool:
    """A failure that a limit caused is replayed only while that limit is no higher."""
    if isinstance(error, BudgetExceeded):
        return still_refuses(error)
    if isinstance(error, FrameOverflow) and error.partial is not None:
        return query.bound is not None and query.bound <= error.allowed
    return True
