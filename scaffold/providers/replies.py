"""Telling a whole reply from one that only looks it. A server does not always say when it has failed."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Literal

from ..runtime.errors import FrameOverflow
from ..runtime.messages import Message, text_of
from ..runtime.profiles import ModelProfile
from ..runtime.protocol import ToolSchema, Usage
from .call_formats import Call, split_calls
from .unknowns import TOKEN_LIMITS, Unknown

Ending = Literal["whole", "cut", "declined", "unfinished", "broken"]

# "unfinished" is for the endings that the SDKs document, and that a user's own loop can therefore handle.
_ENDINGS: dict[Ending, str] = {
    "whole": "stop end_turn stop_sequence tool_calls tool_call tool_use function_call eos eos_token complete completed",
    "cut": "length max_tokens max_output_tokens model_length",
    "declined": "content_filter content_filtered refusal safety sensitive recitation blocklist prohibited_content spii"
    " guardrail_intervened",
    "unfinished": "pause_turn compaction server_timeout schema_enforcement_failed model_context_window_exceeded"
    " incomplete max_messages steered reasoning_deadline_exceeded",
    "broken": "abort error network_error cancelled repetition insufficient_system_resource malformed_function_call"
    " malformed_response malformed_tool_use malformed_model_output unexpected_tool_call too_many_tool_calls",
}
_MEANINGS = {word: ending for ending, words in _ENDINGS.items() for word in words.split()}

_LEAST_WINDOW = 500  # a lower count is a server's placeholder, and not all that it could read


def ending_of(reason: str) -> Ending | None:
    """What a provider's reason for ending a reply means; None if it is not known."""
    return _MEANINGS.get(reason.lower())


def unknown_endings(model: str, reasons: Iterable[str]) -> list[Unknown]:
    """A limit lowers the cap on output, and only a known ending says whether that cut the reply."""
    return [
        Unknown(
            reason,
            f"{model} ended its reply with {reason}, which is not known and may be a cut",
            TOKEN_LIMITS,
        )
        for reason in reasons
        if ending_of(reason) is None
    ]


def calls_left_in(text: str, tools: Sequence[ToolSchema]) -> tuple[str, list[Call]]:
    """A reply's text without the tool calls that its server did not parse, and those calls."""
    fenced = re.fullmatch(
        r"\s*```(?:json)?\s*(\{[^`]*\})\s*```\s*", text
    )  # all of the reply, so no quotation
    left, calls = split_calls(fenced[1] if fenced else text, tools)
    return (left.strip(), calls) if calls else (text, [])


def cut_prompt(
    profile: ModelProfile, messages: Sequence[Message], ours: int, usage: Usage, window: int | None = None
) -> FrameOverflow | None:
    """The error, if the server's count shows that it read only a part of the request.

    Tokenizers differ threefold on some scripts, so a low count alone proves nothing. It must be below the number of
    words, or be just what Ollama keeps: a window, or half of one. `window` is the one that Ollama was given.
    """
    theirs, maker = usage.input_tokens, profile.provider
    if theirs < _LEAST_WINDOW or theirs >= ours / 1.5 or profile.is_claude or maker in ("openai", "azure"):
        return None  # those three refuse what is too long
    windows = (window, window // 2) if window else [2**power for power in range(10, 21)]
    # A template may leave out the reasoning in the model's own turns.
    words = sum(len(text_of(message).split()) for message in messages if message["role"] != "assistant")
    if theirs >= 0.9 * words and not any(-1 <= theirs - each <= 4 for each in windows):
        return None
    what = f"{profile.name} read only a part of the request. Give its server a larger window"
    return FrameOverflow(what, allowed=theirs, used=ours, usage=usage)
