"""The first way out of a full frame: hand a part of the task to a fresh one."""

from __future__ import annotations

from typing import Any, Literal

from ..runtime.calls.live import live_frame
from ..runtime.calls.opening import self_call
from ..runtime.errors import FrameOverflow
from ..runtime.protocol import ToolSchema


async def delegate(task: str) -> str:
    """Hand a part of your task to a copy of yourself that starts afresh, and get only its answer back.

    It sees nothing of this conversation, so say all that it needs.
    """
    frame = live_frame()
    try:
        frame.scaffold.signature.bind(*frame.receiver, task)
    except TypeError:
        raise TypeError(
            f"delegate calls {frame.name}(task), so its other parameters need defaults. "
            f"Or write a tool of your own that awaits {frame.name}"
        ) from None
    try:
        answer = await self_call(task)
    except FrameOverflow:
        return "That task was too large for one copy. Split it into smaller ones."
    if isinstance(answer, str):
        return answer
    from pydantic_core import to_json

    return to_json(answer, serialize_unknown=True).decode()


def delegate_schema(format: Literal["chat", "responses", "anthropic"] = "chat") -> Any:
    """`delegate` as an entry of `tools=`: for OpenAI's Chat Completions or Responses, or Anthropic's Messages.

    A framework needs none, since it reads the function itself.
    """
    from .formats import FORMATS

    if format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}; got {format!r}")
    parameters = {"type": "object", "properties": {"task": {"type": "string"}}, "required": ["task"]}
    return FORMATS[format].write_tool(
        ToolSchema("delegate", " ".join(str(delegate.__doc__).split()), parameters)
    )
