"""Reading reasoning and tool calls out of a chat model's text."""

from __future__ import annotations

import re
from dataclasses import replace

from scaffold import Reply, Request, split_reasoning
from scaffold.extend import new_calls, split_calls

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
