"""The reasoning and the tool calls in a chat model's text: ending the first in time, and reading both."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

from scaffold import Reply, Request, split_reasoning
from scaffold.extend import Reasoning, new_calls, split_calls

_BUDGETS = {"off": 0, "low": 512, "medium": 2048}  # tokens
_ANSWER = 256  # tokens kept for an answer, if that is at most half of the room

# How each family opens its reasoning, the mark with which it ends, and what we write to end it.
_BLOCKS = (
    ("<think>", "</think>", "\n</think>\n"),
    ("<|channel>thought", "<channel|>", "\n<channel|>"),
    ("<|channel|>analysis", "<|end|>", "<|end|><|start|>assistant<|channel|>final<|message|>"),
)
# gpt-oss and Gemma 4 reason in a channel, where others use <think>.
_CHANNEL = re.compile(
    r"\A<\|channel\|>analysis<\|message\|>(.*?)(?:<\|end\|>(?:<\|start\|>assistant)?|\Z)"
    r"|\A<\|channel>thought\n(.*?)(?:<channel\|>|\Z)",
    re.DOTALL,
)
_WRAPPING = re.compile(
    r"<\|channel\|>(?:final|commentary)(?: <\|constrain\|>\w+)?<\|message\|>|<\|end\|>(?:<\|start\|>assistant)?"
    r"|<\|(?:START|END)_RESPONSE\|>"
)


class Thinking:
    """Ends the reasoning that starts a reply, at its level's budget or when only the answer's room is left.

    Attributes:
        budget: The tokens of the reply after which `closing` is to be asked.
    """

    def __init__(self, level: Reasoning | None, room: int, encode: Callable[[str], list[int]]) -> None:
        kept = max(room // 4, min(room // 2, _ANSWER))
        self.budget = min(room - kept, _BUDGETS.get(level or "high", room))
        self._encode = encode

    def closing(self, text: str) -> list[int] | None:
        """The tokens that end the reasoning in `text`, if any is open. None if it is too soon to tell."""
        text = text.lstrip()
        for opening, end, closing in _BLOCKS:
            if text.startswith(opening):
                begun = any(text.endswith(end[:size]) for size in range(1, len(end)))  # it may be ending it
                return [] if end in text else None if begun else self._encode(closing)
        return None if any(opening.startswith(text) for opening, _, _ in _BLOCKS) else []


def without_channels(reply: Reply) -> Reply:
    """The reply with its reasoning in `<think>` tags, and without the marks around its answer."""
    if not reply.text.startswith(("<|channel", "<|START_RESPONSE|>")):
        return reply
    text = _CHANNEL.sub(lambda found: f"<think>{found[1] or found[2] or ''}</think>", reply.text)
    return replace(reply, text=_WRAPPING.sub("", text))


def with_tool_calls(request: Request, reply: Reply) -> Reply:
    """The reply with its calls moved out of its text. One in a reasoning block does not count."""
    if reply.finish == "length":
        return reply
    answer = split_reasoning(reply.text)[0]
    left, calls = split_calls(answer, request.tools)
    if not calls:
        return reply
    text = reply.text[: reply.text.rindex(answer)] + left
    return replace(reply, text=text.strip(), finish="tool_calls", tool_calls=new_calls(request, calls))
