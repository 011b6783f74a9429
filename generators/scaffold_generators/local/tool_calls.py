"""Reading tool calls out of a chat model's text."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from hashlib import sha256

from scaffold import Reply, Request, ToolCall, find_stop

_OPEN = "<tool_call>"
_BLOCK = re.compile(r"<tool_call>(.*?)(?:</tool_call>|\Z)", re.DOTALL)
_NAME = re.compile(r'"name"\s*:\s*"([^"]*)"')


def with_tool_calls(request: Request, reply: Reply) -> Reply:
    """The reply with its calls moved out of its text.

    A call is JSON in `<tool_call>` tags, as Qwen and Hermes write it, or the whole reply, as Llama 3 does.
    """
    if reply.finish == "length":
        return reply
    text = reply.text.strip().removeprefix("<|python_tag|>")
    if found := find_stop(reply.text, [_OPEN]):  # one in a reasoning block does not count
        text, rest = reply.text[: found[0]], reply.text[found[0] :]
        calls = [_read(block) for block in _BLOCK.findall(rest)]
        text += _BLOCK.sub("", rest)
    elif text.startswith("{") and (call := _read(text))[0] in {tool.name for tool in request.tools}:
        text, calls = "", [call]
    else:
        return reply
    turn = sha256(ascii((request.prompt, reply.text)).encode()).hexdigest()[:8]
    made = tuple(ToolCall(f"call_{turn}_{index}", *call) for index, call in enumerate(calls))
    return replace(reply, text=text.strip(), finish="tool_calls", tool_calls=made)


def _read(text: str) -> tuple[str, str]:
    """A call's name and arguments. Broken JSON is passed on as written, so that the model can be told."""
    try:
        call = json.loads(text)
        name, arguments = str(call["name"]), call.get("arguments", call.get("parameters", {}))
    except (ValueError, KeyError, TypeError, RecursionError):
        named = _NAME.search(text)
        return named[1] if named else "", text.strip()
    return name, arguments if isinstance(arguments, str) else json.dumps(arguments, ensure_ascii=False)
