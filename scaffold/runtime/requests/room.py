"""Holding a request and its reply to the frame's bound."""

from __future__ import annotations

from ..calls.strict import held
from ..errors import FrameOverflow, GeneratorError
from ..frozen import changed
from ..protocol import Reply, Text
from .live import LiveQuery


def fit(query: LiveQuery) -> None:
    """Measure the request, and cap its reply at the room that is left."""
    frame, model, request = query.frame, query.model, query.request
    count_prompt = model.count_prompt
    if request.reasoning is not None:
        count_prompt = model.counter(request.reasoning)
    elif model.reasoning is not None:
        query.request = changed(request, "reasoning", model.reasoning)
    query.size = holds = count_prompt(request.prompt, request.prefill, request.tools)
    if model.max_input_tokens is not None and holds > model.max_input_tokens:
        what = f"The request is more than {model.name} reads"
        raise FrameOverflow(what, allowed=model.max_input_tokens, used=holds)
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
        if most < model.min_output_tokens:
            raise FrameOverflow("The request leaves no room for a reply", allowed=bound, used=holds)
    query.held, query.bound = holds, bound
    query.max_tokens = query.room = most


def check_cut(query: LiveQuery, reply: Reply) -> None:
    """A reply that was cut short is an answer only if the caller asked for the cut."""
    asked, bound, text = query.request.max_tokens, query.bound, reply.text
    if query.capped_by is not None:
        budget, limit = query.capped_by
        raise budget.exceeded(limit, text)
    if bound is not None and query.max_tokens == bound - query.held != asked:
        raise FrameOverflow("The reply was cut short", allowed=bound, used=bound + 1, partial=text)
    if asked is None and reply.raw is None:  # whoever reads the raw reply sees the cut there
        raise GeneratorError(
            f"{query.model.name} cut its reply short at its own cap on output. "
            "Ask for less, or pass max_tokens to accept a cut reply",
            partial=text,
        )


def accept(query: LiveQuery, reply: Reply) -> Text:
    """Take the reply into the frame."""
    frame, count = query.frame, query.model.count
    if query.request.logprobs and reply.logprobs is None:
        raise GeneratorError(
            f"{query.model.name} gives no log-probabilities. Leave out logprobs, or use choose()"
        )
    size = query.held + count(reply.text)
    for call in reply.tool_calls:
        size += count(call.name + call.arguments)
    if query.bound is not None and size > query.bound:
        raise FrameOverflow("The reply does not fit", allowed=query.bound, used=size, partial=reply.text)
    frame.resize(size if size > frame.arguments_size else frame.arguments_size)
    text = Text(reply.text)
    text.reply = reply
    return text
