"""From a provider's answer to the new text alone, or to the reason why it is none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from scaffold import GeneratorError, Reply, Request, ToolCall, Usage, find_stop, split_reasoning
from scaffold.extend import Allowed, Report, calls_left_in, ending_of, new_calls

from ..wrapping import unwrapped
from . import failures
from .dialect import Call, Dialect

_TAGS = ("<think>", "<thinking>", "</think>", "</thinking>")


@dataclass
class Answer:
    """A provider's answer, not yet judged.

    Attributes:
        finish: LiteLLM's word for why it ended; `native_finish` is the provider's, in lower case.
        stop: The stop that matched, if the provider says.
        report: Empty if the provider reported no usage.
    """

    content: str = ""
    refusal: str = ""
    finish: str = "stop"
    native_finish: str = ""
    stop: object = None
    tool_calls: tuple[ToolCall, ...] = ()
    extra: dict[str, Any] = field(default_factory=dict)
    report: Report = field(default_factory=Report)
    logprobs: tuple[tuple[str, float], ...] | None = None
    token_ids: tuple[int, ...] | None = None


def judge(
    name: str, dialect: Dialect, request: Request, call: Call, answer: Answer, usage: Usage, allowed: Allowed
) -> Reply | GeneratorError:
    reason = answer.native_finish or answer.finish
    ending = "whole" if reason in allowed else ending_of(reason)
    if answer.refusal or answer.finish == "content_filter" or ending == "declined":
        why = failures.detail(answer.refusal or answer.native_finish, dialect.options)
        return GeneratorError(f"{name} declined to answer: {why}", usage=usage)
    cut = answer.finish == "length" or ending == "cut" or reason == "model_context_window_exceeded"
    if ending not in ("whole", None) and not cut:
        return GeneratorError(f"{name} broke off its reply ({reason})", retryable=True, usage=usage)

    text, reasoning = without_reasoning(answer.content, answer.extra.get("reasoning_content", ""), request)
    text = without_repeat(unwrapped(text) if call.wrapped else text, call.repeated)
    if opened_by_template(answer.content, request):
        dialect.thinks_first = True
        dialect.drop("stop")  # the server cannot tell a stop in that reasoning from one in the answer
    extra = ({**answer.extra, "reasoning_content": reasoning} if reasoning else answer.extra) or None
    if found := find_stop(text, request.stop, request.prefill):
        return Reply(text[: found[0]], "stop", found[1], usage, extra=extra)
    if cut:
        return Reply(text, "length", None, usage, answer.tool_calls, extra)
    if answer.tool_calls:
        return Reply(text, "tool_calls", None, usage, answer.tool_calls, extra)
    if (
        "tools" in call.features
        and "tool_call_in_text" not in allowed
        and (left := calls_left_in(text, request.tools))[1]
    ):
        # A server of one's own may lack the parser. Elsewhere the model has slipped, and the text is no call.
        if dialect.listing.is_own_server and request.tool_choice != "none":
            return Reply(left[0], "tool_calls", None, usage, new_calls(request, left[1]), extra)
        return GeneratorError(f"{name} left a tool call in its text", retryable=True, usage=usage)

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


def without_reasoning(content: str, reasoning: str, request: Request) -> tuple[str, str]:
    """The answer and the reasoning. LiteLLM misses a block that is streamed, unfinished, indented or opened early."""
    if not _wants_reasoning(request) and (parts := split_reasoning(content))[0] != content:
        return parts[0], reasoning + parts[1]
    return content.lstrip("\n") if reasoning else content, reasoning


def opened_by_template(content: str, request: Request) -> bool:
    return (
        not _wants_reasoning(request)
        and "<think" not in content
        and "</think>\n" in content
        and split_reasoning(content)[0] != content
    )


def ends_in_reasoning(content: str, request: Request) -> bool:
    mark = "\0end"
    return not _stops_at_reasoning(request.stop) and not find_stop(content + mark, (mark,), request.prefill)


def without_repeat(text: str, repeated: str) -> str:
    """`text` less the prefill, or the spaces that end the prefill, where it starts with them."""
    words = repeated.strip()
    if words and text.lstrip().startswith(words):
        text = text.lstrip()[len(words) :]
    for space in repeated[len(repeated.rstrip()) :]:
        if not text.startswith(space):
            break
        text = text[1:]
    return text


class LiveText:
    """Passes streamed text on as soon as it is sure to be part of the reply.

    Args:
        thinks_first: The model's replies are known to start inside a reasoning block.
        on_reasoning: Gets the reasoning.
        held: Pass nothing on before the end, as the text will be rewritten.
    """

    def __init__(
        self,
        sink: Callable[[str], None],
        request: Request,
        repeated: str,
        thinks_first: bool = False,
        held: bool = False,
        on_reasoning: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._thinks_first, self._held = thinks_first, held
        self._sink, self._repeated = sink, repeated
        self._request = request
        self._sent, self._is_rest = "", False
        self._on_reasoning, self._thought = on_reasoning, ""
        self.content = ""
        self.reasoning = ""

    def add(self, content: str, reasoning: str) -> None:
        self.content += content
        self.reasoning += reasoning
        self.settle_reasoning(self._certain_reasoning())
        if content and not self._held:
            self.settle(self._certain())

    def settle(self, text: str) -> None:
        """Pass on what is new in `text`, which is all of the reply so far."""
        is_rest = without_reasoning(self.content, "", self._request)[0] != self.content
        if (
            is_rest != self._is_rest
        ):  # what was sent has turned out to be reasoning, and the answer follows it
            self._is_rest, self._sent = is_rest, ""
        if not self._sent.startswith(text):
            self._sink(text.removeprefix(self._sent))
            self._sent = text

    def settle_reasoning(self, reasoning: str) -> None:
        if reasoning.startswith(self._thought) and (new := reasoning[len(self._thought) :]):
            self._on_reasoning(new)
            self._thought = reasoning

    def _certain_reasoning(self) -> str:
        if "</think" not in self.content and self._thinks_first:
            reasoning = self.reasoning + self.content
        else:
            reasoning = without_reasoning(self.content, self.reasoning, self._request)[1]
        before, mark, after = reasoning.rpartition("<")
        return before if mark and any(tag.startswith(mark + after) for tag in _TAGS) else reasoning

    def _certain(self) -> str:
        if any(tag.startswith(self.content.lstrip()) for tag in _TAGS):
            return ""
        if self._thinks_first and "</think" not in self.content:
            return ""
        text, _ = without_reasoning(self.content, self.reasoning, self._request)
        if self._repeated.strip().startswith(text.lstrip()):
            return ""
        text = without_repeat(text, self._repeated)
        end = found[0] if (found := find_stop(text, self._request.stop, self._request.prefill)) else len(text)
        for stop in self._request.stop:
            begun = (size for size in range(len(stop) - 1, 0, -1) if text.endswith(stop[:size]))
            end = min(end, len(text) - next(begun, 0))
        return text[:end]


def _wants_reasoning(request: Request) -> bool:
    """Whether the caller has begun the reasoning, or stops at its end."""
    begun = request.prefill.count("<think") > request.prefill.count("</think")
    return begun or _stops_at_reasoning(request.stop)


def _stops_at_reasoning(stops: tuple[str, ...]) -> bool:
    return any(stop.startswith("</think") for stop in stops)
