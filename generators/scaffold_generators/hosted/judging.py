"""From a provider's answer to a reply, or to the reason why it is none."""

from __future__ import annotations

from scaffold import GeneratorError, Reply, Request, Usage, find_stop

from ..wrapping import unwrapped
from . import failures
from .dialect import Call, Dialect
from .exchange import Answer
from .text import ends_in_reasoning, opened_by_template, without_reasoning, without_repeat

# LiteLLM reports all of these as a normal ending.
_BROKEN = ("abort", "error", "insufficient_system_resource", "malformed", "unexpected_tool", "too_many_tool")


def judge(
    name: str, dialect: Dialect, request: Request, call: Call, answer: Answer, usage: Usage
) -> Reply | GeneratorError:
    if answer.refusal or answer.finish == "content_filter":
        why = failures.detail(answer.refusal or answer.native_finish, dialect.options)
        return GeneratorError(f"{name} declined to answer: {why}", usage=usage)
    if any(word in answer.native_finish for word in _BROKEN):
        message = f"{name} broke off its reply ({answer.native_finish})"
        return GeneratorError(message, retryable=True, usage=usage)

    text, reasoning = without_reasoning(answer.content, answer.extra.get("reasoning_content", ""), request)
    text = without_repeat(unwrapped(text) if call.wrapped else text, call.repeated)
    if opened_by_template(answer.content, request):
        dialect.thinks_first = True
        dialect.drop("stop")  # the server cannot tell a stop in that reasoning from one in the answer
    extra = ({**answer.extra, "reasoning_content": reasoning} if reasoning else answer.extra) or None
    if found := find_stop(text, request.stop, request.prefill):
        return Reply(text[: found[0]], "stop", found[1], usage, extra=extra)
    if answer.finish == "length":
        return Reply(text, "length", None, usage, answer.tool_calls, extra)
    if answer.tool_calls:
        return Reply(text, "tool_calls", None, usage, answer.tool_calls, extra)

    stopped = "stop" in call.features
    unfinished = dialect.thinks_first and "</think" not in answer.content
    if stopped and (
        unfinished or ends_in_reasoning(answer.content, request) or (reasoning and not text.strip())
    ):
        dialect.drop("stop")
        message = f"{name} stopped inside its reasoning"
        return GeneratorError(message, retryable=True, retry_after=0, usage=usage)
    stop = str(answer.stop) if answer.stop in request.stop else None
    if text.strip() or stop:
        return Reply(text, "stop", stop, usage, extra=extra)
    if stopped:
        # At the very start, or in reasoning that we do not see? Only a reply without stops tells.
        dialect.drop_stops_for(request)
    message = f"{name} gave an empty reply"
    return GeneratorError(message, retryable=True, retry_after=0 if stopped else None, usage=usage)
