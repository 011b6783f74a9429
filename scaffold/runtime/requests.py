"""One request, from the frame to the generator and back: the bound, a slot, the budgets and retries."""

from __future__ import annotations

import math
import random
from collections.abc import Awaitable
from contextvars import ContextVar
from functools import partial

import anyio

from .branches import BRANCH
from .errors import FrameOverflow, GeneratorError, outlived
from .events import RequestAnswered, RequestFailed, RequestSent, TextGenerated
from .frame import Frame
from .hooks import Hooks
from .ledger import BUDGET, Amounts, Budget, one_request, spent, worst_case
from .models import Model
from .protocol import Reply, Request, Text, Usage
from .records import changed
from .replies import finish
from .strict import held

_SENDING: ContextVar[Query | None] = ContextVar("scaffold.sending", default=None)

_jitter = random.Random()  # its own, so that a retry does not disturb a user's seeded sequence


class Query:
    """A request on its way, as hooks see it.

    Attributes:
        frame: The frame that asks.
        model: The generator, with its `name` and `provider`.
        request: The request as the caller wrote it.
        rejections: How many replies to this step the caller has rejected.
        size: Its tokens.
        max_tokens: The caller's `max_tokens`, cut to the room, the model's cap and the budgets.
        attempts: How many times it has been sent.
        usage: What those attempts used; None if nothing.
    """

    __slots__ = (
        "_bound",
        "_budget",
        "_held",
        "_id",
        "_most",
        "_pinched",
        "_reservation",
        "_slot",
        "_totals",
        "attempts",
        "frame",
        "max_tokens",
        "model",
        "rejections",
        "request",
        "size",
        "usage",
    )

    def __init__(self, frame: Frame, model: Model, request: Request, rejections: int) -> None:
        self.rejections = rejections
        self.frame = frame
        self.model = model
        self.request = request
        self.size = holds = model.count_prompt(request.prompt, request.prefill, request.tools)
        self.attempts = self._id = 0
        self.usage: Usage | None = None
        self._slot = False
        self._budget: Budget | None = None
        self._reservation: Amounts | None = None
        self._pinched: tuple[Budget, str] | None = None  # the limit that cut `max_tokens`, if one did

        limits = frame.run.limits
        if limits.strict:
            holds += held(frame, (request.prompt, request.prefill))
        bound = limits.frame_tokens
        if model.window is not None or frame.scaffold.frame_tokens is not None:
            bound = min(filter(None, (bound, frame.scaffold.frame_tokens, model.window)))
        most, cap = request.max_tokens, model.max_output_tokens
        if cap is not None and (most is None or cap < most):
            most = cap
        if bound is not None and (most is None or bound - holds < most):
            most = bound - holds
            if most < 1:
                raise FrameOverflow("The request leaves no room for a reply", allowed=bound, used=holds)
        self._held, self._bound = holds, bound
        self.max_tokens = self._most = most

    def ask(self) -> Awaitable[Reply]:
        hooks = self.frame.run.hooks
        return self._send() if hooks is None else self._observed(hooks)

    def accept(self, reply: Reply) -> Text:
        """Take the reply into the frame."""
        frame, count = self.frame, self.model.count
        size = self._held + count(reply.text)
        for call in reply.tool_calls:
            size += count(call.name + call.arguments)
        if self._bound is not None and size > self._bound:
            raise FrameOverflow("The reply does not fit", allowed=self._bound, used=size, partial=reply.text)
        frame.resize(size if size > frame.arguments_size else frame.arguments_size)
        text = Text(reply.text)
        text.reply = reply
        return text

    async def _observed(self, hooks: Hooks) -> Reply:
        frame, model, run = self.frame, self.model, self.frame.run
        self._id = run.queries = run.queries + 1
        try:
            reply = await hooks.request(self, self._send)
            if not self.attempts:
                # A limit is for the whole run, so what was spent before a restart still counts.
                run.replayed += 1
                BUDGET.get().charge({**one_request(model), **spent(reply.usage or Usage())})
        except BaseException as error:
            hooks.emit(RequestFailed(frame, self._id, model.name, self.request, error, self.usage))
            raise
        if hooks.listeners:
            hooks.emit(RequestAnswered(frame, self._id, model.name, self.request, reply, not self.attempts))
        return reply

    async def _send(self) -> Reply:
        """Send until there is a reply, or a failure that another attempt would not mend."""
        model, run = self.model, self.frame.run
        while True:
            try:
                if run.slots.free and not (run.metered or model.hosted or run.tasks.doomed):
                    run.slots.free -= 1
                    self._slot = True
                else:
                    await self._admit()
                request = self._begin()
                token = _SENDING.set(self)
                try:
                    answer = await (
                        model.function(request.text) if model.function else model.generator.generate(request)
                    )
                except BaseException as error:
                    if (delay := self._failed(error)) is None:
                        raise
                else:
                    reply = finish(answer, request, self.max_tokens, model, self.size)
                    self._charge(reply.usage)
                    if reply.finish == "length":
                        self._check_cut(reply.text)
                    return reply
                finally:
                    _SENDING.reset(token)
            finally:
                self._release()
            await anyio.sleep(delay)
            self.max_tokens = self._most

    async def _admit(self) -> None:
        """Wait for a slot, and then for the budgets to cover the worst case."""
        run = self.frame.run
        if (outer := _SENDING.get()) is not None:
            outer._release()  # a generator that asks in its turn is a waiting parent, and holds nothing
        if run.slots.free:
            run.slots.free -= 1
        else:
            await run.slots.wait(self.frame.depth)
        self._slot = True
        budget = BUDGET.get()
        while True:
            if run.tasks.doomed:
                await BRANCH.get().await_fate()
            if run.ended:
                raise outlived()
            if run.halt is not None:
                raise run.halt
            if not (run.metered or self.model.hosted):
                return
            tokens, tightest, name = budget.tightest(self.model, self.size)
            if tokens >= (self.max_tokens or math.inf) or not tightest.open:
                break
            await tightest.settlement()
        if tokens < 1:
            raise tightest.exceeded(name)
        self._pinched = None
        if tokens < (self.max_tokens or math.inf):
            self.max_tokens, self._pinched = int(tokens), (tightest, name)
        self._budget, self._reservation = budget, worst_case(self.model, self.size, self.max_tokens)
        budget.charge(one_request(self.model))
        budget.reserve(self._reservation)

    def _begin(self) -> Request:
        frame, request, model = self.frame, self.request, self.model
        hooks = frame.run.hooks
        self.attempts += 1
        self._totals = totals = frame.run.by_model[model.name]
        totals.requests += 1
        if self.max_tokens != request.max_tokens and (model.function is None or hooks is not None):
            request = changed(request, "max_tokens", self.max_tokens)
        if hooks is not None:
            if hooks.readers:
                request = changed(request, "on_text", partial(self._stream, hooks))
            hooks.emit(RequestSent(frame, self._id, model.name, request))
        return request

    def _stream(self, hooks: Hooks, text: str) -> None:
        hooks.emit(TextGenerated(self.frame, self._id, text), hooks.readers)

    def _failed(self, error: BaseException) -> float | None:
        """Charge a failed attempt, and give the seconds to wait before the next; None if there is to be none."""
        if isinstance(error, GeneratorError):
            self._charge(error.at(self.frame).usage)
            if error.retryable and self.attempts <= self.model.retries:
                backoff = min(0.25 * 2.0 ** min(self.attempts, 10), 30) * _jitter.uniform(0.5, 1)
                return backoff if error.retry_after is None else error.retry_after
        elif not isinstance(error, Exception):
            # The provider may bill a cancelled request in full; guess that it was an average one.
            average = self._totals.output_tokens // max(self._totals.requests - 1, 1)
            output = min(average, self.max_tokens or average)
            self._charge(Usage(self.size, output, self.model.cost(self.size, output), estimated=True))
        return None

    def _charge(self, usage: Usage | None) -> None:
        if usage is None:
            return
        self.usage = usage if self.usage is None else self.usage + usage
        totals = self._totals
        totals.input_tokens += usage.input_tokens
        totals.output_tokens += usage.output_tokens
        totals.cached_tokens += usage.cached_tokens
        if usage.cost:
            totals.cost += usage.cost
        if usage.estimated:
            totals.estimated += 1
        if self._budget is not None:
            self._budget.charge(spent(usage))

    def _release(self) -> None:
        if self._reservation is not None and self._budget is not None:
            self._budget.release(self._reservation)
            self._reservation = None
        if self._slot:
            self._slot = False
            self.frame.run.slots.release()

    def _check_cut(self, text: str) -> None:
        """A reply that was cut short is an answer only if the caller asked for the cut."""
        asked = self.request.max_tokens
        if self._pinched is not None:
            raise self._pinched[0].exceeded(self._pinched[1], text)
        if self._bound is not None and self.max_tokens == self._bound - self._held != asked:
            raise FrameOverflow(
                "The reply was cut short", allowed=self._bound, used=self._bound + 1, partial=text
            )
        if asked is None:
            raise GeneratorError(
                f"{self.model.name} cut its reply short at its own cap on output. "
                "Ask for less, or pass max_tokens to accept a cut reply",
                partial=text,
            )
