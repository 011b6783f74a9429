"""Doing for a reply what its generator left undone: stops, `max_tokens`, usage and cost."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import replace

from .models import Model
from .protocol import Reply, Usage
from .stops import find_stop


def finish(
    reply: Reply, stops: tuple[str, ...], max_tokens: int | None, model: Model, input_tokens: int
) -> Reply:
    text, ending, stop, usage = reply.text, reply.finish, reply.stop, reply.usage
    if stops and (found := find_stop(text, stops)) is not None:
        text, stop = text[: found[0]], found[1]
        ending = "stop" if ending == "length" else ending
    if usage is None:
        output = model.count(text + stop if stop else text)
        if max_tokens is not None and output > max_tokens:
            if model.count(text) > max_tokens:
                whole = text
                length = (
                    bisect_right(range(len(whole)), max_tokens, key=lambda end: model.count(whole[:end])) - 1
                )
                text, ending, stop = whole[: max(length, 0)], "length", None
            output = max_tokens
        usage = Usage(input_tokens, output, model.price and model.cost(input_tokens, output))
    elif usage.cost is None and model.price is not None:
        usage = replace(usage, cost=model.cost(usage.input_tokens, usage.output_tokens))
    return Reply(text, ending, stop, usage, reply.tool_calls, reply.extra)
