"""The way of a request, from the frame to the generator and back."""

from __future__ import annotations

from collections.abc import Awaitable
from functools import partial
from typing import Any

import anyio

from ..calls.live import LiveFrame
from ..errors import FrameOverflow, GeneratorError
from ..events import RequestAnswered, RequestFailed, RequestSent, TextGenerated
from ..frozen import changed
from ..hooks import Hooks
from ..models import Model
from ..protocol import Reply, Request, Text
from .admission import SENDING, admit, admit_at_once, release
from .charges import charge_failed, charge_replayed, charge_reply
from .live import LiveQuery
from .replies import finish
from .retries import retry_delay
from .room import accept, check_cut, fit
from .threads import in_thread


async def ask(frame: LiveFrame, model: Model, request: Request, rejections: int) -> Text:
    query = LiveQuery(frame, model, request, rejections)
    fit(query)
    hooks = frame.run.hooks
    return accept(query, await (_send(query) if hooks is None else _through(hooks, query)))


async def _through(hooks: Hooks, query: LiveQuery) -> Reply:
    """The hooks wrap all attempts and the waits for them, so a replay needs no slot."""
    frame, name, request = query.frame, query.model.name, query.request
    query.id = frame.run.queries = frame.run.queries + 1
    try:
        reply = await hooks.request(query, partial(_send, query))
        if not query.attempts:
            charge_replayed(query, reply)
    except BaseException as error:
        hooks.emit(RequestFailed(frame, query.id, name, request, error, query.usage))
        raise
    if hooks.listeners:
        hooks.emit(RequestAnswered(frame, query.id, name, request, reply, not query.attempts))
    return reply


async def _send(query: LiveQuery) -> Reply:
    """Send until there is a reply, or a failure that another attempt would not mend."""
    model = query.model
    while True:
        try:
            if not admit_at_once(query):
                await admit(query)
            request = _begin(query)
            token = SENDING.set(query)
            try:
                answer = await _generate(query, request)
            except BaseException as error:
                if (delay := _failed(query, error)) is None:
                    raise
            else:
                reply = finish(answer, request, query.max_tokens, model, query.size)
                charge_reply(query, reply)
                if reply.finish != "length":
                    return reply
                if not query.shares:
                    check_cut(query, reply)
                    return reply
                query.may_share, delay = False, 0  # it outgrew its share, so it gets all that there is
            finally:
                SENDING.reset(token)
        finally:
            release(query)  # after the charge, and before the wait: a request that backs off holds nothing
        await anyio.sleep(delay)
        query.max_tokens = query.room


def _begin(query: LiveQuery) -> Request:
    """Count an attempt, and give the request as the generator is to get it."""
    frame, request, model = query.frame, query.request, query.model
    hooks = frame.run.hooks
    query.attempts += 1
    frame.run.by_model[model.name].requests += 1
    if query.max_tokens != request.max_tokens and (model.function is None or hooks is not None):
        request = changed(request, "max_tokens", query.max_tokens)
    if hooks is not None:
        if hooks.readers:
            request = changed(request, "on_text", partial(_stream, hooks, query))
        hooks.emit(RequestSent(frame, query.id, model.name, request))
    return request


def _generate(query: LiveQuery, request: Request) -> Awaitable[Any]:
    model = query.model
    if model.function is None:
        return model.generator.generate(request)  # type: ignore[no-any-return]
    return in_thread(query, model.function, request.text) if model.blocks else model.function(request.text)


def _stream(hooks: Hooks, query: LiveQuery, text: str) -> None:
    hooks.emit(TextGenerated(query.frame, query.id, text), hooks.readers)
    if query.request.on_text is not None:  # the caller listens too
        query.request.on_text(text)


def _failed(query: LiveQuery, error: BaseException) -> float | None:
    """Charge a failed attempt, and give the seconds to wait before the next; None if there is to be none."""
    charge_failed(query, error)
    if isinstance(error, GeneratorError | FrameOverflow):
        error.at(query.frame)
    return retry_delay(query, error) if isinstance(error, GeneratorError) else None
