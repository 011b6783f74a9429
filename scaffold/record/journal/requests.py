"""Requests: answering from the journal what it holds, and writing down what it does not."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from time import time
from typing import Any, cast
from weakref import WeakKeyDictionary

from ...runtime.errors import BudgetExceeded, FrameOverflow
from ...runtime.identity import generator_identity
from ...runtime.models import Model
from ...runtime.protocol import Reply, Usage
from ...runtime.requests.live import LiveQuery
from ...runtime.resources.budgets import BUDGET
from . import codec
from .accounts import NOTHING, Amounts, JournalAccount, at_worst, used
from .activity import Work
from .format_1 import OldSteps
from .keys import Lane
from .steps import StepRows, check_going_on, do_anew
from .visit import Visit

_MADE_GOOD = "UPDATE steps SET failed = 2 WHERE number = ?"


class Requests:
    def __init__(self, visit: Visit) -> None:
        self.visit = visit
        self.rows = StepRows(visit)
        self._old = OldSteps(visit) if visit.claim.old_visits else None
        self._generators: WeakKeyDictionary[Model, str] = WeakKeyDictionary()
        self._written: dict[int, tuple[LiveQuery, Amounts]] = {}  # for each request in flight, by its id

    async def request(self, query: LiveQuery, proceed: Callable[[], Awaitable[Reply]]) -> Reply:
        visit, model = self.visit, query.model
        check_going_on(visit, query.frame)
        if (generator := self._generators.get(model)) is None:
            generator = self._generators[model] = generator_identity(model.generator)
        stored, text = codec.request_texts(query.request)
        while True:
            if self._old is None:
                lane = visit.lane(text)
                place = key = lane.next_key(f"request\0{generator}\0{text}")
                number = visit.earlier.get(key)
            else:
                lane, place, key, number = self._old.request(query, f"{generator}\0{text}")
            if not number:
                break
            fields, failed, last_visit = self.rows.read(number)
            error = codec.read_error(fields) if failed else None
            if not failed or (error is not None and _still_fails(error, query)):
                self.rows.replayed(lane, number, key, fields)
                if last_visit < visit.claim.since and (fields["usage"] or not failed):
                    spent = used(fields.get("attempts", 1), model.hosted, Usage(**fields["usage"]))
                    _account().charge_replay(BUDGET.get(), spent)
                self._ended(lane, number, query, text, failed=bool(failed))
                if error is not None:
                    raise error
                return codec.read_reply(fields)
            # An error that cannot be raised again is passed over, if the next try is known to have succeeded.
            if error is not None or failed != 2 or "fields" in fields:
                break

        started, work = time(), Work("step", lane.work)
        self._written[query.id] = query, NOTHING
        try:
            reply = await do_anew(visit, lane, place, work, proceed)
        except Exception as failure:
            self._write(
                lane,
                work,
                key,
                started,
                query,
                stored,
                text,
                codec.error_fields(failure, visit.redact_errors),
            )
            raise
        except BaseException:
            self._settle(query)
            raise
        self._write(lane, work, key, started, query, stored, text, codec.reply_fields(reply), reply.usage)
        return reply

    def sending(self, query_id: int) -> None:
        """An attempt is about to leave the process."""
        query, old = self._written[query_id]
        new = at_worst(query, BUDGET.get())
        self._written[query_id] = query, new
        _account().correct(old, new)
        self.visit.commit()

    def _settle(self, query: LiveQuery) -> None:
        _, old = self._written.pop(query.id)
        if query.attempts:
            _account().correct(old, used(query.attempts, query.model.hosted, query.usage))

    def _write(
        self,
        lane: Lane,
        work: Work,
        key: bytes,
        started: float,
        query: LiveQuery,
        stored: str,
        text: str,
        fields: dict[str, Any],
        usage: Usage | None = None,
    ) -> None:
        self._settle(query)
        usage = query.usage or usage  # of all the attempts
        fields["usage"] = codec.usage_fields(usage)
        if query.attempts > 1:
            fields["attempts"] = query.attempts
        if query.rejections:
            fields["rejections"] = query.rejections
        size = query.size + (usage.output_tokens if usage else 0)
        number = self.rows.add(lane, work, key, "request", query.model.name, started, size, stored, fields)
        self._ended(lane, number, query, text, failed="error" in fields)
        self.visit.commit()

    def _ended(self, lane: Lane, number: int, query: LiveQuery, text: str, *, failed: bool) -> None:
        """A failure that an equal request made good is history, and no resume tries it again."""
        frame = lane.frame
        if failed:
            frame.failures = frame.failures or {}
            frame.failures.setdefault(hash(text), []).append(number)
            return
        frame.tries = (*frame.tries, number) if query.rejections else (number,)
        for failure in frame.failures.pop(hash(text), ()) if frame.failures else ():
            self.visit.put(_MADE_GOOD, failure, (failure,))


def _account() -> JournalAccount:
    return cast(JournalAccount, BUDGET.get().account)


def _still_fails(error: Exception, query: LiveQuery) -> bool:
    """A failure that a limit caused is replayed only while that limit is no higher."""
    if isinstance(error, BudgetExceeded):
        limits = (each.allowed.get(error.limit) for each in BUDGET.get().chain())
        return any(allowed is not None and allowed <= error.allowed for allowed in limits)
    if isinstance(error, FrameOverflow) and error.partial is not None:
        return query.bound is not None and query.bound <= error.allowed
    return True
