"""One request, from the frame to the generator and back: the bound, a slot, the budgets and retries."""

from __future__ import annotations

import math
import random
from contextvars import ContextVar
from dataclasses import replace

import anyio

from .branches import BRANCH
from .errors import FrameOverflow, GeneratorError
from .events import RequestAnswered, RequestFailed, RequestSent, TextGenerated
from .frame import Frame
from .hooks import Hooks
from .ledger import BUDGET, Amounts, Budget, one_request, spent, worst_case
from .models import Model
from .protocol import Reply, Request, Text, Usage
from .replies import finish
from .stats import ModelStats
from .strict import held

_SENDING: ContextVar[Query | None] = ContextVar("scaffold.sending", default=None)

_jitter = random.Random()  # its own, so that a retry does not disturb a user's seeded sequence


class Query:
    """A request on its way, as hooks see it.

    Attributes:
        frame: The frame that asks.
        model: The generator, with its `name` and `provider`.
        request: The request as the caller wrote it.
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
        "_pinched",
        "_reservation",
        "_slot",
        "attempts",
        "frame",
        "max_tokens",
        "model",
        "request",
        "size",
        "usage",
    )

    def __init__(self, frame: Frame, model: Model, request: Request) -> None:
        self.frame = frame
        self.model = model
        self.request = request
        self.size = model.measure(request.prompt, request.prefill, request.tools)
        self.max_tokens = request.max_tokens
        self.attempts = 0
        self.usage: Usage | None = None
        self._id = 0
        self._slot = False
        self._budget: Budget | None = None
        self._reservation: Amounts | None = None
        self._pinched: tuple[Budget, str] | None = None  # the limit that cut `max_tokens`, if one did

        run = frame.run
        self._held = self.size
        if run.limits.strict:
            self._held += held(frame, (request.prompt, request.prefill))
        bound = frame.bound
        if model.window is not None or (frame.models and frame.models[0] is not model):
            # The default generator's window says nothing about this one's.
            bound = min(
                filter(None, (run.limits.frame_tokens, frame.scaffold.frame_tokens, model.window)),
                default=None,
            )
        self._bound = bound

    async def ask(self) -> Text:
        frame, bound = self.frame, self._bound
        if bound is not None and self._held >= bound:
            raise FrameOverflow("The request leaves no room for a reply", allowed=bound, used=self._held)
        hooks = frame.run.hooks
        if hooks is None:
            reply = await self._send()
            self._accept(reply)
        else:
            reply = await self._observed(hooks)
        text = Text(reply.text)
        text.reply = reply
        return text

    def _accept(self, reply: Reply) -> None:
        size = self._held + self.model.count(reply.text)
        for call in reply.tool_calls:
            size += self.model.count(call.name + call.arguments)
        if self._bound is not None and size > self._bound:
            raise FrameOverflow("The reply does not fit", allowed=self._bound, used=size, partial=reply.text)
        self.frame.resize(max(size, self.frame.arguments_size))

    async def _observed(self, hooks: Hooks) -> Reply:
        frame, model, run = self.frame, self.model, self.frame.run
        self._id = run.queries = run.queries + 1
        try:
            reply = await hooks.request(self, self._send)
            if not self.attempts:
                # A limit is for the whole run, so what was spent before a restart still counts.
                run.replayed += 1
                BUDGET.get().charge({**one_request(model), **spent(reply.usage or Usage())})
            self._accept(reply)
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
            self.max_tokens = self._most_tokens()
            try:
                if run.slots.free and not (run.metered or model.hosted or run.tasks.doomed):
                    run.slots.free -= 1
                    self._slot = True
                else:
                    await self._admit()
                request = self._begin()
                token = _SENDING.set(self)
                try:
                    reply = await model.generate(request)
                except BaseException as error:
                    self._failed(error)
                    if not (
                        isinstance(error, GeneratorError)
                        and error.retryable
                        and self.attempts <= model.retries
                    ):
                        raise
                    delay = error.retry_after
                else:
                    reply = finish(reply, request.stop, self.max_tokens, model, self.size)
                    self._charge(reply.usage)
                    if reply.finish == "length":
                        self._check_cut(reply.text)
                    return reply
                finally:
                    _SENDING.reset(token)
            finally:
                self._release()
            await anyio.sleep(
                min(0.25 * 2**self.attempts, 30) * _jitter.uniform(0.5, 1) if delay is None else delay
            )

    def _most_tokens(self) -> int | None:
        most, cap = self.request.max_tokens, self.model.max_output_tokens
        if cap is not None and (most is None or cap < most):
            most = cap
        if self._bound is not None and (most is None or self._bound - self._held < most):
            most = self._bound - self._held
        return most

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
                raise run.has_ended()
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
        frame, request, name = self.frame, self.request, self.model.name
        run = frame.run
        self.attempts += 1
        if name not in run.by_model:
            run.by_model[name] = ModelStats()
        run.by_model[name].requests += 1
        if self.max_tokens != request.max_tokens and (self.model.function is None or run.hooks is not None):
            request = replace(request, max_tokens=self.max_tokens)
        if (hooks := run.hooks) is not None:
            if hooks.readers:
                request = replace(
                    request,
                    on_text=lambda text: hooks.emit(TextGenerated(frame, self._id, text), hooks.readers),
                )
            hooks.emit(RequestSent(frame, self._id, name, request))
        return request

    def _failed(self, error: BaseException) -> None:
        if isinstance(error, GeneratorError):
            self._charge(error.at(self.frame).usage)
        elif not isinstance(error, Exception):
            # The provider may bill a cancelled request in full; guess that it was an average one.
            totals = self.frame.run.by_model[self.model.name]
            output = min(totals.output_tokens // max(totals.requests - 1, 1), self.max_tokens or 1 << 62)
            self._charge(Usage(self.size, output, self.model.cost(self.size, output), estimated=True))

    def _charge(self, usage: Usage | None) -> None:
        if usage is None:
            return
        self.usage = usage if self.usage is None else self.usage + usage
        totals = self.frame.run.by_model[self.model.name]
        totals.input_tokens += usage.input_tokens
        totals.output_tokens += usage.output_tokens
        totals.cached_tokens += usage.cached_tokens
        totals.cost += usage.cost or 0
        totals.estimated += usage.estimated
        if self._budget is not None:
            self._budget.charge(spent(usage))

    def _release(self) -> None:
        if self._reservation is not None and self._budget is not None:
            self._budget.release(self._reservation)
            self._reservation = None
        if self._slot:
            self._slot = False
            self.frame.run.slots.release()

    def _check_cut(self, partial: str) -> None:
        """A reply that was cut short is an answer only if the caller asked for the cut."""
        asked = self.request.max_tokens
        if self._pinched is not None:
            raise self._pinched[0].exceeded(self._pinched[1], partial)
        if self._bound is not None and self.max_tokens == self._bound - self._held != asked:
            raise FrameOverflow(
                "The reply was cut short", allowed=self._bound, used=self._bound + 1, partial=partial
            )
        if asked is None:
            raise GeneratorError(
                f"{self.model.name} cut its reply short at its own cap on output. "
                "Ask for less, or pass max_tokens to accept a cut reply",
                partial=partial,
            )
