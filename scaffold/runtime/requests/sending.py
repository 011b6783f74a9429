"""The way of a request, from the frame to the generator and back.

Generators do not retry, or their attempts would pass no budget.
"""

from __future__ import annotations

import random
from functools import partial

import anyio

from ..calls.branches import BRANCH
from ..calls.live import LiveFrame
from ..errors import FrameOverflow, GeneratorError
from ..events import ReasoningGenerated, RequestAnswered, RequestFailed, RequestSent, TextGenerated
from ..frozen import changed
from ..hooks import Hooks
from ..models import Model
from ..protocol import Reply, Request, Text
from .admission import SENDING, admit, release
from .charges import charge, charge_failed, charge_replayed
from .live import LiveQuery
from .replies import finish
from .room import accept, check_cut, fit
from .threads import in_thread

_MOST_FREE = 12  # attempts that need not count as retries: adapting, and waiting in line, must come to an end

_jitter = random.Random()  # its own, so that a retry does not disturb a user's seeded sequence


async def ask(frame: LiveFrame, model: Model, request: Request, rejections: int) -> Text:
    query = LiveQuery(frame, model, request, rejections)
    fit(query)
    hooks = frame.run.hooks
    return accept(query, await (attempts(query) if hooks is None else _through(hooks, query)))


async def _through(hooks: Hooks, query: LiveQuery) -> Reply:
    """The hooks wrap all attempts and the waits for them, so a replay needs no slot."""
    frame, name, request = query.frame, query.model.name, query.request
    query.id = frame.run.queries = frame.run.queries + 1
    try:
        reply = await hooks.request(query, partial(attempts, query))
        if not query.attempts:
            charge_replayed(query, reply)
    except BaseException as error:
        hooks.emit(RequestFailed(frame, query.id, name, request, error, query.usage))
        raise
    if hooks.listeners:
        if hooks.readers and reply.text and not query.streamed:
            hooks.emit(TextGenerated(frame, query.id, reply.text), hooks.readers)
        hooks.emit(RequestAnswered(frame, query.id, name, request, reply, not query.attempts))
    return reply


async def attempts(query: LiveQuery) -> Reply:
    """Send until there is a reply, or a failure that another attempt would not mend."""
    model, run = query.model, query.frame.run
    while True:
        try:
            if run.slots.free and not (
                run.budget.counting or model.hosted or model.pace.gap or run.tasks.cancelling
            ):
                run.slots.free -= 1  # all that `admit` would do
                query.has_slot = True
            else:
                await admit(query)
            if run.journal is not None:
                await run.journal.sending(query)
                if run.tasks.cancelling:  # its race may have been lost meanwhile
                    await BRANCH.get().wait_for_cancellation()
            query.attempts += 1
            query.totals = totals = run.by_model[model.name]
            totals.requests += 1
            request = _announce(query) if model.function is None or run.hooks else query.request
            token = SENDING.set(query)
            try:
                if model.function is None:
                    answer = await model.generator.generate(request)
                elif model.blocks:
                    answer = await in_thread(query, model.function, request.text)
                else:
                    answer = await model.function(request.text)
            except BaseException as error:
                if (delay := _failed(query, error)) is None:
                    raise
            else:
                reply = finish(answer, request, query.max_tokens, model, query.size)
                assert reply.usage is not None
                charge(query, reply.usage)
                if model.function is None or model.pace.gap:  # a function seldom has a rate limit
                    model.pace.answered()
                if reply.finish != "length":
                    return reply
                if not query.shares:
                    check_cut(query, reply)
                    return reply
                query.outgrew_share, delay = True, 0  # the next attempt gets all that there is
            finally:
                SENDING.reset(token)
        finally:
            release(query)  # after the charge, and before the wait: a request that backs off holds nothing
        await anyio.sleep(delay)
        query.max_tokens = query.room


def _announce(query: LiveQuery) -> Request:
    """Tell the hooks of an attempt, and give the request as the generator is to get it."""
    frame, request, model = query.frame, query.request, query.model
    hooks = frame.run.hooks
    if query.max_tokens != request.max_tokens:
        request = changed(request, "max_tokens", query.max_tokens)
    if hooks is not None:
        if hooks.readers:
            query.streamed = False
            request = changed(request, "on_text", partial(_stream, hooks, query))
            request = changed(request, "on_reasoning", partial(_stream_reasoning, hooks, query))
        hooks.emit(RequestSent(frame, query.id, model.name, request))
    return request


def _stream(hooks: Hooks, query: LiveQuery, text: str) -> None:
    query.streamed = True
    hooks.emit(TextGenerated(query.frame, query.id, text), hooks.readers)
    if query.request.on_text is not None:  # the caller listens too
        query.request.on_text(text)


def _stream_reasoning(hooks: Hooks, query: LiveQuery, text: str) -> None:
    hooks.emit(ReasoningGenerated(query.frame, query.id, text), hooks.readers)


def _failed(query: LiveQuery, error: BaseException) -> float | None:
    """Charge a failed attempt, and give the seconds to wait before the next; None if there is to be none."""
    charge_failed(query, error)
    if isinstance(error, GeneratorError | FrameOverflow):
        error.at(query.frame)
    return _retry_delay(query, error) if isinstance(error, GeneratorError) else None


def _retry_delay(query: LiveQuery, error: GeneratorError) -> float | None:
    """The seconds to wait before the next attempt; None if there is to be none."""
    model, pace = query.model, query.model.pace
    if not error.retryable:
        return None
    if error.adapted and query.attempts <= _MOST_FREE:
        return 0
    # Being refused while others are served is waiting in line.
    in_line = error.rate_limited and pace.replies != query.replies_seen and model.retries > 0
    query.replies_seen = pace.replies
    query.failures += not in_line or query.attempts > _MOST_FREE
    wait = error.retry_after
    if wait is None:
        wait = min(0.25 * 2.0 ** min(query.attempts, 10), 30) * _jitter.uniform(0.5, 1)
    if error.rate_limited and model.retries:  # one without retries is meant to fail at once, as in a fallback
        pace.refused(wait)
    return wait if query.failures <= model.retries else None
