"""Doing for a reply what its generator left undone: stops, `max_tokens`, usage and cost."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

from ..errors import GeneratorError
from ..frozen import changed
from ..messages import count_besides_text
from ..models import Model
from ..protocol import Finish, Reply, Request, ToolCall, Usage
from ..stops import find_stop


def finish(
    answer: object, request: Request, max_tokens: int | None, model: Model, input_tokens: int
) -> Reply:
    ending: Finish
    if isinstance(answer, str):
        if not request.stop and model.price is None:  # most replies of a function need nothing done
            output = model.count(answer)
            if max_tokens is None or output <= max_tokens:
                return Reply(answer, "stop", None, Usage(input_tokens, output))
        text, ending, stop, usage, tool_calls, extra, raw = answer, "stop", None, None, None, None, None
        logprobs = token_ids = None
    elif isinstance(answer, Reply) and isinstance(answer.text, str):
        text, ending, stop, usage = answer.text, answer.finish, answer.stop, answer.usage
        tool_calls, extra, raw = answer.tool_calls, answer.extra, answer.raw
        logprobs, token_ids = answer.logprobs, answer.token_ids
    else:
        wanted = "a Reply with text" if model.function is None else "a str"
        raise GeneratorError(f"The generator {model.name} must return {wanted}, not {type(answer).__name__}")

    if request.stop and (found := find_stop(text, request.stop, request.prefill)) is not None:
        text, stop = text[: found[0]], found[1]
        ending = "stop" if ending == "length" else ending
    if usage is None:
        output = model.count(text + stop if stop else text)
        unseen = _count_unseen(tool_calls, extra, model) if tool_calls or extra else 0
        output += unseen
        if max_tokens is not None and output > max_tokens:
            output = max_tokens
            if model.count(text) + unseen > max_tokens:
                text, ending, stop, tool_calls = _cut(text, max_tokens, model), "length", None, None
        usage = Usage(input_tokens, output, None if model.price is None else model.cost(input_tokens, output))
    else:
        usage = priced(usage, model)
    return Reply(text, ending, stop, usage, tool_calls or (), extra, raw, logprobs, token_ids)


def priced(usage: Usage, model: Model) -> Usage:
    if usage.cost is not None or model.price is None:
        return usage
    return changed(usage, "cost", model.cost(usage.input_tokens, usage.output_tokens))


def _count_unseen(calls: tuple[ToolCall, ...] | None, extra: Mapping[str, Any] | None, model: Model) -> int:
    """What was generated besides the text: tool calls and reasoning."""
    reasoning = count_besides_text([{**(extra or {}), "content": None}], model.count, model.name)
    return reasoning + sum(model.count(call.name + call.arguments) for call in calls or ())


def _cut(text: str, tokens: int, model: Model) -> str:
    return text[: bisect_right(range(1, len(text) + 1), tokens, key=lambda end: model.count(text[:end]))]
